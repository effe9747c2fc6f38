//! The tree of section 5.3. Node `(h, n)` holds the positions from `fanout^h * n` up to the next
//! node's.
//!
//!     with a fanout of 2, the positions 4, 5, 6, 9 branch at
//!     (1, 2), which spans 4 to 5     and holds 4, 5
//!     (2, 1), which spans 4 to 7     and holds 4, 5, 6
//!     (4, 0), which spans 0 to 15    and holds all four
//!
//! Any other node holds one position, or the same ones as one of these, and needs no coupon.

use std::ops::{Range, RangeInclusive};

#[derive(Clone, Debug, PartialEq)]
pub struct TreeNode {
    pub height: u32,
    pub index: i64,
    /// The places, among the positions given, of those that it holds.
    pub rows: Range<usize>,
}

impl TreeNode {
    pub fn span(&self, fanout: i32) -> RangeInclusive<i128> {
        let width = i128::from(fanout).pow(self.height);
        let first = width * i128::from(self.index);
        first..=first + width - 1
    }
}

/// Visits each node at which some ascending positions branch, children first.
/// Like StreamTree it takes one pass, but it keeps only the path to the latest position.
pub fn branching_nodes(
    positions: impl IntoIterator<Item = i64>,
    fanout: i32,
    mut visit: impl FnMut(TreeNode),
) {
    let mut positions = positions.into_iter().enumerate().peekable();
    let mut path: Vec<TreeNode> = Vec::new();
    while let Some((place, position)) = positions.next() {
        let fork = positions.peek().and_then(|(_, next)| common_ancestor(position, *next, fanout));
        let mut start = place;
        while let Some(node) =
            path.pop_if(|node| fork.is_none_or(|(height, _)| node.height < height))
        {
            start = node.rows.start;
            visit(TreeNode { rows: start..place + 1, ..node });
        }
        if let Some((height, index)) =
            fork.filter(|(height, _)| path.last().is_none_or(|node| node.height > *height))
        {
            path.push(TreeNode { height, index, rows: start..start });
        }
    }
}

/// Its height and index. No node holds both a negative position and another.
fn common_ancestor(mut a: i64, mut b: i64, fanout: i32) -> Option<(u32, i64)> {
    if fanout < 2 || (a < 0) != (b < 0) {
        return None;
    }
    let mut height = 0;
    while a != b {
        (a, b, height) = (a.div_euclid(fanout.into()), b.div_euclid(fanout.into()), height + 1);
    }
    Some((height, a))
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn finds_the_nodes_that_grouping_level_by_level_finds() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for fanout in [2, 3, 8].repeat(50) {
            let share = random.random_range(0.05..1.0);
            let positions: Vec<i64> = (-20..60).filter(|_| random.random_bool(share)).collect();
            let (mut expected, mut seen) = (BTreeSet::new(), BTreeSet::new());
            for height in 1..8 {
                let mut level = BTreeMap::<i64, Vec<i64>>::new();
                positions.iter().for_each(|p| {
                    level.entry(p.div_euclid(i64::from(fanout).pow(height))).or_default().push(*p)
                });
                expected.extend(
                    level
                        .into_iter()
                        .filter(|(_, held)| held.len() > 1 && seen.insert(held.clone()))
                        .map(|(index, held)| (height, index, held)),
                );
            }
            let mut found = Vec::new();
            branching_nodes(positions.iter().copied(), fanout, |node| {
                found.push((node.height, node.index, positions[node.rows].to_vec()))
            });
            found.sort();
            assert_eq!(found, Vec::from_iter(expected));
        }
    }

    #[test]
    fn visits_children_first() {
        let mut found = Vec::new();
        branching_nodes([4, 5, 6, 9], 2, |node| found.push((node.height, node.index, node.rows)));
        assert_eq!(found, [(1, 2, 0..2), (2, 1, 0..3), (4, 0, 0..4)]);
    }

    #[test]
    fn the_ends_of_the_range_do_not_overflow() {
        let mut spans = Vec::new();
        branching_nodes([i64::MIN, -1, 0, i64::MAX], i32::MAX, |node| {
            spans.push(node.span(i32::MAX))
        });
        assert!(
            spans.len() == 2
                && spans[0].contains(&i64::MIN.into())
                && spans[1].contains(&i64::MAX.into())
        );
    }
}
