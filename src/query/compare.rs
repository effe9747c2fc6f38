//! SQL that compares and groups values of any type.
//!
//! Values are *equal* when GROUP BY puts them together, and *identical* when
//! no expression can tell them apart. Both hold between two NULLs.

use super::Column;
use crate::pg::{Sql, Type};

/// The value as its output function prints it, compared byte by byte.
pub fn printed(column: Column) -> Sql {
    printed_as(column.ty, &column.sql())
}

pub fn printed_as(ty: Type, value: &Sql) -> Sql {
    match ty.is(Type::NUMERIC) {
        true => sql!(r#"({value}::text COLLATE "C")"#, value),
        false => sql!(
            r#"(CASE WHEN {value} IS DISTINCT FROM NULL THEN format('%s', {value}) END COLLATE "C")"#,
            value
        ),
    }
}

/// One text that is the same for identical rows alone.
pub fn image(columns: &[Column]) -> Sql {
    sql!(r#"(ROW({columns})::text COLLATE "C")"#, columns = Sql::list(columns))
}

/// The aggregate that chooses the value whose text is least.
pub fn pick(column: Column, filter: &Sql) -> Sql {
    let text = printed(column);
    match column.ty.is_anonymous() {
        true => sql!(
            "(array_agg({column} ORDER BY {text}) FILTER (WHERE {column} IS DISTINCT FROM NULL AND {filter}))[1]",
            column,
            text,
            filter
        ),
        false => column.ty.cast(&sql!("min({text}) FILTER (WHERE {filter})", text, filter)),
    }
}

/// min or max, with a fixed choice among equal values that look different.
pub fn extreme(column: Column, greatest: bool, filter: &Sql) -> Sql {
    let (function, direction) =
        if greatest { (sql!("max"), sql!("DESC")) } else { (sql!("min"), sql!("ASC")) };
    let present =
        sql!("FILTER (WHERE {column} IS DISTINCT FROM NULL AND {filter})", column, filter);
    let plain = match filter.as_str() {
        // Without a FILTER clause the planner can answer from an index.
        "true" => sql!("{function}({column})", function, column),
        _ => sql!("{function}({column}) FILTER (WHERE {filter})", function, column, filter),
    };
    match column.ty {
        ty if ty.has_unique_form() => plain,
        // Adding zero turns -0 into 0.
        ty if ty.is_float() => sql!("({plain} + {zero})", plain, zero = ty.cast(&sql!("0"))),
        ty if ty.is(Type::NUMERIC) => {
            sql!(
                "({function}(ARRAY[{column}, scale({column})]) {present})[1]",
                function,
                column,
                present
            )
        }
        ty => ty.cast(&sql!(
            "(array_agg({text} ORDER BY {column} {direction}, {text}) {present})[1]",
            text = printed(column),
            column,
            direction,
            present
        )),
    }
}

/// A join condition that can hash. Without `nulls` it can also use an index,
/// but then one side must be known to have no NULL.
pub fn equal(a: Column, b: Column, nulls: bool) -> Sql {
    if a.ty.equality().is_none() {
        same_image(a, b)
    } else {
        equal_as(a.ty, [a, b].map(Column::as_base_type), nulls)
    }
}

/// The same for two values of a type that has an equality.
pub(super) fn equal_as(ty: Type, [left, right]: [Sql; 2], nulls: bool) -> Sql {
    match (ty.equality().filter(|_| !nulls), ty.element()) {
        (Some(operator), _) => sql!("{left} {operator} {right}", left, operator, right),
        (None, None) => sql!("ARRAY[{left}] = ARRAY[{right}]", left, right),
        // ARRAY[...] makes an empty array of a NULL array.
        (None, Some(_)) => {
            sql!(
                "ARRAY[{left}] = ARRAY[{right}] AND ({left} IS NULL) = ({right} IS NULL)",
                left,
                right
            )
        }
    }
}

pub fn identical(a: Column, b: Column, nulls: bool) -> Sql {
    match a.ty {
        ty if ty.has_unique_form() => equal(a, b, nulls),
        ty if ty.is_sortable() => Sql::all([equal(a, b, nulls), same_image(a, b)]),
        _ => same_image(a, b),
    }
}

fn same_image(a: Column, b: Column) -> Sql {
    sql!("{a} = {b}", a = image(&[a]), b = image(&[b]))
}

/// Columns to group by, some by equality and some by identity.
#[derive(Clone, Default)]
pub struct Key {
    parts: Vec<(Column, bool)>,
}

impl Key {
    pub fn equal(mut self, columns: impl IntoIterator<Item = Column>) -> Self {
        self.parts.extend(columns.into_iter().map(|column| (column, false)));
        self
    }

    pub fn identical(mut self, columns: impl IntoIterator<Item = Column>) -> Self {
        self.parts.extend(columns.into_iter().map(|column| (column, true)));
        self
    }

    pub fn columns(&self) -> Vec<Column> {
        self.parts.iter().map(|(column, _)| *column).collect()
    }

    /// The expressions for GROUP BY or PARTITION BY.
    pub fn grouping(&self) -> Vec<Sql> {
        let expressions = |&(column, by_identity): &(Column, bool)| match column.ty {
            ty if !by_identity || ty.has_unique_form() => vec![column.sql()],
            ty if ty.is_sortable() => vec![column.sql(), printed(column)],
            _ => vec![printed(column)],
        };
        self.parts.iter().flat_map(expressions).collect()
    }

    /// `SELECT key, aggregates FROM from GROUP BY key`.
    pub fn group(&self, aggregates: impl IntoIterator<Item = (Column, Sql)>, from: &Sql) -> Sql {
        let shown = |&(column, by_identity): &(Column, bool)| match by_identity
            && !column.ty.is_sortable()
        {
            true => (column, pick(column, &sql!("true"))),
            false => (column, column.sql()),
        };
        let outputs = self.parts.iter().map(shown).chain(aggregates);
        sql!(
            "SELECT {outputs} FROM {from}{grouping}",
            outputs = Sql::list(outputs.map(|(column, value)| sql!(
                "{value} AS {column}",
                value,
                column
            ))),
            from,
            grouping = Sql::clause("GROUP BY", self.grouping()).or(sql!(" GROUP BY ()")),
        )
    }

    /// The condition that the key's columns match `others`. `nulls` says of
    /// each column whether it may be NULL on both sides.
    pub fn matches(&self, others: &[Column], nulls: impl Fn(Column) -> bool) -> Sql {
        Sql::all(self.parts.iter().zip(others).map(|(&(column, by_identity), &other)| {
            match by_identity {
                true => identical(column, other, nulls(column)),
                false => equal(column, other, nulls(column)),
            }
        }))
    }
}
