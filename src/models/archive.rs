//! The older part of a long history, spread over buckets so that a purchase reads only a few.
//!
//! A history keeps its latest entries itself, and those come first. Once there are too many, a
//! purchase moves them here. Each bucket is a row of the catalog.

use std::collections::BTreeMap;
use std::hash::Hash;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Customer, decode_history, encode_history};
use crate::catalog::history::{self, Bucket};
use crate::catalog::{Dataset, Party};
use crate::pg::{Result, check_interrupts, mix, settings};

/// A million entries fill each with about 1 kB. It is part of the stored format.
const BUCKETS: u64 = 1 << 14;
/// Every purchase reads and writes the entries that a history keeps itself.
const MOST_LATEST: usize = 256;

/// What an entry is found by.
pub trait Key: Copy + Ord + Hash + Serialize + DeserializeOwned {
    /// Keys with the same number share a bucket.
    fn locality(self) -> u64;
}

fn bucket_of(key: impl Key) -> u32 {
    (mix(key.locality()) % BUCKETS) as u32
}

/// One buyer's, at one dataset.
#[derive(Clone, Copy)]
pub struct Archive<'a> {
    dataset: &'a Dataset,
    /// None if there is nothing to read.
    buyer: Option<Party>,
    is_buying: bool,
}

impl<'a> Archive<'a> {
    pub fn of(dataset: &'a Dataset, customer: &Customer, history: Option<&[u8]>) -> Self {
        Self { dataset, buyer: history.and(customer.payer), is_buying: customer.is_buying }
    }

    /// Whether a history with so many entries is to move them here.
    pub fn takes(self, entries: usize) -> bool {
        self.is_buying && entries > if settings::force_shortcuts() { 1 } else { MOST_LATEST }
    }

    /// The entries with these keys, and others of their buckets.
    pub fn near<K: Key, V: DeserializeOwned>(
        self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<FxHashMap<K, V>> {
        let mut entries = FxHashMap::default();
        let Some(buyer) = self.buyer else { return Ok(entries) };
        let wanted: RoaringBitmap = keys.into_iter().map(bucket_of).collect();
        let numbers: Vec<i32> = wanted.iter().map(|number| number as i32).collect();
        for bucket in history::load_buckets(self.dataset, buyer, &numbers) {
            check_interrupts();
            entries.extend(decode_history::<Vec<(K, V)>>(Some(&bucket))?);
        }
        Ok(entries)
    }

    /// The buckets that change when these entries are added, or replace those with their keys.
    pub fn with<K: Key, V: Serialize + DeserializeOwned>(
        self,
        added: Vec<(K, V)>,
    ) -> Result<Vec<Bucket>> {
        let mut buckets: BTreeMap<u32, BTreeMap<K, V>> = BTreeMap::new();
        for (key, value) in self.near(added.iter().map(|(key, _)| *key))?.into_iter().chain(added) {
            check_interrupts();
            buckets.entry(bucket_of(key)).or_default().insert(key, value);
        }
        let encoded = |(number, entries): (u32, BTreeMap<K, V>)| Bucket {
            number: number as i32,
            entries: encode_history(&Vec::from_iter(entries)),
        };
        Ok(buckets.into_iter().map(encoded).collect())
    }
}
