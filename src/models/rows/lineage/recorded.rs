//! What is known once a rewritten query has run: the rows that it met, and the graph over them.

use super::graph::{LineageGraph, LineageNode};
use super::identity::RowId;
use super::source::SourceTable;
use crate::catalog::Amount;
use crate::pg::mix;

/// A row of a table, as far as a price needs it.
pub struct BaseRow {
    pub id: RowId,
    pub price: Amount,
    /// The place of its table among the sources.
    pub source: u32,
    /// Where its digests start among [`Lineage::cells`].
    pub first_cell: usize,
}

/// What a [`WantedDetails`] asked for, of one row.
#[derive(Clone, Copy, Default)]
pub struct Details {
    /// A digest of all of its values.
    pub contents: u64,
    /// Its place on the curve through the table's dimensions.
    pub z_order: u64,
    /// A place among [`Lineage::owners`].
    pub owner: Option<u32>,
}

#[derive(Default)]
pub struct Lineage {
    pub sources: Vec<SourceTable>,
    pub graph: LineageGraph,
    /// One for each row of each answer, and more for the rows that must be kept.
    pub roots: Vec<LineageNode>,
    /// In the order that the plan met them, and with some that no answer rests on.
    pub rows: Vec<BaseRow>,
    /// These two go with `rows`, or are empty if no source asked for them.
    pub details: Vec<Details>,
    pub labels: Vec<String>,
    pub owners: Vec<String>,
    /// For each of `rows` in turn, the digests of its source's `cells`.
    pub cells: Vec<u32>,
}

impl Lineage {
    /// The places of all rows that an answer rests on in any way: the lineage of Cui and Widom.
    pub fn contributing(&self) -> Vec<u32> {
        self.graph.rows_beneath(&self.roots)
    }

    pub fn source_of(&self, row: u32) -> &SourceTable {
        &self.sources[self.rows[row as usize].source as usize]
    }

    pub fn cells_of(&self, row: u32) -> &[u32] {
        &self.cells[self.rows[row as usize].first_cell..][..self.source_of(row).cells.len()]
    }

    /// Of a row's table and id, mixed so that sums of them differ for different sets of rows.
    pub fn digest(&self, row: u32) -> u64 {
        let BaseRow { id, source, .. } = self.rows[row as usize];
        mix(mix(self.sources[source as usize].member.id as u64).wrapping_add(id as u64))
    }

    /// Puts rows in an order that no plan can change: by table, then by id.
    pub fn sort(&self, rows: &mut [u32]) {
        rows.sort_unstable_by_key(|row| {
            (self.rows[*row as usize].source, self.rows[*row as usize].id)
        });
    }

    /// The same for a reader, to whom a hashed id means nothing. The rows must have labels.
    pub fn sort_by_label(&self, rows: &mut [u32]) {
        let is_in_order: Vec<bool> =
            self.sources.iter().map(SourceTable::has_integer_key).collect();
        rows.sort_unstable_by_key(|row| {
            let BaseRow { source, id, .. } = self.rows[*row as usize];
            (source, (!is_in_order[source as usize]).then_some(&self.labels[*row as usize]), id)
        });
    }
}
