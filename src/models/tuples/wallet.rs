//! The buyer's side: which pairs of coupons to send.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::{Coupon, Tree};
use crate::pg::{Result, SqlState, check_interrupts};

/// The fewest pairs, as places in `held` and `latest`, that cover every row of the latest purchase that an earlier one had.
///
/// The groups of one tree nest, so the largest that match are the fewest. A table's pairs all come from its better tree.
pub fn fewest_pairs(held: &[Coupon], latest: &[Coupon]) -> Result<Vec<(usize, usize)>> {
    let Some(first) = latest.first() else { return Ok(Vec::new()) };
    if let Some(other) = latest.iter().find(|coupon| coupon.purchase != first.purchase) {
        return Err(SqlState::InvalidArgument
            .error(format!("the latest coupons are from purchases {} and {}", first.purchase, other.purchase))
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
    let pair =
        |(place, coupon): (usize, &Coupon)| Some((*earlier.get(&(coupon.member, coupon.contents))?, place));
    let mut matches: Vec<(usize, usize)> = latest.iter().enumerate().filter_map(pair).collect();
    matches.sort_by_key(|(_, place)| latest[*place].member);
    let cover = |matches: &[(usize, usize)], tree: Tree| {
        check_interrupts();
        let mut pairs = matches.to_vec();
        pairs.retain(|(_, place)| latest[*place].tree().is_none_or(|own| own == tree));
        pairs.sort_by_cached_key(|(_, place)| {
            (latest[*place].ranks(tree).start, Reverse(latest[*place].ranks(tree).end))
        });
        pairs.dedup_by(|next, kept| latest[next.1].ranks(tree).start < latest[kept.1].ranks(tree).end);
        pairs
    };
    let tables = matches.chunk_by(|a, b| latest[a.1].member == latest[b.1].member);
    Ok(tables
        .flat_map(|matches| {
            std::cmp::min_by_key(cover(matches, Tree::Key), cover(matches, Tree::Box), Vec::len)
        })
        .collect())
}
