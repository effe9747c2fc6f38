//! A table's sample.
//!
//! A table has several join attributes, and its sample a *stratum* for each: the
//! rows whose key hashes below the rate. Another table's stratum on that key has
//! all their partners. One more stratum, of rows drawn one by one, serves the
//! keys that have too few values to be sampled by.

use std::cell::RefCell;
use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::catalog::Member;
use crate::catalog::join_graph::{self, Layout, Terms, Values};
use crate::pg::code::{Code, NULL};
use crate::pg::{Result, SqlState, mix};

/// A key is common if it has this many times the mean number of drawn rows. Chance alone seldom
/// gives a key so many.
const COMMON_KEY_FACTOR: usize = 8;

/// By a key's hash, the share of the table's rows that have it.
pub type Shares = Rc<FxHashMap<u64, f64>>;

pub struct Sample {
    pub layout: Layout,
    pub seed: u64,
    /// By their positions in the table.
    pub columns: FxHashMap<usize, Values>,
    common_keys: RefCell<FxHashMap<Vec<usize>, Shares>>,
}

/// The same for any order of the key's columns. Each NULL would be a key of its own, so it has
/// none.
pub(super) fn key_hash(seed: u64, mut codes: impl Iterator<Item = Code>) -> Option<u64> {
    codes
        .try_fold(mix(seed), |sum, code| (code != NULL).then(|| sum.wrapping_add(mix(code))))
        .map(mix)
}

pub(super) fn is_below(hash: u64, rate: f64) -> bool {
    hash <= (rate * u64::MAX as f64) as u64
}

impl Sample {
    pub fn new(layout: Layout, seed: u64, columns: FxHashMap<usize, Values>) -> Self {
        Self { layout, seed, columns, common_keys: RefCell::default() }
    }

    /// Some columns of the sample that the catalog keeps.
    pub fn load(
        member: &Member,
        terms: &Terms,
        columns: &[usize],
        quantities: &[usize],
    ) -> Result<Self> {
        let (layout, columns) =
            join_graph::load_sample(member, columns, quantities).ok_or_else(|| {
                SqlState::WrongState
                    .error(format!("the join graph is older than the columns of {}", member.table))
                    .hint("Its seller can bring it up to date with pricing.build_join_graph.")
            })?;
        Ok(Self::new(layout, terms.seed as u64, columns))
    }

    pub fn codes(&self, column: usize) -> &[Code] {
        &self.columns[&column].codes
    }

    pub fn is_whole(&self) -> bool {
        self.layout.rate >= 1.0
    }

    /// None for a row with a NULL in the key.
    pub fn key_hashes(&self, key: &[usize]) -> impl Fn(u32) -> Option<u64> {
        let columns: Vec<&[Code]> = key.iter().map(|column| self.codes(*column)).collect();
        move |row| key_hash(self.seed, columns.iter().map(|codes| codes[row as usize]))
    }

    /// The values of some columns that far more rows have than have most others, such as an
    /// "unknown customer".
    pub fn common_keys(&self, key: &[usize]) -> Shares {
        let count = || {
            let (columns, drawn) =
                (key.iter().map(|column| self.codes(*column)).collect_vec(), self.layout.drawn);
            let mut counts: FxHashMap<u64, usize> = FxHashMap::default();
            for hash in
                (0..drawn).filter_map(|row| key_hash(0, columns.iter().map(|codes| codes[row])))
            {
                *counts.entry(hash).or_default() += 1;
            }
            let (keys, rows) = (counts.len(), counts.values().sum::<usize>());
            let common =
                counts.into_iter().filter(|(_, count)| count * keys >= COMMON_KEY_FACTOR * rows);
            Rc::new(common.map(|(hash, count)| (hash, count as f64 / drawn as f64)).collect())
        };
        self.common_keys.borrow_mut().entry(key.to_vec()).or_insert_with(count).clone()
    }

    /// The rows of a stratum whose key hashes below a rate that is at most the sample's.
    pub fn stratum(&self, key: &[usize], rate: f64) -> Vec<u32> {
        let hash = self.key_hashes(key);
        (0..self.layout.rows as u32)
            .filter(|row| hash(*row).is_some_and(|hash| is_below(hash, rate)))
            .collect()
    }
}
