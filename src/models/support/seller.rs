//! How a seller sets prices, without taking from buyers what they own.

use super::datasets::change;
use super::order::{Order, Purpose};
use super::{row_prices, view_prices};
use crate::catalog::support::Settings;
use crate::catalog::{self, Amount, Dataset, Memory, ModelName, history, price_point, watch};
use crate::models::support::{self, SupportSet, points};
use crate::models::{self, Customer};
use crate::pg::{Result, Role, SqlState, notice, with_latest_snapshot, with_new_snapshot};

/// Makes way for a change that would void what buyers own.
fn void_history(dataset: &Dataset, is_confirmed: bool, cause: &str) -> Result<()> {
    dataset.stop_sales();
    if with_latest_snapshot(|| history::exists(dataset)) && !is_confirmed {
        return Err(SqlState::WrongState
            .error(format!("{cause} would void what buyers own of dataset \"{}\"", dataset.name))
            .hint("Say reset_history => true to have them pay again. A new price needs only pricing.alter_dataset."));
    }
    history::clear(dataset);
    Ok(())
}

pub fn use_support(name: &str, settings: Settings, reset_history: bool) -> Result<()> {
    change(name, |dataset| {
        void_history(dataset, reset_history, "a new support set")?;
        dataset.set_model(ModelName::Support, Memory::Neighbors);
        support::draw(dataset, settings)
    })
}

/// Puts a dataset under a model other than support pricing. `configure` saves that model's own settings.
pub fn use_model(
    name: &str,
    model: ModelName,
    memory: Memory,
    reset_history: bool,
    configure: impl FnOnce(&Dataset) -> Result<()>,
) -> Result<()> {
    change(name, |dataset| {
        if reset_history || (dataset.model, dataset.memory) != (Some(model), memory) {
            void_history(dataset, reset_history, "another model, or another kind of history,")?;
        }
        catalog::support::discard(dataset);
        dataset.set_model(model, memory);
        configure(dataset)?;
        with_new_snapshot(|| refresh(&Dataset::named(name)?))
    })
}

/// Brings what a model has stored of the tables up to date.
pub fn refresh(dataset: &Dataset) -> Result<()> {
    match dataset.priced_by()? {
        ModelName::Support => support::refresh(dataset),
        ModelName::Views => watch::restart(dataset, |_| {
            dataset.members.iter().for_each(view_prices::recount);
            Ok(())
        }),
        ModelName::Provenance | ModelName::Tuples => {
            watch::restart(dataset, |_| row_prices::refresh(dataset))
        }
    }
}

/// Draws a support set again with its own seed, unless something has been sold on it.
pub(super) fn apply_domains(dataset: &Dataset) -> Result<()> {
    let Some(settings) = Settings::load(dataset) else { return Ok(()) };
    if void_history(dataset, false, "").is_err() {
        notice(format!(
            "dataset \"{}\" has had sales, so the domain applies only to neighbors drawn from now on",
            dataset.name
        ));
        return Ok(());
    }
    support::draw(dataset, settings)
}

/// Divides another price among the same neighbors.
pub fn set_price(dataset: &Dataset, price: Amount) -> Result<()> {
    Settings { price, ..SupportSet::open(dataset)?.settings().clone() }.save(dataset);
    reweigh(dataset, false).map(drop)
}

/// Says whether the support set had to grow.
fn reweigh(dataset: &Dataset, may_grow: bool) -> Result<bool> {
    with_new_snapshot(|| points::reweigh(SupportSet::open(dataset)?, may_grow))
}

/// The query in the form that a price point keeps. The dataset is locked.
fn define(order: &Order, dataset: &Dataset) -> Result<price_point::Definition> {
    if !order.datasets.iter().map(|read| read.id).eq([dataset.id]) {
        return Err(SqlState::InvalidArgument.error(format!(
            "a price point of dataset \"{}\" must read that dataset and no other",
            dataset.name
        )));
    }
    order.run(|answers| Ok(points::define(dataset, &answers[0])))
}

pub fn set_price_points(
    name: &str,
    queries: &[String],
    prices: &[Amount],
    reset_history: bool,
) -> Result<()> {
    let orders: Vec<Order> =
        queries.chunks(1).map(|query| Order::admit(query, Purpose::Selling)).collect::<Result<_>>()?;
    change(name, |dataset| {
        SupportSet::open(dataset)?;
        for ((order, query), price) in orders.iter().zip(queries).zip(prices) {
            price_point::add(dataset, query, *price, &define(order, dataset)?);
        }
        if reweigh(dataset, true)? {
            void_history(dataset, reset_history, "the larger support set that the price points need")?;
        }
        with_new_snapshot(|| {
            let model = models::open(
                std::slice::from_ref(dataset),
                Customer { role: Role::current(), is_buying: false },
            )?;
            let min_price = dataset.min_price.unwrap_or(model.default_min_price(0));
            if let Some(price) = prices.iter().find(|price| **price < min_price) {
                notice(format!(
                    "a price point of {price} is below the min_price of {min_price}, which its query will cost"
                ));
            }
            Ok(())
        })
    })
}

pub fn drop_price_point(name: &str, query: &str) -> Result<()> {
    // By its text first, which serves even if that no longer names a table.
    if !change(name, |dataset| Ok(price_point::remove(dataset, Some(query), None)))? {
        let order = Order::admit(&[query.to_owned()], Purpose::Selling)?;
        if !change(name, |dataset| {
            Ok(price_point::remove(dataset, None, Some(&define(&order, dataset)?.text)))
        })? {
            return Err(SqlState::InvalidArgument
                .error(format!("dataset \"{name}\" has no price point on this query")));
        }
    }
    // Or two points that can no longer hold would each keep the other from being dropped.
    if let Err(error) = change(name, |dataset| reweigh(dataset, false)) {
        notice(format!("the weights stay as they are until pricing.refresh_dataset: {}", error.message));
    }
    Ok(())
}
