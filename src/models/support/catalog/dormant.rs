//! The neighbors of a table that is gone, empty or being altered, without their values.

use serde::{Deserialize, Serialize};

use super::neighbor::NeighborId;
use crate::catalog::{Dataset, Member, write};
use crate::pg::{Cell, Param, Stage, Type, Value};

/// What it takes to find a neighbor's rows and values in a table again.
#[derive(Serialize, Deserialize)]
pub struct Outline {
    pub id: NeighborId,
    pub rows: Vec<RowOutline>,
}

impl Outline {
    pub(super) fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a vector takes every write")
    }

    pub(super) fn decode(bytes: &[u8]) -> Self {
        postcard::from_bytes(bytes).expect("it was stored in this format")
    }
}

#[derive(Serialize, Deserialize)]
pub struct RowOutline {
    /// A hash of each old value.
    pub cells: Vec<u64>,
    /// Of the values that gave the row its priority in the sample, in the types that they had.
    pub identity: u64,
    pub changes: Vec<NewValue>,
}

#[derive(Serialize, Deserialize)]
pub struct NewValue {
    /// The column's position then.
    pub position: usize,
    pub hash: u64,
    /// Only for a value of a declared domain, which is the seller's and no row's.
    pub declared: Option<String>,
}

/// The columns that outlines were made from.
pub struct Layout {
    /// An [added](super::added) column has -1, since its values do not count.
    pub slots: Vec<i32>,
    /// The positions of those that told the rows apart.
    pub key: Vec<i32>,
}

/// Moves the member's entries and census aside. Its support rows are the caller's affair.
pub fn store(member: &Member, slots: &[i32], outlines: &[Outline]) {
    let mut stage = Stage::new([Type::INT, Type::BYTEA]);
    for outline in outlines {
        stage.push([Cell::int(outline.id.get()), Value::bytea(&outline.encode()).cell()]);
    }
    delete(member);
    write(
        &sql!(
            "WITH census AS (DELETE FROM pricing.census WHERE member = $1 RETURNING *),
                  kept AS (INSERT INTO pricing.dormant_census SELECT *, $2 FROM census),
                  appraisal AS (DELETE FROM pricing.appraisal WHERE member = $1)
             INSERT INTO pricing.dormant_neighbor
             SELECT n.*, f2 FROM {stage} JOIN pricing.neighbor n ON member = $1 AND id = f1;
             DELETE FROM pricing.neighbor WHERE member = $1",
            stage = stage.name()
        ),
        &[Param::Int(member.id), Param::Ints(slots)],
    );
}

/// None unless the member's neighbors are dormant.
pub fn layout(member: &Member) -> Option<Layout> {
    sql!("SELECT slots, key FROM pricing.dormant_census WHERE member = $1")
        .with(&[Param::Int(member.id)])
        .first(|row| Layout { slots: row.ints(0), key: row.ints(1) })
}

pub fn outlines(member: &Member) -> Vec<Outline> {
    sql!("SELECT rows FROM pricing.dormant_neighbor WHERE member = $1 ORDER BY id")
        .with(&[Param::Int(member.id)])
        .map(|row| Outline::decode(row.bytes(0)))
}

/// Moves the entries and the census back.
pub fn wake(member: &Member) {
    write(
        &sql!(
            "DELETE FROM pricing.census WHERE member = $1;
             INSERT INTO pricing.census
             SELECT member, row_count, neighbor_count, special_columns, key, checksum, sampled
             FROM pricing.dormant_census WHERE member = $1;
             INSERT INTO pricing.neighbor
             SELECT member, id, changed, drawn_in, is_refill, copy_of, weight, revised_in, versions
             FROM pricing.dormant_neighbor WHERE member = $1"
        ),
        &[Param::Int(member.id)],
    );
    delete(member);
}

pub fn delete(member: &Member) {
    write(
        &sql!(
            "WITH census AS (DELETE FROM pricing.dormant_census WHERE member = $1)
             DELETE FROM pricing.dormant_neighbor WHERE member = $1"
        ),
        &[Param::Int(member.id)],
    );
}

/// The share of a dataset's tables, those that are gone included, whose neighbors are not dormant.
pub fn share_awake(dataset: &Dataset) -> f64 {
    let query = sql!(
        "SELECT avg((member IS NULL)::int)::float8
         FROM pricing.member LEFT JOIN pricing.dormant_census ON member = id WHERE dataset = $1"
    );
    query.with(&[Param::Int(dataset.id)]).only(|row| row.double(0))
}

/// The ids that no other neighbor may take, since histories have them for rows that may return.
pub fn reserved_ids(dataset: &Dataset) -> Vec<NeighborId> {
    let query = sql!(
        "SELECT n.id FROM pricing.member m JOIN pricing.dormant_neighbor n ON n.member = m.id WHERE dataset = $1
         UNION ALL
         SELECT n.id FROM pricing.member m JOIN pricing.absent_neighbor n ON n.member = m.id WHERE dataset = $1
         UNION ALL
         SELECT n.id FROM pricing.member m JOIN pricing.neighbor n ON n.member = m.id WHERE dataset = $1 AND relation IS NULL"
    );
    query.with(&[Param::Int(dataset.id)]).map(|row| NeighborId::in_row(row, 0))
}

/// Deletes the neighbors that are absent, and those of the tables that are dormant or gone.
pub fn discard(dataset: &Dataset) {
    super::absent::discard(dataset);
    let vacant = sql!("SELECT id FROM pricing.member WHERE dataset = $1 AND relation IS NULL");
    let id = [Param::Int(dataset.id)];
    vacant.with(&id).map(|row| row.int(0)).into_iter().for_each(super::support_rows::drop_of);
    write(
        &sql!(
            "WITH members AS (SELECT id FROM pricing.member WHERE dataset = $1),
                  censuses AS (DELETE FROM pricing.dormant_census WHERE member IN (TABLE members)),
                  added AS (DELETE FROM pricing.added_column WHERE member IN (TABLE members)),
                  dormant AS (DELETE FROM pricing.dormant_neighbor WHERE member IN (TABLE members))
             DELETE FROM pricing.neighbor WHERE member IN ({vacant})",
            vacant
        ),
        &id,
    );
}
