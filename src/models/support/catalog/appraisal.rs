//! What each column of a table is worth, and how much information it holds.

use crate::catalog::{Member, write};
use crate::pg::Param;

/// It has one entry for each column.
pub struct Appraisal {
    /// How many rows the table had at the last refresh.
    pub rows: usize,
    /// The column's part of the dataset's price, from 0 to 1.
    pub parts: Vec<f64>,
    /// The information in one of its cells.
    pub bits: Vec<f64>,
    /// How many values it has, and the bytes of the largest. Both are infinite if it has many.
    pub value_counts: Vec<f64>,
    pub value_sizes: Vec<f64>,
}

impl Appraisal {
    /// None for a support set that release 0.1.0 stored.
    pub fn load(member: &Member) -> Option<Self> {
        sql!(
            "SELECT row_count, parts, bits, value_counts, value_sizes
              FROM pricing.appraisal WHERE member = $1"
        )
        .with(&[Param::Int(member.id)])
        .first(|row| Self {
            rows: row.bigint(0) as usize,
            parts: row.doubles(1),
            bits: row.doubles(2),
            value_counts: row.doubles(3),
            value_sizes: row.doubles(4),
        })
        .filter(|appraisal| appraisal.parts.len() == member.table.attributes.len())
    }

    pub fn save(&self, member: &Member) {
        write(
            &sql!(
                "INSERT INTO pricing.appraisal VALUES ($1, $2, $3, $4, $5, $6)
                 ON CONFLICT (member) DO UPDATE
                 SET (row_count, parts, bits, value_counts, value_sizes) = ($2, $3, $4, $5, $6)"
            ),
            &[
                Param::Int(member.id),
                Param::BigInt(self.rows as i64),
                Param::Doubles(&self.parts),
                Param::Doubles(&self.bits),
                Param::Doubles(&self.value_counts),
                Param::Doubles(&self.value_sizes),
            ],
        );
    }
}
