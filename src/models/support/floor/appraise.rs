//! Divides a table's price among its columns, and estimates the information in each.
//!
//!     column    weight   bits    part
//!     id        none     0       0       1, 2, 3 and so on hold no information
//!     email     none     13      20      so it counts like an average column
//!     age       30       6       20      all are scaled to add up to the table's 60
//!     income    30       13      20
//!
//! An estimate that is too low makes a byte dearer, which is the safe side for the seller.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::catalog::keys::row_key;
use crate::catalog::{Dataset, Member};
use crate::models::support::SupportSet;
use crate::models::support::catalog::appraisal::Appraisal;
use crate::models::support::catalog::neighbor::{self, Entry};
use crate::models::support::catalog::settings::{Census, Sampling, Settings};
use crate::models::support::catalog::support_rows::column_bit;
use crate::models::support::rebase::as_seller;
use crate::pg::{Hasher, Likeness, Sql, Table};

/// No estimate exceeds the logarithm of this, which is 12 bits.
const SAMPLE_ROWS: usize = 4096;
/// With this much information in a cell, a column without weight counts in full.
const FULL_BITS: f64 = 4.0;

impl SupportSet<'_> {
    /// Stores what the floor needs to know of the tables. The snapshot must show the weights.
    pub fn appraise(&self) {
        for member in &self.dataset.members {
            appraise(self.dataset, &self.settings, member).save(member);
        }
    }

    pub fn is_appraised(&self) -> bool {
        self.dataset.members.iter().all(|member| Appraisal::load(member).is_some())
    }

    pub(super) fn appraisal(&self, member: &Member) -> Appraisal {
        Appraisal::load(member).unwrap_or_else(|| appraise(self.dataset, &self.settings, member))
    }
}

fn appraise(dataset: &Dataset, settings: &Settings, member: &Member) -> Appraisal {
    let census = Census::load(member).unwrap_or_default();
    let width = member.table.attributes.len();
    let (rows, bits) = as_seller(member, || {
        let rows = match settings.sampling {
            Sampling::Neighbors => census.rows as usize,
            Sampling::Uniform => row_count(&member.table),
        };
        (rows, information(&member.table, &census, rows))
    });
    let weights = match settings.sampling {
        Sampling::Neighbors => weights(&neighbor::entries(member), width, settings),
        // Each of those neighbors changes every column of every table.
        Sampling::Uniform => vec![Some(1.0 / (dataset.members.len() * width) as f64); width],
    };
    Appraisal { rows, parts: parts(&weights, &bits, rows), bits }
}

pub fn row_count(table: &Table) -> usize {
    let count = sql!("SELECT count(*) FROM {table}", table = table.rows());
    count.statement().only(|row| row.bigint(0)) as usize
}

/// Each column's part of the dataset's price. None if no neighbor changes it.
fn weights(entries: &[Entry], width: usize, settings: &Settings) -> Vec<Option<f64>> {
    let mut by_mask: BTreeMap<i64, f64> = BTreeMap::new();
    for entry in entries {
        *by_mask.entry(entry.changed).or_default() += entry.weight.units();
    }
    let mut weights = vec![None; width];
    for (mask, weight) in by_mask {
        let changed: Vec<usize> = (0..width).filter(|p| mask & column_bit(*p) != 0).collect();
        for position in &changed {
            *weights[*position].get_or_insert(0.0) +=
                weight / settings.price.units().max(1.0) / changed.len() as f64;
        }
    }
    weights
}

fn parts(weights: &[Option<f64>], bits: &[f64], rows: usize) -> Vec<f64> {
    let total: f64 = weights.iter().flatten().sum();
    let average = total / weights.iter().flatten().count().max(1) as f64;
    // A few rows cannot show more.
    let full_bits = (rows as f64).log2().clamp(1.0, FULL_BITS);
    let unscaled = weights
        .iter()
        .zip(bits)
        .map(|(weight, bits)| weight.unwrap_or(average * (bits / full_bits).min(1.0)));
    let sum: f64 = unscaled.clone().sum();
    unscaled.map(|part| if sum > 0.0 { part * total / sum } else { 0.0 }).collect()
}

/// For each column, the lesser of the information in its commonest value, and the entropy of its
/// steps from key to key.
fn information(table: &Table, census: &Census, rows: usize) -> Vec<f64> {
    let mut key = row_key(table);
    if key.is_empty() {
        key.extend(census.key.iter().map(|position| *position as usize));
    }
    let order =
        Sql::clause("ORDER BY", key.iter().filter_map(|p| Some(table.attributes.get(*p)?.sql())));
    let mut bits = entropies(table, &order);
    if rows > SAMPLE_ROWS {
        // The first rows need not be like the others.
        let spread = sql!(
            "TABLESAMPLE SYSTEM (100.0 * {wanted} / {rows}) REPEATABLE (0)",
            wanted = SAMPLE_ROWS,
            rows
        );
        for (bits, spread) in bits.iter_mut().zip(entropies(table, &spread)) {
            *bits = bits.min(spread);
        }
    }
    bits.into_iter().map(|bits| if bits.is_finite() { bits } else { 0.0 }).collect()
}

/// Of the first rows that a clause after the table's name gives. Without two they are infinite.
fn entropies(table: &Table, clause: &Sql) -> Vec<f64> {
    let mut columns: Vec<Sequence> = table.attributes.iter().map(|_| Sequence::default()).collect();
    sql!(
        "SELECT {columns} FROM {table} {clause} LIMIT {most}",
        columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql())),
        table = table.rows(),
        clause,
        most = SAMPLE_ROWS
    )
    .statement()
    .for_each(|row| {
        for (column, cell) in columns.iter_mut().zip(row.cells(0..)) {
            let hash = || Hasher::seeded(0).hash([cell], Likeness::ByValue) as i128;
            column.push(cell.as_ordinal().unwrap_or_else(hash));
        }
    });
    columns.iter().map(Sequence::entropy).collect()
}

/// A column's values as numbers. Between hashes, only a step of 0 comes up twice.
#[derive(Default)]
struct Sequence {
    last: Option<i128>,
    values: FxHashMap<i128, usize>,
    steps: FxHashMap<i128, usize>,
}

impl Sequence {
    fn push(&mut self, value: i128) {
        *self.values.entry(value).or_default() += 1;
        if let Some(last) = self.last.replace(value) {
            *self.steps.entry(value.wrapping_sub(last)).or_default() += 1;
        }
    }

    fn entropy(&self) -> f64 {
        let Some(commonest) = self.values.values().max().filter(|_| !self.steps.is_empty()) else {
            return f64::INFINITY;
        };
        let count = self.steps.values().sum::<usize>() as f64;
        let steps = self.steps.values().map(|n| *n as f64 / count * (count / *n as f64).log2());
        // A buyer can go for the cells with the commonest value, which take the fewest bits.
        ((count + 1.0) / *commonest as f64).log2().min(steps.sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entropy(values: impl IntoIterator<Item = i128>) -> f64 {
        let mut sequence = Sequence::default();
        values.into_iter().for_each(|value| sequence.push(value));
        sequence.entropy()
    }

    #[test]
    fn a_serial_holds_nothing_and_squares_hold_all_that_the_sample_can_show() {
        assert_eq!(entropy((1..=1000).map(|n| 7 * n)), 0.0);
        assert_eq!(entropy((0..=1024).map(|n| n * n)), 10.0);
        assert_eq!(entropy((0..1024).map(|n| n % 2 * n * n)), 1.0);
    }

    #[test]
    fn a_key_counts_as_far_as_it_holds_information() {
        let weights = [None, None, Some(30.0), Some(30.0)];
        assert_eq!(parts(&weights, &[0.0, 12.0, 6.0, 12.0], 5000), [0.0, 20.0, 20.0, 20.0]);
        assert_eq!(parts(&weights, &[0.0, 2.0, 6.0, 12.0], 5000), [0.0, 12.0, 24.0, 24.0]);
        assert_eq!(parts(&[None, Some(0.0)], &[12.0, 12.0], 5000), [0.0, 0.0]);
    }
}
