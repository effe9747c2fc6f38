//! For a column that a successor lacks, a hash of each cell of the neighbors' rows, by that of its key.

use rustc_hash::FxHashMap;

use crate::catalog::{Member, write, write_returning};
use crate::pg::Param;

pub fn store(member: &Member, slot: i32, cells: &FxHashMap<u64, u64>) {
    let bytes = postcard::to_stdvec(cells).expect("a vector takes every write");
    let upsert = sql!(
        "INSERT INTO pricing.lapsed_cells VALUES ($1, $2, $3) ON CONFLICT (member, slot) DO UPDATE SET cells = $3"
    );
    write(&upsert, &[Param::Int(member.id), Param::Int(slot), Param::Bytes(&bytes)]);
}

/// Deletes them. A column that never lapsed has none.
pub fn take(member: &Member, slot: i32) -> FxHashMap<u64, u64> {
    let delete =
        sql!("DELETE FROM pricing.lapsed_cells WHERE member = $1 AND slot = $2 RETURNING cells");
    let mut found = write_returning(&delete, &[Param::Int(member.id), Param::Int(slot)], |row| {
        postcard::from_bytes(row.bytes(0)).expect("it was stored in this format")
    });
    found.pop().unwrap_or_default()
}
