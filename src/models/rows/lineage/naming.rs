//! Reads the ids and digests of all of a table's rows, as a trace would find them.

use super::census::select;
use super::source::SourceTable;
use crate::catalog::alias::Name;
use crate::pg::{Cell, Sql};
use crate::query::{Column, Expr};

impl SourceTable {
    /// Returns all of the table's columns, and then what [`Self::identify`] reads.
    pub fn identifying_query(&self) -> Sql {
        let (table, mut unpriced) = (&self.member.table, self.clone());
        (unpriced.terms.price, unpriced.terms.price_columns) = (sql!("0"), Some(Vec::new()));
        let columns: Vec<Column> = table.attributes.iter().map(|a| Column::new(a.ty)).collect();
        let arguments = unpriced.arguments(&columns).expect("its price reads no column");
        select(table, &columns, columns.iter().copied().map(Expr::from).chain(arguments).collect())
    }

    /// The row's id, with the digest of its values for a version if those are wanted.
    pub fn identify(&self, cells: &[Cell]) -> Name {
        let arguments = &cells[self.member.table.attributes.len()..];
        let row = self.split_arguments(arguments).expect("they are its arguments");
        let version = if self.wanted.contents { self.digest_contents(row.contents) } else { 0 };
        Name { id: self.id_of(&row), version }
    }
}
