//! Ids for columns, which stay the same through renames, dropped columns and dumps.

use super::{Member, write_returning};
use crate::pg::Param;

/// The id of a column, which is made if it has none. The caller has locked the dataset.
pub fn enroll(member: &Member, position: usize) -> i32 {
    let statement = sql!(
        "WITH known AS (SELECT id FROM pricing.attribute a WHERE member = $1 AND a.position = $2),
              made AS (INSERT INTO pricing.attribute (member, position) SELECT $1, $2 WHERE NOT EXISTS (TABLE known) RETURNING id)
         TABLE known UNION ALL TABLE made"
    );
    write_returning(&statement, &[Param::Int(member.id), Param::Int(position as i32)], |row| row.int(0))[0]
}

/// The columns that have an id, with their positions.
pub fn list(member: &Member) -> Vec<(i32, usize)> {
    let query = sql!("SELECT id, a.position FROM pricing.attribute a WHERE member = $1 AND a.position < $2");
    query
        .with(&[Param::Int(member.id), Param::Int(member.table.attributes.len() as i32)])
        .map(|row| (row.int(0), row.int(1) as usize))
}
