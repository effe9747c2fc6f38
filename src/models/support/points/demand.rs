//! Fits the weights to *demand*: queries, each with the most that a buyer would pay for it.
//!
//! The demand is stored, and every weighing fits to it again. Prices that earn most lie right at
//! the valuations, so weights that were only carried over a refresh would lose half of the buyers.
//!
//!     1. `revenue` finds who buys, and at what prices, with most of the weight on a few classes
//!     2. `rounding` brings those prices to their valuations or below, to the last digit
//!     3. `entropy` takes them for price points, and makes the weights as even as they allow

use std::collections::BTreeMap;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::classes::Classes;
use super::revenue::{Buyer, Market};
use super::{MOST_POINTS, Weights, conflicts_of, entropy, rounding};
use crate::catalog::Amount;
use crate::models::Basis;
use crate::models::support::SupportSet;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::price_point::{self, Kind, PricePoint};
use crate::models::support::shares::EvenWeights;
use crate::models::support::source::Source;
use crate::pg::{Error, Result, Sql, notice};

/// The conflict set of each query of the demand, or None if it fails.
fn with_conflicts<'d>(
    set: &SupportSet,
    sources: &[Source],
    demand: impl IntoIterator<Item = &'d PricePoint>,
    on_failure: impl Fn(&PricePoint, Error) -> Result<()>,
) -> Result<FxHashMap<&'d Sql, Option<RoaringBitmap>>> {
    let mut known = FxHashMap::default();
    for wish in demand {
        if !known.contains_key(&wish.definition) {
            let conflicts = match conflicts_of(set, sources, wish) {
                Ok(conflicts) => Some(conflicts),
                Err(error) => on_failure(wish, error).map(|()| None)?,
            };
            known.insert(&wish.definition, conflicts);
        }
    }
    Ok(known)
}

/// The conflict set of each stored query, by its definition. It is an error if one fails.
pub fn conflict_sets(set: &SupportSet) -> Result<FxHashMap<Sql, RoaringBitmap>> {
    let demand = price_point::load(set.dataset, Kind::Valuation);
    let known =
        with_conflicts(set, &set.sources(None, Basis::Exact)?, &demand, |_, error| Err(error))?;
    Ok(known.into_iter().filter_map(|(query, found)| Some((query.clone(), found?))).collect())
}

/// What the weights are held to, besides the demand.
pub struct Terms<'a> {
    pub live: &'a RoaringBitmap,
    pub even: &'a EvenWeights,
    /// The conflict sets of the price points, and their prices.
    pub conflicts: Vec<RoaringBitmap>,
    pub prices: &'a [Amount],
}

/// `unfitted` meets the terms.
pub fn fit(
    set: &SupportSet,
    sources: &[Source],
    demand: &[PricePoint],
    terms: Terms,
    unfitted: Weights,
) -> Result<Weights> {
    let Terms { live, even, mut conflicts, prices } = terms;
    let (total, min_price) = (set.settings.price, set.min_price());
    let demand = Vec::from_iter(demand.iter().filter(|wish| wish.price >= min_price));
    if demand.is_empty() || total == Amount::ZERO {
        return Ok(unfitted);
    }
    // A query that has come to fail has no buyer, and must not keep a refresh from succeeding.
    let known = with_conflicts(set, sources, demand.iter().copied(), |wish, error| {
        notice(format!("the fit leaves out \"{}\", since {}", wish.query, error.message));
        Ok(())
    })?;
    let (mut indexes, mut buyers) = (FxHashMap::default(), Vec::new());
    for wish in demand {
        let Some(own) = &known[&wish.definition] else { continue };
        let query = *indexes.entry(Vec::from_iter(own)).or_insert_with(|| {
            conflicts.push(own.clone());
            conflicts.len() - 1
        });
        buyers.push(Buyer { query, valuation: wish.price });
    }

    let started = std::time::Instant::now();
    let (classes, members) = Classes::merge(live, &conflicts, even);
    let weight_of = |ids: &Vec<NeighborId>| ids.iter().map(|id| unfitted[id]).sum();
    let market = Market {
        classes: &classes,
        set_count: conflicts.len(),
        prices,
        total,
        min_price,
        buyers: &buyers,
    };
    let best = market.best(&Vec::from_iter(members.iter().map(weight_of)))?;
    let searched = started.elapsed();

    // Only the price points and the queries that sell have a say from here on.
    let mut limits: BTreeMap<usize, Amount> = prices.iter().copied().enumerate().collect();
    for (buyer, _) in buyers.iter().zip(&best.buys).filter(|(_, buys)| **buys) {
        let limit = limits.entry(buyer.query).or_insert(total);
        *limit = buyer.valuation.min(*limit);
    }
    let (sets, limits): (Vec<usize>, Vec<Amount>) = limits.into_iter().unzip();
    let (coarse, parents) = classes.coarsened(&sets);
    let (mut shares, mut ids) = (vec![0.0; coarse.len()], vec![Vec::new(); coarse.len()]);
    for ((parent, share), members) in parents.into_iter().zip(best.weights).zip(members) {
        shares[parent] += share;
        ids[parent].extend(members);
    }
    let rough = shares.iter().map(|share| Amount::from_units(share * total.units())).collect();
    let exact = rounding::repair(&coarse, rough, &limits, prices.len(), total);
    let weights = evened(&coarse, &exact, &limits, total).unwrap_or(exact);
    pgrx::debug1!(
        "pg_pricing: fitted {} classes to {} queries in {searched:.1?}, and evened them in {:.1?}",
        classes.len(),
        indexes.len(),
        started.elapsed() - searched
    );
    ids.iter_mut().for_each(|ids| ids.sort_unstable());
    Ok(ids.iter().zip(weights).flat_map(|(ids, weight)| even.divide(weight, ids)).collect())
}

/// The most even weights that give the same prices, if they can be found within the limits.
fn evened(
    classes: &Classes,
    weights: &[Amount],
    limits: &[Amount],
    total: Amount,
) -> Option<Vec<Amount>> {
    if limits.len() > MOST_POINTS {
        return None;
    }
    let prices = classes.prices(weights, limits.len());
    let evened = entropy::maximize(classes, &prices, total).ok()??;
    let is_within = classes.prices(&evened, limits.len()).iter().zip(limits).all(|(a, b)| a <= b);
    is_within.then_some(evened)
}
