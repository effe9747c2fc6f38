//! Delivered answers against PostgreSQL's own.
//!
//! SQL leaves the order of peers open, and so which of them a LIMIT keeps. No tie is broken here.
//! An answer is valid if it is as long as PostgreSQL's, and each of its rows is one of the peers
//! that could stand in its place:
//!
//! ```text
//! SELECT name FROM staff ORDER BY salary OFFSET 1 LIMIT 2
//! without the limit    {ann, bob} {cy, dee} {fay}
//! so it is valid as    ann or bob, then cy or dee
//! ```

use std::collections::{HashMap, HashSet};

use postgres::types::Type;
use sqlparser::ast::{Expr, LimitClause, OrderByKind, Query, SelectItem, SetExpr};

use crate::database::{TextRow, literal, price_of};
use crate::oracle::by_value;
use crate::{Database, MODELS, Session, syntax};

/// PostgreSQL rounds at each step of these aggregates, and the extension once.
const ROUNDING_AGGREGATES: [&str; 7] =
    ["sum(", "avg(", "var", "stddev", "corr(", "covar_", "regr_"];
/// By how many such steps two floats may then differ: in the 14th digit of a `float8`.
const ROUNDINGS: f64 = 64.0;

/// An answer with the names and types of its columns.
#[derive(Clone, Debug)]
pub struct Answer {
    pub names: Vec<String>,
    pub types: Vec<Type>,
    pub rows: Vec<TextRow>,
}

impl Answer {
    /// The error is a SQLSTATE and a message.
    pub fn of(session: &mut Session, query: &str) -> Result<Self, String> {
        let rows =
            session.try_rows(query).map_err(|error| format!("{}: {error}", error.code().code()))?;
        let described = session.client.prepare(query).expect("a query that runs can be described");
        let columns = described.columns().iter();
        let (names, types) =
            columns.map(|column| (column.name().into(), column.type_().clone())).unzip();
        Ok(Self { names, types, rows })
    }
}

/// How many queries each of [`MODELS`] sold.
pub type Sold = [usize; MODELS.len()];

/// Sells the tables under each model in turn, and buys every query. Panics unless each is delivered
/// with a valid answer, is refused by name, or fails as it does in PostgreSQL, and unless each
/// model sells at least so many.
#[track_caller]
pub fn check(db: &mut Database, tables: &str, queries: &[String], least: Sold) {
    // Refuses in a moment what would be refused after some seconds.
    db.run("SET pricing.max_witnesses = 500000");
    let sold = check_with(db, queries, |db, model| db.sell_under(model, "d", tables));
    assert!(
        sold.iter().zip(least).all(|(sold, least)| *sold >= least),
        "{MODELS:?} sold only {sold:?}"
    );
}

/// Like [`check`], where `sell` puts dataset `d` on sale under a model. Returns the counts.
#[track_caller]
pub fn check_with(
    db: &mut Database,
    queries: &[String],
    sell: impl Fn(&mut Session, &str),
) -> Sold {
    let buyer = db.role("buyer");
    db.run(&format!("SELECT pricing.deposit('{buyer}', 1e12)"));
    for schema in db.lines("SELECT DISTINCT quote_ident(schemaname) FROM pg_stat_user_tables") {
        if schema != "pricing" {
            db.run(&format!("GRANT USAGE ON SCHEMA {schema} TO {buyer}"));
        }
    }
    let own: Vec<_> = queries.iter().map(|query| Answer::of(db, query)).collect();
    let mut faults = Vec::new();
    let sold = MODELS.map(|model| {
        sell(db, model);
        db.run(&format!("SELECT pricing.allow('d', '{buyer}')"));
        let mut sold = 0;
        for (query, own) in queries.iter().zip(&own) {
            match check_sale(db, model, &buyer, query, own) {
                Ok(is_sold) => sold += usize::from(is_sold),
                Err(fault) => faults.push(format!("{model}: {query}\n  {fault}")),
            }
        }
        db.run("SELECT pricing.drop_dataset('d')");
        sold
    });
    assert!(faults.is_empty(), "{} sales went wrong:\n{}", faults.len(), faults.join("\n"));
    sold
}

/// Whether the query was sold, or what went wrong.
fn check_sale(
    session: &mut Session,
    model: &str,
    buyer: &str,
    query: &str,
    own: &Result<Answer, String>,
) -> Result<bool, String> {
    let bought = session
        .try_rows(&format!("SET LOCAL ROLE {buyer}; SELECT pricing.buy({})", literal(query)));
    match (bought, own) {
        (Ok(rows), Ok(own)) => {
            let delivered = delivered(session, rows[0][0].as_ref().expect("a purchase has an id"))?;
            validate(session, query, own, &delivered).map(|()| true)
        }
        (Ok(_), Err(failure)) => Err(format!("is sold, but fails with {failure}")),
        (Err(error), _) if ["0A000", "54000"].contains(&error.code().code()) => Ok(false),
        (Err(error), Err(failure))
            if failure.starts_with("22") && error.code().code().starts_with("22") =>
        {
            match model == "support" && session.try_rows(&price_of(query)).is_ok() {
                true => Err(format!("has a price, but fails with {failure}")),
                false => Ok(false),
            }
        }
        (Err(error), _) => Err(format!("{}: {error}", error.code().code())),
    }
}

/// Reads an answer with the column list of its purchase. As JSON it must say the same.
fn delivered(session: &mut Session, purchase: &str) -> Result<Answer, String> {
    let columns =
        session.value(&format!("SELECT columns FROM pricing.purchases WHERE id = {purchase}"));
    let from = format!("pricing.answer({purchase}) AS delivered ({columns})");
    let answer = Answer::of(session, &format!("SELECT * FROM {from}"))?;
    let expected = session.rows(&format!("SELECT to_json(delivered.*) FROM {from}"));
    let objects = Answer::of(session, &format!("SELECT pricing.answer_json({purchase})"))?.rows;
    match objects == expected {
        true => Ok(answer),
        false => {
            Err(format!("answer_json gives {}, not {}", excerpt(&objects), excerpt(&expected)))
        }
    }
}

/// Says what keeps `delivered` from being an answer to a query to which PostgreSQL answers `own`.
pub fn validate(
    session: &mut Session,
    query: &str,
    own: &Answer,
    delivered: &Answer,
) -> Result<(), String> {
    validate_columns(own, delivered)?;
    let differs = || format!("delivers {}, not {}", excerpt(&delivered.rows), excerpt(&own.rows));
    if delivered.rows.len() != own.rows.len() {
        return Err(differs());
    }
    let lower_case = query.to_lowercase();
    let is_rounded = ROUNDING_AGGREGATES.iter().any(|name| lower_case.contains(name));
    let values = |row: &[Option<String>]| Values::of(row, &own.types, is_rounded);
    if own.rows.iter().zip(&delivered.rows).all(|(a, b)| values(a).matches(&values(b))) {
        return Ok(());
    }

    let query = syntax::parse(query).map_err(|error| error.to_string())?;
    let candidates = session.rows(&ranked(query.clone(), &own.names));
    let rank = |row: &TextRow| row.last().cloned().flatten();
    let mut unused: HashMap<_, Vec<Values>> = HashMap::new();
    for row in &candidates {
        let values = values(row);
        unused.entry((rank(row), values.exact.clone())).or_default().push(values);
    }
    let places = &candidates[offset(session, &query).min(candidates.len())..];
    assert!(places.len() >= own.rows.len(), "{query} has fewer rows without its limit");
    for (row, place) in delivered.rows.iter().zip(places) {
        let values = values(row);
        let peers = unused.entry((rank(place), values.exact.clone())).or_default();
        let found = peers.iter().position(|peer| peer.matches(&values));
        peers.swap_remove(found.ok_or_else(|| format!("{}: {row:?} is out of place", differs()))?);
    }
    Ok(())
}

/// Names are unique, so one that PostgreSQL repeats may have grown.
fn validate_columns(own: &Answer, delivered: &Answer) -> Result<(), String> {
    let is_repeated = |name: &String| own.names.iter().filter(|other| *other == name).count() > 1;
    let fits = |(name, given): (&String, &String)| {
        given == name || is_repeated(name) && given.starts_with(name)
    };
    let is_valid = delivered.types == own.types
        && delivered.names.iter().collect::<HashSet<_>>().len() == own.names.len()
        && own.names.iter().zip(&delivered.names).all(fits);
    let shown = |answer: &Answer| format!("{:?} of {:?}", answer.names, answer.types);
    if is_valid {
        Ok(())
    } else {
        Err(format!("has columns {}, not {}", shown(delivered), shown(own)))
    }
}

/// All rows that the query has before its limit, in order, each with its rank by the ORDER BY.
fn ranked(mut query: Query, names: &[String]) -> String {
    (query.limit_clause, query.fetch) = (None, None);
    let mut keys = match query.order_by.as_ref().map(|order| &order.kind) {
        Some(OrderByKind::Expressions(keys)) => keys.clone(),
        _ => Vec::new(),
    };
    let mut width = names.len();
    for key in &mut keys {
        let output = match &key.expr {
            Expr::Value(position) => position.to_string().parse().ok(),
            Expr::Identifier(word) => {
                let name =
                    word.quote_style.map_or(word.value.to_lowercase(), |_| word.value.clone());
                names.iter().position(|output| *output == name).map(|index| index + 1)
            }
            _ => None,
        };
        let position = output.unwrap_or_else(|| {
            let SetExpr::Select(select) = &mut *query.body else {
                panic!("{key} is not an output")
            };
            width += 1;
            let alias = format!("sort_key_{width}").as_str().into();
            select.projection.push(SelectItem::ExprWithAlias { expr: key.expr.clone(), alias });
            width
        });
        key.expr = Expr::Identifier(format!("c{position}").as_str().into());
    }
    let columns =
        |count: usize| (1..=count).map(|i| format!("c{i}")).collect::<Vec<_>>().join(", ");
    let keys: Vec<String> = keys.iter().map(ToString::to_string).collect();
    let order =
        if keys.is_empty() { String::new() } else { format!("ORDER BY {}", keys.join(", ")) };
    format!(
        "SELECT {}, rank() OVER ({order}) FROM ({}) AS unlimited ({}) ORDER BY rank",
        columns(names.len()),
        syntax::print(&query),
        columns(width)
    )
}

fn offset(session: &mut Session, query: &Query) -> usize {
    match &query.limit_clause {
        Some(LimitClause::LimitOffset { offset: Some(offset), .. }) => {
            session.number(&format!("SELECT coalesce({}, 0)", offset.value)) as usize
        }
        _ => 0,
    }
}

/// A row, split by how its values compare.
#[derive(Default)]
struct Values {
    exact: TextRow,
    /// Finite floats, each with how far it may be off.
    rounded: Vec<(f64, f64)>,
}

impl Values {
    fn of(row: &[Option<String>], types: &[Type], is_rounded: bool) -> Self {
        let mut values = Self::default();
        for (cell, ty) in row.iter().zip(types) {
            let epsilon = match *ty {
                Type::FLOAT4 => Some(f32::EPSILON.into()),
                Type::FLOAT8 => Some(f64::EPSILON),
                _ => None,
            };
            let number =
                cell.as_ref().and_then(|text| text.parse::<f64>().ok()).filter(|n| n.is_finite());
            values.exact.push(match (epsilon, number) {
                (Some(epsilon), Some(number)) if is_rounded => {
                    // Terms that cancel leave their errors behind. In the tests they are near 1.
                    values.rounded.push((number, ROUNDINGS * epsilon * number.abs().max(1.0)));
                    Some("rounded".into())
                }
                _ if epsilon.is_some() || *ty == Type::NUMERIC => cell.as_deref().map(by_value),
                _ => cell.clone(),
            });
        }
        values
    }

    fn matches(&self, other: &Self) -> bool {
        self.exact == other.exact
            && self
                .rounded
                .iter()
                .zip(&other.rounded)
                .all(|((a, error), (b, _))| (a - b).abs() <= *error)
    }
}

fn excerpt(rows: &[TextRow]) -> String {
    let line = |row: &TextRow| {
        row.iter().map(|cell| cell.as_deref().unwrap_or("NULL")).collect::<Vec<_>>().join("|")
    };
    format!("{} rows {:?}", rows.len(), rows.iter().take(8).map(line).collect::<Vec<_>>())
}
