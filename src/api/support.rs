//! What a seller calls under support pricing.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, Texts, choice, elements, invalid, money, required, share, text, texts};
use crate::catalog::Amount;
use crate::catalog::support::{FORMULAS, Formula, SAMPLINGS, Sampling, Settings};
use crate::market::order::{Order, Purpose};
use crate::market::{datasets, pricing};
use crate::models::support::SupportSet;
use crate::pg::{Call, Cell, Result, ResultSet, Rights, decode, entry, pinned, random_bytes, settings};

/// The defaults of `use_support_pricing` in sql/functions.sql.
pub fn default_settings(price: Amount) -> Result<Settings> {
    Ok(Settings {
        price,
        formula: Formula::Coverage,
        size: 10_000,
        swap_ratio: 0.5,
        sampling: Sampling::Neighbors,
        seed: i64::from_ne_bytes(random_bytes()?),
        epoch: 0,
        twins: Vec::new(),
    })
}

#[pg_extern(sql = false)]
#[allow(clippy::too_many_arguments, reason = "they are the SQL function's")]
fn use_support_pricing(
    dataset: Option<Text>,
    price: Option<AnyNumeric>,
    formula: Option<Text>,
    support_size: Option<i32>,
    swap_ratio: Option<f64>,
    sampling: Option<Text>,
    seed: Option<i64>,
    reset_history: Option<bool>,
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
            seed: seed.unwrap_or(defaults.seed),
            ..defaults
        };
        pricing::use_support(&text(dataset, "dataset")?, settings, required(reset_history, "reset_history")?)
    });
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
        pricing::set_price_points(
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
        let prices: Vec<Amount> =
            elements(prices, "prices")?.iter().map(|price| money(price, "price")).collect::<Result<_>>()?;
        if queries.len() != prices.len() {
            return Err(invalid("number of prices", prices.len(), "Each query has one price."));
        }
        pricing::set_price_points(
            &text(dataset, "dataset")?,
            &queries,
            &prices,
            required(reset_history, "reset_history")?,
        )
    });
}

#[pg_extern(sql = false)]
fn drop_price_point(dataset: Option<Text>, query: Option<Text>) {
    entry(|| pricing::drop_price_point(&text(dataset, "dataset")?, &text(query, "query")?));
}

#[pg_extern(sql = false)]
fn neighbors(dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        pinned(|| {
            let dataset = datasets::owned(&text(dataset, "dataset")?)?;
            let as_seller = Rights::of_seller(dataset.seller()?, dataset.table_ids());
            as_seller.run(|| SupportSet::open(&dataset)?.list_neighbors(|row| rows.push(row.cells(0..))))
        })
    });
}

#[pg_extern(sql = false)]
fn conflicts(query: Option<Text>, dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        for id in Order::admit(&[text(query, "query")?], Purpose::Selling)?
            .conflicts(dataset.as_deref().map(decode).as_deref())?
        {
            rows.push(&[Cell::int(id)]);
        }
        Ok(())
    });
}
