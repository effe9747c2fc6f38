//! The columns that a table has gained since its neighbors were drawn, and that none changes yet.
//!
//! The support price leaves such a column out. So filling it in changes no row for the neighbors,
//! and the floor alone charges for it. [`Census`](super::settings::Census) reads them.

use crate::catalog::{Member, write};
use crate::pg::Param;

pub fn note(member: &Member, positions: impl IntoIterator<Item = usize>) {
    let insert =
        sql!("INSERT INTO pricing.added_column SELECT $1, unnest($2) ON CONFLICT DO NOTHING");
    write(&insert, &[Param::Int(member.id), Param::Ints(&slots(member, positions))]);
}

/// Forgets all but these.
pub fn retain(member: &Member, positions: impl IntoIterator<Item = usize>) {
    let delete = sql!("DELETE FROM pricing.added_column WHERE member = $1 AND slot <> ALL ($2)");
    write(&delete, &[Param::Int(member.id), Param::Ints(&slots(member, positions))]);
}

fn slots(member: &Member, positions: impl IntoIterator<Item = usize>) -> Vec<i32> {
    positions.into_iter().map(|position| member.slot(position)).collect()
}
