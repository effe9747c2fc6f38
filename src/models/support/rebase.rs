//! Carries stored neighbors over to a table that has been written to, without writing.
//!
//! A neighbor whose row was updated makes the same change to the new row. One
//! whose row is gone, or that the constraints no longer allow, is *void*, and
//! leaves its weight to the table's other neighbors.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::constraints::Constraints;
use super::source::Source;
use crate::catalog::keys::{indexed_columns, referring_columns, related_tables};
use crate::catalog::neighbor::{Entry, Versions};
use crate::catalog::support_rows::{self, Neighbor, column_mask};
use crate::catalog::watch::Writes;
use crate::catalog::{Amount, Member};
use crate::pg::{Hasher, Likeness, Rights, Sql, Table, Value, check_interrupts, portable};
use crate::query::compare::image;

#[derive(Default)]
pub struct Revision {
    pub revised: BTreeMap<i32, (Neighbor, Versions)>,
    pub void: RoaringBitmap,
}

impl Revision {
    /// The neighbors whose stored rows no longer count.
    pub fn replaced(&self) -> impl Iterator<Item = i32> {
        self.revised.keys().copied().chain(self.void.iter().map(|id| id as i32))
    }
}

/// Runs `work` as the table's owner, since its constraints are their code.
pub fn as_seller<T>(member: &Member, work: impl FnOnce() -> T) -> T {
    Rights::of_seller(member.table.owner, related_tables(&member.table)).run(|| portable(work))
}

pub fn checksum(table: &Table) -> i64 {
    let mut sum: i64 = 0;
    let columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql()));
    sql!("SELECT {columns} FROM {table}", columns, table = table.rows()).statement().for_each(|row| {
        sum = sum.wrapping_add(Hasher::seeded(0).hash(row.cells(0..), Likeness::Identical) as i64)
    });
    sum
}

/// For a neighbor and a place, what became of its old row: other values, or None if it is gone.
pub type WrittenRows = BTreeMap<(i32, usize), Option<Vec<Value>>>;

pub fn written_rows(source: &Source) -> WrittenRows {
    if source.writes < Writes::Any {
        return WrittenRows::new();
    }
    let pairing = source.pairing();
    let (old, live, same) = (pairing.old, pairing.live, pairing.is_same_row);
    let query = match pairing.has_same_key {
        Some(has_same_key) if pairing.may_repeat_key => sql!(
            "SELECT DISTINCT ON (neighbor, place) neighbor, place, tid IS NOT NULL, {columns}
             FROM {old} LEFT JOIN {live} ON {has_same_key} WHERE NOT EXISTS (SELECT FROM {live} WHERE {same})
             ORDER BY neighbor, place, {image}",
            columns = Sql::list(&pairing.live_columns),
            image = image(&pairing.live_columns),
            old,
            live,
            has_same_key,
            same,
        ),
        Some(has_same_key) => sql!(
            "SELECT neighbor, place, tid IS NOT NULL, {columns}
             FROM {old} LEFT JOIN {live} ON {has_same_key} WHERE ({same}) IS NOT TRUE",
            columns = Sql::list(pairing.live_columns),
            old,
            live,
            has_same_key,
            same,
        ),
        None => sql!(
            "SELECT neighbor, place, false FROM {old} WHERE NOT EXISTS (SELECT FROM {live} WHERE {same})",
            old,
            live,
            same
        ),
    };
    query
        .statement()
        .map(|row| ((row.int(0), row.int(1) as usize), row.bool(2).then(|| row.values(3..))))
        .into_iter()
        .collect()
}

/// `source` has the neighbors as they are stored.
pub fn revision(source: &Source, seed: i64) -> Revision {
    let table = source.table();
    let mut written = written_rows(source);
    let void: RoaringBitmap =
        written.iter().filter(|(_, row)| row.is_none()).map(|((id, _), _)| *id as u32).collect();
    let updated: Vec<i32> =
        written.keys().map(|(id, _)| *id).filter(|id| !void.contains(*id as u32)).collect();
    // A write to any row can make a neighbor break a constraint that looks at other rows.
    let doubtful = match source.writes {
        Writes::Unknown => !0,
        _ => column_mask(indexed_columns(table).into_iter().chain(referring_columns(table))),
    };

    let mut pending = Vec::new();
    for (id, stored) in support_rows::load(source.member, &updated, doubtful)
        .into_iter()
        .filter(|(id, _)| !void.contains(*id as u32))
    {
        let present: Vec<Option<Vec<Value>>> =
            (0..stored.old.len()).map(|place| written.remove(&(id, place)).flatten()).collect();
        let digest = |row: &Option<Vec<Value>>| {
            row.as_ref()
                .map_or(0, |row| Hasher::seeded(seed as u64).hash_values(row, Likeness::Identical) as i32 | 1)
        };
        let versions = [digest(&present[0]), digest(&present[present.len() - 1])];
        let rows = present
            .into_iter()
            .zip(&stored.old)
            .map(|(row, old)| row.unwrap_or_else(|| old.clone()))
            .collect();
        pending.push(Suspect { id, stored, rows, versions });
    }

    let mut revision = Revision { revised: BTreeMap::new(), void };
    if pending.is_empty() {
        return revision;
    }
    let constraints = Constraints::of(table);
    for change in [Change::Same, Change::ToStoredNew, Change::ToStoredOld] {
        let proposals = pending
            .iter()
            .enumerate()
            .filter_map(|(index, suspect)| Some((index, suspect.proposal(table, change)?)));
        let mut accepted: FxHashMap<usize, Neighbor> = constraints
            .accept(proposals.collect())
            .into_iter()
            .filter_map(|(index, neighbor)| Some((index, neighbor.if_different()?)))
            .collect();
        let mut rejected = Vec::new();
        for (index, suspect) in pending.into_iter().enumerate() {
            match accepted.remove(&index) {
                None => rejected.push(suspect),
                Some(_) if change == Change::Same && suspect.versions == [0, 0] => {}
                Some(neighbor) => drop(revision.revised.insert(suspect.id, (neighbor, suspect.versions))),
            }
        }
        pending = rejected;
    }
    revision.void.extend(pending.iter().map(|suspect| suspect.id as u32));
    revision
}

/// A neighbor that may no longer fit, with its old rows as they are now.
struct Suspect {
    id: i32,
    stored: Neighbor,
    rows: Vec<Vec<Value>>,
    versions: Versions,
}

/// What to give the columns that a neighbor changes. The later ones serve when
/// the update has itself made the neighbor's change.
#[derive(Clone, Copy, PartialEq)]
enum Change {
    Same,
    ToStoredNew,
    ToStoredOld,
}

impl Suspect {
    fn proposal(&self, table: &Table, change: Change) -> Option<Neighbor> {
        check_interrupts();
        if self.versions == [0, 0] {
            return (change == Change::Same).then(|| self.stored.clone());
        }
        let mut new = self.rows.clone();
        for position in self
            .stored
            .changed_columns()
            .into_iter()
            .filter(|position| table.attributes[*position].assignable)
        {
            for (place, row) in new.iter_mut().enumerate() {
                let from = match change {
                    Change::Same if self.rows.len() == 2 => &self.rows[1 - place],
                    Change::Same | Change::ToStoredNew => &self.stored.new[place],
                    Change::ToStoredOld => &self.stored.old[place],
                };
                row[position] = from[position].clone();
            }
        }
        Neighbor { old: self.rows.clone(), new, changed: 0 }.if_different()
    }
}

/// Divides each void neighbor's weight among those that change no other
/// columns than it did, so that no price exceeds its ceiling, or else among all.
pub fn inheritances(entries: &[Entry], void: &RoaringBitmap) -> FxHashMap<i32, Amount> {
    let (mut estates, mut living) = (BTreeMap::<i64, Amount>::new(), BTreeMap::<i64, Vec<i32>>::new());
    for entry in entries {
        if void.contains(entry.id as u32) {
            estates
                .entry(entry.changed)
                .and_modify(|weight| *weight = *weight + entry.weight)
                .or_insert(entry.weight);
        } else {
            living.entry(entry.changed).or_default().push(entry.id);
        }
    }
    let mut inherited: FxHashMap<i32, Amount> = FxHashMap::default();
    for (changed, weight) in estates {
        check_interrupts();
        let within = |mask: i64| -> Vec<i32> {
            living.iter().filter(|(own, _)| *own & !mask == 0).flat_map(|(_, ids)| ids).copied().collect()
        };
        let heirs = Some(within(changed)).filter(|heirs| !heirs.is_empty()).unwrap_or_else(|| within(!0));
        for (index, heir) in heirs.iter().enumerate() {
            let total = inherited.entry(*heir).or_default();
            *total = *total + weight.share(index, heirs.len());
        }
    }
    inherited
}
