//! Explains a search in which no option qualifies.

use itertools::Itertools;

use super::Request;
use super::estimate::Measured;
use super::graph::Target;
use super::search::Search;
use crate::catalog::Amount;
use crate::pg::{Error, Result, SqlState};

/// Of the options that are over the budget, so many of the likely cheapest are quoted.
const MOST_TOO_DEAR: usize = 64;

/// Says which constraints the nearest option misses, and whether larger samples could not change that nothing qualifies.
pub fn nearest(search: &mut Search, request: &Request) -> Result<(Error, bool)> {
    let Request { budget, min_quality, max_informativeness, .. } = *request;
    let excess = |value: f64, limit: f64| if value > limit { (value - limit) / value } else { 0.0 };
    let cost = |target: Target| {
        let tree = search.tree(&target);
        (search.prices.least(&tree), tree.columns().len(), target)
    };
    let seen = search.seen().into_iter().map(cost).sorted().collect_vec();
    let within_budget = seen.partition_point(|(least, ..)| *least <= budget);
    let mut priced = Vec::new();
    for (.., target) in seen.into_iter().take(within_budget + MOST_TOO_DEAR) {
        if let Some(prices) = search.prices.apart(&search.tree(&target)) {
            let (price, weight) = (prices.into_iter().sum::<Amount>(), search.informativeness(&target)?);
            priced.push((
                excess(price.units(), budget.units()) + excess(weight, max_informativeness),
                price,
                weight,
                target,
            ));
        }
    }
    priced.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let is_final = priced.iter().all(|(_, price, ..)| *price > budget);
    let mut best: Option<(f64, Error)> = None;
    for (gap, price, weight, target) in &priced {
        if best.as_ref().is_some_and(|(least, _)| least <= gap) {
            break;
        }
        let Some(Measured { correlation, .. }) = search.measured(target)? else { continue };
        let (quality, tree) = (search.quality(target)?, search.tree(target));
        let gap = gap + excess(min_quality, quality);
        let price = search.prices.in_turn(&tree).map_or(*price, |prices| prices.into_iter().sum());
        let misses = [
            (price > budget).then(|| format!("its price of {price} is above the budget of {budget}")),
            (quality < min_quality).then(|| format!("its quality of {quality:.4} is below the min_quality of {min_quality}")),
            (*weight > max_informativeness)
                .then(|| format!("its join informativeness of {weight:.4} is above the max_informativeness of {max_informativeness}")),
        ];
        if misses.iter().any(Option::is_some) && best.as_ref().is_none_or(|(least, _)| gap < *least) {
            let state = if price > budget { SqlState::TooExpensive } else { SqlState::InvalidArgument };
            let error = state.error(format!("no option qualifies: for the nearest, {}", misses.iter().flatten().join(", and "))).detail(format!(
                "It reads {}, and has a correlation of {correlation:.4}, a price of {price}, a quality of {quality:.4} and a join informativeness of {weight:.4}.",
                search.table_names(&tree).join(", ")
            ));
            best = Some((gap, error));
        }
    }
    let cause = match () {
        () if search.seen().is_empty() => {
            format!("no join of at most {} tables connects the attributes", request.max_tables)
        }
        () if priced.is_empty() => "every join needs a table that has no price".into(),
        () if search.has_unknowns() => "too few rows of the samples join".into(),
        () => "no join has rows with the attributes".into(),
    };
    Ok((
        best.map_or(
            SqlState::InvalidArgument.error(format!("no option qualifies: {cause}")),
            |(_, error)| error,
        ),
        is_final,
    ))
}
