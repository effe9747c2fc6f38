//! The rows of a purchase are kept beside its answer, in `pricing.coupon_stock`. Its coupons are
//! made from them on delivery: one for each row, and one for each *full* node of a tree.
//!
//!     the table has the ids 4, 5, 6, 7, and the purchase 4, 5, 6. With a fanout of 2,
//!     node (1, 2) spans 4 to 5    and is full
//!     node (2, 1) spans 4 to 7    and is not, since the table has a 7 and the purchase has none
//!     so the coupons are for      row 4, row 5, row 6 and node (1, 2)

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::coupon::{Coupon, Extent, Signer, Tree};
use super::tree::{TreeNode, branching_nodes};
use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Amount, Party};
use crate::models::decode_history;
use crate::models::rows::lineage::{RowId, SourceTable};
use crate::models::tuples::catalog::{self, Key};
use crate::pg::{Hasher, Param, Result, Sql, check_interrupts};

/// One statement looks up so many ids, which keeps its array small.
const IDS_PER_LOOKUP: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
pub struct PurchasedRows {
    pub fanout: i32,
    /// By how much the price was rounded up.
    pub slack: Amount,
    pub tables: Vec<PurchasedTable>,
}

#[derive(Serialize, Deserialize)]
pub struct PurchasedTable {
    member: i32,
    salt: i64,
    /// By ascending id.
    rows: Vec<PurchasedRow>,
    /// Where ids are in no order that a query could ask for, there are none, and every node gets a
    /// coupon.
    runs: Option<Vec<Run>>,
    has_box_tree: bool,
}

#[derive(Serialize, Deserialize)]
pub struct PurchasedRow {
    pub id: RowId,
    pub version: u64,
    pub price: Amount,
    pub z_order: u64,
}

/// Rows of the purchase with no other row of the table between them. A node is full if it spans
/// neither of the table's ids `before` and `after` them.
#[derive(Serialize, Deserialize)]
struct Run {
    rows: Range<usize>,
    before: Option<RowId>,
    after: Option<RowId>,
}

#[derive(Clone, Copy, Default)]
struct RunningSum {
    digest: u128,
    price: Amount,
}

impl PurchasedTable {
    pub fn new(source: &SourceTable, rows: Vec<PurchasedRow>, fanout: i32) -> Self {
        // A declared key may have no index to find adjacent ids by.
        let runs = (fanout > 1 && source.has_integer_key() && !source.terms.is_key_declared)
            .then(|| runs(source, &rows));
        Self {
            member: source.member.id,
            salt: source.terms.salt,
            rows,
            runs,
            has_box_tree: source.wanted.z_order,
        }
    }

    fn key_nodes(&self, fanout: i32, mut visit: impl FnMut(TreeNode)) {
        let whole = [Run { rows: 0..self.rows.len(), before: None, after: None }];
        for Run { rows, before, after } in self.runs.as_deref().unwrap_or(&whole) {
            branching_nodes(self.rows[rows.clone()].iter().map(|row| row.id), fanout, |node| {
                let span = node.span(fanout);
                if ![before, after].into_iter().flatten().any(|id| span.contains(&i128::from(*id)))
                {
                    visit(TreeNode {
                        rows: rows.start + node.rows.start..rows.start + node.rows.end,
                        ..node
                    });
                }
            });
        }
    }

    /// For each rank in an order, the sums over the rows before it. A node then takes one
    /// subtraction.
    fn running_sums(&self, order: &[u32], digests: &[u128]) -> Vec<RunningSum> {
        let mut sums = vec![RunningSum::default(); order.len() + 1];
        for (rank, row) in order.iter().map(|row| *row as usize).enumerate() {
            sums[rank + 1] = RunningSum {
                digest: sums[rank].digest.wrapping_add(digests[row]),
                price: sums[rank].price + self.rows[row].price,
            };
        }
        sums
    }

    /// `blank` has the fields that all coupons of the purchase share.
    fn coupons(&self, fanout: i32, oldest_key: i32, blank: Coupon, mut visit: impl FnMut(&Coupon)) {
        let hasher = Hasher::seeded(self.salt as u64).salted(oldest_key as u128);
        let digest = |row: &PurchasedRow| {
            hasher.salted(u128::from(row.id as u64) << 64 | u128::from(row.version)).finish()
        };
        let digests: Vec<u128> = self.rows.iter().map(digest).collect();
        let mut emit = |extent: Extent, digests: u128, amount: Amount| {
            check_interrupts();
            // Hashed again, or a buyer could search for two sets of rows with one sum.
            let contents = hasher.salted(digests).salted(0).finish().to_le_bytes();
            visit(&Coupon { member: self.member, extent, contents, amount, ..blank });
        };
        let by_key: Vec<u32> = (0..self.rows.len() as u32).collect();
        let (mut by_z_order, mut box_ranks) = (by_key.clone(), by_key.clone());
        by_z_order.sort_by_key(|row| self.rows[*row as usize].z_order);
        (0..).zip(&by_z_order).for_each(|(rank, row)| box_ranks[*row as usize] = rank);
        for (rank, row) in self.rows.iter().enumerate() {
            emit(
                Extent::Row { id: row.id, ranks: [rank as u32, box_ranks[rank]] },
                digests[rank],
                row.price,
            );
        }
        for (tree, order) in [(Tree::Key, by_key), (Tree::Box, by_z_order)]
            .into_iter()
            .take(1 + usize::from(self.has_box_tree))
        {
            let sums = self.running_sums(&order, &digests);
            let group = |TreeNode { height, index, rows }: TreeNode| {
                let (from, to) = (sums[rows.start], sums[rows.end]);
                let extent = Extent::Group {
                    tree,
                    height: height as u8,
                    index,
                    first_rank: rows.start as u32,
                    rows: rows.len() as u32,
                };
                emit(extent, to.digest.wrapping_sub(from.digest), to.price - from.price);
            };
            match tree {
                Tree::Key => self.key_nodes(fanout, group),
                Tree::Box => branching_nodes(
                    order.iter().map(|row| self.rows[*row as usize].z_order as i64),
                    fanout,
                    group,
                ),
            }
        }
    }
}

/// The runs of two rows or more. The table's index says whether a gap between two ids is empty.
fn runs(source: &SourceTable, rows: &[PurchasedRow]) -> Vec<Run> {
    let adjacent_ids = |ids: Vec<RowId>, side: Sql, direction: Sql| -> Vec<Option<RowId>> {
        let query = sql!(
            "SELECT (SELECT {key} FROM {table} AS t WHERE {key} {side} given.id \
             ORDER BY 1 {direction} LIMIT 1) FROM unnest($1) AS given (id)",
            key = sql!("t.{name}", name = source.member.table.attributes[source.key[0]].sql()),
            table = source.member.table.rows(),
            side,
            direction,
        );
        ids.chunks(IDS_PER_LOOKUP)
            .flat_map(|ids| query.with(&[Param::BigInts(ids)]).map(|row| row.cell(0).as_integer()))
            .collect()
    };
    let is_before_gap =
        |place: &usize| rows.get(place + 1).is_none_or(|next| next.id - 1 != rows[*place].id);
    let ends: Vec<usize> = (0..rows.len()).filter(is_before_gap).collect();
    let (mut runs, mut start) = (Vec::new(), 0);
    for (end, after) in ends.iter().zip(adjacent_ids(
        ends.iter().map(|end| rows[*end].id).collect(),
        sql!(">"),
        sql!("ASC"),
    )) {
        if rows.get(end + 1).is_none_or(|next| Some(next.id) != after) {
            runs.extend((*end > start).then_some(Run {
                rows: start..end + 1,
                before: None,
                after,
            }));
            start = end + 1;
        }
    }
    let firsts = runs.iter().map(|run| rows[run.rows.start].id).collect();
    runs.iter_mut()
        .zip(adjacent_ids(firsts, sql!("<"), sql!("DESC")))
        .for_each(|(run, before)| run.before = before);
    runs
}

/// Signs the coupons of a purchase, one by one.
pub fn issue(purchase: PurchaseId, buyer: Party, mut visit: impl FnMut(&[u8])) -> Result<()> {
    for (dataset, stored) in catalog::stocks(purchase) {
        let PurchasedRows { fanout, slack, tables } = decode_history(Some(&stored))?;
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
