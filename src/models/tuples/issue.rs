//! The rows of a purchase, kept beside its answer, and the coupons that are made from them on delivery.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::coupon::{Coupon, Extent, Signer, Tree};
use super::tree::{Node, branching_nodes};
use crate::catalog::coupon::{self, Key};
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Party};
use crate::lineage::{RowId, Source};
use crate::models::decode_history;
use crate::pg::{Hasher, Param, Result, Sql, check_interrupts};

#[derive(Default, Serialize, Deserialize)]
pub struct Stock {
    pub fanout: i32,
    pub slack: Amount,
    pub tables: Vec<TableStock>,
}

#[derive(Serialize, Deserialize)]
pub struct TableStock {
    member: i32,
    salt: i64,
    /// By ascending id.
    rows: Vec<Entry>,
    /// Where ids are in no order that a query could ask for, there are none, and every node gets a coupon.
    runs: Option<Vec<Run>>,
    has_cells: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub id: RowId,
    pub version: u64,
    pub price: Amount,
    pub cell: u64,
}

/// Rows of the purchase with no other row of the table between them. A node is *full* if it reaches to neither neighbor.
#[derive(Serialize, Deserialize)]
struct Run {
    rows: Range<usize>,
    before: Option<RowId>,
    after: Option<RowId>,
}

impl TableStock {
    pub fn new(source: &Source, rows: Vec<Entry>, fanout: i32) -> Self {
        // A declared key may have no index to find neighbors by.
        let runs = (fanout > 1 && source.has_integer_key() && !source.terms.is_key_declared)
            .then(|| runs(source, &rows));
        Self { member: source.member.id, salt: source.terms.salt, rows, runs, has_cells: source.reading.cell }
    }

    fn key_nodes(&self, fanout: i32, mut visit: impl FnMut(Node)) {
        let whole = [Run { rows: 0..self.rows.len(), before: None, after: None }];
        for Run { rows, before, after } in self.runs.as_deref().unwrap_or(&whole) {
            branching_nodes(self.rows[rows.clone()].iter().map(|row| row.id), fanout, |node| {
                let span = node.span(fanout);
                if ![before, after].into_iter().flatten().any(|id| span.contains(&i128::from(*id))) {
                    visit(Node { rows: rows.start + node.rows.start..rows.start + node.rows.end, ..node });
                }
            });
        }
    }

    /// `blank` has the fields that all coupons of the purchase share.
    fn coupons(&self, fanout: i32, era: i32, blank: Coupon, mut visit: impl FnMut(&Coupon)) {
        let hasher = Hasher::seeded(self.salt as u64).salted(era as u128);
        let digest =
            |row: &Entry| hasher.salted(u128::from(row.id as u64) << 64 | u128::from(row.version)).finish();
        let digests: Vec<u128> = self.rows.iter().map(digest).collect();
        let mut emit = |extent: Extent, digests: u128, amount: Amount| {
            check_interrupts();
            // Hashed again, or a buyer could search for two sets of rows with one sum.
            let contents = hasher.salted(digests).salted(0).finish().to_le_bytes();
            visit(&Coupon { member: self.member, extent, contents, amount, ..blank });
        };
        let by_key: Vec<u32> = (0..self.rows.len() as u32).collect();
        let (mut by_cell, mut cell_ranks) = (by_key.clone(), by_key.clone());
        by_cell.sort_by_key(|row| self.rows[*row as usize].cell);
        (0..).zip(&by_cell).for_each(|(rank, row)| cell_ranks[*row as usize] = rank);
        for (rank, row) in self.rows.iter().enumerate() {
            emit(
                Extent::Row { id: row.id, ranks: [rank as u32, cell_ranks[rank]] },
                digests[rank],
                row.price,
            );
        }
        for (tree, order) in
            [(Tree::Key, by_key), (Tree::Box, by_cell)].into_iter().take(1 + usize::from(self.has_cells))
        {
            let mut sums = vec![(0_u128, Amount::ZERO); order.len() + 1];
            for (rank, row) in order.iter().map(|row| *row as usize).enumerate() {
                sums[rank + 1] =
                    (sums[rank].0.wrapping_add(digests[row]), sums[rank].1 + self.rows[row].price);
            }
            let group = |Node { height, index, rows }: Node| {
                let (from, to) = (sums[rows.start], sums[rows.end]);
                let extent = Extent::Group {
                    tree,
                    height: height as u8,
                    index,
                    first_rank: rows.start as u32,
                    rows: rows.len() as u32,
                };
                emit(extent, to.0.wrapping_sub(from.0), to.1 - from.1);
            };
            match tree {
                Tree::Key => self.key_nodes(fanout, group),
                Tree::Box => branching_nodes(
                    order.iter().map(|row| self.rows[*row as usize].cell as i64),
                    fanout,
                    group,
                ),
            }
        }
    }
}

/// Those of two rows or more. The table's index says whether a gap between two ids is empty.
fn runs(source: &Source, rows: &[Entry]) -> Vec<Run> {
    let neighbors = |ids: Vec<RowId>, side: Sql, direction: Sql| -> Vec<Option<RowId>> {
        let query = sql!(
            "SELECT (SELECT {key} FROM {table} AS t WHERE {key} {side} given.id ORDER BY 1 {direction} LIMIT 1) FROM unnest($1) AS given (id)",
            key = sql!("t.{name}", name = source.member.table.attributes[source.key[0]].sql()),
            table = source.member.table.rows(),
            side,
            direction,
        );
        ids.chunks(10_000)
            .flat_map(|ids| query.with(&[Param::BigInts(ids)]).map(|row| row.cell(0).as_integer()))
            .collect()
    };
    let is_before_gap = |place: &usize| rows.get(place + 1).is_none_or(|next| next.id - 1 != rows[*place].id);
    let ends: Vec<usize> = (0..rows.len()).filter(is_before_gap).collect();
    let (mut runs, mut start) = (Vec::new(), 0);
    for (end, after) in
        ends.iter().zip(neighbors(ends.iter().map(|end| rows[*end].id).collect(), sql!(">"), sql!("ASC")))
    {
        if rows.get(end + 1).is_none_or(|next| Some(next.id) != after) {
            runs.extend((*end > start).then_some(Run { rows: start..end + 1, before: None, after }));
            start = end + 1;
        }
    }
    let firsts = runs.iter().map(|run| rows[run.rows.start].id).collect();
    runs.iter_mut()
        .zip(neighbors(firsts, sql!("<"), sql!("DESC")))
        .for_each(|(run, before)| run.before = before);
    runs
}

/// Signs the coupons of a purchase, one by one.
pub fn issue(purchase: PurchaseId, buyer: Party, mut visit: impl FnMut(&[u8])) -> Result<()> {
    for (dataset, stored) in coupon::stocks(purchase) {
        let Stock { fanout, slack, tables } = decode_history(Some(&stored))?;
        let keys = Key::list(dataset);
        let (Some(oldest), Some(newest)) = (keys.first(), keys.last()) else { continue };
        let extent = Extent::Row { id: 0, ranks: [0; 2] };
        let blank = Coupon {
            key: newest.id,
            buyer: buyer.0,
            purchase: purchase.0,
            member: 0,
            extent,
            contents: [0; 16],
            amount: Amount::ZERO,
            slack,
        };
        let (signer, mut bytes) = (Signer::new(&newest.secret), Vec::new());
        for table in tables {
            // The oldest key is part of each digest, so that no coupon matches a voided one.
            table.coupons(fanout, oldest.id, blank, |coupon| {
                signer.sign(coupon, &mut bytes);
                visit(&bytes);
            });
        }
    }
    Ok(())
}
