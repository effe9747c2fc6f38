//! The row versions that a buyer owns: for each table and version, a compressed bitmap of ids.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::lineage::RowId;

/// One version of one row of a table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub member: i32,
    pub version: u64,
    pub id: RowId,
}

impl Mark {
    /// For a row that is known by a digest of its values. Those all share one bitmap.
    pub fn of_contents(member: i32, digest: u64) -> Self {
        Self { member, version: u64::MAX, id: digest as RowId }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Holdings(BTreeMap<(i32, u64), Bitmap>);

impl Holdings {
    pub fn has(&self, mark: Mark) -> bool {
        self.0.get(&(mark.member, mark.version)).is_some_and(|Bitmap(runs)| {
            runs.get(runs.partition_point(|(_, last)| *last < mark.id))
                .is_some_and(|(first, _)| *first <= mark.id)
        })
    }

    pub fn add(&mut self, mut marks: Vec<Mark>) {
        marks.sort_unstable();
        for marks in marks.chunk_by(|a, b| (a.member, a.version) == (b.member, b.version)) {
            let Bitmap(runs) = self.0.entry((marks[0].member, marks[0].version)).or_default();
            runs.extend(marks.iter().map(|mark| (mark.id, mark.id)));
            // A stable sort merges the two sorted halves in one pass.
            runs.sort();
            runs.dedup_by(|next, kept| {
                let touches = next.0 <= kept.1.saturating_add(1);
                if touches {
                    kept.1 = kept.1.max(next.1);
                }
                touches
            });
        }
    }
}

/// The first and last id of each run. Roaring would spend a container on each hashed id.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Steps", into = "Steps")]
struct Bitmap(Vec<(RowId, RowId)>);

/// Each run's distance from the one before, and its length less one. Small numbers are stored in few bytes.
#[derive(Serialize, Deserialize)]
struct Steps(Vec<(u64, u64)>);

impl From<Bitmap> for Steps {
    fn from(Bitmap(runs): Bitmap) -> Self {
        let mut at = RowId::MIN;
        Self(
            runs.into_iter()
                .map(|(first, last)| (first.abs_diff(std::mem::replace(&mut at, last)), last.abs_diff(first)))
                .collect(),
        )
    }
}

impl From<Steps> for Bitmap {
    fn from(Steps(steps): Steps) -> Self {
        let mut at = RowId::MIN;
        let run = |(gap, length): (u64, u64)| {
            let first = at.wrapping_add_unsigned(gap);
            at = first.wrapping_add_unsigned(length);
            (first, at)
        };
        Self(steps.into_iter().map(run).collect())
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
        let all: Vec<Mark> =
            ids.iter().flat_map(|&id| [0, 7].map(|version| Mark { member: 1, version, id })).collect();
        let (mut holdings, mut set) = (Holdings::default(), BTreeSet::new());
        for _ in 0..40 {
            let marks: Vec<Mark> = all.iter().copied().filter(|_| random.random_bool(0.08)).collect();
            set.extend(marks.iter().copied());
            holdings.add(marks);
            holdings = postcard::from_bytes(&postcard::to_stdvec(&holdings).unwrap()).unwrap();
            assert!(all.iter().all(|mark| holdings.has(*mark) == set.contains(mark)));
        }
    }

    #[test]
    fn a_range_takes_a_few_bytes() {
        let mut holdings = Holdings::default();
        holdings.add((0..100_000).map(|id| Mark { member: 1, version: 0, id }).collect());
        assert!(postcard::to_stdvec(&holdings).unwrap().len() < 20);
    }
}
