//! Carries stored neighbors over to a table that has been written to, without writing.
//!
//! A neighbor whose row was updated makes the same change to the new row. One
//! whose row is gone, or that the constraints no longer allow, is *void*, and
//! leaves its weight to the table's other neighbors.

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::constraints::Constraints;
use super::revision::{Revised, Revision};
use super::source::{Source, out_of_date};
use super::updated::Updated;
use crate::catalog::keys::{indexed_columns, referring_columns};
use crate::catalog::watch::Writes;
use crate::catalog::{Dataset, Member};
pub use crate::models::renaming::as_seller;
use crate::models::support::catalog::neighbor::{NeighborId, OldRow, Versions};
use crate::models::support::catalog::settings::{Sampling, Settings};
use crate::models::support::catalog::support_rows::{self, Neighbor, column_mask};
use crate::pg::{Hasher, Likeness, Result, Sql, Table, Value, check_interrupts};
use crate::query::compare::image;

/// A table's neighbors, as they are on its present rows.
pub fn open<'a>(dataset: &Dataset, member: &'a Member, settings: &Settings) -> Result<Source<'a>> {
    let mut source = Source::as_stored(dataset, member)?;
    if source.writes == Writes::None {
        return Ok(source);
    }
    let all_rows = sql!("SELECT FROM {table}", table = member.table.rows());
    as_seller(member, || {
        if settings.sampling == Sampling::Uniform {
            return match source.is_written() && checksum(&member.table) != source.census.checksum {
                true => {
                    Err(out_of_date(dataset, format!("The rows of {} have changed.", member.table)))
                }
                false => Ok(()),
            };
        }
        source.revise(revision_after(&Updated::of(dataset, &source), &source, settings.seed));
        let cannot_change = source.census.neighbors == 0 && source.census.rows > 0;
        if source.neighbor_count() == 0 && !cannot_change && all_rows.statement().has_rows() {
            return Err(out_of_date(
                dataset,
                format!("It has none of the rows that {} has now.", member.table),
            ));
        }
        // The work limit must not go by the size of a table that has since grown many times over.
        source.census.rows =
            source.census.rows.max(all_rows.statement().estimate().rows as i64 / 2);
        Ok(())
    })?;
    Ok(source)
}

/// The digest of an updated row, but for the columns that were `added`. It is odd.
pub fn version_of(row: &[Value], added: &[usize], seed: i64) -> i32 {
    let counted = row.iter().enumerate().filter(|(position, _)| !added.contains(position));
    let cells: Vec<_> = counted.map(|(_, value)| value.cell()).collect();
    Hasher::seeded(seed as u64).hash(&cells, Likeness::Identical) as i32 | 1
}

pub fn checksum(table: &Table) -> i64 {
    let mut sum: i64 = 0;
    let columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql()));
    sql!("SELECT {columns} FROM {table}", columns, table = table.rows()).statement().for_each(
        |row| {
            sum =
                sum.wrapping_add(Hasher::seeded(0).hash(row.cells(0..), Likeness::Identical) as i64)
        },
    );
    sum
}

/// What became of each old row that was written to: other values, or None if it is gone.
pub type WrittenRows = BTreeMap<OldRow, Option<Vec<Value>>>;

pub fn written_rows(source: &Source) -> WrittenRows {
    if source.writes < Writes::Any {
        return WrittenRows::new();
    }
    let pairing = source.pairing();
    let (old, live, same) = (pairing.old, pairing.live, pairing.is_same_row);
    let query = match pairing.has_same_key {
        Some(has_same_key) if pairing.may_repeat_key => sql!(
            "SELECT DISTINCT ON (neighbor, place) neighbor, place, tid IS NOT NULL, {columns}
             FROM {old} LEFT JOIN {live} ON {has_same_key}
             WHERE NOT EXISTS (SELECT FROM {live} WHERE {same})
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
            "SELECT neighbor, place, false FROM {old}
             WHERE NOT EXISTS (SELECT FROM {live} WHERE {same})",
            old,
            live,
            same
        ),
    };
    query
        .statement()
        .map(|row| {
            let old = OldRow { neighbor: NeighborId::in_row(row, 0), place: row.int(1) as usize };
            (old, row.bool(2).then(|| row.values(3..)))
        })
        .into_iter()
        .collect()
}

/// `source` has the neighbors as they are stored.
pub fn revision(source: &Source, seed: i64) -> Revision {
    revision_after(&Updated::default(), source, seed)
}

fn revision_after(updates: &Updated, source: &Source, seed: i64) -> Revision {
    let written = written_rows(updates.among(source).as_ref().unwrap_or(source));
    let void: RoaringBitmap = written
        .iter()
        .filter(|(_, row)| row.is_none())
        .map(|(old, _)| old.neighbor.bit())
        .collect();
    let suspects = suspects(source, updates, written, &void, seed);
    let mut revision = Revision { revised: BTreeMap::new(), void };
    if !suspects.is_empty() {
        let may_tie = suspects.iter().any(|suspect| updates.may_tie(suspect.stored.changed));
        carry_over(source.table(), may_tie, suspects, &mut revision);
    }
    revision
}

/// The neighbors that are not `void`, but that the writes may have affected.
fn suspects(
    source: &Source,
    updates: &Updated,
    mut written: WrittenRows,
    void: &RoaringBitmap,
    seed: i64,
) -> Vec<Suspect> {
    let table = source.table();
    let updated: Vec<NeighborId> =
        written.keys().map(|old| old.neighbor).filter(|id| !void.contains(id.bit())).collect();
    // A write to any row can make a neighbor break a constraint that looks at other rows.
    let doubtful = match source.writes {
        Writes::Unknown => !0,
        _ if updates.spares_constraints => 0,
        _ => column_mask(indexed_columns(table).into_iter().chain(referring_columns(table))),
    };

    let mut pending = Vec::new();
    for (id, stored) in support_rows::load(source.member, &updated, doubtful)
        .into_iter()
        .filter(|(id, _)| !void.contains(id.bit()))
    {
        let present: Vec<Option<Vec<Value>>> = (0..stored.old.len())
            .map(|place| written.remove(&OldRow { neighbor: id, place }).flatten())
            .collect();
        let digest = |row: &Vec<Value>| version_of(row, &source.census.added, seed);
        let version = |place: usize| {
            let is_new = |version: &i32| {
                source.census.added.is_empty() || *version != digest(&stored.old[place])
            };
            present[place].as_ref().map(digest).filter(is_new).unwrap_or(0)
        };
        let versions = [version(0), version(present.len() - 1)];
        let is_written = present.iter().any(Option::is_some);
        let rows = present
            .into_iter()
            .zip(&stored.old)
            .map(|(row, old)| row.unwrap_or_else(|| old.clone()))
            .collect();
        pending.push(Suspect { id, stored, rows, versions, is_written });
    }
    pending
}

/// Revises each suspect with the first new values that the constraints allow, or makes it void.
fn carry_over(table: &Table, may_tie: bool, mut pending: Vec<Suspect>, revision: &mut Revision) {
    let constraints = Constraints::for_changes(table, may_tie);
    for change in [NewValues::SameChange, NewValues::StoredNew, NewValues::StoredOld] {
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
                Some(_) if change == NewValues::SameChange && !suspect.is_written => {}
                Some(neighbor) => drop(
                    revision
                        .revised
                        .insert(suspect.id, Revised { neighbor, versions: suspect.versions }),
                ),
            }
        }
        pending = rejected;
    }
    revision.void.extend(pending.iter().map(|suspect| suspect.id.bit()));
}

/// A neighbor that may no longer fit, with its old rows as they are now.
struct Suspect {
    id: NeighborId,
    stored: Neighbor,
    rows: Vec<Vec<Value>>,
    versions: Versions,
    /// Also if only added columns were, which makes no new version.
    is_written: bool,
}

/// What to give the columns that a neighbor changes. The later ones serve when
/// the update has itself made the neighbor's change.
#[derive(Clone, Copy, PartialEq)]
enum NewValues {
    SameChange,
    StoredNew,
    StoredOld,
}

impl Suspect {
    fn proposal(&self, table: &Table, change: NewValues) -> Option<Neighbor> {
        check_interrupts();
        if !self.is_written {
            return (change == NewValues::SameChange).then(|| self.stored.clone());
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
                    NewValues::SameChange if self.rows.len() == 2 => &self.rows[1 - place],
                    NewValues::SameChange | NewValues::StoredNew => &self.stored.new[place],
                    NewValues::StoredOld => &self.stored.old[place],
                };
                row[position] = from[position].clone();
            }
        }
        Neighbor { old: self.rows.clone(), new, changed: 0 }.if_different()
    }
}
