//! What a seller calls.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{elements, invalid, money, only, required};
use crate::catalog::Amount;
use crate::catalog::support::Settings;
use crate::market::{datasets, order::Order};
use crate::models::support;
use crate::pg::{Call, Cell, Oid, Result, ResultSet, SqlState, entry, pinned, random_bytes};

const DEFAULT_SUPPORT_SIZE: i32 = 10_000;
const DEFAULT_SWAP_RATIO: f64 = 0.5;
const LARGEST_SUPPORT_SIZE: i32 = 1_000_000;

#[pg_extern(sql = false)]
fn create_dataset(name: Option<String>, tables: Option<Vec<Option<Oid>>>, price: Option<AnyNumeric>) {
    entry(|| {
        let (name, tables) = (required(name, "name")?, elements(tables, "tables")?);
        let price = price.map(|price| money(&price, "price")).transpose()?;
        pinned(|| datasets::create(&name, &tables))?;
        let Some(price) = price else { return Ok(()) };
        let settings = support_settings(price, DEFAULT_SUPPORT_SIZE, DEFAULT_SWAP_RATIO, None)?;
        datasets::change(&name, |dataset| support::draw(dataset, &settings))
    });
}

#[pg_extern(sql = false)]
fn alter_dataset(dataset: Option<String>, min_price: Option<AnyNumeric>, quotes: Option<String>) {
    entry(|| {
        let min_price = min_price.map(|price| money(&price, "min_price")).transpose()?;
        quotes.map_or(Ok(()), |quotes| only(&quotes, "quotes", "exact", &["ceiling"]))?;
        datasets::change(&required(dataset, "dataset")?, |dataset| {
            if let Some(min_price) = min_price {
                dataset.set_min_price(min_price);
            }
            Ok(())
        })
    });
}

#[pg_extern(sql = false)]
fn drop_dataset(dataset: Option<String>) {
    entry(|| {
        datasets::change(&required(dataset, "dataset")?, |dataset| {
            dataset.delete();
            Ok(())
        })
    });
}

#[pg_extern(sql = false)]
fn use_support_pricing(
    dataset: Option<String>,
    price: Option<AnyNumeric>,
    formula: Option<String>,
    support_size: Option<i32>,
    swap_ratio: Option<f64>,
    sampling: Option<String>,
    seed: Option<i64>,
) {
    entry(|| {
        only(
            &required(formula, "formula")?,
            "formula",
            "coverage",
            &["entropy_gain", "shannon_entropy", "q_entropy"],
        )?;
        only(&required(sampling, "sampling")?, "sampling", "neighbors", &["uniform"])?;
        let price = money(&required(price, "price")?, "price")?;
        let (size, swap_ratio) =
            (required(support_size, "support_size")?, required(swap_ratio, "swap_ratio")?);
        let settings = support_settings(price, size, swap_ratio, seed)?;
        datasets::change(&required(dataset, "dataset")?, |dataset| support::draw(dataset, &settings))
    });
}

fn support_settings(price: Amount, size: i32, swap_ratio: f64, seed: Option<i64>) -> Result<Settings> {
    if size < 1 {
        return Err(invalid("support_size", size, "A support set has at least one neighbor."));
    }
    if size > LARGEST_SUPPORT_SIZE {
        return Err(SqlState::LimitExceeded
            .error(format!("support_size {size} is above the limit of {LARGEST_SUPPORT_SIZE}")));
    }
    if !(0.0..=1.0).contains(&swap_ratio) {
        return Err(invalid("swap_ratio", swap_ratio, "It is the share of swaps, from 0 to 1."));
    }
    let seed = seed.map_or_else(|| random_bytes().map(i64::from_ne_bytes), Ok)?;
    Ok(Settings { price, size: size as usize, swap_ratio, seed })
}

#[pg_extern(sql = false)]
fn neighbors(dataset: Option<String>, call: Call) {
    ResultSet::entry(call, |rows| {
        let name = required(dataset, "dataset")?;
        pinned(|| support::list_neighbors(&datasets::owned(&name)?, |row| rows.push(row.cells(0..))))
    });
}

#[pg_extern(sql = false)]
fn conflicts(query: Option<String>, dataset: Option<String>, call: Call) {
    ResultSet::entry(call, |rows| {
        for id in Order::admit(&[required(query, "query")?])?.conflicts(dataset.as_deref())? {
            rows.push(&[Cell::int(id)]);
        }
        Ok(())
    });
}
