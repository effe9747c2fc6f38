//! Reads all of a table's rows, for their prices or their copies.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::grid::Grid;
use super::identity::{RowId, label};
use super::source::{SourceTable, row_price};
use crate::catalog::Amount;
use crate::models::rows::catalog::row_terms::Census;
use crate::pg::{Result, Role, Sql, Table, attempt, with_settings};
use crate::query::{Column, Expr, Op, Render, Tables};

/// The total stops at this many times the highest price, so that no number of rows overflows it.
const MOST_TOTAL_IN_LIMITS: usize = 1_000_000;

impl SourceTable {
    /// It fails on the first row that has no valid price.
    pub fn census(&self, caller: Role) -> Result<Census> {
        // In the order of storage, so that a second scan finds the row on which the first one
        // failed.
        let in_order =
            [c"max_parallel_workers_per_gather", c"synchronize_seqscans", c"enable_indexonlyscan"];
        with_settings(&in_order.map(|setting| (setting, c"0")), || self.take_census(caller))
    }

    /// Visits each row's id and the digests of its `cells`. Without a key, equal rows share an id.
    pub fn for_each_row(&self, mut visit: impl FnMut(RowId, &[u32])) -> Result<()> {
        let table = &self.member.table;
        let columns: Vec<Column> =
            table.attributes.iter().map(|attribute| Column::new(attribute.ty)).collect();
        let mut digests = Vec::new();
        select(table, &columns, self.arguments(&columns)?).statement().for_each(|row| {
            let values = self.split_arguments(row.cells(0..)).expect("they are its arguments");
            let id = self.id_of(&values);
            digests.clear();
            self.digest_cells(id, values.contents, &mut digests);
            visit(id, &digests);
        });
        Ok(())
    }

    fn take_census(&self, caller: Role) -> Result<Census> {
        let (table, dimensions) = (&self.member.table, &self.terms.dimensions);
        let columns: Vec<Column> =
            table.attributes.iter().map(|attribute| Column::new(attribute.ty)).collect();
        let read = |positions: &[usize]| {
            positions.iter().map(|position| columns[*position].into()).collect::<Vec<Expr>>()
        };
        let rows = select(
            table,
            &columns,
            [vec![self.price(&columns)?], read(&self.key), read(dimensions)].concat(),
        );
        let mut census = Census { bounds: Grid::empty(dimensions.len()), ..Census::default() };
        let mut counted: i64 = 0;
        let outcome = attempt(|| {
            rows.statement().scan(|row| {
                let (key, point) = row.cells(1..).split_at(self.key.len());
                let Some(price) = row_price(row.cell(0)) else {
                    return ControlFlow::Break(self.invalid_price(
                        &label(table, key),
                        row.cell(0).text().as_deref(),
                        caller,
                    ));
                };
                (census.total, census.dearest) = (
                    (census.total + price).min(Amount::LIMIT.repeated(MOST_TOTAL_IN_LIMITS)),
                    census.dearest.max(price),
                );
                Grid::widen(&mut census.bounds, point);
                counted += 1;
                ControlFlow::Continue(())
            })
        });
        let outcome = outcome.map_err(|error| {
            let failing = sql!(
                "{keys} OFFSET {counted}",
                keys = select(table, &columns, read(&self.key)),
                counted
            );
            let row = failing
                .statement()
                .first(|row| label(table, row.cells(0..)))
                .unwrap_or_else(|| label(table, &[]));
            self.invalid_price(&row, Some(&format!("({})", error.message)), caller)
        })?;
        outcome.break_value().map_or(Ok(census), Err)
    }
}

/// The query for some values of each row, given a column for each of the table's.
pub(super) fn select(table: &Rc<Table>, columns: &[Column], values: Vec<Expr>) -> Sql {
    let scan =
        Op::Scan { table: table.clone(), columns: columns.iter().copied().zip(0..).collect() };
    let outputs = values.into_iter().map(|value| (Column::new(value.ty()), value)).collect();
    Tables.rows(&scan.plan().project(outputs))
}
