//! The rows of one small witness of each of some nodes, which come one at a time.

use super::Lineage;
use super::graph::{LineageNode, Operation};

pub(super) struct Chosen {
    /// Places among the lineage's rows.
    pub rows: Vec<u32>,
    /// How many of them each source has.
    pub counts: Vec<usize>,
    is_reached: Vec<bool>,
    /// For the first nodes, the size of the witness and a digest of its rows. That settles ties, so
    /// no plan does.
    sizes: Vec<(u32, u64)>,
    waiting: Vec<LineageNode>,
}

impl Chosen {
    pub fn new(sources: usize) -> Self {
        let (rows, is_reached, sizes, waiting) = Default::default();
        Self { rows, counts: vec![0; sources], is_reached, sizes, waiting }
    }

    pub fn add(&mut self, lineage: &Lineage, root: LineageNode) {
        self.is_reached.resize(lineage.graph.0.len(), false);
        self.waiting.push(root);
        while let Some(node) = self.waiting.pop() {
            match lineage.graph.0[node.index()] {
                _ if std::mem::replace(&mut self.is_reached[node.index()], true) => {}
                Operation::Row(row) => {
                    self.rows.push(row);
                    self.counts[lineage.rows[row as usize].source as usize] += 1;
                }
                Operation::Product(a, b) => self.waiting.extend([a, b]),
                Operation::Sum(a, b) => {
                    let smaller = if self.size(lineage, a) < self.size(lineage, b) { a } else { b };
                    self.waiting.push(smaller);
                }
                Operation::One | Operation::Cell(..) => {}
            }
        }
    }

    /// Forgets all but the first rows.
    pub fn truncate(&mut self, lineage: &Lineage, length: usize) {
        let mut is_dropped = vec![false; lineage.rows.len()];
        for row in self.rows.drain(length..) {
            is_dropped[row as usize] = true;
            self.counts[lineage.rows[row as usize].source as usize] -= 1;
        }
        for (is_reached, operation) in self.is_reached.iter_mut().zip(&lineage.graph.0) {
            *is_reached &= matches!(operation, Operation::Row(row) if !is_dropped[*row as usize]);
        }
    }

    fn size(&mut self, lineage: &Lineage, node: LineageNode) -> (u32, u64) {
        for operation in lineage.graph.0.iter().take(node.index() + 1).skip(self.sizes.len()) {
            let of = |part: LineageNode| self.sizes[part.index()];
            self.sizes.push(match *operation {
                Operation::Row(row) => (1, lineage.digest(row)),
                Operation::Product(a, b) => {
                    (of(a).0.saturating_add(of(b).0), of(a).1.wrapping_add(of(b).1))
                }
                Operation::Sum(a, b) => of(a).min(of(b)),
                Operation::One | Operation::Cell(..) => (0, 0),
            });
        }
        self.sizes[node.index()]
    }
}
