//! The join graph, and recommendations.

use pgrx::pg_extern;

use super::arguments::{
    Text, Texts, choice, count, elements, invalid, limit_in, money_in, required, share, text, texts,
};
use crate::acquire::measures::Kind;
use crate::acquire::{Objective, Request, SearchMethod, build, recommend};
use crate::catalog::Amount;
use crate::catalog::join_graph::Terms;
use crate::catalog::ledger::PurchaseId;
use crate::market::reports;
use crate::pg::call::{self, AnyValue, with_arguments};
use crate::pg::{Call, Cell, Oid, Result, ResultSet, Row, SqlState, entry};

const MOST_ATTRIBUTES: usize = 32;

fn integer(cell: Cell) -> Option<i32> {
    cell.as_integer().map(|value| value as i32)
}

fn rate(cell: Cell, name: &str) -> Result<Option<f64>> {
    match cell.as_double() {
        Some(rate) if !(rate > 0.0 && rate <= 1.0) => {
            Err(invalid(name, rate, "A rate is above 0 and at most 1."))
        }
        rate => Ok(rate),
    }
}

#[pg_extern(sql = false)]
fn build_join_graph(call: Call) {
    with_arguments(call, |given| {
        let rows = |index: usize, name: &str, range| {
            integer(given.cell(index)).map(|rows| count(rows, name, range)).transpose()
        };
        let amend = |last: Terms| {
            let terms = Terms {
                rate: rate(given.cell(1), "rate")?.unwrap_or(last.rate),
                seed: given.cell(2).as_integer().unwrap_or(last.seed),
                fee: given.cell(3).text().map_or(Ok(last.fee), |fee| money_in(&fee, "fee"))?,
                min_rows: rows(4, "min_rows", 0..=i32::MAX)?
                    .map_or(last.min_rows, |rows| rows as i32),
                max_join_rows: rows(5, "max_join_rows", 100..=recommend::MOST_JOIN_ROWS)?
                    .map_or(last.max_join_rows, |rows| rows as i32),
                max_rate: rate(given.cell(6), "max_rate")?.unwrap_or(last.max_rate),
                outside_joins: if given.cell(7).is_null() {
                    last.outside_joins
                } else {
                    given.bool(7)
                },
            };
            match terms.rate <= terms.max_rate {
                true => Ok(terms),
                false => Err(invalid(
                    "rate",
                    terms.rate,
                    &format!("It is above the max_rate of {}.", terms.max_rate),
                )),
            }
        };
        entry(|| build::build(&required(given.cell(0).text(), "dataset")?, amend));
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn drop_join_graph(dataset: Option<Text>) {
    entry(|| build::withdraw(&text(dataset, "dataset")?));
}

fn declare(
    tables: [Option<Oid>; 2],
    own: Option<Texts>,
    other: Option<Texts>,
    is_declared: bool,
) -> Result<()> {
    let tables = [required(tables[0], "relation")?, required(tables[1], "other")?];
    build::declare(
        tables,
        [texts(own, "attributes")?, texts(other, "other_attributes")?],
        is_declared,
    )
}

#[pg_extern(sql = false)]
fn declare_join(
    relation: Option<Oid>,
    attributes: Option<Texts<'_>>,
    other: Option<Oid>,
    other_attributes: Option<Texts<'_>>,
) {
    entry(|| declare([relation, other], attributes, other_attributes, true));
}

#[pg_extern(sql = false)]
fn drop_join(
    relation: Option<Oid>,
    attributes: Option<Texts<'_>>,
    other: Option<Oid>,
    other_attributes: Option<Texts<'_>>,
) {
    entry(|| declare([relation, other], attributes, other_attributes, false));
}

#[pg_extern(sql = false)]
fn join_graph_staleness(relation: Oid, call: Call) -> AnyValue {
    match entry(|| build::staleness(relation)) {
        Some(reason) => call::result(call, &reason),
        None => None.into(),
    }
}

/// The arguments that `recommend` and `buy_recommendation` share, and the place of `objective`.
fn request(given: Row, objective: usize) -> Result<Request> {
    let names = |index: usize, name: &str| {
        (!given.cell(index).is_null()).then(|| elements(Some(given.texts(index)), name)).transpose()
    };
    let number = |index: usize, name: &str, range| {
        count(required(integer(given.cell(index)), name)?, name, range)
    };
    let (target, source) =
        (required(names(0, "target")?, "target")?, names(2, "source")?.unwrap_or_default());
    let (sources, attributes) = (source.len().max(1), [source, target].concat());
    if attributes.len() <= sources {
        return Err(
            SqlState::InvalidArgument.error("name a source and a target attribute, or two targets")
        );
    }
    if attributes.len() > MOST_ATTRIBUTES {
        return Err(SqlState::LimitExceeded
            .error(format!("a request has at most {MOST_ATTRIBUTES} attributes")));
    }
    let own_tables = given
        .cell(3)
        .elements()
        .into_iter()
        .map(|table| required(table.as_oid(), "an element of own_tables"));
    Ok(Request {
        attributes,
        sources,
        budget: limit_in(&required(given.cell(1).text(), "budget")?, "budget")?,
        own_tables: own_tables.collect::<Result<_>>()?,
        min_quality: share(required(given.cell(4).as_double(), "min_quality")?, "min_quality")?,
        max_informativeness: match given.cell(5).as_double().unwrap_or(f64::INFINITY) {
            most @ 0.0.. => most,
            most => return Err(invalid("max_informativeness", most, "It is at least 0.")),
        },
        top: number(6, "top", 1..=1000)?,
        seed: required(given.cell(7).as_integer(), "seed")? as u64,
        method: choice(&required(given.cell(8).text(), "search")?, "search", &SearchMethod::NAMES)?,
        kind: given.cell(9).text().map(|kind| choice(&kind, "kind", &Kind::NAMES)).transpose()?,
        datasets: names(10, "datasets")?,
        max_tables: number(11, "max_tables", 1..=32)?,
        steps: number(12, "steps", 1..=100_000)?,
        objective: choice(
            &required(given.cell(objective).text(), "objective")?,
            "objective",
            &Objective::NAMES,
        )?,
    })
}

#[pg_extern(sql = false)]
fn recommend_0_2(call: Call) {
    let request = with_arguments(call, |given| request(given, 13));
    ResultSet::entry(call, |rows| {
        recommend::free(&request)?.into_iter().for_each(|option| rows.push_texts(option.map(Some)));
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn buy_recommendation_0_2(call: Call) -> i64 {
    let (request, max_fee): (Request, Option<Amount>) = with_arguments(call, |given| {
        Ok((
            request(given, 14)?,
            given.cell(13).text().map(|fee| limit_in(&fee, "max_fee")).transpose()?,
        ))
    });
    entry(|| recommend::paid(&request, max_fee)).0
}

#[pg_extern(sql = false)]
fn recommendations(purchase: Option<i64>, call: Call) {
    ResultSet::entry(call, |rows| {
        let purchase = PurchaseId(required(purchase, "purchase")?);
        reports::deliver(purchase, &recommend::COLUMNS, recommend::FEWEST_COLUMNS, rows)
    });
}
