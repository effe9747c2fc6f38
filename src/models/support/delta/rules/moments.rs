//! The part of a group's state that a change simply adds to: its count of rows, and its sums.
//! These are its *moments*.
//!
//! One count and one sum would not be enough. A sum that has met a NaN cannot give it back, and
//! `1.5 + 2.25 - 2.25` has more digits than `1.5`. So a group has a row of moments for each
//! *facet* of an argument: NULL, NaN, either infinity, or a number with so many decimals.
//!
//!     Oslo's rents are 1.5, 2.25 and NULL    facet         count    sum
//!                                            1 decimal     1        1.5
//!                                            2 decimals    1        2.25
//!                                            NULL          1
//!
//! A neighbor that removes 2.25 takes the second count to 0. `sum(rent)` adds up the rows whose
//! count is above 0, and gives 1.5 with just the digits that a rerun would give.
//!
//! Most arguments are finite and have a fixed number of decimals. Those need no facets, only a
//! count of their own, and most groups then have one row.

use crate::models::support::delta::base::Base;
use crate::models::support::delta::numbers::{has_one_scale, is_finite};
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, pick};
use crate::query::*;

/// The columns of an aggregate's moments, and the SQL that fills and reads them.
#[derive(Clone)]
pub struct Moments {
    /// Outer columns, then the aggregate's own keys.
    pub group: Key,
    facets: Vec<Derived>,
    /// For each other argument, the rows in which it is not NULL.
    counts: Vec<Derived>,
    /// For the arguments of [`Measure::Pick`], whose few values are facets themselves.
    picked: Vec<Derived>,
    sums: Vec<Derived>,
    /// Each with the column of its facet, and that of its sum.
    float_sums: Vec<(FloatSum, [Column; 2])>,
    /// OFFSET 0 has those computed once, but keeps parallel workers from adding them up.
    has_computed_arguments: bool,
}

/// Adds up a column over a group's rows of moments.
pub type Total<'a> = &'a dyn Fn(Column) -> Sql;

/// A column of the moments, and the argument that it describes.
#[derive(Clone, Copy)]
struct Derived {
    column: Column,
    of: Column,
}

impl Moments {
    pub fn of(base: &Base, plan: &Plan, aggregate: &Aggregate) -> Self {
        let arguments = |wanted: fn(&Measure) -> bool| {
            unique(
                aggregate.measures.iter().filter(|(_, m)| wanted(m)).flat_map(|(_, m)| m.columns()),
            )
            .into_iter()
        };
        let summed: Vec<Column> = arguments(|m| matches!(m, Measure::Sum { .. })).collect();
        let is_plain = |of: Column| {
            is_finite(base, &aggregate.input, of) && has_one_scale(&aggregate.input, of)
        };
        let (faceted, plain): (Vec<Column>, Vec<Column>) =
            arguments(|m| matches!(m, Measure::Sum { .. } | Measure::Count { .. }))
                .partition(|of| summed.contains(of) && !is_plain(*of));
        let derived = |arguments: Vec<Column>, ty: Type| {
            arguments.into_iter().map(|of| Derived { column: Column::new(ty), of }).collect()
        };
        let outputs = aggregate.input.as_select().map_or(&[][..], |select| &select.outputs);
        let is_computed =
            |of: Column| outputs.iter().any(|(own, expr)| *own == of && expr.as_column().is_none());
        Self {
            has_computed_arguments: arguments(|_| true).any(is_computed),
            group: Key::default().identical(plan.free.clone()).equal(aggregate.keys.clone()),
            facets: derived(faceted, Type::INT),
            counts: derived(plain, Type::BIGINT),
            picked: arguments(|m| matches!(m, Measure::Pick(_)))
                .map(|of| Derived { column: of.twin(), of })
                .collect(),
            sums: derived(summed, Type::NUMERIC),
            float_sums: (aggregate.measures.iter())
                .filter_map(|(_, m)| if let Measure::FloatSum(sum) = m { Some(*sum) } else { None })
                .map(|sum| (sum, [Type::INT, Type::NUMERIC].map(Column::new)))
                .collect(),
        }
    }

    /// What one row of moments stands for: a group, and one value of each facet.
    pub fn key(&self) -> Key {
        let facets =
            columns_of(&self.facets).chain(self.float_sums.iter().map(|(_, [facet, _])| *facet));
        self.group.clone().equal(facets).identical(columns_of(&self.picked))
    }

    pub fn has_one_row_per_group(&self) -> bool {
        self.key().columns() == self.group.columns()
    }

    /// The columns of a row of moments, after its count.
    pub fn columns(&self) -> Vec<Column> {
        self.key().columns().into_iter().chain(self.sums()).collect()
    }

    pub fn sums(&self) -> impl Iterator<Item = Column> {
        let of_floats = self.float_sums.iter().map(|(_, [_, sum])| *sum);
        columns_of(&self.sums).chain(columns_of(&self.counts)).chain(of_floats)
    }

    /// Adds the facets to rows of the aggregate's input. Each is a number of decimals, a negative
    /// code for what is not finite, or NULL.
    pub fn with_facets(&self, rows: &Sql) -> Sql {
        let facets = self.facets.iter().map(|Derived { column: facet, of }| {
            sql!(
                "coalesce(scale({of}), {code}) AS {facet}",
                of,
                code = special_code(&of.sql()),
                facet
            )
        });
        // The digits of these sums do not depend on those of their terms.
        let facets = facets.chain(self.float_sums.iter().map(|(sum, [facet, _])| {
            sql!(
                "CASE WHEN {x} IS NULL OR {y} IS NULL THEN NULL WHEN {x} - {x} + ({y} - {y}) = 0 THEN 0
                      ELSE coalesce({code}, 0) END AS {facet}",
                x = sum.x,
                y = sum.y,
                code = special_code(&Tables.expr(&sum.term())),
                facet
            )
        }));
        let picked = self
            .picked
            .iter()
            .map(|Derived { column: facet, of }| sql!("{of} AS {facet}", of, facet));
        let fence = Sql::when(self.has_computed_arguments, " OFFSET 0");
        let rows = subquery(&sql!("SELECT * FROM {rows}{fence}", rows = subquery(rows), fence));
        subquery(&select_from([sql!("*")].into_iter().chain(facets).chain(picked), [rows], []))
    }

    /// The sums over rows that each count `copies` times, or once.
    pub fn summed(&self, copies: Option<Column>) -> impl Iterator<Item = (Column, Sql)> {
        let weight = copies.map_or(sql!("1"), Column::sql);
        let of_floats =
            self.float_sums.iter().map(move |(sum, [_, column])| (*column, sum.aggregate(&weight)));
        let plain = self.sums.iter().map(move |&Derived { column: sum, of }| match copies {
            None => (sum, sql!("sum({of})::numeric", of)),
            Some(copies) if of.ty.is(Type::BIGINT) => {
                (sum, sql!("sum({of}::numeric * {copies})", of, copies))
            }
            Some(copies) => (sum, sql!("sum({of} * {copies})::numeric", of, copies)),
        });
        let counts = self.counts.iter().map(move |&Derived { column: count, of }| match copies {
            None => (count, sql!("count({of})", of)),
            Some(copies) => (count, sql!("sum(num_nonnulls({of}) * {copies})::bigint", of, copies)),
        });
        plain.chain(counts).chain(of_floats)
    }

    /// The rows in which an argument is not NULL. `count` has those of a row of moments.
    pub fn count_of(&self, argument: Column, count: Column, total: Total) -> Sql {
        match self.facets.iter().find(|facet| facet.of == argument) {
            Some(facet) => {
                sql!("sum({count}) FILTER (WHERE {facet} IS NOT NULL)", count, facet = facet.column)
            }
            None => total(find(&self.counts, argument)),
        }
    }

    pub fn sum_of(&self, argument: Column) -> Column {
        find(&self.sums, argument)
    }

    /// A measure's value, from the rows of moments of one group.
    /// `sum` gives the column that holds a sum in the version being read.
    pub fn finish(
        &self,
        output: Column,
        measure: &Measure,
        count: Column,
        sum: impl Fn(Column) -> Column,
        total: Total,
    ) -> Option<Sql> {
        let count_of = |of: Column| self.count_of(of, count, &|own| total(sum(own)));
        let over_facets = |facet: Column, own: Column| {
            sql!(
                "sum(CASE {facet} WHEN -1 THEN 'NaN' WHEN -2 THEN 'Infinity'
                      WHEN -3 THEN '-Infinity' ELSE {sum} END)
                 FILTER (WHERE {count} > 0 AND {facet} IS NOT NULL)",
                facet,
                sum = sum(own),
                count,
            )
        };
        let value = match *measure {
            Measure::CountRows => sql!("coalesce({count}, 0)", count = total(count)),
            Measure::Count { of, .. } => sql!("coalesce({count}, 0)", count = count_of(of)),
            Measure::Sum { of, .. } => match self.facets.iter().find(|facet| facet.of == of) {
                Some(facet) => over_facets(facet.column, self.sum_of(of)),
                None => sql!(
                    "CASE WHEN {count} > 0 THEN {sum} END",
                    count = count_of(of),
                    sum = total(sum(self.sum_of(of)))
                ),
            },
            Measure::FloatSum(wanted) => {
                let (_, [facet, own]) = self.float_sums.iter().find(|(own, _)| *own == wanted)?;
                sql!("trim_scale({total})", total = over_facets(*facet, *own))
            }
            Measure::Pick(of) => pick(find(&self.picked, of), &sql!("{count} > 0", count)),
            Measure::Extreme { .. } | Measure::Other(_) => return None,
        };
        Some(output.ty.cast(&value))
    }
}

/// The facet of a `numeric` that is not finite.
fn special_code(value: &Sql) -> Sql {
    sql!(
        "CASE {value} WHEN 'NaN' THEN -1 WHEN 'Infinity' THEN -2 WHEN '-Infinity' THEN -3 END",
        value
    )
}

fn columns_of(derived: &[Derived]) -> impl Iterator<Item = Column> {
    derived.iter().map(|derived| derived.column)
}

fn find(columns: &[Derived], argument: Column) -> Column {
    columns
        .iter()
        .find(|derived| derived.of == argument)
        .expect("every argument has its moments")
        .column
}
