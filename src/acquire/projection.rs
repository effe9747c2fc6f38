//! The query that buys some columns of a table.

use crate::pg::{Sql, Table};

pub fn query(table: &Table, columns: &[usize]) -> String {
    let names = columns.iter().map(|column| Sql::plain_identifier(&table.attributes[*column].name));
    let from = if table.has_children { table.rows() } else { table.name().clone() };
    sql!("SELECT {names} FROM {from}", names = Sql::list(names), from).to_string()
}
