//! What tells one row of a table from another.

use crate::pg::{Cell, Hasher, Table};

pub type RowId = i64;

/// An integer key is its own id, and two small ones lie side by side, so that a
/// range of keys is a range of ids. Any other key gives a salted hash.
pub fn row_id(salt: i64, key: &[Cell]) -> RowId {
    let small = |cell: &Cell| cell.as_integer().and_then(|value| i32::try_from(value).ok());
    let packed = match key {
        [only] => only.as_integer(),
        [high, low] => small(high)
            .zip(small(low))
            .map(|(high, low)| (i64::from(high) << 32) + i64::from(low) - i64::from(i32::MIN)),
        _ => None,
    };
    packed.unwrap_or_else(|| Hasher::seeded(salt as u64).hash_portably(key) as i64)
}

/// A row as its seller knows it, such as `rating(7, 12)`.
pub fn label(table: &Table, key: &[Cell]) -> String {
    let values: Vec<String> =
        key.iter().map(|cell| cell.text().unwrap_or_else(|| "NULL".into())).collect();
    format!("{}({})", table.name().as_str().trim_start_matches("public."), values.join(", "))
}
