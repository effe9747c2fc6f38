//! Sums of ranges of gates, each made of a few gates that all ranges share.
//!
//!     the gates 5 to 50    are the suffix 5 to 15, the two blocks 16 to 47 and the prefix 48 to 50

use std::ops::Range;

use super::relation::Semiring;
use crate::solver::Gate;

/// The levels have a gate for each block, so larger blocks make fewer. But a range that lies inside
/// one block is listed gate by gate.
const BLOCK: usize = 16;

pub struct RangeSums {
    gates: Vec<Gate>,
    /// For each gate, the sum from its block's start up to it, and from it to its block's end.
    prefixes: Vec<Gate>,
    suffixes: Vec<Gate>,
    /// Level `k` has the sum of the `2^k` blocks from each block on.
    levels: Vec<Vec<Gate>>,
}

impl RangeSums {
    pub fn new(gates: &[Gate], semiring: &mut Semiring) -> Self {
        let (mut prefixes, mut suffixes) = (gates.to_vec(), gates.to_vec());
        for (prefixes, suffixes) in prefixes.chunks_mut(BLOCK).zip(suffixes.chunks_mut(BLOCK)) {
            for (up, down) in (1..prefixes.len()).zip((1..prefixes.len()).rev()) {
                prefixes[up] = semiring.sum([prefixes[up - 1], prefixes[up]]);
                suffixes[down - 1] = semiring.sum([suffixes[down - 1], suffixes[down]]);
            }
        }
        let mut levels: Vec<Vec<Gate>> = vec![suffixes.iter().copied().step_by(BLOCK).collect()];
        for level in 0..levels[0].len().max(1).ilog2() as usize {
            let pairs = levels[level].iter().zip(&levels[level][1 << level..]);
            levels.push(pairs.map(|(a, b)| semiring.sum([*a, *b])).collect());
        }
        Self { gates: gates.to_vec(), prefixes, suffixes, levels }
    }

    /// The sum of a range, less its holes.
    pub fn sum(&self, range: Range<usize>, mut holes: Vec<usize>, semiring: &mut Semiring) -> Gate {
        holes.retain(|hole| range.contains(hole));
        holes.sort_unstable();
        let (mut parts, mut start) = (Vec::new(), range.start);
        for end in holes.into_iter().chain([range.end]) {
            if start < end {
                self.collect(start, end - 1, &mut parts);
            }
            start = end + 1;
        }
        semiring.sum(parts)
    }

    /// Parts may overlap, since a gate counts once however often it is summed.
    fn collect(&self, first: usize, last: usize, parts: &mut Vec<Gate>) {
        let (is_at_start, is_at_end) = (
            first.is_multiple_of(BLOCK),
            last % BLOCK == BLOCK - 1 || last + 1 == self.gates.len(),
        );
        if first / BLOCK == last / BLOCK && !is_at_start && !is_at_end {
            return parts.extend(&self.gates[first..=last]);
        }
        parts.extend((!is_at_start).then(|| self.suffixes[first]));
        parts.extend((!is_at_end).then(|| self.prefixes[last]));
        let whole = first.div_ceil(BLOCK)..last / BLOCK + usize::from(is_at_end);
        if !whole.is_empty() {
            let level = whole.len().ilog2() as usize;
            parts.extend([
                self.levels[level][whole.start],
                self.levels[level][whole.end - (1 << level)],
            ]);
        }
    }
}
