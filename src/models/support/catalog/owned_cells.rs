//! The cells that a buyer owns at the values that were delivered.
//!
//! They are spread over buckets by their rows, and each bucket is a row of the catalog. A lookup
//! then reads one bucket, however much the buyer owns.

use roaring::RoaringBitmap;

use crate::catalog::{Dataset, Party, write};
use crate::models::rows::lineage::RowId;
use crate::pg::{Cell, Param, Stage, Type, Value, mix};

/// A million rows of eight columns fill each with about 2 kB.
const BUCKETS: u64 = 1 << 14;
/// So many consecutive keys share a bucket, so that a range of them touches few.
const ROWS_IN_A_RUN: RowId = 64;

/// A bucket, and within it a digest of a cell's place and value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

impl Mark {
    pub fn new(row: RowId, digest: u32) -> Self {
        Self::in_bucket((mix(row.div_euclid(ROWS_IN_A_RUN) as u64) % BUCKETS) as i32, digest)
    }

    fn in_bucket(bucket: i32, digest: u32) -> Self {
        Self((bucket as u64) << 32 | u64::from(digest))
    }

    fn bucket(self) -> i32 {
        (self.0 >> 32) as i32
    }
}

/// All that the buyer owns in the buckets of some marks, ascending.
pub fn load_near<'a>(
    dataset: &Dataset,
    buyer: Party,
    marks: impl IntoIterator<Item = &'a Mark>,
) -> Vec<Mark> {
    let wanted: RoaringBitmap = marks.into_iter().map(|mark| mark.bucket() as u32).collect();
    let buckets: Vec<i32> = wanted.iter().map(|bucket| bucket as i32).collect();
    let mut owned = Vec::new();
    if buckets.is_empty() {
        return owned;
    }
    // One probe for each. Without statistics, the planner would filter all of the buyer's rows.
    sql!(
        "SELECT wanted, digests FROM unnest($3) AS wanted,
             LATERAL (SELECT digests FROM pricing.owned_cells
                      WHERE dataset = $1 AND buyer = $2 AND bucket = wanted OFFSET 0) AS found"
    )
    .with(&[Param::Int(dataset.id), buyer.param(), Param::Ints(&buckets)])
    .for_each(|row| {
        let (bucket, digests) = (row.int(0), row.bytes(1).as_chunks().0);
        owned.extend(digests.iter().map(|word| Mark::in_bucket(bucket, u32::from_be_bytes(*word))));
    });
    owned.sort_unstable();
    owned
}

/// How many cells the buyer owns, of all tables and at any values.
pub fn most(dataset: &Dataset, buyer: Party) -> usize {
    sql!(
        "SELECT coalesce(sum(octet_length(digests)), 0) / 4 FROM pricing.owned_cells
         WHERE dataset = $1 AND buyer = $2"
    )
    .with(&[Param::Int(dataset.id), buyer.param()])
    .only(|row| row.bigint(0) as usize)
}

/// Those of some marks that the buyer does not own.
pub fn unowned(dataset: &Dataset, buyer: Party, mut marks: Vec<Mark>) -> Vec<Mark> {
    let owned = load_near(dataset, buyer, &marks);
    marks.retain(|mark| owned.binary_search(mark).is_err());
    marks
}

/// They are new to the buyer. One statement stores them, since a buyer can count statements.
pub fn add(dataset: &Dataset, buyer: Party, mut marks: Vec<Mark>) {
    marks.sort_unstable();
    marks.dedup();
    let mut buckets = Stage::new([Type::INT, Type::BYTEA]);
    for marks in marks.chunk_by(|a, b| a.bucket() == b.bucket()) {
        let digests: Vec<u8> =
            marks.iter().flat_map(|mark| (mark.0 as u32).to_be_bytes()).collect();
        buckets.push([Cell::int(marks[0].bucket()), Value::bytea(&digests).cell()]);
    }
    write(
        &sql!(
            "INSERT INTO pricing.owned_cells SELECT $1, $2, * FROM {buckets}
             ON CONFLICT (dataset, buyer, bucket) DO UPDATE
             SET digests = owned_cells.digests || excluded.digests",
            buckets = buckets.name()
        ),
        &[Param::Int(dataset.id), buyer.param()],
    );
}

pub fn forget(dataset: &Dataset) {
    write(&sql!("DELETE FROM pricing.owned_cells WHERE dataset = $1"), &[Param::Int(dataset.id)]);
}
