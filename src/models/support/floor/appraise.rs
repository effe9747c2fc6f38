//! Divides a table's price among its columns.
//!
//!     column    weight   bits    part
//!     id        none     0       0       1, 2, 3 and so on hold no information
//!     email     none     13      20      so it counts like an average column
//!     age       30       6       20      all are scaled to add up to the table's 60
//!     income    30       13      20

use std::collections::BTreeMap;

use super::{information, variety};
use crate::catalog::{Dataset, Member};
use crate::models::support::SupportSet;
use crate::models::support::catalog::appraisal::Appraisal;
use crate::models::support::catalog::neighbor::{self, Entry};
use crate::models::support::catalog::settings::{Census, Sampling, Settings};
use crate::models::support::catalog::support_rows::column_bit;
use crate::models::support::rebase::as_seller;
use crate::models::support::source::Source;
use crate::pg::Table;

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

    /// The same with what the added columns hold now, since they may have been filled in.
    pub(super) fn appraisal_with_added_columns(&self, source: &Source) -> Appraisal {
        let Source { member, census, .. } = source;
        let mut appraisal = self.appraisal(member);
        let present = as_seller(member, || {
            information::estimate(&member.table, census, appraisal.rows, &census.added)
        });
        let stored = appraisal.bits.clone();
        for (position, bits) in census.added.iter().zip(present) {
            appraisal.bits[*position] = bits.max(stored[*position]);
        }
        if appraisal.bits != stored {
            let weights = weights(&neighbor::entries(member), stored.len(), &self.settings);
            appraisal.parts = parts(&weights, &appraisal.bits, appraisal.rows);
        }
        appraisal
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
        (rows, information::estimate(&member.table, &census, rows, &Vec::from_iter(0..width)))
    });
    let weights = match settings.sampling {
        Sampling::Neighbors => weights(&neighbor::entries(member), width, settings),
        // Each of those neighbors changes every column of every table.
        Sampling::Uniform => vec![Some(1.0 / (dataset.members.len() * width) as f64); width],
    };
    let (value_counts, value_sizes) = as_seller(member, || variety::of(&member.table));
    Appraisal { rows, parts: parts(&weights, &bits, rows), bits, value_counts, value_sizes }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_counts_as_far_as_it_holds_information() {
        let weights = [None, None, Some(30.0), Some(30.0)];
        assert_eq!(parts(&weights, &[0.0, 12.0, 6.0, 12.0], 5000), [0.0, 20.0, 20.0, 20.0]);
        assert_eq!(parts(&weights, &[0.0, 2.0, 6.0, 12.0], 5000), [0.0, 12.0, 24.0, 24.0]);
        assert_eq!(parts(&[None, Some(0.0)], &[12.0, 12.0], 5000), [0.0, 0.0]);
    }
}
