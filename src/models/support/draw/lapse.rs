//! Notices which rows have changed in a column while their table lacked it.
//!
//! The neighbors that change other columns stay awake meanwhile, and their rows no longer have that
//! one. So its cells are kept as hashes, by the hashes of their rows' keys.

use rustc_hash::FxHashMap;

use super::recover::Recovery;
use crate::catalog::Member;
use crate::models::renaming::combined;
use crate::models::support::catalog::dormant::{Layout, Outline};
use crate::models::support::catalog::lapsed_cells;
use crate::models::support::rebase::version_of;
use crate::pg::{Value, hash_in_any_type};

/// Keeps the outlined cells of the columns with the `lapsed` slots.
pub fn note(member: &Member, lapsed: &[i32], layout: &Layout, outlines: &[Outline]) {
    let slots = layout.slots.iter().enumerate().filter(|_| !layout.key.is_empty());
    for (position, slot) in slots.filter(|(_, slot)| lapsed.contains(slot)) {
        let cells = outlines.iter().flat_map(|outline| &outline.rows).map(|row| {
            (combined(layout.key.iter().map(|p| row.cells[*p as usize])), row.cells[position])
        });
        lapsed_cells::store(member, *slot, &cells.collect());
    }
}

/// Gives new versions to the recovered rows that differ in a column which is back.
pub fn find_updates(member: &Member, recovery: &mut Recovery, seed: i64) {
    let Recovery { neighbors, key, added, .. } = recovery;
    for &position in added.iter() {
        let cells: FxHashMap<u64, u64> = lapsed_cells::take(member, member.slot(position));
        let hash = |row: &[Value], position: usize| hash_in_any_type(row[position].cell());
        for found in neighbors.iter_mut().filter(|_| !cells.is_empty()) {
            let old = &found.neighbor.old;
            for (version, row) in found.versions.iter_mut().zip([&old[0], &old[old.len() - 1]]) {
                let former = cells.get(&combined(key.iter().map(|p| hash(row, *p as usize))));
                if former.is_some_and(|former| *former != hash(row, position)) {
                    *version = version_of(row, &[], seed);
                }
            }
        }
    }
}
