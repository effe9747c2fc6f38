//! What a seller calls under support pricing.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{
    Text, Texts, choice, elements, invalid, limit_in, money, numeric, required, share, text, texts,
};
use crate::catalog::{Amount, Dataset};
use crate::market::datasets::{self, change};
use crate::market::order::{Order, Purpose};
use crate::models::support::catalog::price_point::Definition;
use crate::models::support::catalog::settings::{
    FORMULAS, Formula, SAMPLINGS, SHARES, Sampling, Settings, Shares,
};
use crate::models::support::seller::{self, NewPoint};
use crate::models::support::{SupportSet, points};
use crate::pg::{
    Call, Cell, Error, Result, ResultSet, Rights, SqlState, decode, entry, random_bytes, settings,
    with_fixed_settings, with_new_snapshot,
};

/// Every refresh searches the conflicts of each again.
const MOST_VALUATIONS: usize = 5000;

/// The defaults of `use_support_pricing` in sql/models/support.sql.
pub fn default_settings(price: Amount) -> Result<Settings> {
    Ok(Settings {
        price,
        formula: Formula::Coverage,
        size: 10_000,
        swap_ratio: 0.5,
        sampling: Sampling::Neighbors,
        shares: Shares::Equal,
        seed: i64::from_ne_bytes(random_bytes()?),
        epoch: 0,
        twins: Vec::new(),
    })
}

#[pg_extern(sql = false)]
#[allow(clippy::too_many_arguments, reason = "they are the SQL function's")]
fn use_support_pricing_0_2(
    dataset: Option<Text>,
    price: Option<AnyNumeric>,
    formula: Option<Text>,
    support_size: Option<i32>,
    swap_ratio: Option<f64>,
    sampling: Option<Text>,
    seed: Option<i64>,
    reset_history: Option<bool>,
    shares: Option<Text>,
) {
    entry(|| {
        let (size, swap_ratio) =
            (required(support_size, "support_size")?, required(swap_ratio, "swap_ratio")?);
        if size < 1 {
            return Err(invalid("support_size", size, "A support set has at least one neighbor."));
        }
        settings::SUPPORT_SIZE.check(size as usize, "the support set", "neighbors")?;
        let defaults = default_settings(money(&required(price, "price")?, "price")?)?;
        let settings = Settings {
            formula: choice(&text(formula, "formula")?, "formula", &FORMULAS)?,
            size: size as usize,
            swap_ratio: share(swap_ratio, "swap_ratio")?,
            sampling: choice(&text(sampling, "sampling")?, "sampling", &SAMPLINGS)?,
            shares: shares_in(shares)?,
            seed: seed.unwrap_or(defaults.seed),
            ..defaults
        };
        let reset_history = required(reset_history, "reset_history")?;
        change(&text(dataset, "dataset")?, |dataset| {
            seller::adopt(dataset, settings, reset_history)
        })
    });
}

pub fn shares_in(shares: Option<Text>) -> Result<Shares> {
    choice(&text(shares, "shares")?, "shares", &SHARES)
}

#[pg_extern(sql = false)]
fn set_shares(dataset: Option<Text>, shares: Option<Text>) {
    entry(|| {
        let shares = shares_in(shares)?;
        change(&text(dataset, "dataset")?, |dataset| seller::set_shares(dataset, shares))
    });
}

#[pg_extern(sql = false)]
fn drift(dataset: Option<Text>) -> Option<AnyNumeric> {
    let drift = entry(|| {
        with_fixed_settings(|| {
            Ok(SupportSet::open(&datasets::owned(&text(dataset, "dataset")?)?)
                .ok()
                .map(|set| set.drift()))
        })
    });
    drift.map(|share| numeric(Amount::ONE.times(share).round_up()))
}

/// The query in the form that a price point keeps. The dataset is locked.
fn define(order: &Order, dataset: &Dataset) -> Result<Definition> {
    if !order.datasets.iter().map(|read| read.id).eq([dataset.id]) {
        return Err(SqlState::InvalidArgument.error(format!(
            "a price point or valuation of dataset \"{}\" must read that dataset and no other",
            dataset.name
        )));
    }
    order.run(|bundle| Ok(points::define(dataset, &bundle[0])))
}

/// Has an error say which of many queries it is about.
fn naming(query: &str) -> impl FnOnce(Error) -> Error {
    move |error| {
        let before = error.detail.as_ref().map_or(String::new(), |detail| format!("{detail}\n"));
        error.detail(format!("{before}The query is: {query}"))
    }
}

/// Runs `work` on the locked dataset, with each query's order and point.
fn with_points<T>(
    name: &str,
    queries: &[String],
    prices: &[Amount],
    work: impl FnOnce(&Dataset, &[Order], &[NewPoint]) -> Result<T>,
) -> Result<T> {
    let orders: Vec<Order> = queries
        .chunks(1)
        .map(|query| Order::admit(query, Purpose::Selling).map_err(naming(&query[0])))
        .collect::<Result<_>>()?;
    change(name, |dataset| {
        SupportSet::open(dataset)?;
        let mut points = Vec::new();
        for ((order, query), &price) in orders.iter().zip(queries).zip(prices) {
            let definition = define(order, dataset).map_err(naming(query))?;
            points.push(NewPoint { query, definition, price });
        }
        work(dataset, &orders, &points)
    })
}

fn set_points(
    name: &str,
    queries: &[String],
    prices: &[Amount],
    reset_history: bool,
) -> Result<()> {
    with_points(name, queries, prices, |dataset, _, points| {
        seller::set_price_points(dataset, points, reset_history)
    })
}

/// One `noun`, such as a price, for each of `count` queries.
fn amounts(
    array: Option<Vec<Option<AnyNumeric>>>,
    noun: &str,
    count: usize,
) -> Result<Vec<Amount>> {
    let amounts: Vec<Amount> = elements(array, &format!("{noun}s"))?
        .iter()
        .map(|amount| money(amount, noun))
        .collect::<Result<_>>()?;
    if amounts.len() != count {
        let rule = format!("Each query has one {noun}.");
        return Err(invalid(&format!("number of {noun}s"), amounts.len(), &rule));
    }
    Ok(amounts)
}

#[pg_extern(sql = false)]
fn set_price_point(
    dataset: Option<Text>,
    query: Option<Text>,
    price: Option<AnyNumeric>,
    reset_history: Option<bool>,
) {
    entry(|| {
        let (query, price) = (text(query, "query")?, money(&required(price, "price")?, "price")?);
        set_points(
            &text(dataset, "dataset")?,
            &[query],
            &[price],
            required(reset_history, "reset_history")?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_price_points(
    dataset: Option<Text>,
    queries: Option<Texts<'_>>,
    prices: Option<Vec<Option<AnyNumeric>>>,
    reset_history: Option<bool>,
) {
    entry(|| {
        let queries = texts(queries, "queries")?;
        let prices = amounts(prices, "price", queries.len())?;
        set_points(
            &text(dataset, "dataset")?,
            &queries,
            &prices,
            required(reset_history, "reset_history")?,
        )
    });
}

#[pg_extern(sql = false)]
fn fit_prices(
    dataset: Option<Text>,
    queries: Option<Texts<'_>>,
    valuations: Option<Vec<Option<AnyNumeric>>>,
) -> AnyNumeric {
    numeric(entry(|| {
        let (name, queries) = (text(dataset, "dataset")?, texts(queries, "queries")?);
        if queries.len() > MOST_VALUATIONS {
            return Err(SqlState::LimitExceeded
                .error(format!("prices can be fitted to at most {MOST_VALUATIONS} queries")));
        }
        // A valuation is an estimate, often a computed one. No price has later decimals.
        let cut = |value: AnyNumeric| match limit_in(&value.to_string(), "valuation") {
            Ok(amount) if amount < Amount::LIMIT => numeric(amount),
            _ => value,
        };
        let valuations = valuations.map(|all| all.into_iter().map(|own| own.map(cut)).collect());
        let valuations = amounts(valuations, "valuation", queries.len())?;
        with_points(&name, &queries, &valuations, |dataset, orders, demand| {
            let known = seller::fit_prices(dataset, demand)?;
            let mut revenue = Amount::ZERO;
            for ((order, known), valuation) in orders.iter().zip(known).zip(&valuations) {
                let price = known.map_or_else(|| with_new_snapshot(|| order.list_price()), Ok)?;
                revenue = revenue + if price <= *valuation { price } else { Amount::ZERO };
            }
            Ok(revenue)
        })
    }))
}

#[pg_extern(sql = false)]
fn drop_price_point(dataset: Option<Text>, query: Option<Text>) {
    entry(|| {
        let (name, query) = (text(dataset, "dataset")?, text(query, "query")?);
        // By its text first, which serves even if that no longer names a table.
        if change(&name, |dataset| Ok(seller::drop_price_point(dataset, Some(&query), None)))? {
            return Ok(());
        }
        let order = Order::admit(&[query], Purpose::Selling)?;
        change(&name, |dataset| {
            match seller::drop_price_point(dataset, None, Some(&define(&order, dataset)?)) {
                true => Ok(()),
                false => Err(SqlState::InvalidArgument
                    .error(format!("dataset \"{name}\" has no price point on this query"))),
            }
        })
    });
}

#[pg_extern(sql = false)]
fn neighbors(dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        with_fixed_settings(|| {
            let dataset = datasets::owned(&text(dataset, "dataset")?)?;
            let as_seller = Rights::of_seller(dataset.seller()?, dataset.table_ids());
            as_seller
                .run(|| SupportSet::open(&dataset)?.list_neighbors(|row| rows.push(row.cells(0..))))
        })
    });
}

#[pg_extern(sql = false)]
fn conflicts(query: Option<Text>, dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        let order = Order::admit(&[text(query, "query")?], Purpose::Selling)?;
        // Each dataset numbers its own neighbors.
        let dataset = match (dataset, &order.datasets[..]) {
            (Some(name), _) => &with_fixed_settings(|| datasets::owned(&decode(&name)))?,
            (None, []) => return Ok(()),
            (None, [dataset]) => dataset,
            (None, [first, second, ..]) => {
                return Err(SqlState::InvalidArgument
                    .error(format!(
                        "the query reads datasets \"{}\" and \"{}\"",
                        first.name, second.name
                    ))
                    .hint("Say whose neighbors to list with the argument \"dataset\"."));
            }
        };
        for id in order.run(|bundle| SupportSet::open(dataset)?.conflicts(bundle))? {
            rows.push(&[Cell::int(id)]);
        }
        Ok(())
    });
}
