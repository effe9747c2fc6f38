//! Each neighbor's weight, the columns that it changes, and when it was stored.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::catalog::{Amount, Member, write};
use crate::pg::{Param, Row, Sql};

/// Each dataset numbers its neighbors from 1. Histories store the bare number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NeighborId(i32);

impl NeighborId {
    pub fn in_row(row: Row, column: usize) -> Self {
        Self(row.int(column))
    }

    pub fn get(self) -> i32 {
        self.0
    }

    /// For an `int[]` parameter.
    pub fn numbers(ids: &[Self]) -> Vec<i32> {
        ids.iter().map(|id| id.0).collect()
    }

    /// Its place in a bitmap of neighbors.
    pub fn bit(self) -> u32 {
        self.0 as u32
    }

    pub fn from_bit(bit: u32) -> Self {
        Self(bit as i32)
    }
}

impl fmt::Display for NeighborId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One of the rows that a neighbor takes out of its table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct OldRow {
    pub neighbor: NeighborId,
    /// 0, or 1 for the second row of a swap.
    pub place: usize,
}

/// For each of a neighbor's old rows, a digest of it if it has been updated and
/// otherwise 0. A neighbor with one row has the same digest twice.
pub type Versions = [i32; 2];

pub struct Entry {
    pub id: NeighborId,
    /// A mask of the columns that it changes.
    pub changed: i64,
    pub weight: Amount,
}

/// The epochs in which a neighbor was drawn and its old rows were last updated.
pub struct Age {
    pub id: NeighborId,
    pub changed: i64,
    pub drawn_in: i32,
    /// It was added on rows that were on sale before.
    pub is_refill: bool,
    pub copy_of: Option<NeighborId>,
    pub revised_in: [i32; 2],
    pub versions: Versions,
}

/// Parameters come as text, since `Param` has no arrays of these types.
fn joined(values: impl Iterator<Item = impl ToString>) -> String {
    format!("{{{}}}", values.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
}

pub fn insert(member: &Member, entries: &[Entry], epoch: i32, is_refill: bool) {
    write(
        &sql!(
            "INSERT INTO pricing.neighbor (member, drawn_in, is_refill, id, changed, weight)
             SELECT $1, $2, $3, * FROM unnest($4::int[], $5::bigint[], $6::numeric[])"
        ),
        &[
            Param::Int(member.id),
            Param::Int(epoch),
            Param::Bool(is_refill),
            Param::Text(&joined(entries.iter().map(|entry| entry.id))),
            Param::Text(&joined(entries.iter().map(|entry| entry.changed))),
            Param::Text(&joined(entries.iter().map(|entry| entry.weight))),
        ],
    );
}

/// Deletes some of a member's neighbors, or all.
pub fn delete(member: &Member, ids: Option<&[NeighborId]>) {
    let delete = sql!(
        "DELETE FROM pricing.neighbor WHERE member = $1{some}",
        some = Sql::when(ids.is_some(), " AND id = ANY ($2)")
    );
    write(
        &delete,
        &[Param::Int(member.id), Param::Ints(&NeighborId::numbers(ids.unwrap_or_default()))],
    );
}

/// A neighbor as it is on rows that have been updated.
pub struct Update {
    pub id: NeighborId,
    pub changed: i64,
    pub versions: Versions,
}

/// Records that neighbors now change other columns or stand on updated rows.
pub fn revise(member: &Member, epoch: i32, revised: &[Update]) {
    write(
        &sql!(
            "UPDATE pricing.neighbor n SET changed = r.changed,
                 revised_in = ARRAY[CASE a WHEN 0 THEN coalesce(revised_in[1], 0) ELSE $2 END,
                                    CASE b WHEN 0 THEN coalesce(revised_in[2], 0) ELSE $2 END],
                 versions = ARRAY[coalesce(nullif(a, 0), versions[1], 0),
                                  coalesce(nullif(b, 0), versions[2], 0)]
             FROM unnest($3::int[], $4::bigint[], $5::int[], $6::int[]) AS r (id, changed, a, b)
             WHERE member = $1 AND n.id = r.id"
        ),
        &[
            Param::Int(member.id),
            Param::Int(epoch),
            Param::Text(&joined(revised.iter().map(|update| update.id))),
            Param::Text(&joined(revised.iter().map(|update| update.changed))),
            Param::Text(&joined(revised.iter().map(|update| update.versions[0]))),
            Param::Text(&joined(revised.iter().map(|update| update.versions[1]))),
        ],
    );
}

/// Stores the weights of these entries.
pub fn reweigh(member: &Member, entries: &[Entry]) {
    write(
        &sql!(
            "UPDATE pricing.neighbor n SET weight = w.weight
             FROM unnest($2::int[], $3::numeric[]) AS w (id, weight)
             WHERE member = $1 AND n.id = w.id"
        ),
        &[
            Param::Int(member.id),
            Param::Text(&joined(entries.iter().map(|entry| entry.id))),
            Param::Text(&joined(entries.iter().map(|entry| entry.weight))),
        ],
    );
}

/// By ascending id.
pub fn entries(member: &Member) -> Vec<Entry> {
    sql!("SELECT id, changed, weight FROM pricing.neighbor WHERE member = $1 ORDER BY id")
        .with(&[Param::Int(member.id)])
        .map(|row| Entry {
            id: NeighborId::in_row(row, 0),
            changed: row.bigint(1),
            weight: Amount::in_row(row, 2),
        })
}

/// The neighbors that change a column of the mask.
pub fn changing(member: &Member, mask: i64) -> Vec<NeighborId> {
    sql!("SELECT id FROM pricing.neighbor WHERE member = $1 AND changed & $2 <> 0 ORDER BY id")
        .with(&[Param::Int(member.id), Param::BigInt(mask)])
        .map(|row| NeighborId::in_row(row, 0))
}

/// The oldest first.
pub fn ages(member: &Member) -> Vec<Age> {
    ages_in(&sql!("pricing.neighbor"), member)
}

pub(super) fn ages_in(table: &Sql, member: &Member) -> Vec<Age> {
    let query = sql!(
        "SELECT id, changed, drawn_in, is_refill,
                coalesce(revised_in[1], 0), coalesce(revised_in[2], 0),
                coalesce(versions[1], 0), coalesce(versions[2], 0), coalesce(copy_of, 0)
         FROM {table} WHERE member = $1 ORDER BY drawn_in, id",
        table
    );
    query.with(&[Param::Int(member.id)]).map(|row| Age {
        id: NeighborId::in_row(row, 0),
        changed: row.bigint(1),
        drawn_in: row.int(2),
        is_refill: row.bool(3),
        copy_of: Some(NeighborId::in_row(row, 8)).filter(|id| id.0 != 0),
        revised_in: [row.int(4), row.int(5)],
        versions: [row.int(6), row.int(7)],
    })
}

/// The total weight of some of a member's neighbors.
pub fn weight(member: &Member, ids: &[NeighborId]) -> Amount {
    if ids.is_empty() {
        return Amount::ZERO;
    }
    // As a subquery the list is opaque to the planner, which would estimate each id.
    sql!("SELECT sum(weight) FROM pricing.neighbor WHERE member = $1 AND id = ANY ((SELECT $2)::int[])")
        .with(&[Param::Int(member.id), Param::Ints(&NeighborId::numbers(ids))])
        .only(|row| Amount::in_row(row, 0))
}
