//! The seller's side: GroupRefunds (section 5.2).
//!
//! A purchase has one refund, no row is twice in it, and each row's version was
//! in an earlier purchase. So the first purchase of a version is never refunded.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::History;
use super::coupon::{Coupon, Signer, Tree};
use crate::catalog::coupon::Key;
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Party};
use crate::models::{decode_history, encode_history};
use crate::pg::{Error, Result, SqlState, check_interrupts};

/// What one dataset owes for one purchase.
pub struct Claim {
    pub dataset: i32,
    /// One of the keys that signed it.
    pub key: i32,
    pub purchase: PurchaseId,
    pub amount: Amount,
}

fn refusal(reason: impl std::fmt::Display) -> Error {
    SqlState::InvalidArgument
        .error(format!("the refund is refused: {reason}"))
        .detail("Nothing was credited.")
}

/// Checks all that can be told from the pairs alone. The claims come by ascending dataset.
pub fn claims(pairs: &[[Vec<u8>; 2]], buyer: Option<Party>) -> Result<Vec<Claim>> {
    let mut signers = BTreeMap::<i32, (i32, Signer)>::new();
    let mut verified = |bytes: &[u8]| {
        let forged = || refusal("a coupon is forged, altered or void");
        let coupon = Coupon::decode(bytes).ok_or_else(forged)?;
        let (dataset, signer) = match signers.entry(coupon.key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(
                Key::find(coupon.key)
                    .map(|key| (key.dataset, Signer::new(&key.secret)))
                    .ok_or_else(forged)?,
            ),
        };
        match signer.has_signed(bytes) {
            false => Err(forged()),
            true if buyer != Some(Party(coupon.buyer)) => Err(refusal("a coupon is another buyer's")),
            true => Ok((*dataset, coupon)),
        }
    };
    let mut claimed: Vec<(i32, Coupon)> = Vec::new();
    for [held, latest] in pairs {
        check_interrupts();
        let ((held_at, held), (dataset, latest)) = (verified(held)?, verified(latest)?);
        let faults = [
            (held_at != dataset, "a pair has coupons of two datasets"),
            (
                held.purchase >= latest.purchase,
                "a pair's first coupon is not from an earlier purchase than its second",
            ),
            (
                (held.member, held.contents) != (latest.member, latest.contents),
                "a pair's coupons are not for the same versions of the same rows",
            ),
            (
                claimed.first().is_some_and(|(_, first)| first.purchase != latest.purchase),
                "the second coupons are from several purchases",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(applies, _)| *applies) {
            return Err(refusal(fault));
        }
        claimed.push((dataset, latest));
    }
    claimed.sort_by_key(|(dataset, coupon)| (*dataset, coupon.member));
    if claimed.chunk_by(|a, b| a.1.member == b.1.member).any(may_overlap) {
        return Err(refusal("its groups overlap"));
    }
    let claim = |own: &[(i32, Coupon)]| {
        let (dataset, first) = own[0];
        // What is left to pay is then the price of the other rows, rounded up.
        let amount = (own.iter().map(|(_, coupon)| coupon.amount).sum::<Amount>() + first.slack).round_down();
        Claim { dataset, key: first.key, purchase: PurchaseId(first.purchase), amount }
    };
    Ok(claimed.chunk_by(|a, b| a.0 == b.0).map(claim).collect())
}

/// Of one table's coupons. Groups of two trees cannot be told apart.
fn may_overlap(coupons: &[(i32, Coupon)]) -> bool {
    let mut trees = coupons.iter().filter_map(|(_, coupon)| coupon.tree());
    let tree = trees.next().unwrap_or(Tree::Key);
    let mut ranges: Vec<_> = coupons.iter().map(|(_, coupon)| coupon.ranks(tree)).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    trees.any(|other| other != tree) || ranges.windows(2).any(|pair| pair[1].start < pair[0].end)
}

impl Claim {
    /// The buyer's history once the claim is paid, unless it comes too late.
    pub fn settle(&self, history: &[u8]) -> Result<Vec<u8>> {
        let (history, purchase): (History, i64) = (decode_history(Some(history))?, self.purchase.0);
        match history.refunded {
            last if last == purchase => Err(refusal(format!("purchase {purchase} has had its refund"))),
            last if last > purchase => Err(refusal(format!(
                "purchase {purchase} is older than purchase {last}, which has had its refund"
            ))),
            _ => Ok(encode_history(&History { refunded: purchase, ..history })),
        }
    }
}
