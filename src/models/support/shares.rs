//! How tables share the price: equally, or by their *size*, which is the information in them.
//!
//!     table      rows     bits in a row    price    neighbors
//!     flight     80,000   50               99.99    9,871
//!     carrier    16       8                0.01     129
//!
//! Neighbors in proportion to the price would leave `carrier` with one, and most of its rows free.
//! So it gets a few for each cell, which weigh that much less.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::SupportSet;
use super::catalog::neighbor::{Entry, NeighborId};
use super::catalog::settings::{Census, Sampling, Shares};
use super::floor::information;
use super::rebase::as_seller;
use crate::catalog::{Amount, Member};
use crate::pg::{Sql, notice};

/// With this many for each cell, nearly every cell is changed by some.
const NEIGHBORS_PER_CELL: usize = 4;
/// At most one neighbor in so many goes to a table for the sake of its cells, and not of its size.
const RESERVE: usize = 4;
/// Tables of which one is this many times as large as the other should not cost the same.
pub const FAR: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Size {
    cells: usize,
    pub bits: f64,
}

impl Size {
    /// `key` has the positions of the columns that tell its rows apart, if any do.
    pub fn of(member: &Member, key: &[i32], rows: usize) -> Self {
        let row_bits = as_seller(member, || information::in_a_row(&member.table, key));
        // That a row is there says something too.
        let bits = rows.max(1) as f64 * row_bits.max(1.0);
        Self { cells: rows * member.table.attributes.len(), bits }
    }

    /// By the rows of the last refresh. None for a table without neighbors, which has no share.
    pub fn as_stored(member: &Member) -> Option<Self> {
        let census = Census::load(member).filter(|census| census.neighbors > 0)?;
        Some(Self::of(member, &census.key, census.rows as usize))
    }
}

/// Divides `count` neighbors among tables of these sizes.
pub fn quotas(count: usize, sizes: &[Size]) -> Vec<usize> {
    let tables = sizes.len().max(1);
    let most_reserved = (count / (RESERVE * tables)).max(usize::from(count >= tables));
    let reserved = |size: &Size| (NEIGHBORS_PER_CELL * size.cells).min(most_reserved);
    let rest = count - sizes.iter().map(reserved).sum::<usize>();
    let all_bits: f64 = sizes.iter().map(|size| size.bits).sum();
    let (mut bits, mut given) = (0.0, 0);
    let quota = |size: &Size| {
        bits += size.bits;
        let due = (rest as f64 * bits / all_bits).round() as usize;
        reserved(size) + due - std::mem::replace(&mut given, due)
    };
    sizes.iter().map(quota).collect()
}

/// The *even* weights: those of the neighbors when no price point or fit moves them.
#[derive(Default)]
pub struct EvenWeights {
    /// Each neighbor's table, by its place. It is empty if all neighbors weigh the same.
    tables: FxHashMap<NeighborId, usize>,
    /// For each table, what one of its neighbors weighs beside the others.
    ratios: Vec<f64>,
}

impl EvenWeights {
    pub fn ratio(&self, id: NeighborId) -> f64 {
        self.tables.get(&id).map_or(1.0, |table| self.ratios[*table])
    }

    /// Divides an amount among some neighbors, which are in ascending order.
    pub fn divide(&self, amount: Amount, ids: &[NeighborId]) -> Vec<(NeighborId, Amount)> {
        let mut tables: BTreeMap<Option<usize>, Vec<NeighborId>> = BTreeMap::new();
        for id in ids {
            tables.entry(self.tables.get(id).copied()).or_default().push(*id);
        }
        let mass = |ids: &Vec<NeighborId>| self.ratio(ids[0]) * ids.len() as f64;
        let all: f64 = tables.values().map(mass).sum();
        let (mut weighed, mut given, mut weights) = (0.0, Amount::ZERO, Vec::new());
        for (rank, ids) in (1..).zip(tables.values()) {
            weighed += mass(ids);
            let due = Amount::from_units(amount.units() * weighed / all);
            // Of a price, each table gets a part that needs no rounding.
            let due = if amount == amount.round_up() { due.round_up() } else { due };
            let due = if rank == tables.len() { amount } else { due.min(amount) };
            let part = due - std::mem::replace(&mut given, due);
            weights.extend((0..).zip(ids).map(|(index, id)| (*id, part.share(index, ids.len()))));
        }
        weights
    }
}

impl SupportSet<'_> {
    /// `entries` has each member's neighbors.
    pub(super) fn even_weights(&self, entries: &[Vec<Entry>]) -> EvenWeights {
        let mut even = EvenWeights::default();
        if self.settings.shares == Shares::Size {
            for (place, (member, entries)) in self.dataset.members.iter().zip(entries).enumerate() {
                let bits = Size::as_stored(member).map_or(1.0, |size| size.bits);
                even.ratios.push(bits / entries.len().max(1) as f64);
                even.tables.extend(entries.iter().map(|entry| (entry.id, place)));
            }
        }
        even
    }

    /// The tables that have equal shares, with their sizes, from the smallest to the largest.
    pub(super) fn equal_sharers(&self) -> Vec<(&Member, f64)> {
        let members = &self.dataset.members;
        if (self.settings.shares, self.settings.sampling) != (Shares::Equal, Sampling::Neighbors)
            || members.len() < 2
        {
            return Vec::new();
        }
        let sized = |member| Some((member, Size::as_stored(member)?.bits));
        let mut sizes: Vec<(&Member, f64)> = members.iter().filter_map(sized).collect();
        sizes.sort_by(|a, b| a.1.total_cmp(&b.1));
        sizes
    }

    pub(super) fn call_for_shares_by_size(&self) -> Sql {
        sql!("SELECT pricing.set_shares({name}, 'size')", name = Sql::literal(&self.dataset.name))
    }

    /// Tells the seller if equal shares are far from the tables' sizes.
    pub(super) fn note_disproportion(&self) {
        if let [(small, least), .., (large, most)] = self.equal_sharers()[..]
            && most > FAR * least
        {
            notice(format!(
                "{} and {} have equal shares of the price, though the second is {:.0} times the size; for shares => 'size', run {}",
                small.table,
                large.table,
                most / least,
                self.call_for_shares_by_size()
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn quotas_add_up_and_leave_no_table_out() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..2000 {
            let sizes: Vec<Size> = (0..random.random_range(1..9))
                .map(|_| 10_f64.powf(random.random_range(0.0..9.0)))
                .map(|rows| Size { cells: 2 * rows as usize, bits: 7.0 * rows })
                .collect();
            let count = 10_f64.powf(random.random_range(0.0..6.0)) as usize;
            let quotas = quotas(count, &sizes);
            assert_eq!(quotas.iter().sum::<usize>(), count);
            assert!(count < sizes.len() || !quotas.contains(&0), "{count}: {quotas:?}");
        }
    }
}
