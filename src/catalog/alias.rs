//! The names under which histories know rows that a change has renamed.
//!
//! A history knows a row by its key, its version or a digest of its values. Dropping a column, say,
//! changes the digest of every row, and none of the values that remain. An *alias* leads from the
//! new name back to the old one, so that no history needs to be rewritten, and no coupon.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::{Dataset, Member, write};
use crate::pg::{Cell, Param, Stage, Type, Value, mix};

/// A lookup reads one bucket, which is then about 8 kB.
const PAIRS_PER_BUCKET: usize = 256;

/// What a history knows a row by.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    pub id: i64,
    pub version: u64,
}

impl Name {
    pub const BYTES: usize = 16;

    pub fn of(bits: u128) -> Self {
        Self { id: bits as i64, version: (bits >> 64) as u64 }
    }

    pub fn of_value(slot: i32, hash: u64) -> Self {
        Self { id: hash as i64, version: slot as u64 + 1 }
    }

    pub fn bits(self) -> u128 {
        u128::from(self.version) << 64 | u128::from(self.id as u64)
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        self.bits().to_le_bytes()
    }

    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self::of(u128::from_le_bytes(bytes))
    }

    /// Consecutive keys share one, so that a range of them reads few.
    fn bucket(self, buckets: i32) -> i32 {
        (mix((self.id >> 6) as u64) % buckets as u64) as i32
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alias {
    pub present: Name,
    pub former: Name,
}

/// One member's, read as they are needed.
pub struct Aliases {
    member: i32,
    buckets: i32,
    loaded: RefCell<FxHashMap<i32, Vec<Alias>>>,
}

impl Aliases {
    pub(super) fn new(member: i32, buckets: i32) -> Self {
        Self { member, buckets, loaded: RefCell::default() }
    }

    /// The name that histories use.
    pub fn resolve(&self, present: Name) -> Name {
        if self.buckets == 0 {
            return present;
        }
        let (bucket, mut loaded) = (present.bucket(self.buckets), self.loaded.borrow_mut());
        let aliases = loaded.entry(bucket).or_insert_with(|| self.load(bucket));
        let found = aliases.binary_search_by_key(&present, |alias| alias.present);
        found.map_or(present, |place| aliases[place].former)
    }

    /// What a history knows a value of a user's type by, given its column's slot and its hash.
    pub fn resolve_value(&self, slot: i32, hash: u64) -> u64 {
        self.resolve(Name::of_value(slot, hash)).id as u64
    }

    fn load(&self, bucket: i32) -> Vec<Alias> {
        let decode = |bytes: &[u8]| {
            let pair = |[present, former]: &[[u8; Name::BYTES]; 2]| Alias {
                present: Name::from_bytes(*present),
                former: Name::from_bytes(*former),
            };
            bytes.as_chunks().0.as_chunks().0.iter().map(pair).collect()
        };
        sql!("SELECT pairs FROM pricing.alias WHERE member = $1 AND bucket = $2")
            .with(&[Param::Int(self.member), Param::Int(bucket)])
            .first(|row| decode(row.bytes(0)))
            .unwrap_or_default()
    }
}

/// The member must be loaded again to see them.
pub fn replace(member: &Member, mut aliases: Vec<Alias>) {
    let buckets = aliases.len().div_ceil(PAIRS_PER_BUCKET) as i32;
    aliases.sort_unstable_by_key(|alias| (alias.present.bucket(buckets), *alias));
    aliases.dedup_by_key(|alias| alias.present);
    let mut stage = Stage::new([Type::INT, Type::BYTEA]);
    for together in aliases.chunk_by(|a, b| a.present.bucket(buckets) == b.present.bucket(buckets))
    {
        let names: Vec<_> = together
            .iter()
            .flat_map(|alias| [alias.present, alias.former])
            .map(Name::to_bytes)
            .collect();
        let bucket = Cell::int(together[0].present.bucket(buckets));
        stage.push([bucket, Value::bytea(names.as_flattened()).cell()]);
    }
    write(
        &sql!(
            "DELETE FROM pricing.alias WHERE member = $1;
             INSERT INTO pricing.alias SELECT $1, * FROM {stage};
             UPDATE pricing.member SET alias_buckets = $2 WHERE id = $1 AND alias_buckets <> $2",
            stage = stage.name()
        ),
        &[Param::Int(member.id), Param::Int(buckets)],
    );
}

/// For when no history is left to use them, or the imprints that they are made from.
pub fn forget(dataset: &Dataset) {
    write(
        &sql!(
            "WITH members AS (SELECT id FROM pricing.member WHERE dataset = $1),
                  aliases AS (DELETE FROM pricing.alias WHERE member IN (TABLE members)),
                  imprints AS (DELETE FROM pricing.imprint WHERE member IN (TABLE members))
             UPDATE pricing.member SET alias_buckets = 0 WHERE dataset = $1 AND alias_buckets > 0"
        ),
        &[Param::Int(dataset.id)],
    );
}
