//! The paper's formulas that are not sums of weights (equations 2 to 4), each
//! scaled so that all tables together cost the price.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::fingerprint::{Conflicts, add_copies};
use super::source::Source;
use crate::catalog::Amount;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::settings::{Formula, Settings};
use crate::models::support::catalog::support_rows::OWN_COLUMNS;
use crate::pg::{Hasher, Likeness};

/// For each size of block, how many blocks have it.
type Sizes = BTreeMap<usize, usize>;

pub struct FormulaPricer {
    formula: Formula,
    price: Amount,
    size: usize,
    /// The blocks of the bundle of all tables: only the same databases share one.
    finest: Sizes,
}

impl FormulaPricer {
    /// `sources` are all the tables of the dataset.
    pub fn new(settings: &Settings, sources: &[Source]) -> Self {
        let size = sources.iter().map(Source::neighbor_count).sum();
        let is_as_stored = size == settings.size
            && sources.iter().all(|source| source.revision.revised.is_empty());
        let twins = if is_as_stored {
            settings.twins.clone()
        } else {
            count_twins(settings.formula, sources)
        };
        let mut finest = sizes(twins.iter().map(|size| *size as usize));
        finest.insert(1, size - twins.iter().sum::<i32>() as usize);
        Self { formula: settings.formula, price: settings.price, size, finest }
    }

    pub fn needs_blocks(&self) -> bool {
        needs_blocks(self.formula)
    }

    pub fn price(&self, conflicts: &Conflicts) -> Amount {
        if conflicts.is_empty() {
            return Amount::ZERO;
        }
        let (value, whole) = match self.needs_blocks() {
            false => ((conflicts.len() as f64).ln(), (self.size as f64).ln()),
            true => {
                let agreeing = self.size - conflicts.len();
                (
                    self.entropy(&sizes(block_sizes(conflicts.values()).chain([agreeing]))),
                    self.entropy(&self.finest),
                )
            }
        };
        // A support set of one database has no entropy, and a query discloses all or nothing.
        self.price.times(if whole > 0.0 { (value / whole).min(1.0) } else { 1.0 })
    }

    /// The most that so many neighbors cost. No blocks are dearer than one for each.
    pub fn most_for(&self, count: usize) -> Amount {
        let alone = |bit: u32| (NeighborId::from_bit(bit), u128::from(bit));
        self.price(&(0..count as u32).map(alone).collect())
    }

    /// Under `entropy_gain`, the most that up to `count` neighbors add for a buyer who holds at
    /// least `held` others. A first neighbor is free, so they add most to a history of just one.
    /// And a bundle of one neighbor is topped up to `min_price` besides.
    pub fn most_gain(&self, held: usize, count: usize, min_price: Amount) -> Amount {
        let held = held.max(1);
        let gain = |count: usize| self.most_for(held + count) - self.most_for(held);
        if count == 0 { Amount::ZERO } else { gain(count).max(gain(1) + min_price) }
    }

    fn entropy(&self, sizes: &Sizes) -> f64 {
        let term = |(size, count): (&usize, &usize)| {
            let share = *size as f64 / self.size as f64;
            *count as f64
                * share
                * if self.formula == Formula::QEntropy { 1.0 - share } else { -share.ln() }
        };
        sizes.iter().filter(|(size, _)| **size > 0).map(term).sum()
    }
}

pub fn needs_blocks(formula: Formula) -> bool {
    matches!(formula, Formula::ShannonEntropy | Formula::QEntropy)
}

fn block_sizes<'a>(blocks: impl Iterator<Item = &'a u128>) -> impl Iterator<Item = usize> {
    let mut members: FxHashMap<u128, usize> = FxHashMap::default();
    blocks.for_each(|block| *members.entry(*block).or_default() += 1);
    members.into_values()
}

fn sizes(blocks: impl Iterator<Item = usize>) -> Sizes {
    let mut sizes = Sizes::new();
    blocks.for_each(|size| *sizes.entry(size).or_default() += 1);
    sizes
}

/// The blocks of two bundles together.
pub fn refine(first: &Conflicts, second: &Conflicts) -> Conflicts {
    let mut labels: FxHashMap<[Option<u128>; 2], u128> = FxHashMap::default();
    let mut label = |id: &NeighborId| {
        let next = labels.len() as u128;
        (*id, *labels.entry([first, second].map(|blocks| blocks.get(id).copied())).or_insert(next))
    };
    first.keys().chain(second.keys()).map(&mut label).collect()
}

/// The size of each set of neighbors that are the same database, if the formula needs them.
pub fn count_twins(formula: Formula, sources: &[Source]) -> Vec<i32> {
    let mut databases = Conflicts::default();
    for source in sources.iter().filter(|_| needs_blocks(formula)) {
        let hasher = Hasher::seeded(source.member.id as u64);
        sql!("SELECT * FROM {rows} s", rows = source.rows()).statement().for_each(|row| {
            let hash = hasher.hash(row.cells(OWN_COLUMNS..), Likeness::ByValue);
            add_copies(
                databases.entry(NeighborId::in_row(row, 0)).or_default(),
                row.int(1).into(),
                hash,
            );
        });
    }
    block_sizes(databases.values()).filter(|size| *size > 1).map(|size| size as i32).collect()
}
