//! Provenance polynomials (Green et al., *Provenance Semirings*) that share their parts.

use crate::pg::check_interrupts;
use crate::solver::{Circuit, Gate, Kind};

/// A polynomial. Its parts have lower numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub u32);

impl Node {
    /// What rests on no row.
    pub const ONE: Self = Self(0);

    fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy)]
pub(super) enum Term {
    One,
    /// A place among the base rows.
    Row(u32),
    /// A row's node, and the position of one of its columns.
    Cell(Node, u32),
    Product(Node, Node),
    Sum(Node, Node),
}

impl Term {
    fn parts(self) -> Option<(Kind, [Node; 2])> {
        match self {
            Self::Product(a, b) => Some((Kind::All, [a, b])),
            Self::Sum(a, b) => Some((Kind::Any, [a, b])),
            _ => None,
        }
    }
}

/// Every sum and product has two parts, so an aggregate's state is just its latest node.
pub struct Graph(pub(super) Vec<Term>);

impl Default for Graph {
    fn default() -> Self {
        Self(vec![Term::One])
    }
}

/// Some nodes as gates, with each chain of sums or of products as one. Children are sorted, and repeat as often as they count.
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

impl Graph {
    pub fn has_choice(&self) -> bool {
        self.0.iter().any(|term| matches!(term, Term::Sum(..)))
    }

    pub fn rows_beneath(&self, roots: &[Node]) -> Vec<u32> {
        let (mut is_reached, mut rows) = (vec![false; self.0.len()], Vec::new());
        roots.iter().for_each(|root| is_reached[root.index()] = true);
        for (index, term) in self.0.iter().enumerate().rev() {
            match *term {
                _ if !is_reached[index] => {}
                Term::Row(row) => rows.push(row),
                Term::Product(a, b) | Term::Sum(a, b) => {
                    (is_reached[a.index()], is_reached[b.index()]) = (true, true)
                }
                Term::One | Term::Cell(..) => {}
            }
        }
        rows.reverse();
        rows
    }

    /// The base rows and column positions in a sum of cells.
    pub fn cells(&self, sum: Node) -> Vec<(u32, usize)> {
        let (mut waiting, mut cells) = (vec![sum], Vec::new());
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(node) = waiting.pop() {
            check_interrupts();
            match self.0[node.index()] {
                Term::Cell(row, position) if let Term::Row(row) = self.0[row.index()] => {
                    cells.push((row, position as usize))
                }
                Term::Sum(a, b) if seen.insert(node) => waiting.extend([a, b]),
                _ => {}
            }
        }
        cells
    }

    pub fn formulas(&self, roots: &[Node]) -> Formulas {
        #[derive(Clone, Copy, PartialEq)]
        enum Use {
            None,
            /// By one parent, which is of its own kind.
            Link,
            Own,
        }
        let mut uses = vec![Use::None; self.0.len()];
        roots.iter().for_each(|root| uses[root.index()] = Use::Own);
        for (index, term) in self.0.iter().enumerate().rev() {
            let Some((kind, parts)) = term.parts().filter(|_| uses[index] != Use::None) else { continue };
            for part in parts.map(Node::index) {
                let is_link =
                    uses[part] == Use::None && self.0[part].parts().is_some_and(|(own, _)| own == kind);
                uses[part] = if is_link { Use::Link } else { Use::Own };
            }
        }
        let (mut circuit, mut rows) = (Circuit::new(check_interrupts), vec![0; 2]);
        let (mut gates, mut waiting, mut children) = (vec![Gate::TRUE; self.0.len()], Vec::new(), Vec::new());
        for (index, term) in self.0.iter().enumerate().filter(|(index, _)| uses[*index] == Use::Own) {
            check_interrupts();
            if let Term::Row(row) = term {
                gates[index] = circuit.leaf();
                rows.push(*row);
            } else if let Some((kind, parts)) = term.parts() {
                waiting.extend(parts);
                while let Some(part) = waiting.pop() {
                    match uses[part.index()] {
                        Use::Link => waiting
                            .extend(self.0[part.index()].parts().into_iter().flat_map(|(_, parts)| parts)),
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
