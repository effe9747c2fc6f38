//! The seller's side: GroupRefunds (section 5.2).
//!
//! A purchase has one refund, no row is twice in it, and each row's version was
//! in an earlier purchase. So the first purchase of a version is never refunded.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::coupon::{Coupon, Signer, Tree};
use super::history::TupleHistory;
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Party};
use crate::models::tuples::catalog::Key;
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

/// A coupon that a dataset has signed for the buyer.
#[derive(Clone, Copy)]
struct Verified {
    dataset: i32,
    coupon: Coupon,
}

struct Verifier {
    buyer: Option<Party>,
    /// By their ids, the keys that were looked up so far.
    keys: BTreeMap<i32, DatasetKey>,
}

struct DatasetKey {
    dataset: i32,
    signer: Signer,
}

impl Verifier {
    fn verify(&mut self, bytes: &[u8]) -> Result<Verified> {
        let forged = || refusal("a coupon is forged, altered or void");
        let coupon = Coupon::decode(bytes).ok_or_else(forged)?;
        let key = match self.keys.entry(coupon.key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let key = Key::find(coupon.key).ok_or_else(forged)?;
                unknown
                    .insert(DatasetKey { dataset: key.dataset, signer: Signer::new(&key.secret) })
            }
        };
        match key.signer.has_signed(bytes) {
            false => Err(forged()),
            true if self.buyer != Some(Party(coupon.buyer)) => {
                Err(refusal("a coupon is another buyer's"))
            }
            true => Ok(Verified { dataset: key.dataset, coupon }),
        }
    }
}

/// Checks all that can be told from the pairs alone. The claims come by ascending dataset.
pub fn claims(pairs: &[[Vec<u8>; 2]], buyer: Option<Party>) -> Result<Vec<Claim>> {
    let mut verifier = Verifier { buyer, keys: BTreeMap::new() };
    let mut claimed: Vec<Verified> = Vec::new();
    for [held, latest] in pairs {
        check_interrupts();
        let Verified { dataset: held_at, coupon: held } = verifier.verify(held)?;
        let Verified { dataset, coupon: latest } = verifier.verify(latest)?;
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
                claimed.first().is_some_and(|first| first.coupon.purchase != latest.purchase),
                "the second coupons are from several purchases",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(applies, _)| *applies) {
            return Err(refusal(fault));
        }
        claimed.push(Verified { dataset, coupon: latest });
    }
    claimed.sort_by_key(|own| (own.dataset, own.coupon.member));
    if claimed.chunk_by(|a, b| a.coupon.member == b.coupon.member).any(may_overlap) {
        return Err(refusal("its groups overlap"));
    }
    let claim = |own: &[Verified]| {
        let Verified { dataset, coupon: first } = own[0];
        // What is left to pay is then the price of the other rows, rounded up.
        let amount =
            (own.iter().map(|own| own.coupon.amount).sum::<Amount>() + first.slack).round_down();
        Claim { dataset, key: first.key, purchase: PurchaseId(first.purchase), amount }
    };
    Ok(claimed.chunk_by(|a, b| a.dataset == b.dataset).map(claim).collect())
}

/// Of one table's coupons. Groups of two trees cannot be told apart.
fn may_overlap(coupons: &[Verified]) -> bool {
    let mut trees = coupons.iter().filter_map(|own| own.coupon.tree());
    let tree = trees.next().unwrap_or(Tree::Key);
    let mut ranges: Vec<_> = coupons.iter().map(|own| own.coupon.ranks(tree)).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    trees.any(|other| other != tree) || ranges.windows(2).any(|pair| pair[1].start < pair[0].end)
}

impl Claim {
    /// The buyer's history once the claim is paid, unless it comes too late.
    pub fn settle(&self, history: &[u8]) -> Result<Vec<u8>> {
        let (history, purchase): (TupleHistory, i64) =
            (decode_history(Some(history))?, self.purchase.0);
        match history.refunded {
            last if last == purchase => {
                Err(refusal(format!("purchase {purchase} has had its refund")))
            }
            last if last > purchase => Err(refusal(format!(
                "purchase {purchase} is older than purchase {last}, which has had its refund"
            ))),
            _ => Ok(encode_history(&TupleHistory { refunded: purchase, ..history })),
        }
    }
}
