//! Keeps what buyers own of the rows and columns that one refresh misses and a later one finds.
//!
//!     refresh    the table has    neighbors
//!     1          a, b, c          1 on a, 2 on b, 3 on c
//!     2          a                1, and its copies 4 and 5      2 and 3 are *absent*
//!     3          a, b, d          1, 2 again, and 4 on d         3 is absent
//!
//! An absent neighbor keeps its id, its place in histories and an outline of hashes. The priorities
//! of the missing rows are kept too, so that `b` is not taken for a new row.

use roaring::RoaringBitmap;

use super::dormancy::{self, present_layout};
use super::recover::{Recovery, outline};
use super::sample::Sample;
use super::writer::SupportWriter;
use crate::catalog::{Member, history};
use crate::models::renaming::as_seller;
use crate::models::support::catalog::absent::{self, Absence};
use crate::models::support::catalog::dormant::{Layout, Outline};
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::settings::Census;
use crate::models::support::catalog::support_rows;
use crate::models::support::source::Source;
use crate::pg::{Result, with_new_snapshot};

/// What earlier samples tell of which rows a table has had.
pub struct KnownRows {
    /// Their priorities, ascending.
    pub priorities: Vec<u64>,
    /// No other row had a priority up to this one.
    pub bound: u64,
    /// Some rows are back that a refresh found missing.
    pub has_returns: bool,
}

impl KnownRows {
    /// Notes which of them have gone, and which have come back, now that `sample` was taken.
    pub fn follow(writer: &SupportWriter, source: &Source, sample: &Sample) -> Self {
        let (member, priorities) = (source.member, Census::sampled(source.member));
        let bound = bound_of(&priorities, source.census.rows);
        let is_sampled = |priority: &u64| sample.priorities.binary_search(priority).is_ok();
        // Past the new bound, a row may only have been crowded out of the sample.
        let new_bound = bound_of(&sample.priorities, sample.census.rows);
        let is_missing = |priority: &u64| *priority <= new_bound && !is_sampled(priority);
        let missing: Vec<u64> = priorities.iter().copied().filter(is_missing).collect();

        let mut known = Self { priorities, bound, has_returns: false };
        for Absence { epoch, priorities, bound } in absent::absences(member) {
            let (back, priorities): (Vec<u64>, _) = priorities.into_iter().partition(is_sampled);
            if !back.is_empty() {
                known.priorities.extend(back);
                (known.bound, known.has_returns) = (known.bound.min(bound), true);
                Absence { epoch, priorities, bound }.save(member);
            }
        }
        known.priorities.sort_unstable();
        if !missing.is_empty() && history::any_in(writer.dataset) {
            Absence { epoch: writer.settings.epoch, priorities: missing, bound }.save(member);
        }
        known
    }
}

/// A sample of a table with so many rows has all of those up to this priority.
fn bound_of(priorities: &[u64], rows: i64) -> u64 {
    priorities.last().copied().filter(|_| (priorities.len() as i64) < rows).unwrap_or(u64::MAX)
}

/// Keeps void neighbors, whose rows are still stored. The caller deletes those.
pub fn keep_stored(writer: &mut SupportWriter, member: &Member, ids: &RoaringBitmap, of: &Census) {
    if !ids.is_empty() && history::any_in(writer.dataset) {
        let (layout, ids) = (present_layout(member, of), ids.iter().map(NeighborId::from_bit));
        let stored = || support_rows::load(member, &Vec::from_iter(ids), 0);
        let outlines = as_seller(member, || outline(member, &layout, stored()));
        keep(writer, member, &layout, &Vec::from_iter(&outlines));
    }
}

/// Keeps void neighbors by their outlines, if anybody could own them.
pub fn keep(writer: &mut SupportWriter, member: &Member, layout: &Layout, outlines: &[&Outline]) {
    if !outlines.is_empty() && history::any_in(writer.dataset) {
        writer.reserve(&absent::store(member, writer.settings.epoch, layout, outlines));
    }
}

/// Wakes the absent neighbors whose rows and columns are there, and returns the first epoch in which
/// one of them went. It reads the table only if some row is back, or one of the `added` columns.
pub fn recall(
    writer: &mut SupportWriter,
    member: &Member,
    known: &KnownRows,
    added: &[usize],
) -> Result<Option<i32>> {
    if !known.has_returns && added.is_empty() {
        return Ok(None);
    }
    let mut first = None;
    for layout in with_new_snapshot(|| absent::layouts(member)) {
        let is_back = |position: &usize| layout.slots.contains(&member.slot(*position));
        if !known.has_returns && !added.iter().any(is_back) {
            continue;
        }
        let outlines = with_new_snapshot(|| absent::outlines(member, &layout));
        let Recovery { neighbors, .. } =
            as_seller(member, || Recovery::of(member, &layout, &outlines, writer.settings.seed));
        let ids: Vec<NeighborId> = neighbors.iter().map(|found| found.id).collect();
        let Some(epoch) = absent::wake(member, &ids) else { continue };
        first = Some(first.unwrap_or(epoch).min(epoch));
        writer.take_back(&ids);
        let void = RoaringBitmap::new();
        with_new_snapshot(|| dormancy::settle(writer, member, neighbors, void, true))?;
    }
    Ok(first)
}
