//! Explains a search in which no option qualifies.

use itertools::Itertools;

use super::estimate::Measured;
use super::state::Search;
use crate::acquire::graph::TargetGraph;
use crate::acquire::request::Request;
use crate::catalog::Amount;
use crate::pg::{Error, Result, SqlState};

/// Of the options that are over the budget, so many of the likely cheapest are quoted. A quote
/// takes longer than an estimate, and these only serve to word an error.
const MOST_TOO_DEAR: usize = 64;

pub struct Shortfall {
    /// Says which constraints the nearest option misses.
    pub error: Error,
    /// Larger samples could not change that nothing qualifies.
    pub is_final: bool,
}

struct Priced {
    target: TargetGraph,
    price: Amount,
    informativeness: f64,
    /// By how much those two miss their limits.
    gap: f64,
}

/// An option that misses a constraint.
struct Miss {
    /// By how much it misses all three.
    gap: f64,
    error: Error,
}

pub fn explain(search: &mut Search, request: &Request) -> Result<Shortfall> {
    let priced = priced_options(search, request)?;
    let mut nearest: Option<Miss> = None;
    for option in &priced {
        if nearest.as_ref().is_some_and(|nearest| nearest.gap <= option.gap) {
            break;
        }
        let Some(miss) = miss(search, request, option)? else { continue };
        if nearest.as_ref().is_none_or(|nearest| miss.gap < nearest.gap) {
            nearest = Some(miss);
        }
    }
    let cause = match () {
        () if search.seen().is_empty() => request.no_join_message(),
        () if priced.is_empty() => "every join needs a table that has no price".into(),
        () if search.has_unknowns() => "too few rows of the samples join".into(),
        () => "no join has rows with the attributes".into(),
    };
    let without_nearest = SqlState::InvalidArgument.error(format!("no option qualifies: {cause}"));
    Ok(Shortfall {
        error: nearest.map_or(without_nearest, |nearest| nearest.error),
        is_final: priced.iter().all(|option| option.price > request.budget),
    })
}

/// The share of a value that is above a limit. It lets constraints of different units be added up.
fn excess(value: f64, limit: f64) -> f64 {
    if value > limit { (value - limit) / value } else { 0.0 }
}

/// The options that are worth a quote and have a price, the nearest first.
fn priced_options(search: &mut Search, request: &Request) -> Result<Vec<Priced>> {
    let Request { budget, max_informativeness, .. } = *request;
    let likely_cost = |target: TargetGraph| {
        let tree = search.tree(&target);
        (search.prices.least(&tree), tree.columns().len(), target)
    };
    let seen = search.seen().into_iter().map(likely_cost).sorted().collect_vec();
    let within_budget = seen.partition_point(|(least, ..)| *least <= budget);
    let mut priced = Vec::new();
    for (.., target) in seen.into_iter().take(within_budget + MOST_TOO_DEAR) {
        let Some(prices) = search.prices.apart(&search.tree(&target)) else { continue };
        let (price, informativeness) =
            (prices.into_iter().sum::<Amount>(), search.informativeness(&target)?);
        let gap =
            excess(price.units(), budget.units()) + excess(informativeness, max_informativeness);
        priced.push(Priced { target, price, informativeness, gap });
    }
    priced.sort_by(|a, b| a.gap.total_cmp(&b.gap).then(a.price.cmp(&b.price)));
    Ok(priced)
}

/// None if the option cannot be measured, or misses nothing.
fn miss(search: &mut Search, request: &Request, option: &Priced) -> Result<Option<Miss>> {
    let Request { budget, min_quality, max_informativeness, .. } = *request;
    let (target, informativeness) = (&option.target, option.informativeness);
    let Some(Measured { correlation, .. }) = search.measured(target)? else { return Ok(None) };
    let (quality, tree) = (search.quality(target)?, search.tree(target));
    let price =
        search.prices.in_turn(&tree).map_or(option.price, |prices| prices.into_iter().sum());
    let mut misses = Vec::new();
    if price > budget {
        misses.push(format!("its price of {price} is above the budget of {budget}"));
    }
    if quality < min_quality {
        misses
            .push(format!("its quality of {quality:.4} is below the min_quality of {min_quality}"));
    }
    if informativeness > max_informativeness {
        misses.push(format!(
            "its join informativeness of {informativeness:.4} is above the max_informativeness \
             of {max_informativeness}"
        ));
    }
    if misses.is_empty() {
        return Ok(None);
    }
    let state = if price > budget { SqlState::TooExpensive } else { SqlState::InvalidArgument };
    let message = format!("no option qualifies: for the nearest, {}", misses.join(", and "));
    let detail = format!(
        "It reads {}, and has a correlation of {correlation:.4}, a price of {price}, a quality of \
         {quality:.4} and a join informativeness of {informativeness:.4}.",
        search.table_names(&tree).join(", ")
    );
    let gap = option.gap + excess(min_quality, quality);
    Ok(Some(Miss { gap, error: state.error(message).detail(detail) }))
}
