//! Price points (section 3.3 of the paper): the weights that give some queries
//! the seller's prices, and are otherwise as even as they can be.

mod classes;
mod contradiction;
mod definition;
pub(super) mod demand;
mod entropy;
mod revenue;
mod rounding;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use self::classes::Classes;
pub use self::definition::{amounts_for, define};
use super::draw::SupportWriter;
use super::source::{Source, out_of_date};
use super::{SupportSet, delta};
use crate::catalog::Amount;
use crate::catalog::watch::Writes;
use crate::models::Basis;
use crate::models::support::catalog::neighbor::{self, NeighborId};
use crate::models::support::catalog::price_point::{self, Kind, PricePoint};
use crate::models::support::catalog::settings::{Formula, Sampling};
use crate::pg::settings::SUPPORT_SIZE;
use crate::pg::{Error, Result, Rights, Sql, SqlState, attempt, notice, with_new_snapshot};
use crate::query::LoweredQuery;

/// A step of the solver takes cubic time in their number, and answers no cancel.
const MOST_POINTS: usize = 1000;
/// One call doubles a support set at most this often.
const MOST_DOUBLINGS: usize = 3;
/// Each round adds neighbors and finds every point's conflicts again, so a hopeless call must end.
const MOST_ROUNDS: usize = 12;
/// The neighbors drawn on the rows that a point selects, for each column. With several,
/// each column is likely to get one that changes the point's answer.
const NEIGHBORS_PER_COLUMN: usize = 4;

type Weights = FxHashMap<NeighborId, Amount>;

/// Weighs the support set by its price points and its demand, or evenly if it has neither.
/// Says whether it had to grow for them. The snapshot must show both.
pub fn reweigh(mut set: SupportSet, may_grow: bool) -> Result<bool> {
    let is_enlarged = weigh(&mut set, may_grow)?;
    with_new_snapshot(|| set.appraise());
    Ok(is_enlarged)
}

fn weigh(set: &mut SupportSet, may_grow: bool) -> Result<bool> {
    let points = price_point::load(set.dataset, Kind::Price);
    let demand = price_point::load(set.dataset, Kind::Valuation);
    if points.is_empty() && demand.is_empty() {
        set.weigh_evenly();
        return Ok(false);
    }
    if points.len() > MOST_POINTS {
        return Err(SqlState::LimitExceeded
            .error(format!("a dataset can have at most {MOST_POINTS} price points")));
    }
    if set.settings.formula != Formula::Coverage && points.is_empty() {
        return Err(SqlState::InvalidArgument
            .error(format!(
                "dataset \"{}\" cannot have both fitted prices and another formula than coverage",
                set.dataset.name
            ))
            .detail("Only coverage has weights to fit.")
            .hint("pricing.fit_prices with two empty arrays undoes a fit."));
    }
    if set.settings.formula != Formula::Coverage {
        return Err(SqlState::InvalidArgument
            .error(format!(
                "dataset \"{}\" cannot have both price points and another formula than coverage",
                set.dataset.name
            ))
            .detail("Only coverage has weights to fit to them."));
    }
    let (original_size, mut doublings) = (set.settings.size, 0);
    let mut last: Option<Misfit> = None;
    let mut was_doubled = false;
    for round in 1.. {
        let Some(misfit) = with_new_snapshot(|| fit(set, &points, &demand))? else { break };
        let has_stalled = last.is_some_and(|last| {
            last.points == misfit.points && last.class_count == misfit.class_count
        });
        let can_double = doublings < MOST_DOUBLINGS && 2 * set.settings.size <= SUPPORT_SIZE.get();
        // More neighbors of the same kinds resolve no contradiction, but may yet reach a point that
        // has none.
        let is_hopeless =
            has_stalled && (!can_double || was_doubled && misfit.unreached.is_empty());
        let is_above_price =
            misfit.points.iter().any(|index| points[*index].price > set.settings.price);
        if !may_grow
            || is_hopeless
            || is_above_price
            || round > MOST_ROUNDS
            || set.settings.sampling == Sampling::Uniform
        {
            return Err(refusal(set, &points, &misfit));
        }
        let aimed_at = misfit.points.iter().chain(&misfit.unreached).map(|index| &points[*index]);
        with_new_snapshot(|| enlarge(set, (!has_stalled).then(|| aimed_at.collect())))?;
        (was_doubled, doublings) = (has_stalled, doublings + usize::from(has_stalled));
        last = Some(misfit);
    }
    let is_enlarged = set.settings.size > original_size;
    if is_enlarged {
        notice(format!(
            "the support set of dataset \"{}\" grew from {original_size} to {} neighbors, to fit its price points",
            set.dataset.name, set.settings.size
        ));
    }
    Ok(is_enlarged)
}

/// Why no weights fit, with points by their indexes.
struct Misfit {
    /// A smallest set of points that cannot hold together.
    points: Vec<usize>,
    /// How finely the support set tells those apart.
    class_count: usize,
    /// All that have a price and no conflicts.
    unreached: Vec<usize>,
}

/// Stores the weights, if some fit.
fn fit(set: &SupportSet, points: &[PricePoint], demand: &[PricePoint]) -> Result<Option<Misfit>> {
    let sources = set.sources(None, Basis::Exact)?;
    let entries: Vec<_> = set.dataset.members.iter().map(neighbor::entries).collect();
    let mut live: RoaringBitmap = entries.iter().flatten().map(|entry| entry.id.bit()).collect();
    sources.iter().for_each(|source| live -= &source.revision.void);
    if live.is_empty() {
        return Err(out_of_date(
            set.dataset,
            "Its tables have none of the rows that it was drawn on.".into(),
        ));
    }
    let conflicts: Vec<RoaringBitmap> =
        points.iter().map(|point| conflicts_of(set, &sources, point)).collect::<Result<_>>()?;
    let prices: Vec<Amount> = points.iter().map(|point| point.price).collect();

    let started = std::time::Instant::now();
    let even = set.even_weights(&entries);
    let (classes, members) = Classes::merge(&live, &conflicts, &even);
    let Some(totals) = entropy::maximize(&classes, &prices, set.settings.price)? else {
        let contradiction = contradiction::smallest(&classes, &prices, set.settings.price)?;
        let unreached = (0..points.len())
            .filter(|index| conflicts[*index].is_empty() && prices[*index] > Amount::ZERO);
        return Ok(Some(Misfit {
            class_count: classes.restricted(&contradiction).len(),
            points: contradiction,
            unreached: unreached.collect(),
        }));
    };
    let weights = members.iter().zip(totals).flat_map(|(ids, total)| even.divide(total, ids));
    let weights: Weights = weights.collect();
    pgrx::debug1!(
        "pg_pricing: solved for {} points and {} classes in {:.1?}",
        points.len(),
        classes.len(),
        started.elapsed()
    );
    let terms = demand::Terms { live: &live, even: &even, conflicts, prices: &prices };
    set.store_weights(entries, &demand::fit(set, &sources, demand, terms, weights)?);
    Ok(None)
}

fn conflicts_of(set: &SupportSet, sources: &[Source], point: &PricePoint) -> Result<RoaringBitmap> {
    let is_unwritten = sources.iter().all(|source| source.writes == Writes::None);
    if let Some(known) =
        point.conflicts.as_ref().filter(|known| is_unwritten && known.epoch == set.settings.epoch)
    {
        return Ok(known.neighbors.clone());
    }
    let findings =
        with_answer(set, point, |lowered| set.examine(&[lowered], sources, Basis::Exact, false))?;
    let mut conflicts: RoaringBitmap =
        findings.iter().flat_map(|found| found.conflicts.keys()).map(|id| id.bit()).collect();
    if is_unwritten {
        conflicts.optimize();
        point.remember(set.settings.epoch, &conflicts);
    }
    Ok(conflicts)
}

/// Runs `work` on a point's query, as the seller who wrote it.
fn with_answer<T>(
    set: &SupportSet,
    point: &PricePoint,
    work: impl FnOnce(LoweredQuery) -> Result<T>,
) -> Result<T> {
    let rights = Rights::of_seller(set.dataset.seller()?, set.dataset.table_ids());
    attempt(|| rights.run(|| work(definition::resolve(set.dataset, &point.definition)?))).map_err(
        |error| {
            let fails = |subject: &str| {
                SqlState::InvalidArgument
                    .error(format!("the query of {subject} fails: {}", error.message))
                    .detail(format!("The query is: {}", point.query))
            };
            match point.kind {
                Kind::Price => {
                    fails("a price point").hint("pricing.drop_price_point removes a point.")
                }
                Kind::Valuation => fails("a valuation"),
            }
        },
    )?
}

/// Adds neighbors on the rows that some points select or, without any, doubles the support set.
fn enlarge(set: &mut SupportSet, points: Option<Vec<&PricePoint>>) -> Result<()> {
    set.settings.epoch += 1;
    let plans = points
        .iter()
        .flatten()
        .map(|point| with_answer(set, point, |lowered| Ok(delta::prepare(&lowered).plan)));
    let plans: Vec<_> = plans.collect::<Result<_>>()?;
    let mut writer = SupportWriter::open(set.dataset, &set.settings, set.settings.epoch);
    for source in set.sources(None, Basis::Ceiling)? {
        let conditions: Vec<Sql> =
            plans.iter().flat_map(|plan| delta::row_conditions(plan, source.table())).collect();
        let (count, wanted) = match points {
            Some(_) => (
                NEIGHBORS_PER_COLUMN * source.table().attributes.len() * conditions.len(),
                Sql::any(conditions),
            ),
            None => (source.neighbor_count(), sql!("true")),
        };
        let count = count.min(SUPPORT_SIZE.get().saturating_sub(writer.len()));
        if count > 0 {
            writer.extend(source.member, count, &wanted)?;
        }
    }
    writer.finish();
    set.settings.size = writer.len();
    set.settings.save(set.dataset);
    Ok(())
}

fn refusal(set: &SupportSet, points: &[PricePoint], misfit: &Misfit) -> Error {
    let (name, price) = (&set.dataset.name, set.settings.price);
    let listed: Vec<String> = misfit
        .points
        .iter()
        .map(|index| format!("{} for \"{}\"", points[*index].price, points[*index].query))
        .collect();
    let error = |problem: &str| {
        SqlState::InvalidArgument.error(format!("{problem}: {}", listed.join(", ")))
    };
    match misfit.points[..] {
        [index] if misfit.unreached.contains(&index) && points[index].price <= price => {
            error("no neighbor changes the answer of a price point")
                .detail(format!("A support set of {} neighbors was tried.", set.settings.size))
                .hint("The query may disclose nothing, as a key or a count of rows does not.")
        }
        [_] => error("a price point contradicts the price of its dataset")
            .detail(format!("All of dataset \"{name}\" costs {price}.")),
        _ => error("price points contradict each other").detail(format!(
            "No weights give these prices while all of dataset \"{name}\" costs {price}."
        )),
    }
}
