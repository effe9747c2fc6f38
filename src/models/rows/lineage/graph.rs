//! Provenance polynomials (Green et al., *Provenance Semirings*) that share their parts.
//!
//!     nodes 1, 2, 3   student(1), exam(1), exam(4)
//!     nodes 4, 5      1 * 2 and 1 * 3, the two rows of a join, which share their student
//!     node 6          4 + 5, the one row that DISTINCT makes of them
//!
//! The graph only grows, so a node is just its number. For the solver, [`LineageGraph::formulas`]
//! copies what some nodes rest on into a circuit: node 6 becomes any(all(1, 2), all(1, 3)).

use crate::pg::check_interrupts;
use crate::solver::{Circuit, Gate, Kind};

/// A polynomial. Its parts have lower numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LineageNode(pub u32);

impl LineageNode {
    /// What rests on no row.
    pub const ONE: Self = Self(0);

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// What a node is made of.
#[derive(Clone, Copy)]
pub(super) enum Operation {
    One,
    /// A place among the base rows.
    Row(u32),
    /// A row's node, and the position of one of its columns.
    Cell(LineageNode, u32),
    Product(LineageNode, LineageNode),
    Sum(LineageNode, LineageNode),
}

impl Operation {
    fn parts(self) -> Option<(Kind, [LineageNode; 2])> {
        match self {
            Self::Product(a, b) => Some((Kind::All, [a, b])),
            Self::Sum(a, b) => Some((Kind::Any, [a, b])),
            _ => None,
        }
    }
}

/// Every sum and product has two parts, so an aggregate's state is just its latest node.
pub struct LineageGraph(pub(super) Vec<Operation>);

impl Default for LineageGraph {
    fn default() -> Self {
        Self(vec![Operation::One])
    }
}

/// Some nodes as gates, with each chain of sums or of products as one. Children are sorted, and
/// repeat as often as they count.
pub struct Formulas {
    pub circuit: Circuit,
    pub roots: Vec<Gate>,
    /// For each gate that is a leaf, its base row.
    rows: Vec<u32>,
}

impl Formulas {
    pub fn row(&self, leaf: Gate) -> u32 {
        self.rows[leaf.index()]
    }
}

/// How the roots of some formulas use a node.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    None,
    /// By one parent, which is of its own kind and takes in its parts.
    Link,
    /// It gets a gate of its own.
    Own,
}

impl LineageGraph {
    pub fn has_choice(&self) -> bool {
        self.0.iter().any(|operation| matches!(operation, Operation::Sum(..)))
    }

    pub fn rows_beneath(&self, roots: &[LineageNode]) -> Vec<u32> {
        let (mut is_reached, mut rows) = (vec![false; self.0.len()], Vec::new());
        roots.iter().for_each(|root| is_reached[root.index()] = true);
        for (index, operation) in self.0.iter().enumerate().rev() {
            match *operation {
                _ if !is_reached[index] => {}
                Operation::Row(row) => rows.push(row),
                Operation::Sum(a, b) | Operation::Product(a, b) => {
                    (is_reached[a.index()], is_reached[b.index()]) = (true, true)
                }
                Operation::One | Operation::Cell(..) => {}
            }
        }
        rows.reverse();
        rows
    }

    /// The base rows and column positions in a sum of cells.
    pub fn cells(&self, sum: LineageNode) -> Vec<(u32, usize)> {
        let (mut waiting, mut cells) = (vec![sum], Vec::new());
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(node) = waiting.pop() {
            check_interrupts();
            match self.0[node.index()] {
                Operation::Cell(row, position) if let Operation::Row(row) = self.0[row.index()] => {
                    cells.push((row, position as usize))
                }
                Operation::Sum(a, b) if seen.insert(node) => waiting.extend([a, b]),
                _ => {}
            }
        }
        cells
    }

    /// One for each node.
    fn uses(&self, roots: &[LineageNode]) -> Vec<Use> {
        let mut uses = vec![Use::None; self.0.len()];
        roots.iter().for_each(|root| uses[root.index()] = Use::Own);
        for (index, operation) in self.0.iter().enumerate().rev() {
            let Some((kind, parts)) = operation.parts().filter(|_| uses[index] != Use::None) else {
                continue;
            };
            for part in parts.map(LineageNode::index) {
                let is_link = uses[part] == Use::None
                    && self.0[part].parts().is_some_and(|(own, _)| own == kind);
                uses[part] = if is_link { Use::Link } else { Use::Own };
            }
        }
        uses
    }

    pub fn formulas(&self, roots: &[LineageNode]) -> Formulas {
        let uses = self.uses(roots);
        let (mut circuit, mut rows) = (Circuit::new(check_interrupts), vec![0; 2]);
        let (mut gates, mut waiting, mut children) =
            (vec![Gate::TRUE; self.0.len()], Vec::new(), Vec::new());
        for (index, operation) in
            self.0.iter().enumerate().filter(|(index, _)| uses[*index] == Use::Own)
        {
            check_interrupts();
            if let Operation::Row(row) = operation {
                gates[index] = circuit.leaf();
                rows.push(*row);
            } else if let Some((kind, parts)) = operation.parts() {
                waiting.extend(parts);
                while let Some(part) = waiting.pop() {
                    match uses[part.index()] {
                        Use::Link => waiting.extend(
                            self.0[part.index()].parts().into_iter().flat_map(|(_, parts)| parts),
                        ),
                        _ => children.push(gates[part.index()]),
                    }
                }
                children.sort_unstable();
                gates[index] = circuit.push(kind, children.drain(..));
                rows.push(0);
            }
        }
        Formulas { circuit, roots: roots.iter().map(|root| gates[root.index()]).collect(), rows }
    }
}
