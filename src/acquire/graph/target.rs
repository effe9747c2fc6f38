//! What a search looks for: a target graph, and the join that it stands for.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::parts::VertexColumn;
use crate::acquire::sampling::design::{self, Condition};

/// A target graph (Definition 4.4): a tree, each of whose leaves supplies an attribute.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TargetGraph {
    /// One for each attribute of the request.
    pub suppliers: Vec<VertexColumn>,
    /// For each edge, the links that it joins on, ascending.
    pub joins: BTreeMap<usize, Vec<usize>>,
}

/// A target graph as a join. Parents come first, and each condition joins the next table, its
/// second, to its parent.
pub struct JoinTree {
    /// For each table.
    pub vertices: Vec<usize>,
    pub conditions: Vec<Condition>,
    /// For each condition.
    pub edges: Vec<usize>,
    /// One for each attribute of the request.
    pub attributes: Vec<TableColumn>,
}

/// A column of one of a join's tables.
#[derive(Clone, Copy, PartialEq)]
pub struct TableColumn {
    pub table: usize,
    pub column: usize,
}

impl JoinTree {
    /// The columns to buy of a table, ascending.
    pub fn projection(&self, table: usize) -> Vec<usize> {
        let sides = self
            .conditions
            .iter()
            .flat_map(|condition| condition.tables.iter().zip(&condition.columns));
        let joined = sides
            .filter(|(end, _)| **end == table)
            .flat_map(|(_, columns)| columns.iter().copied());
        joined.chain(self.supplied(table)).sorted().dedup().collect()
    }

    /// The columns of a table that are attributes.
    pub fn supplied(&self, table: usize) -> impl Iterator<Item = usize> {
        self.attributes.iter().filter(move |own| own.table == table).map(|own| own.column)
    }

    /// The columns of the join: the attributes, then the others that no condition makes equal to an
    /// earlier one.
    pub fn columns(&self) -> Vec<TableColumn> {
        let mut columns = self.attributes.clone();
        for table in 0..self.vertices.len() {
            for column in self.projection(table) {
                let mut equal = design::equal_keys(&self.conditions, table, &[column]).into_iter();
                if !equal.any(|key| {
                    columns.contains(&TableColumn { table: key.table, column: key.columns[0] })
                }) {
                    columns.push(TableColumn { table, column });
                }
            }
        }
        columns
    }
}
