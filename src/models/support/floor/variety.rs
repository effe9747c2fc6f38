//! Counts the values of the columns that have few, which bounds the groups that they can make.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use crate::pg::{Hasher, Likeness, Sql, Table};

const FEW: usize = 256;
/// Most columns show within so many rows that they have more, and need not be read further.
const FIRST_ROWS: usize = 4 * FEW;

#[derive(Default)]
struct Seen {
    values: FxHashSet<u128>,
    most_bytes: usize,
}

/// For each column its number of values, and the size of the largest.
/// Both are infinite if it has more than a few.
pub fn of(table: &Table) -> (Vec<f64>, Vec<f64>) {
    let mut columns: Vec<Seen> = table.attributes.iter().map(|_| Seen::default()).collect();
    for rows in [FIRST_ROWS, i64::MAX as usize] {
        read(table, &mut columns, rows);
    }
    let bounds = |seen: Seen| match seen.values.len() {
        count @ ..=FEW => (count as f64, seen.most_bytes as f64),
        _ => (f64::INFINITY, f64::INFINITY),
    };
    columns.into_iter().map(bounds).unzip()
}

fn read(table: &Table, columns: &mut [Seen], rows: usize) {
    let has_few = |seen: &Seen| seen.values.len() <= FEW;
    let (attributes, mut columns): (Vec<_>, Vec<_>) =
        table.attributes.iter().zip(columns).filter(|(_, seen)| has_few(seen)).unzip();
    let query = sql!(
        "SELECT {columns} FROM {table} LIMIT {rows}",
        columns = Sql::list(attributes.iter().map(|attribute| attribute.sql())),
        table = table.rows(),
        rows
    );
    let hasher = Hasher::seeded(0);
    let _ = query.statement().scan(|row| {
        let mut next = ControlFlow::Break(());
        for (seen, cell) in columns.iter_mut().zip(row.cells(0..)).filter(|(own, _)| has_few(own)) {
            if seen.values.insert(hasher.hash([cell], Likeness::Identical)) {
                seen.most_bytes = seen.most_bytes.max(cell.size());
            }
            next = ControlFlow::Continue(());
        }
        next
    });
}
