//! The row versions that a buyer owns: for each table and version, a compressed bitmap of ids.
//!
//!     the ids 3, 4, 5, 9    are the runs 3 to 5 and 9 to 9
//!     the second run        is stored as a gap of 4 and no further id
//!
//! Hashed and scattered ids make many short runs. Those move to the history's archive.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::catalog::Member;
use crate::catalog::alias::Name;
use crate::catalog::history::Bucket;
use crate::models::archive::{self, Archive};
use crate::models::rows::lineage::RowId;
use crate::pg::Result;

/// A longer run stays out of the archive, where each id takes an entry.
const LONGEST_ARCHIVED_RUN: u64 = 16;
/// So many consecutive ids share a bucket.
const IDS_TOGETHER: RowId = 64;

/// One version of one row of a table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowVersion {
    pub member: i32,
    pub version: u64,
    pub id: RowId,
}

impl RowVersion {
    /// For a row that is known by a digest of its values. Those all share one bitmap.
    pub fn name_of_contents(digest: u64) -> Name {
        Name { version: u64::MAX, id: digest as RowId }
    }

    /// What histories have for the row with this name now.
    pub fn named(member: &Member, present: Name) -> Self {
        let Name { id, version } = member.aliases.resolve(present);
        Self { member: member.id, version, id }
    }

    /// What tells it from the other versions of its row.
    pub fn distinguishing_number(self) -> u64 {
        if self.version == u64::MAX { self.id as u64 } else { self.version }
    }
}

/// A row version in the archive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct ArchivedRow {
    member: i32,
    /// One more, so that the version of rows that are known by their values takes one byte.
    next_version: u64,
    id: RowId,
}

impl From<RowVersion> for ArchivedRow {
    fn from(RowVersion { member, version, id }: RowVersion) -> Self {
        Self { member, next_version: version.wrapping_add(1), id }
    }
}

impl archive::Key for ArchivedRow {
    fn locality(self) -> u64 {
        self.id.div_euclid(IDS_TOGETHER) as u64
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Holdings(BTreeMap<TableVersion, Bitmap>);

/// What the rows of one bitmap share.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct TableVersion {
    member: i32,
    version: u64,
}

impl TableVersion {
    fn of(row: &RowVersion) -> Self {
        Self { member: row.member, version: row.version }
    }
}

impl Holdings {
    /// For each of some rows, whether the buyer owns it.
    pub fn owns(&self, archive: Archive, rows: &[RowVersion]) -> Result<Vec<bool>> {
        let others = rows.iter().filter(|row| !self.has(**row));
        let archived = archive.near::<ArchivedRow, ()>(others.map(|row| (*row).into()))?;
        Ok(rows.iter().map(|row| self.has(*row) || archived.contains_key(&(*row).into())).collect())
    }

    /// Takes the short runs out if there are many, and returns the buckets that then have them.
    pub fn move_to(&mut self, archive: Archive) -> Result<Vec<Bucket>> {
        let is_short = |run: &IdRun| run.last.abs_diff(run.first) < LONGEST_ARCHIVED_RUN;
        let runs = self.0.values().flat_map(|Bitmap(runs)| runs);
        if !archive.takes(runs.filter(|run| is_short(run)).count()) {
            return Ok(Vec::new());
        }
        let mut moved: Vec<(ArchivedRow, ())> = Vec::new();
        self.0.retain(|&TableVersion { member, version }, Bitmap(runs)| {
            let ids = runs.extract_if(.., |run| is_short(run)).flat_map(|run| run.first..=run.last);
            moved.extend(ids.map(|id| (RowVersion { member, version, id }.into(), ())));
            !runs.is_empty()
        });
        archive.with(moved)
    }

    fn has(&self, row: RowVersion) -> bool {
        self.0.get(&TableVersion::of(&row)).is_some_and(|Bitmap(runs)| {
            runs.get(runs.partition_point(|run| run.last < row.id))
                .is_some_and(|run| run.first <= row.id)
        })
    }

    pub fn add(&mut self, mut rows: Vec<RowVersion>) {
        rows.sort_unstable();
        for rows in rows.chunk_by(|a, b| TableVersion::of(a) == TableVersion::of(b)) {
            let Bitmap(runs) = self.0.entry(TableVersion::of(&rows[0])).or_default();
            runs.extend(rows.iter().map(|row| IdRun { first: row.id, last: row.id }));
            // A stable sort merges the two sorted halves in one pass.
            runs.sort();
            runs.dedup_by(|next, kept| {
                let touches = next.first <= kept.last.saturating_add(1);
                if touches {
                    kept.last = kept.last.max(next.last);
                }
                touches
            });
        }
    }
}

/// Runs that ascend and do not touch. Roaring would spend a container on each hashed id.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<StoredRun>", into = "Vec<StoredRun>")]
struct Bitmap(Vec<IdRun>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct IdRun {
    first: RowId,
    last: RowId,
}

/// A run in small numbers, which are stored in few bytes.
#[derive(Serialize, Deserialize)]
struct StoredRun {
    /// From the last id of the run before.
    gap: u64,
    further_ids: u64,
}

impl From<Bitmap> for Vec<StoredRun> {
    fn from(Bitmap(runs): Bitmap) -> Self {
        let mut at = RowId::MIN;
        let stored = |IdRun { first, last }| StoredRun {
            gap: first.abs_diff(std::mem::replace(&mut at, last)),
            further_ids: last.abs_diff(first),
        };
        runs.into_iter().map(stored).collect()
    }
}

impl From<Vec<StoredRun>> for Bitmap {
    fn from(stored: Vec<StoredRun>) -> Self {
        let mut at = RowId::MIN;
        let run = |StoredRun { gap, further_ids }| {
            let first = at.wrapping_add_unsigned(gap);
            at = first.wrapping_add_unsigned(further_ids);
            IdRun { first, last: at }
        };
        Self(stored.into_iter().map(run).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn holds_what_a_set_holds() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let ids: Vec<RowId> =
            (-30..30).chain([RowId::MIN, RowId::MIN + 1, RowId::MAX - 1, RowId::MAX]).collect();
        let all: Vec<RowVersion> = ids
            .iter()
            .flat_map(|&id| [0, 7].map(|version| RowVersion { member: 1, version, id }))
            .collect();
        let (mut holdings, mut set) = (Holdings::default(), BTreeSet::new());
        for _ in 0..40 {
            let rows: Vec<RowVersion> =
                all.iter().copied().filter(|_| random.random_bool(0.08)).collect();
            set.extend(rows.iter().copied());
            holdings.add(rows);
            holdings = postcard::from_bytes(&postcard::to_stdvec(&holdings).unwrap()).unwrap();
            assert!(all.iter().all(|row| holdings.has(*row) == set.contains(row)));
        }
    }

    #[test]
    fn is_stored_as_gaps_and_lengths() {
        let mut holdings = Holdings::default();
        holdings.add([3, 4, 5, 9].map(|id| RowVersion { member: 1, version: 7, id }).to_vec());
        let stored =
            BTreeMap::from([((1_i32, 7_u64), vec![(3_i64.abs_diff(RowId::MIN), 2_u64), (4, 0)])]);
        assert_eq!(postcard::to_stdvec(&holdings).unwrap(), postcard::to_stdvec(&stored).unwrap());
    }

    #[test]
    fn a_range_takes_a_few_bytes() {
        let mut holdings = Holdings::default();
        holdings.add((0..100_000).map(|id| RowVersion { member: 1, version: 0, id }).collect());
        assert!(postcard::to_stdvec(&holdings).unwrap().len() < 20);
    }
}
