//! What the floor knows a row by: its key or, without one, all of its values.

use crate::catalog::Member;
use crate::catalog::alias::Name;
use crate::models::renaming::Naming;
use crate::models::rows::lineage::SourceTable;
use crate::pg::{Cell, Sql};

pub struct CellNaming(SourceTable);

impl CellNaming {
    pub fn of(member: &Member) -> Self {
        Self(SourceTable::of_cells(0, member, Vec::new()))
    }
}

impl Naming for CellNaming {
    fn columns(&self) -> Vec<usize> {
        (0..self.0.member.table.attributes.len()).collect()
    }

    fn query(&self) -> Sql {
        self.0.identifying_query()
    }

    fn read(&self, cells: &[Cell]) -> Name {
        Name { version: 0, ..self.0.identify(cells) }
    }
}
