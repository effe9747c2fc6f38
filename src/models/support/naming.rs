//! What the floor knows a row by: its key or, without one, all of its values.
//! A value of a user's type has a name too, since `ALTER TYPE` can change how it is written.

use crate::catalog::Member;
use crate::catalog::alias::Name;
use crate::catalog::imprint::Facet;
use crate::models::renaming::Naming;
use crate::models::rows::lineage::SourceTable;
use crate::pg::{Cell, Sql, hash_in_any_type};

pub fn namings(member: &Member) -> Vec<Box<dyn Naming>> {
    let rows = Box::new(RowNaming(SourceTable::of_cells(0, member, Vec::new()))) as _;
    let values = (member.table.attributes.iter().enumerate())
        .filter(|(_, attribute)| attribute.ty.is_users())
        .map(|(position, _)| Box::new(ValueNaming { member: member.clone(), position }) as _);
    [rows].into_iter().chain(values).collect()
}

struct ValueNaming {
    member: Member,
    position: usize,
}

impl Naming for ValueNaming {
    fn facet(&self) -> Facet {
        self.member.slot(self.position) + 1
    }

    fn columns(&self) -> Vec<usize> {
        vec![self.position]
    }

    fn query(&self) -> Sql {
        let table = &self.member.table;
        let column = table.attributes[self.position].sql();
        sql!("SELECT {column} FROM {table}", column, table = table.rows())
    }

    fn read(&self, cells: &[Cell]) -> Name {
        Name::of_value(self.member.slot(self.position), hash_in_any_type(cells[0]))
    }
}

struct RowNaming(SourceTable);

impl Naming for RowNaming {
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
