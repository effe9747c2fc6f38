//! The part of an aggregate's state that a change adds to: counts and sums.
//!
//! A group's rows are kept apart by *facets*: whether an argument is NULL, and a
//! numeric's scale or its being NaN or infinite. No sum then mixes what cannot
//! be subtracted again, and a result has exactly the digits that a rerun gives.

use crate::pg::{Sql, Type};
use crate::query::compare::{Key, pick};
use crate::query::*;

#[derive(Clone)]
pub struct Moments {
    /// Outer columns, then the aggregate's own keys.
    pub group: Key,
    /// Each with the argument that it describes.
    facets: Vec<(Column, Column)>,
    /// Arguments of [`Measure::Pick`], whose few values are facets themselves.
    picked: Vec<(Column, Column)>,
    pub sums: Vec<(Column, Column)>,
}

impl Moments {
    pub fn of(plan: &Plan, aggregate: &Aggregate) -> Self {
        let arguments = |wanted: fn(&Measure) -> bool| {
            unique(aggregate.measures.iter().filter(|(_, m)| wanted(m)).flat_map(|(_, m)| m.columns()))
                .into_iter()
        };
        let summed_or_counted = arguments(|m| matches!(m, Measure::Sum { .. } | Measure::Count { .. }));
        Self {
            group: Key::default().identical(plan.free.clone()).equal(aggregate.keys.clone()),
            facets: summed_or_counted.map(|of| (Column::new(Type::INT), of)).collect(),
            picked: arguments(|m| matches!(m, Measure::Pick(_))).map(|of| (of.twin(), of)).collect(),
            sums: arguments(|m| matches!(m, Measure::Sum { .. }))
                .map(|of| (Column::new(Type::NUMERIC), of))
                .collect(),
        }
    }

    /// What one row of moments stands for: a group, and one value of each facet.
    pub fn key(&self) -> Key {
        self.group.clone().equal(defined(&self.facets)).identical(defined(&self.picked))
    }

    /// The columns of a row of moments, after its count.
    pub fn columns(&self) -> Vec<Column> {
        self.key().columns().into_iter().chain(defined(&self.sums)).collect()
    }

    /// Adds the facets to rows of the aggregate's input. OFFSET 0 has each argument computed once.
    pub fn with_facets(&self, rows: &Sql) -> Sql {
        let facets =
            self.facets.iter().map(|(facet, of)| sql!("{value} AS {facet}", value = self.facet(*of), facet));
        let picked = self.picked.iter().map(|(facet, of)| sql!("{of} AS {facet}", of, facet));
        let rows = subquery(&sql!("SELECT * FROM {rows} OFFSET 0", rows = subquery(rows)));
        subquery(&select_from([sql!("*")].into_iter().chain(facets).chain(picked), [rows], []))
    }

    fn facet(&self, of: Column) -> Sql {
        match of.ty.is(Type::NUMERIC) && self.sums.iter().any(|(_, summed)| *summed == of) {
            true => sql!(
                "coalesce(scale({of}), CASE {of} WHEN 'NaN' THEN -1 WHEN 'Infinity' THEN -2 WHEN '-Infinity' THEN -3 END)",
                of
            ),
            false => sql!("CASE WHEN {of} IS DISTINCT FROM NULL THEN 0 END", of),
        }
    }

    /// The sums over rows that each count `weight` times, or once.
    pub fn summed(&self, weight: Option<Column>) -> impl Iterator<Item = (Column, Sql)> {
        self.sums.iter().map(move |&(sum, of)| match weight {
            None => (sum, sql!("sum({of})::numeric", of)),
            Some(weight) if of.ty.is(Type::BIGINT) => {
                (sum, sql!("sum({of}::numeric * {weight})", of, weight))
            }
            Some(weight) => (sum, sql!("sum({of} * {weight})::numeric", of, weight)),
        })
    }

    pub fn facet_of(&self, argument: Column) -> Column {
        find(&self.facets, argument)
    }

    pub fn sum_of(&self, argument: Column) -> Column {
        find(&self.sums, argument)
    }

    /// A measure's value, as an aggregate over the rows of moments of one group.
    /// `sum` gives the column that holds a sum in the version being read.
    pub fn finish(
        &self,
        output: Column,
        measure: &Measure,
        count: Column,
        sum: impl Fn(Column) -> Column,
    ) -> Option<Sql> {
        let value = match *measure {
            Measure::CountRows => sql!("coalesce(sum({count}), 0)", count),
            Measure::Count { of, .. } => {
                sql!("coalesce(sum({count}) FILTER (WHERE {facet} IS NOT NULL), 0)", count, facet = self.facet_of(of))
            }
            Measure::Sum { of, .. } => sql!(
                "sum(CASE {facet} WHEN -1 THEN 'NaN' WHEN -2 THEN 'Infinity' WHEN -3 THEN '-Infinity' ELSE {sum} END)
                 FILTER (WHERE {count} > 0 AND {facet} IS NOT NULL)",
                facet = self.facet_of(of),
                sum = sum(self.sum_of(of)),
                count,
            ),
            Measure::Pick(of) => pick(find(&self.picked, of), &sql!("{count} > 0", count)),
            Measure::Extreme { .. } | Measure::Other(_) => return None,
        };
        Some(output.ty.cast(&value))
    }
}

fn find(columns: &[(Column, Column)], argument: Column) -> Column {
    columns.iter().find(|(_, of)| *of == argument).expect("every argument has its moments").0
}
