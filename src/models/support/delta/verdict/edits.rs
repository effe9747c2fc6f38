//! Whether a few insertions and removals change a stretch of a long sequence,
//! in time that depends on the edits and not on its length.

use std::ops::Range;

use crate::models::support::fingerprint::Stretch;

/// Copies of a row to put in at a position of the old sequence or, if negative,
/// to take out from there on.
pub struct Edit {
    /// Tells apart edits at one position.
    pub rank: i64,
    pub position: i64,
    pub hash: u128,
    pub copies: i64,
}

/// The hashes of a sorted answer's rows, as runs of equal ones.
#[derive(Default)]
pub struct Sequence {
    hashes: Vec<u128>,
    /// The position after each run.
    ends: Vec<i64>,
}

impl Sequence {
    pub fn push(&mut self, hash: u128) {
        let end = self.len() + 1;
        if self.hashes.last() == Some(&hash) {
            self.ends.pop();
        } else {
            self.hashes.push(hash);
        }
        self.ends.push(end);
    }

    pub fn len(&self) -> i64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The hash at a position, and how many positions from there on have it.
    fn run_at(&self, position: i64) -> (u128, i64) {
        let run = self.ends.partition_point(|end| *end <= position);
        (self.hashes[run], self.ends[run] - position)
    }

    /// Drops the edits past the end of a sequence that was cut off, and returns the length of the
    /// rest.
    pub fn known_length(&self, edits: &mut Vec<Edit>) -> i64 {
        edits.retain(|edit| edit.position < self.len());
        self.len()
            + edits.iter().map(|edit| edit.copies.max(edit.position - self.len())).sum::<i64>()
    }

    /// Whether the `edits`, in the order of their positions, change what the `window` holds.
    /// A removal that reaches past the end is of rows that were cut off.
    pub fn differs(&self, edits: &[Edit], window: Range<i64>) -> bool {
        // The next position in the old sequence, and in the new one.
        let (mut old, mut new) = (0, 0);
        for edit in edits {
            let kept = (edit.position - old).max(0);
            if !self.holds(
                new..new + kept,
                &window,
                |position| self.run_at(position - new + old),
                old == new,
            ) {
                return true;
            }
            (old, new) = (old + kept, new + kept);
            if edit.copies < 0 {
                old = (old - edit.copies).min(self.len());
            } else if self.holds(new..new + edit.copies, &window, |_| (edit.hash, i64::MAX), false)
            {
                new += edit.copies;
            } else {
                return true;
            }
        }
        let length = new + self.len() - old;
        let clip = |length: i64| length.clamp(window.start, window.end);
        clip(length) != clip(self.len())
            || !self.holds(
                new..length,
                &window,
                |position| self.run_at(position - new + old),
                old == new,
            )
    }

    pub fn prefixes(&self, ratio: u64) -> Prefixes {
        let mut prefix = Stretch::EMPTY;
        let mut values = vec![prefix.value];
        for (hash, end) in self.hashes.iter().zip(&self.ends) {
            values.resize_with(*end as usize + 1, || {
                prefix = prefix.then(Stretch::row(*hash, ratio));
                prefix.value
            });
        }
        Prefixes { values, ratio }
    }

    /// Whether the part of `stretch` in the window has the runs that `expected` gives.
    fn holds(
        &self,
        stretch: Range<i64>,
        window: &Range<i64>,
        expected: impl Fn(i64) -> (u128, i64),
        is_unmoved: bool,
    ) -> bool {
        let (mut position, end) = (stretch.start.max(window.start), stretch.end.min(window.end));
        while position < end && !is_unmoved {
            if position >= self.len() {
                return false;
            }
            let ((hash, run), (expected_hash, expected_run)) =
                (self.run_at(position), expected(position));
            if hash != expected_hash {
                return false;
            }
            position += run.min(expected_run);
        }
        true
    }
}

/// The fingerprint of every prefix of a sequence.
pub struct Prefixes {
    values: Vec<u64>,
    ratio: u64,
}

impl Prefixes {
    /// The fingerprint of what the `window` holds after the edits.
    pub fn edited(&self, edits: &[Edit], window: &Range<i64>) -> Stretch {
        let length = self.values.len() as i64 - 1;
        let (mut total, mut old, mut new) = (Stretch::EMPTY, 0, 0);
        let clip = |position: i64| position.clamp(window.start, window.end);
        let end = Edit { rank: 0, position: length, hash: 0, copies: 0 };
        for edit in edits.iter().chain([&end]) {
            let kept = (edit.position - old).max(0);
            let (from, to) = (clip(new) - new + old, clip(new + kept) - new + old);
            if from < to {
                total = total.then(Stretch::between(
                    self.values[from as usize],
                    self.values[to as usize],
                    to - from,
                    self.ratio,
                ));
            }
            let added = new + kept..new + kept + edit.copies.max(0);
            total = total.then(
                Stretch::row(edit.hash, self.ratio).repeated(clip(added.end) - clip(added.start)),
            );
            (old, new) = ((old + kept - edit.copies.min(0)).min(length), added.end);
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    const RATIO: u64 = 0x1234_5678_9ABC_DEF1;

    #[test]
    fn agrees_with_editing_a_vector() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut verdicts = [0, 0];
        for _ in 0..50_000 {
            let (mut sequence, mut edits, mut old, mut new) =
                (Sequence::default(), Vec::new(), Vec::new(), Vec::new());
            for rank in 0..random.random_range(0..8) {
                let (hash, before) = (random.random_range(0..2), random.random_range(0..3));
                let after =
                    if random.random_bool(0.3) { random.random_range(0..3) } else { before };
                if after != before {
                    edits.push(Edit {
                        rank,
                        position: sequence.len(),
                        hash,
                        copies: after - before,
                    });
                }
                (0..before).for_each(|_| sequence.push(hash));
                old.extend((0..before).map(|_| hash));
                new.extend((0..after).map(|_| hash));
            }
            let (offset, limit) = (random.random_range(0..4), random.random_range(0..12));
            let expected =
                old.iter().skip(offset).take(limit).ne(new.iter().skip(offset).take(limit));
            assert_eq!(
                sequence.differs(&edits, offset as i64..(offset + limit) as i64),
                expected,
                "{old:?} {new:?}"
            );
            let shown = new.iter().skip(offset).take(limit);
            assert_eq!(
                sequence.prefixes(RATIO).edited(&edits, &(offset as i64..(offset + limit) as i64)),
                shown.fold(Stretch::EMPTY, |rows, hash| rows.then(Stretch::row(*hash, RATIO))),
            );
            verdicts[usize::from(expected)] += 1;
        }
        assert!(verdicts.iter().all(|count| *count > 10_000), "{verdicts:?}");
    }
}
