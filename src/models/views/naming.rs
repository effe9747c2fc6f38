//! What histories know a view by: the values that it selects, and a digest of its rows.

use super::catalog::priced_positions;
use super::values::hash;
use crate::catalog::alias::Name;
use crate::catalog::imprint::Facet;
use crate::catalog::{Member, attribute};
use crate::models::renaming::Naming;
use crate::pg::{Cell, Hasher, Likeness, Sql};

fn row_name(cells: &[Cell]) -> Name {
    Name { id: Hasher::seeded(0).hash(cells, Likeness::Identical) as i64, version: 0 }
}

/// `cells` has all of the table's columns.
pub fn row_digest(member: &Member, cells: &[Cell]) -> u64 {
    member.aliases.resolve(row_name(cells)).id as u64
}

/// Salted, so that one attribute's aliases do not apply to another's equal values.
fn value_name(attribute: i32, cell: Cell) -> Name {
    Name::of(hash(cell, Likeness::ByValue) ^ attribute as u128)
}

/// A hash that equal values of an attribute share, and keep when its type is widened.
pub fn value_class(member: &Member, attribute: i32, cell: Cell) -> u128 {
    member.aliases.resolve(value_name(attribute, cell)).bits() ^ attribute as u128
}

struct ViewNaming {
    member: Member,
    /// An attribute's id and position, or None for whole rows.
    attribute: Option<(i32, usize)>,
}

pub fn namings(member: &Member) -> Vec<Box<dyn Naming>> {
    let priced = priced_positions(member);
    let attributes = attribute::list(member).into_iter().filter(|(_, p)| priced.contains(p));
    let naming = |attribute| Box::new(ViewNaming { member: member.clone(), attribute }) as _;
    attributes.map(Some).chain([None]).map(naming).collect()
}

impl Naming for ViewNaming {
    fn facet(&self) -> Facet {
        self.attribute.map_or(0, |(id, _)| id)
    }

    fn columns(&self) -> Vec<usize> {
        match self.attribute {
            Some((_, position)) => vec![position],
            None => (0..self.member.table.attributes.len()).collect(),
        }
    }

    fn query(&self) -> Sql {
        let table = &self.member.table;
        let columns = self.columns().into_iter().map(|position| table.attributes[position].sql());
        sql!("SELECT {columns} FROM {table}", columns = Sql::list(columns), table = table.rows())
    }

    fn read(&self, cells: &[Cell]) -> Name {
        match self.attribute {
            Some((id, _)) => value_name(id, cells[0]),
            None => row_name(cells),
        }
    }
}
