//! Hashes of a table's cells from before a change, with the names that its rows had.

use super::alias::Name;
use super::{Member, write};
use crate::pg::Param;

/// 0 stands for whole rows, and a greater number for the values of one column.
pub type Facet = i32;

/// The cells of a lapsed column outlast the rest of their imprint, under this facet.
pub fn remnant_of(slot: i32) -> Facet {
    -1 - slot
}

pub struct ImprintedRow<'a> {
    /// What its key made of it. The name may be an older one.
    pub id: i64,
    pub name: Name,
    /// A hash for each of the facet's columns.
    pub cells: &'a [u64],
}

/// Some rows of one facet.
pub fn add<'a>(
    member: &Member,
    facet: Facet,
    number: i32,
    slots: &[i32],
    rows: impl Iterator<Item = ImprintedRow<'a>>,
) {
    let mut bytes = Vec::new();
    for row in rows {
        bytes.extend(row.name.to_bytes());
        bytes.extend(row.id.to_le_bytes());
        row.cells.iter().for_each(|cell| bytes.extend(cell.to_le_bytes()));
    }
    write(
        &sql!("INSERT INTO pricing.imprint VALUES ($1, $2, $3, $4, $5)"),
        &[
            Param::Int(member.id),
            Param::Int(facet),
            Param::Int(number),
            Param::Ints(slots),
            Param::Bytes(&bytes),
        ],
    );
}

pub fn exists(member: &Member) -> bool {
    sql!("SELECT FROM pricing.imprint WHERE member = $1 AND facet >= 0")
        .with(&[Param::Int(member.id)])
        .has_rows()
}

/// Whether the table had rows when the imprint was taken.
pub fn has_rows(member: &Member) -> bool {
    sql!("SELECT FROM pricing.imprint WHERE member = $1 AND facet >= 0 AND length(rows) > 0")
        .with(&[Param::Int(member.id)])
        .has_rows()
}

/// Those of the columns that were hashed. None if the facet has no imprint.
pub fn slots(member: &Member, facet: Facet) -> Option<Vec<i32>> {
    sql!("SELECT slots FROM pricing.imprint WHERE member = $1 AND facet = $2")
        .with(&[Param::Int(member.id), Param::Int(facet)])
        .first(|row| row.ints(0))
}

pub fn for_each(member: &Member, facet: Facet, mut visit: impl FnMut(ImprintedRow)) {
    sql!("SELECT cardinality(slots), rows FROM pricing.imprint WHERE member = $1 AND facet = $2 ORDER BY number")
        .with(&[Param::Int(member.id), Param::Int(facet)])
        .for_each(|chunk| {
            let words: Vec<u64> =
                chunk.bytes(1).as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
            for row in words.chunks_exact(3 + chunk.int(0) as usize) {
                let name = Name { id: row[0] as i64, version: row[1] };
                visit(ImprintedRow { name, id: row[2] as i64, cells: &row[3..] });
            }
        });
}

/// It spares the remnants of the columns that are still lapsed.
pub fn delete(member: &Member) {
    let delete = sql!(
        "DELETE FROM pricing.imprint WHERE member = $1
             AND -1 - facet NOT IN (SELECT slot FROM pricing.former_column WHERE member = $1 AND is_lapsed)"
    );
    write(&delete, &[Param::Int(member.id)]);
}
