//! Values from outside a column, for a table that those present cannot change:
//! one row, say, or a lone key.

use crate::pg::{Attribute, Param, Sql, Table, Value, attempt};

/// For each variant. The tables that need any are nearly always smaller.
const MOST_VALUES: usize = 1000;

pub fn widen_domains(table: &Table, domains: &mut [Vec<Value>]) {
    for (attribute, domain) in table.attributes.iter().zip(domains) {
        for variant in variants(attribute) {
            let query = sql!(
                "SELECT CAST({variant} AS {ty}) FROM (SELECT {name} AS x FROM {table}) t
                 ORDER BY ROW(x)::text COLLATE \"C\" LIMIT $1",
                variant,
                ty = attribute.ty.name(),
                name = attribute.sql(),
                table = table.rows(),
            );
            let values =
                || query.with(&[Param::Int(MOST_VALUES as i32)]).map(|row| row.cell(0).to_value());
            // A variant that the type has no operator for, or rejects, is passed over.
            domain.extend(attempt(values).unwrap_or_default());
        }
    }
}

/// Expressions over a present value `x`, each of which suits some types.
fn variants(attribute: &Attribute) -> Vec<Sql> {
    let x = attribute.ty.cast(&sql!("x"));
    let mut variants = vec![
        sql!("{x} + 1", x),
        sql!("{x} - 1", x),
        sql!("{x} + (max({x}) OVER () - min({x}) OVER () + 1)", x),
        sql!("{x} + interval '1 day 1 second'", x),
        sql!("NOT {x}", x),
        sql!("md5({x}::text)", x),
        sql!("enum_first({x})", x),
        sql!("enum_last({x})", x),
        sql!("{x} || {x}", x),
    ];
    if !attribute.not_null {
        variants.push(sql!("NULL"));
    }
    variants
}
