//! Lets finitely many points stand for a continuous column.
//!
//! The *anchors* are all values that it could be compared with, or that bound a
//! price. Between two adjacent anchors no comparison tells values apart, save
//! by their order among themselves, so a few points in each gap stand for all.
//!
//!     x is declared from 0 to 100, a priced range ends at 50, a row has 70, the query says x < 20
//!     the anchors are      0, 20, 50, 70, 100
//!     and between them     10, 35, 60, 85

use super::columns::Dictionary;
use super::values;
use crate::pg::{Param, Result, Sql, SqlState, Table, Type, Value};
use crate::query::{Expr, Render, Tables};

#[derive(Default)]
pub struct Anchors {
    /// Of the column's own type.
    pub values: Vec<Value>,
    /// Expressions without columns.
    pub constants: Vec<Expr>,
    /// Arrays of those.
    pub lists: Vec<Expr>,
    /// How many continuous variables one rule has at most.
    pub points_per_gap: usize,
}

/// Adds the anchors between the two `ends`, and the points between those.
pub fn fill(
    table: &Table,
    position: usize,
    ends: &[Value],
    anchors: &Anchors,
    column: &mut Dictionary,
) -> Result<()> {
    let ty = table.attributes[position].ty.base();
    let Arithmetic { working, origin, step } = arithmetic(table, position)?;
    let (bounds, known) =
        (values::stage(ty, (0..).zip(ends)), values::stage(ty, (0..).zip(&anchors.values)));
    let is_inside = sql!(
        "v BETWEEN (SELECT f2 FROM {bounds} WHERE f1 = 0) AND \
         (SELECT f2 FROM {bounds} WHERE f1 = 1)",
        bounds = bounds.name()
    );
    let fitted = working.cast(&ty.cast(&sql!("v")));
    // OFFSET keeps the planner from casting a constant that is outside the column.
    let candidates = anchors
        .constants
        .iter()
        .map(|constant| sql!("SELECT {value} OFFSET 0", value = Tables.expr(constant)));
    let lists =
        anchors.lists.iter().map(|list| sql!("SELECT unnest({list})", list = Tables.expr(list)));
    let candidates = candidates.chain(lists).chain([
        sql!("SELECT f2 FROM {known}", known = known.name()),
        sql!("SELECT {origin}", origin = working.cast(&origin)),
    ]);
    let given = candidates.map(|c| {
        sql!("SELECT {fitted} FROM ({c}) AS c (v) WHERE {is_inside}", fitted, c, is_inside)
    });
    let query = sql!(
        "WITH given (v) AS ({given}),
              finite AS (SELECT v FROM given WHERE v::text !~ 'nfinity|NaN'),
              beyond (v) AS ((SELECT v - {step} FROM finite WHERE EXISTS (SELECT FROM given WHERE v::text ~ '^-.nfinity') ORDER BY finite.v LIMIT 1) UNION ALL
                             (SELECT v + {step} FROM finite WHERE EXISTS (SELECT FROM given WHERE v::text ~ '^.nfinity|NaN') ORDER BY finite.v DESC LIMIT 1)),
              anchors AS (TABLE finite UNION SELECT v FROM beyond WHERE {is_inside}),
              gaps AS (SELECT v AS low, lead(v) OVER (ORDER BY v) AS high FROM anchors)
         SELECT DISTINCT {value} FROM (
             TABLE given UNION ALL TABLE anchors UNION ALL
             SELECT low + (high - low) * i / ($1 + 1) FROM gaps, generate_series(1, $1) AS i WHERE high IS NOT NULL
         ) AS points (v)",
        given = Sql::union_all(given),
        step,
        is_inside,
        value = ty.cast(&sql!("v")),
    );
    query
        .with(&[Param::Int(anchors.points_per_gap as i32)])
        .for_each(|row| column.add(row.cell(0)));
    Ok(())
}

/// How to calculate with the values of a column.
struct Arithmetic {
    /// The type to calculate in.
    working: Type,
    /// Any finite value.
    origin: Sql,
    /// From a value `v` towards an infinity.
    step: Sql,
}

fn arithmetic(table: &Table, position: usize) -> Result<Arithmetic> {
    let ty = table.attributes[position].ty.base();
    let (working, origin, step) = match ty {
        _ if ty.is_integer() || ty.is(Type::NUMERIC) => {
            (Type::NUMERIC, sql!("0"), sql!("(abs(v) + 1)"))
        }
        _ if ty.is_float() => (Type::DOUBLE, sql!("0"), sql!("least(abs(v) + 1, 1e30)")),
        _ if ty.is(Type::DATE) => (ty, sql!("'2000-01-01'"), sql!("365")),
        _ if ty.is(Type::TIMESTAMP) || ty.is(Type::TIMESTAMPTZ) => {
            (ty, sql!("'epoch'"), sql!("interval '1 year'"))
        }
        _ if ty.is(Type::TIME) || ty.is(Type::INTERVAL) => {
            (ty, sql!("'00:00'"), sql!("interval '0'"))
        }
        _ => {
            let name = &table.attributes[position].name;
            return Err(SqlState::WrongState
                .error(format!(
                    "view pricing cannot use the range that is declared \
                     for column \"{name}\" of {table}"
                ))
                .detail("A range must be of numbers, dates, times or intervals.")
                .hint("Its seller can list the values with pricing.set_domain."));
        }
    };
    Ok(Arithmetic { working, origin, step })
}
