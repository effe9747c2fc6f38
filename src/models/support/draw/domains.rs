//! Declared domains (section 3.1 of the paper): values to draw from one, and a test for it.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::catalog::domain::Domain;
use crate::pg::{Param, Parser, Sql, Stage, Type, Value, attempt};
use crate::query::compare::printed_as;

/// The most values taken from a domain, as from a column without one.
const VALUES_OF_A_RANGE: i32 = 10_000;

/// The condition that a value lies in the domain.
pub fn contains(domain: &Domain, ty: Type, value: &Sql) -> Sql {
    match domain {
        Domain::List(values) => {
            let listed =
                Sql::list(values.iter().flatten().map(|text| Sql::literal(text))).or(sql!("NULL"));
            sql!(
                "CASE WHEN {text} IS NULL THEN {has_null} ELSE {text} IN ({listed}) END",
                text = printed_as(ty, value),
                has_null = values.contains(&None),
                listed,
            )
        }
        Domain::Range(low, high) => {
            let [value, low, high] =
                [value, &Sql::literal(low), &Sql::literal(high)].map(|sql| ty.cast(sql));
            sql!(
                "NOT ({value} {below} {low} OR {high} {below} {value})",
                value,
                low,
                high,
                below = ty.ordering(false)
            )
        }
    }
}

/// Values from all over the domain.
/// A range of a type without arithmetic has its ends and those `present`.
pub fn values(domain: &Domain, ty: Type, present: &[Value], random: &mut ChaCha8Rng) -> Vec<Value> {
    let written = domain.values();
    let mut parser = Parser::of(ty);
    let chosen = written.choose_multiple(random, VALUES_OF_A_RANGE as usize);
    let mut values: Vec<Value> = chosen.map(|text| parser.parse(*text).to_value()).collect();
    let Domain::Range(low, high) = domain else { return values };

    let ends = [low, high].map(|text| ty.cast(&Sql::literal(text)));
    let spread = spread(ty, &ends).and_then(|value| {
        let query = sql!(
            "SELECT CAST(x AS {name}) FROM (
                 SELECT DISTINCT {value} AS x
                 FROM (SELECT (n - $2::numeric) / $1 AS share FROM generate_series(1, $1) n) s) d
             ORDER BY x",
            name = ty.name(),
            value = ty.cast(&value),
        );
        let params =
            [Param::Int(VALUES_OF_A_RANGE), Param::Double(random.random_range(0.001..1.0))];
        // An infinite end leaves nothing to spread over.
        attempt(|| query.with(&params).map(|row| row.cell(0).to_value())).ok()
    });
    spread.unwrap_or_else(|| {
        let mut stage = Stage::new([ty]);
        present.iter().for_each(|value| stage.push([value.cell()]));
        let within = contains(domain, ty, &sql!("x"));
        sql!("SELECT x FROM {stage} s (x) WHERE {within}", stage = stage.name(), within)
            .statement()
            .for_each(|row| values.push(row.cell(0).to_value()));
        values
    })
}

/// The value that lies a `share`, from 0 to below 1, of the way through a range.
fn spread(ty: Type, [low, high]: &[Sql; 2]) -> Option<Sql> {
    let is_one_of = |types: &[Type]| types.iter().any(|other| ty.is(*other));
    Some(if ty.is_integer() {
        sql!("{low} + floor(({high}::numeric - {low} + 1) * share)", low, high)
    } else if ty.is(Type::NUMERIC) {
        sql!(
            "round({low} + ({high} - {low}) * share, greatest(scale({low}), scale({high}), 2))",
            low,
            high
        )
    } else if ty.is_float() {
        sql!("{low} * (1 - share::float8) + {high} * share::float8", low, high)
    } else if ty.is(Type::DATE) {
        sql!("{low} + floor(({high} - {low} + 1) * share)::int", low, high)
    } else if is_one_of(&[
        Type::TIME,
        Type::TIMESTAMP,
        Type::TIMESTAMPTZ,
        Type::INTERVAL,
        Type::MONEY,
    ]) {
        sql!("{low} + ({high} - {low}) * share::float8", low, high)
    } else if ty.base().is_enum() {
        sql!(
            "(enum_range({low}, {high}))[1 + floor(cardinality(enum_range({low}, {high})) * share)]",
            low,
            high
        )
    } else {
        return None;
    })
}
