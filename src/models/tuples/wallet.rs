//! The buyer's side: which pairs of coupons to send.
//!
//!     held, for the ids 4 to 7      rows 4, 5, 6, 7 and the groups 4 to 5, 6 to 7, 4 to 7
//!     latest, for the ids 4 to 6    rows 4, 5, 6 and the group 4 to 5
//!     the fewest pairs              the group 4 to 5, and row 6

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::coupon::{Coupon, Tree};
use crate::pg::{Result, SqlState, check_interrupts};

/// Two coupons for the same rows, by their places in the two lists.
#[derive(Clone, Copy)]
pub struct Pair {
    pub held: usize,
    pub latest: usize,
}

/// The fewest pairs that cover every row of the latest purchase that an earlier one had.
///
/// The groups of one tree nest, so the largest that match are the fewest. A table's pairs all come
/// from its better tree.
pub fn fewest_pairs(held: &[Coupon], latest: &[Coupon]) -> Result<Vec<Pair>> {
    let Some(first) = latest.first() else { return Ok(Vec::new()) };
    if let Some(other) = latest.iter().find(|coupon| coupon.purchase != first.purchase) {
        return Err(SqlState::InvalidArgument
            .error(format!(
                "the latest coupons are from purchases {} and {}",
                first.purchase, other.purchase
            ))
            .hint("Claim the refund of one purchase at a time."));
    }
    let mut earlier = FxHashMap::with_capacity_and_hasher(held.len(), Default::default());
    for (place, coupon) in held
        .iter()
        .enumerate()
        .filter(|(_, coupon)| coupon.purchase < first.purchase && coupon.buyer == first.buyer)
    {
        earlier.insert((coupon.member, coupon.contents), place);
    }
    let pair = |(place, coupon): (usize, &Coupon)| {
        Some(Pair { held: *earlier.get(&(coupon.member, coupon.contents))?, latest: place })
    };
    let mut matches: Vec<Pair> = latest.iter().enumerate().filter_map(pair).collect();
    matches.sort_by_key(|pair| latest[pair.latest].member);
    let cover = |matches: &[Pair], tree: Tree| {
        check_interrupts();
        let mut pairs = matches.to_vec();
        pairs.retain(|pair| latest[pair.latest].tree().is_none_or(|own| own == tree));
        let ranks = |pair: &Pair| latest[pair.latest].ranks(tree);
        pairs.sort_by_cached_key(|pair| (ranks(pair).start, Reverse(ranks(pair).end)));
        pairs.dedup_by(|next, kept| ranks(next).start < ranks(kept).end);
        pairs
    };
    let tables = matches.chunk_by(|a, b| latest[a.latest].member == latest[b.latest].member);
    Ok(tables
        .flat_map(|matches| {
            std::cmp::min_by_key(cover(matches, Tree::Key), cover(matches, Tree::Box), Vec::len)
        })
        .collect())
}
