//! What a seller does under support pricing, to a dataset that they have locked.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::catalog::neighbor;
use super::catalog::price_point::{self, Definition, Kind};
use super::catalog::settings::{Sampling, Settings, Shares};
use super::{SupportPricing, SupportSet, draw, formula, points};
use crate::catalog::{Amount, Dataset, history};
use crate::models::{Basis, choose, void_histories};
use crate::pg::{Result, SqlState, check_interrupts, notice, with_new_snapshot};

/// A query whose price or valuation the seller gives.
pub struct NewPoint<'a> {
    pub query: &'a str,
    pub definition: Definition,
    pub price: Amount,
}

pub fn adopt(dataset: &Dataset, settings: Settings, reset_history: bool) -> Result<()> {
    check_shares(settings.shares, settings.sampling)?;
    // A script that starts over asks for the support set that it had, whatever seed it draws.
    let is_same = |old: &Settings| {
        (old.formula, old.size, old.swap_ratio, old.sampling)
            == (settings.formula, settings.size, settings.swap_ratio, settings.sampling)
    };
    if dataset.is_revived
        && !reset_history
        && history::any_in(dataset)
        && Settings::load(dataset).as_ref().is_some_and(is_same)
    {
        dataset.set_revived(false);
        return resume(dataset, settings.price, Some(settings.shares));
    }
    void_histories(dataset, reset_history, "a new support set")?;
    let dataset = choose(dataset, &SupportPricing, "neighbors", true)?;
    finish(&dataset, draw::draw(&dataset, settings)?)?;
    note_disproportion(&dataset);
    Ok(())
}

/// Gives a script that starts over its terms, on the support set that it had.
pub fn resume(dataset: &Dataset, price: Amount, shares: Option<Shares>) -> Result<()> {
    set_price(dataset, price)?;
    with_new_snapshot(|| shares.map_or(Ok(()), |shares| set_shares(dataset, shares)))
}

fn check_shares(shares: Shares, sampling: Sampling) -> Result<()> {
    match (shares, sampling) {
        (Shares::Size, Sampling::Uniform) => Err(SqlState::InvalidArgument
            .error("shares by size need sampling => 'neighbors'")
            .detail("A uniform database changes all tables, so they have no shares.")),
        _ => Ok(()),
    }
}

/// Once something has been sold, it moves neighbors between the tables as a refresh does, so that
/// buyers keep what they own. Until then a new draw is better, since it needs no copies.
pub fn set_shares(dataset: &Dataset, shares: Shares) -> Result<()> {
    let settings = SupportSet::open(dataset)?.settings;
    check_shares(shares, settings.sampling)?;
    if shares == settings.shares {
        return Ok(());
    }
    let settings = match history::any_after_sales(dataset) {
        false => draw::draw(dataset, Settings { shares, ..settings })?,
        true => draw::refresh(dataset, Some(shares))?,
    };
    finish(dataset, settings)
}

/// It says nothing under another model.
pub fn note_disproportion(dataset: &Dataset) {
    with_new_snapshot(|| SupportSet::open(dataset).iter().for_each(SupportSet::note_disproportion));
}

pub(super) fn refresh(dataset: &Dataset) -> Result<()> {
    finish(dataset, draw::refresh(dataset, None)?)
}

/// Draws a support set again with its own seed, unless something has been sold on it.
pub(super) fn apply_domains(dataset: &Dataset) -> Result<()> {
    let settings = SupportSet::open(dataset)?.settings;
    if history::any_after_sales(dataset) {
        notice(format!(
            "dataset \"{}\" has had sales, so the domain applies only to neighbors drawn from now on",
            dataset.name
        ));
        return Ok(());
    }
    finish(dataset, draw::draw(dataset, settings)?)
}

/// Stores the settings of a support set that has changed, and weighs it.
fn finish(dataset: &Dataset, settings: Settings) -> Result<()> {
    let mut set = SupportSet { dataset, settings };
    with_new_snapshot(|| {
        set.settings.twins =
            formula::count_twins(set.settings.formula, &set.sources(None, Basis::Ceiling)?);
        set.settings.save(dataset);
        points::reweigh(set, true).map(drop)
    })
}

/// `dataset` is as it was before the seller's change, which may have given it a floor.
pub(super) fn prepare_floor(dataset: &Dataset) -> Result<()> {
    let set = SupportSet::open(dataset)?;
    if !set.is_appraised() {
        set.appraise();
    }
    if dataset.floor == 0.0 && with_new_snapshot(|| Dataset::named(&dataset.name))?.floor > 0.0 {
        dataset.stop_sales();
        with_new_snapshot(|| set.credit_whole_columns())?;
    }
    Ok(())
}

/// Divides another price among the same neighbors.
pub fn set_price(dataset: &Dataset, price: Amount) -> Result<()> {
    Settings { price, ..SupportSet::open(dataset)?.settings }.save(dataset);
    reweigh(dataset, false).map(drop)
}

/// The next refresh divides it.
pub fn raise_price(dataset: &Dataset, by: Amount) -> Result<()> {
    let settings = SupportSet::open(dataset)?.settings;
    let price = settings.price + by;
    if price >= Amount::LIMIT {
        return Err(SqlState::InvalidArgument.error(format!("a price of {price} is too large")));
    }
    Settings { price, ..settings }.save(dataset);
    Ok(())
}

/// Says whether the support set had to grow.
fn reweigh(dataset: &Dataset, may_grow: bool) -> Result<bool> {
    with_new_snapshot(|| points::reweigh(SupportSet::open(dataset)?, may_grow))
}

pub fn set_price_points(dataset: &Dataset, points: &[NewPoint], reset_history: bool) -> Result<()> {
    for point in points {
        price_point::add(dataset, Kind::Price, point.query, point.price, &point.definition);
    }
    if reweigh(dataset, true)? {
        history::void(dataset, reset_history, "the larger support set that the price points need")?;
    }
    let min_price = with_new_snapshot(|| SupportSet::open(dataset))?.min_price();
    if let Some(NewPoint { price, .. }) = points.iter().find(|point| point.price < min_price) {
        notice(format!(
            "a price point of {price} is below the min_price of {min_price}, which its query will cost"
        ));
    }
    Ok(())
}

/// Replaces the demand, whose prices are valuations, and fits the weights to it. Returns each
/// query's list price as far as its buyer cares: None if the floor may move it within their reach.
pub fn fit_prices(dataset: &Dataset, demand: &[NewPoint]) -> Result<Vec<Option<Amount>>> {
    price_point::remove_valuations(dataset);
    for wish in demand {
        price_point::add(dataset, Kind::Valuation, wish.query, wish.price, &wish.definition);
    }
    let set = SupportSet::open(dataset)?;
    let conflicts = with_new_snapshot(|| points::demand::conflict_sets(&set))?;
    reweigh(dataset, false)?;
    let entries =
        with_new_snapshot(|| dataset.members.iter().flat_map(neighbor::entries).collect_vec());
    let weights: FxHashMap<u32, Amount> =
        entries.iter().map(|entry| (entry.id.bit(), entry.weight)).collect();
    note_weightless(&set, &entries);
    let price = |wish: &NewPoint| {
        check_interrupts();
        let weight: Amount =
            conflicts.get(&wish.definition.text)?.iter().map(|id| weights[&id]).sum();
        let price = weight.round_up().max(set.min_price());
        (price >= wish.price || dataset.floor == 0.0).then_some(price)
    };
    Ok(demand.iter().map(price).collect())
}

/// The floor follows the weights, so nothing but `min_price` guards what such neighbors change.
fn note_weightless(set: &SupportSet, entries: &[neighbor::Entry]) {
    let negligible = set.settings.price.share(0, 1_000_000 * entries.len());
    let count = entries.iter().filter(|entry| entry.weight < negligible).count();
    if let percent @ 10.. = 100 * count / entries.len().max(1) {
        notice(format!(
            "the fit leaves {percent}% of the neighbors without weight, so what they change is nearly free"
        ));
    }
}

/// Drops the point that was set with this text or this definition, and says whether there was one.
pub fn drop_price_point(
    dataset: &Dataset,
    query: Option<&str>,
    definition: Option<&Definition>,
) -> bool {
    let is_dropped =
        price_point::remove(dataset, query, definition.map(|definition| &definition.text));
    // No error, or two points that can no longer hold would each keep the other from being dropped.
    if is_dropped && let Err(error) = reweigh(dataset, false) {
        notice(format!(
            "the weights stay as they are until pricing.refresh_dataset: {}",
            error.message
        ));
    }
    is_dropped
}
