//! What a seller calls under any model.

use pgrx::datum::TimestampWithTimeZone;
use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{
    Text, Texts, choice, elements, invalid, nullable_texts, numeric_share, optional_money,
    required, text,
};
use super::support::{default_settings, shares_in};
use crate::acquire::build;
use crate::catalog::Alteration;
use crate::catalog::domain::Domain;
use crate::market::{datasets, domains, tables};
use crate::models::support::catalog::settings::{Settings, Shares};
use crate::models::{self, support};
use crate::pg::{Function, Oid, Result, decode, entry, with_fixed_settings};

#[pg_extern(sql = false)]
fn create_dataset_0_2(
    name: Option<Text>,
    tables: Option<Vec<Option<Oid>>>,
    price: Option<AnyNumeric>,
    shares: Option<Text>,
) {
    entry(|| {
        let (name, tables) = (text(name, "name")?, elements(tables, "tables")?);
        let price = optional_money(price, "price")?;
        let shares = shares.map(|shares| shares_in(Some(shares))).transpose()?;
        if price.is_none() && shares == Some(Shares::Size) {
            return Err(invalid(
                "shares",
                "\"size\"",
                "Without a price there is nothing to share.",
            )
            .hint("Give a price, or pass shares to pricing.use_support_pricing."));
        }
        with_fixed_settings(|| datasets::create(&name, &tables))?;
        build::renew(&name)?;
        let Some(price) = price else { return Ok(()) };
        datasets::change(&name, |dataset| match dataset.is_under("support") {
            true => support::seller::resume(dataset, price, shares),
            false if datasets::declines_support_price(dataset) => Ok(()),
            false => {
                let shares = shares.unwrap_or(Shares::Equal);
                support::seller::adopt(
                    dataset,
                    Settings { shares, ..default_settings(price)? },
                    false,
                )
            }
        })
    });
}

#[pg_extern(sql = false)]
#[allow(clippy::too_many_arguments, reason = "one for each setting")]
fn alter_dataset_0_2(
    dataset: Option<Text>,
    min_price: Option<AnyNumeric>,
    quotes: Option<Text>,
    price: Option<AnyNumeric>,
    floor: Option<AnyNumeric>,
    quotes_per_day: Option<i32>,
    description: Option<Text>,
    shows_queries: Option<bool>,
) {
    entry(|| {
        let min_price = optional_money(min_price, "min_price")?;
        let price = optional_money(price, "price")?;
        let quotes = quotes
            .map(|quotes| {
                choice(&decode(&quotes), "quotes", &["exact", "ceiling"].map(|name| (name, name)))
            })
            .transpose()?;
        let floor = floor.map(|floor| numeric_share(&floor, "floor")).transpose()?;
        if let Some(count @ ..-1) = quotes_per_day {
            return Err(invalid("quotes_per_day", count, "It is at least 0, or -1 for no limit."));
        }
        let description = description.map(|description| decode(&description));
        let new =
            Alteration { min_price, quotes, floor, quotes_per_day, description, shows_queries };
        datasets::change(&text(dataset, "dataset")?, |dataset| {
            dataset.alter(&new);
            if let Some(model) = models::chosen_for(dataset).filter(|_| quotes == Some("ceiling")) {
                model.prepare_ceilings(dataset)?;
            }
            if let Some(model) = models::chosen_for(dataset).filter(|_| floor.is_some()) {
                model.prepare_floor(dataset)?;
            }
            price.map_or(Ok(()), |price| support::seller::set_price(dataset, price))
        })
    });
}

#[pg_extern(sql = false)]
fn refresh_dataset(dataset: Option<Text>) {
    entry(|| {
        let name = datasets::meant_by(text(dataset, "dataset")?);
        tables::refresh(&name).and_then(|()| build::renew(&name))
    });
}

#[pg_extern(sql = false)]
fn discard_sold_answers(dataset: Option<Text>, sold_before: Option<TimestampWithTimeZone>) -> i64 {
    entry(|| {
        let sold_before = sold_before.map_or(i64::MAX, TimestampWithTimeZone::into_inner);
        datasets::discard_sold_answers(&text(dataset, "dataset")?, sold_before)
    })
}

#[pg_extern(sql = false)]
fn drop_dataset(dataset: Option<Text>) {
    entry(|| datasets::drop(&text(dataset, "dataset")?));
}

fn existing(function: Option<Oid>) -> Result<Function> {
    let oid = required(function, "function")?;
    Function::lookup(oid)
        .ok_or_else(|| invalid("function", oid.to_u32(), "No function has this OID."))
}

#[pg_extern(sql = false)]
fn allow_function(dataset: Option<Text>, function: Option<Oid>) {
    entry(|| datasets::set_admitted(&text(dataset, "dataset")?, &existing(function)?, true));
}

#[pg_extern(sql = false)]
fn disallow_function(dataset: Option<Text>, function: Option<Oid>) {
    entry(|| datasets::set_admitted(&text(dataset, "dataset")?, &existing(function)?, false));
}

fn declare(relation: Option<Oid>, attribute: Option<Text>, domain: Option<Domain>) -> Result<()> {
    domains::set(required(relation, "relation")?, &text(attribute, "attribute")?, domain)
}

#[pg_extern(sql = false)]
fn set_domain(relation: Option<Oid>, attribute: Option<Text>, allowed: Option<Texts<'_>>) {
    entry(|| match required(allowed, "allowed")? {
        allowed if allowed.is_empty() => {
            Err(invalid("allowed", "{}", "A domain has at least one value."))
        }
        allowed => declare(relation, attribute, Some(Domain::List(nullable_texts(&allowed)))),
    });
}

#[pg_extern(sql = false)]
fn set_domain_range(
    relation: Option<Oid>,
    attribute: Option<Text>,
    low: Option<Text>,
    high: Option<Text>,
) {
    entry(|| {
        declare(relation, attribute, Some(Domain::Range(text(low, "low")?, text(high, "high")?)))
    });
}

#[pg_extern(sql = false)]
fn drop_domain(relation: Option<Oid>, attribute: Option<Text>) {
    entry(|| declare(relation, attribute, None));
}
