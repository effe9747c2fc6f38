//! Tells the options that add nothing to a better one: other spellings of its join, and detours.

use std::collections::BTreeSet;

use super::estimate::Measured;
use crate::acquire::graph::{JoinGraph, JoinTree, TargetGraph, VertexColumn};
use crate::acquire::request::Objective;

/// What two options are compared by.
pub struct Outline {
    pub tree: JoinTree,
    pub measured: Measured,
    pub undeclared_joins: usize,
    suppliers: Vec<VertexColumn>,
    equal_columns: BTreeSet<BTreeSet<VertexColumn>>,
}

impl Outline {
    pub fn new(graph: &JoinGraph, target: &TargetGraph, measured: Measured) -> Self {
        Self {
            tree: graph.tree(target, target.suppliers[0].vertex),
            measured,
            undeclared_joins: graph.undeclared_joins(target),
            suppliers: target.suppliers.clone(),
            equal_columns: graph.equal_columns(target),
        }
    }

    pub fn adds_nothing_to(&self, better: &Self, objective: Objective) -> bool {
        match objective {
            // A foreign key of two columns asks for the same as the two names that they share.
            Objective::Correlation => {
                self.suppliers == better.suppliers
                    && self.tree.vertices == better.tree.vertices
                    && self.tree.conditions == better.tree.conditions
            }
            Objective::Score => self.has_the_rows_of(better) || self.is_detour_of(better),
        }
    }

    /// Two spellings may be sampled differently, so equal conditions count as well as equal values.
    fn has_the_rows_of(&self, other: &Self) -> bool {
        (self.measured.digest, self.measured.rows) == (other.measured.digest, other.measured.rows)
            || (&self.suppliers, &self.equal_columns) == (&other.suppliers, &other.equal_columns)
    }

    /// A way over declared links is no detour of a shortcut that is a guess.
    fn is_detour_of(&self, other: &Self) -> bool {
        let (own, fewer) = (&self.tree.vertices, &other.tree.vertices);
        self.suppliers == other.suppliers
            && fewer.len() < own.len()
            && fewer.iter().all(|vertex| own.contains(vertex))
            && other.undeclared_joins <= self.undeclared_joins
    }
}
