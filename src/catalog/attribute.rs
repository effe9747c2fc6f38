//! Ids for columns, which stay the same through renames, dropped columns and dumps.

use super::{Member, write, write_returning};
use crate::pg::Param;

/// The id of a column, which is made if it has none. The caller has locked the dataset.
pub fn enroll(member: &Member, position: usize) -> i32 {
    let statement = sql!(
        "WITH known AS (SELECT id FROM pricing.attribute a WHERE member = $1 AND a.position = $2),
              made AS (INSERT INTO pricing.attribute (member, position) SELECT $1, $2 WHERE NOT EXISTS (TABLE known) RETURNING id)
         TABLE known UNION ALL TABLE made"
    );
    write_returning(&statement, &[Param::Int(member.id), Param::Int(position as i32)], |row| {
        row.int(0)
    })[0]
}

/// The columns that have an id, with their positions.
pub fn list(member: &Member) -> Vec<(i32, usize)> {
    let query = sql!(
        "SELECT id, a.position FROM pricing.attribute a WHERE member = $1 AND a.position < $2"
    );
    query
        .with(&[Param::Int(member.id), Param::Int(member.table.attributes.len() as i32)])
        .map(|row| (row.int(0), row.int(1) as usize))
}

/// How many values some columns had when they were last counted, by their positions.
pub fn distinct_counts(member: &Member) -> Vec<(usize, usize)> {
    let query = sql!(
        "SELECT a.position, distinct_count FROM pricing.attribute a WHERE member = $1 AND distinct_count IS NOT NULL"
    );
    query.with(&[Param::Int(member.id)]).map(|row| (row.int(0) as usize, row.bigint(1) as usize))
}

pub fn set_distinct_count(member: &Member, position: usize, count: i64) {
    let update = sql!("UPDATE pricing.attribute SET distinct_count = $2 WHERE id = $1");
    write(&update, &[Param::Int(enroll(member, position)), Param::BigInt(count)]);
}
