//! The neighbors whose rows or columns a refresh found missing, and which rows those were.

use serde::{Deserialize, Serialize};

use super::dormant::{Layout, Outline};
use super::neighbor::{self, Age, NeighborId};
use crate::catalog::{Dataset, Member, write, write_returning};
use crate::pg::{Cell, Param, Stage, Type, Value};

/// Of the refreshes that found something missing, so many of the latest are remembered.
const MOST_ABSENCES: i32 = 32;

/// The sampled rows that one refresh found missing, and that are not back.
#[derive(Serialize, Deserialize)]
pub struct Absence {
    pub epoch: i32,
    /// Ascending.
    pub priorities: Vec<u64>,
    /// The sample before had every row up to this priority.
    pub bound: u64,
}

pub fn absences(member: &Member) -> Vec<Absence> {
    sql!("SELECT rows FROM pricing.absence WHERE member = $1 ORDER BY epoch")
        .with(&[Param::Int(member.id)])
        .map(|row| postcard::from_bytes(row.bytes(0)).expect("it was stored in this format"))
}

impl Absence {
    pub fn save(&self, member: &Member) {
        let bytes = postcard::to_stdvec(self).expect("a vector takes every write");
        let change = match self.priorities.is_empty() {
            true => sql!("DELETE FROM pricing.absence WHERE member = $1 AND epoch = $2"),
            false => sql!(
                "INSERT INTO pricing.absence VALUES ($1, $2, $3)
                 ON CONFLICT (member, epoch) DO UPDATE SET rows = $3"
            ),
        };
        write(&change, &[Param::Int(member.id), Param::Int(self.epoch), Param::Bytes(&bytes)]);
    }
}

/// Keeps the entries of the outlined neighbors, and returns their ids. The caller deletes the
/// neighbors. Copies are left out, since they can be made again.
pub fn store(
    member: &Member,
    epoch: i32,
    layout: &Layout,
    outlines: &[&Outline],
) -> Vec<NeighborId> {
    let mut stage = Stage::new([Type::INT, Type::BYTEA]);
    for outline in outlines {
        stage.push([Cell::int(outline.id.get()), Value::bytea(&outline.encode()).cell()]);
    }
    write_returning(
        &sql!(
            "INSERT INTO pricing.absent_neighbor
             SELECT n.*, f2, $2, $3, $4 FROM {stage} JOIN pricing.neighbor n ON member = $1 AND id = f1
             WHERE copy_of IS NULL RETURNING id",
            stage = stage.name()
        ),
        &[
            Param::Int(member.id),
            Param::Int(epoch),
            Param::Ints(&layout.slots),
            Param::Ints(&layout.key),
        ],
        |row| NeighborId::in_row(row, 0),
    )
}

/// Those that the member's outlines were made from.
pub fn layouts(member: &Member) -> Vec<Layout> {
    sql!("SELECT DISTINCT slots, key FROM pricing.absent_neighbor WHERE member = $1 ORDER BY 1, 2")
        .with(&[Param::Int(member.id)])
        .map(|row| Layout { slots: row.ints(0), key: row.ints(1) })
}

pub fn outlines(member: &Member, layout: &Layout) -> Vec<Outline> {
    sql!(
        "SELECT rows FROM pricing.absent_neighbor WHERE member = $1 AND slots = $2 AND key = $3 ORDER BY id"
    )
    .with(&[Param::Int(member.id), Param::Ints(&layout.slots), Param::Ints(&layout.key)])
    .map(|row| Outline::decode(row.bytes(0)))
}

pub fn ages(member: &Member) -> Vec<Age> {
    neighbor::ages_in(&sql!("pricing.absent_neighbor"), member)
}

/// Moves some entries back, and returns the first epoch in which one of them went.
pub fn wake(member: &Member, ids: &[NeighborId]) -> Option<i32> {
    let query = sql!(
        "WITH woken AS (DELETE FROM pricing.absent_neighbor WHERE member = $1 AND id = ANY ($2) RETURNING *),
              entered AS (INSERT INTO pricing.neighbor
                          SELECT member, id, changed, drawn_in, is_refill, copy_of, weight, revised_in, versions FROM woken)
         SELECT epoch FROM woken ORDER BY epoch LIMIT 1"
    );
    let params = [Param::Int(member.id), Param::Ints(&NeighborId::numbers(ids))];
    write_returning(&query, &params, |row| row.int(0)).pop()
}

/// Forgets the refreshes since which `most` other neighbors have gone, or too many refreshes.
/// A refresh goes whole, or rows would pass for old ones that have no neighbors.
pub fn trim(member: &Member, most: usize) {
    write(
        &sql!(
            "WITH epochs AS (SELECT epoch, sum(count) AS count
                             FROM (SELECT epoch, 1 FROM pricing.absent_neighbor WHERE member = $1 UNION ALL
                                   SELECT epoch, 0 FROM pricing.absence WHERE member = $1) AS noted (epoch, count)
                             GROUP BY epoch),
                  outdated AS (SELECT epoch FROM epochs e
                               WHERE (SELECT sum(count) > $2 OR count(*) >= $3 FROM epochs WHERE epoch > e.epoch)),
                  absences AS (DELETE FROM pricing.absence WHERE member = $1 AND epoch IN (TABLE outdated))
             DELETE FROM pricing.absent_neighbor WHERE member = $1 AND epoch IN (TABLE outdated)"
        ),
        &[Param::Int(member.id), Param::Int(most as i32), Param::Int(MOST_ABSENCES)],
    );
}

pub fn discard(dataset: &Dataset) {
    write(
        &sql!(
            "WITH members AS (SELECT id FROM pricing.member WHERE dataset = $1),
                  absences AS (DELETE FROM pricing.absence WHERE member IN (TABLE members)),
                  cells AS (DELETE FROM pricing.lapsed_cells WHERE member IN (TABLE members))
             DELETE FROM pricing.absent_neighbor WHERE member IN (TABLE members)"
        ),
        &[Param::Int(dataset.id)],
    );
}
