//! Estimates the information in one cell of each column, from a few thousand rows.
//!
//!     1, 2, 3, 4 ...                      0 bits, since every step is the same
//!     50 meters in turn, up by 1 or 2     1 bit, in the steps from each meter's last reading
//!     half are 0, and the rest differ     1 bit, since a buyer can go for the commonest value
//!     all differ, up to a load of flags   1 bit, since a buyer can go for that stretch
//!
//! An estimate that is too low makes a byte dearer, which is the safe side for the seller.

use rustc_hash::FxHashMap;

use crate::catalog::keys::row_key;
use crate::models::support::catalog::settings::Census;
use crate::pg::{Hasher, Likeness, Sql, Table, with_settings};

/// No estimate exceeds the logarithm of this, which is 12 bits.
const SAMPLE_ROWS: usize = 4096;
/// Random blocks hold more rows than expected by chance, or since the table has grown. To stop at
/// the expected number would leave out its end, where the latest writes are.
const MOST_SPREAD_ROWS: usize = 16 * SAMPLE_ROWS;
const STRETCH_ROWS: usize = 256;
/// A stretch with more has too few repeats to tell how much more.
const MOST_STRETCH_BITS: f64 = 6.0;
/// How many series may take turns in a column.
const MOST_SERIES: usize = 1024;
const PROBES: usize = 16;

/// For the columns at `positions`, of a table with about so many rows.
pub fn estimate(table: &Table, census: &Census, rows: usize, positions: &[usize]) -> Vec<f64> {
    let key = census.key_unless(row_key(table));
    let order =
        Sql::clause("ORDER BY", key.iter().filter_map(|p| Some(table.attributes.get(*p)?.sql())));
    // Without a key, the first rows are those that are stored first.
    let in_rows = |clause: &Sql, most: usize| {
        Vec::from_iter(read(table, positions, clause, most).iter().map(|values| in_values(values)))
    };
    let mut bits =
        with_settings(&[(c"synchronize_seqscans", c"off")], || in_rows(&order, SAMPLE_ROWS));
    if rows > SAMPLE_ROWS {
        // The first rows need not be like the others.
        let spread = sql!(
            "TABLESAMPLE SYSTEM (100.0 * {wanted} / {rows}) REPEATABLE (0)",
            wanted = SAMPLE_ROWS,
            rows
        );
        for (bits, spread) in bits.iter_mut().zip(in_rows(&spread, MOST_SPREAD_ROWS)) {
            *bits = bits.min(spread);
        }
    }
    bits.into_iter().map(|bits| if bits.is_finite() { bits } else { 0.0 }).collect()
}

/// The information in a row, for comparing tables. Unlike [`estimate`], it has no safe side to keep
/// to, and it does not depend on where the rows are stored. `key` may be empty.
pub fn in_a_row(table: &Table, key: &[i32]) -> f64 {
    let all = || table.attributes.iter().map(|attribute| attribute.sql());
    let order =
        Sql::list(key.iter().filter_map(|p| Some(table.attributes.get(*p as usize)?.sql())))
            .or(sql!("hashtextextended(ROW({columns})::text, 0)", columns = Sql::list(all())));
    let columns =
        read(table, &Vec::from_iter(0..all().len()), &sql!("ORDER BY {order}", order), SAMPLE_ROWS);
    let in_column = |(position, values): (i32, &Vec<i128>)| {
        let bits = entropy(values.iter().copied());
        if key.contains(&position) { bits.min(entropy(steps(values, 1))) } else { bits }
    };
    (0..).zip(&columns).map(in_column).sum()
}

/// Each column of the first rows that a clause after the table's name gives, as numbers.
fn read(table: &Table, positions: &[usize], clause: &Sql, most: usize) -> Vec<Vec<i128>> {
    let mut columns: Vec<Vec<i128>> = vec![Vec::new(); positions.len()];
    sql!(
        "SELECT {columns} FROM {table} {clause} LIMIT {most}",
        columns = Sql::list(positions.iter().map(|position| table.attributes[*position].sql())),
        table = table.rows(),
        clause,
        most
    )
    .statement()
    .for_each(|row| {
        for (column, cell) in columns.iter_mut().zip(row.cells(0..)) {
            // Between hashes, only a step of 0 comes up twice.
            let hash = || Hasher::seeded(0).hash([cell], Likeness::ByValue) as i128;
            column.push(cell.as_ordinal().unwrap_or_else(hash));
        }
    });
    columns
}

/// It is infinite without two of them.
fn in_values(values: &[i128]) -> f64 {
    if values.len() < 2 {
        return f64::INFINITY;
    }
    let commonest = counts(values.iter().copied()).fold(1.0, f64::max);
    let whole = (values.len() as f64 / commonest).log2().min(entropy(steps(values, 1)));
    let whole = period(values).map_or(whole, |lag| whole.min(entropy(steps(values, lag))));
    values
        .rchunks_exact(STRETCH_ROWS)
        .map(|stretch| entropy(stretch.iter().copied()).min(entropy(steps(stretch, 1))))
        .filter(|bits| *bits < MOST_STRETCH_BITS)
        .fold(whole, f64::min)
}

fn steps(values: &[i128], lag: usize) -> impl ExactSizeIterator<Item = i128> {
    values.windows(lag + 1).map(move |span| span[lag].wrapping_sub(span[0]))
}

/// The distance at which some values are closest to earlier ones, unless that is the row before.
fn period(values: &[i128]) -> Option<usize> {
    let half = values.len() / 2;
    let gap = |lag: &usize| {
        let probes = (0..PROBES).map(|probe| half + probe * half / PROBES);
        probes.map(|i| values[i].abs_diff(values[i - lag])).fold(0, u128::saturating_add)
    };
    (1..=MOST_SERIES.min(values.len() / 4)).min_by_key(gap).filter(|lag| *lag > 1)
}

/// How often each value comes up.
fn counts(values: impl Iterator<Item = i128>) -> impl Iterator<Item = f64> {
    let mut counts: FxHashMap<i128, f64> = FxHashMap::default();
    values.for_each(|value| *counts.entry(value).or_default() += 1.0);
    counts.into_values()
}

fn entropy(values: impl ExactSizeIterator<Item = i128>) -> f64 {
    let total = values.len() as f64;
    counts(values).map(|count| count / total * (total / count).log2()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bits(values: impl IntoIterator<Item = i128>) -> f64 {
        in_values(&Vec::from_iter(values))
    }

    #[test]
    fn a_serial_holds_nothing_and_squares_hold_all_that_the_sample_can_show() {
        assert_eq!(bits((1..=1000).map(|n| 7 * n)), 0.0);
        assert_eq!(bits((0..=1024).map(|n| n * n)), 10.0);
        assert_eq!(bits((0..1024).map(|n| n % 2 * n * n)), 1.0);
    }

    #[test]
    fn series_that_take_turns_hold_what_their_steps_do() {
        let reading = |n: i128| (n % 50).pow(3) * 1000 + n / 50 + n / 100;
        assert!((0.99..=1.0).contains(&bits((0..4050).map(reading))));
    }

    #[test]
    fn a_column_holds_what_its_poorest_stretch_does() {
        assert_eq!(bits((0..4096).map(|n| if n < 3500 { n * n } else { n / 2 % 2 })), 1.0);
    }
}
