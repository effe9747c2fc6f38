//! A table's columns as they were before a change.
//!
//! One that a successor lacks has *lapsed*. It is remembered, so that it gets its slot again if a
//! later successor has it.

use super::{Member, write, write_returning};
use crate::pg::{Param, Spelling, Table};

/// For a table that is about to change or to go.
pub fn note(member: &Member) {
    let attributes = &member.table.attributes;
    let slots: Vec<i32> = (0..attributes.len()).map(|position| member.slot(position)).collect();
    let names: Vec<String> = attributes.iter().map(|a| a.name.clone()).collect();
    let spellings: Vec<String> = attributes.iter().map(|a| Spelling::of(a.ty).0).collect();
    write(
        &sql!(
            "DELETE FROM pricing.former_column WHERE member = $1 AND (NOT is_lapsed OR name = ANY ($3));
             INSERT INTO pricing.former_column SELECT $1, *, false FROM unnest($2, $3, $4)"
        ),
        &[Param::Int(member.id), Param::Ints(&slots), Param::Texts(&names), Param::Texts(&spellings)],
    );
}

/// For a successor that has just taken a place, whose columns all have their slots listed.
pub fn follow_successor(place: i32, table: &Table) {
    let names: Vec<String> = table.attributes.iter().map(|a| a.name.clone()).collect();
    write(
        &sql!(
            "UPDATE pricing.member SET slots = ARRAY(
                 SELECT coalesce(f.slot, c.slot) FROM unnest(slots, $2) WITH ORDINALITY AS c (slot, name, place)
                 LEFT JOIN pricing.former_column f ON member = $1 AND is_lapsed AND f.name = c.name ORDER BY place)
             WHERE id = $1;
             UPDATE pricing.former_column SET is_lapsed = name <> ALL ($2) WHERE member = $1"
        ),
        &[Param::Int(place), Param::Texts(&names)],
    );
}

/// Ends a change, and returns the names of the columns whose new types may write values otherwise.
pub fn settle(member: &Member) -> Vec<String> {
    let delete = sql!(
        "DELETE FROM pricing.former_column WHERE member = $1 AND NOT is_lapsed RETURNING slot, spelling"
    );
    let mut former = write_returning(&delete, &[Param::Int(member.id)], |row| {
        (row.int(0), Spelling(row.text(1)))
    });
    former.sort_by_key(|(slot, _)| *slot);
    let respelled = |(slot, spelling): (i32, Spelling)| {
        let attribute = &member.table.attributes[member.position_of(slot)?];
        (!spelling.agrees_with(&Spelling::of(attribute.ty))).then(|| attribute.name.clone())
    };
    former.into_iter().filter_map(respelled).collect()
}

pub fn lapsed_slots(member: &Member) -> Vec<i32> {
    sql!("SELECT slot FROM pricing.former_column WHERE member = $1 AND is_lapsed")
        .with(&[Param::Int(member.id)])
        .map(|row| row.int(0))
}
