//! Counts the values of the columns that have few, which bounds the groups that they can make.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use crate::pg::{Cell, Hasher, Likeness, Sql, Table};

const FEW: usize = 256;
/// Most columns show within so many rows that they have more, and need not be read further.
const FIRST_ROWS: usize = 4 * FEW;

/// What was seen of a column.
#[derive(Clone, Default)]
pub struct Seen {
    values: FxHashSet<u128>,
    most_bytes: usize,
}

impl Seen {
    fn has_few(&self) -> bool {
        self.values.len() <= FEW
    }

    pub fn add(&mut self, cell: &Cell) {
        if self.has_few() && self.values.insert(Hasher::seeded(0).hash([cell], Likeness::Identical))
        {
            self.most_bytes = self.most_bytes.max(cell.size());
        }
    }

    /// Its number of values, and the size of the largest. Both are infinite if it has more than a few.
    pub fn bounds(&self) -> (f64, f64) {
        match self.has_few() {
            true => (self.values.len() as f64, self.most_bytes as f64),
            false => (f64::INFINITY, f64::INFINITY),
        }
    }
}

/// The [bounds](Seen::bounds) of each column.
pub fn of(table: &Table) -> (Vec<f64>, Vec<f64>) {
    let mut columns = vec![Seen::default(); table.attributes.len()];
    for rows in [FIRST_ROWS, i64::MAX as usize] {
        read(table, &mut columns, rows);
    }
    columns.iter().map(Seen::bounds).unzip()
}

fn read(table: &Table, columns: &mut [Seen], rows: usize) {
    let (attributes, mut columns): (Vec<_>, Vec<_>) =
        table.attributes.iter().zip(columns).filter(|(_, seen)| seen.has_few()).unzip();
    let query = sql!(
        "SELECT {columns} FROM {table} LIMIT {rows}",
        columns = Sql::list(attributes.iter().map(|attribute| attribute.sql())),
        table = table.rows(),
        rows
    );
    let _ = query.statement().scan(|row| {
        columns.iter_mut().zip(row.cells(0..)).for_each(|(seen, cell)| seen.add(cell));
        if columns.iter().any(|seen| seen.has_few()) {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
}
