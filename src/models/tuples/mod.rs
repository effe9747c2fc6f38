//! Tuple pricing, after Upadhyaya et al., *Price-Optimal Querying with Data APIs*.
//!
//! A query costs the sum of the prices of the rows behind it. A buyer pays for
//! each version of a row once: the seller keeps a bitmap of what they own, or
//! else charges in full and hands out coupons that prove a repeat.

mod catalog;
mod claim;
mod coupon;
mod history;
mod issue;
pub mod refunds;
pub mod tree;
mod wallet;

use std::any::Any;

use self::catalog::Key;
pub use self::coupon::{Coupon, Extent, Tree};
use self::history::TupleHistory;
pub use self::issue::issue;
use self::issue::{PurchasedRow, PurchasedRows, PurchasedTable};
pub use self::wallet::{Pair, fewest_pairs};
use super::archive::Archive;
use super::rows::{self, BITMAP, COUPONS, Holdings, RowVersion, ceiling};
use super::{
    Basis, Charge, Customer, Detail, Listing, Model, Pricer, decode_history, encode_history,
};
use crate::catalog::history::NONE;
use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::renaming::Naming;
use crate::models::report::Section;
use crate::models::rows::catalog::row_model::RowModel;
use crate::models::rows::catalog::{row_change, row_terms};
use crate::models::rows::lineage::{Lineage, SourceTable, WantedDetails};
use crate::models::rows::naming::counted_name;
use crate::pg::{Error, Result};
use crate::query::{LoweredQuery, Style};

pub struct TuplePricing;

impl TuplePricing {
    pub const HISTORY_KINDS: [&str; 3] = [BITMAP, COUPONS, NONE];
}

impl Model for TuplePricing {
    fn name(&self) -> &'static str {
        rows::TUPLES
    }

    fn title(&self) -> &'static str {
        "tuple pricing"
    }

    fn style(&self) -> Option<Style<'static>> {
        Some(Style::Joins)
    }

    fn open<'a>(
        &self,
        datasets: &'a [Dataset],
        customer: Customer,
    ) -> Result<Box<dyn Pricer + 'a>> {
        Ok(Box::new(TuplePricer { datasets, customer }))
    }

    fn forgets_queries(&self, dataset: &Dataset) -> bool {
        dataset.history == COUPONS
    }

    /// The memo has the encoded rows that the purchase's coupons are made from.
    fn record_sale(&self, purchase: PurchaseId, revenue: &Revenue, memo: Option<Box<dyn Any>>) {
        if revenue.dataset.history == COUPONS {
            let rows: Box<Vec<u8>> = memo.and_then(|memo| memo.downcast().ok()).unwrap_or_default();
            catalog::save_stock(purchase, revenue.dataset, &rows);
        }
    }

    fn refresh(&self, dataset: &Dataset) -> Result<()> {
        if !rows::counts_changes(&dataset.history) {
            self.leave(dataset);
        }
        if dataset.history == COUPONS && Key::list(dataset.id).is_empty() {
            Key::add(dataset)?;
        }
        rows::seller::refresh(dataset)
    }

    fn refresh_each<'a>(&self, dataset: &'a Dataset) -> Option<Vec<(&'a Member, Error)>> {
        Some(rows::seller::refresh_each(dataset))
    }

    fn namings(&self, dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
        rows::naming::namings(dataset, member)
    }

    fn take_up(&self, _dataset: &Dataset, member: &Member) {
        rows::seller::keep_key(member);
    }

    fn missing_terms(&self, member: &Member) -> Option<&'static str> {
        rows::seller::missing_terms(member)
    }

    fn advise(&self, _dataset: &Dataset, sections: &mut [Section]) -> Result<()> {
        sections.iter_mut().for_each(rows::advice::advise);
        Ok(())
    }

    fn follow_ddl(&self, dataset: &Dataset, member: &Member) {
        rows::seller::follow_ddl(dataset, member);
    }

    fn release(&self, member: &Member) {
        row_change::stop_counting(member);
    }

    fn forget_buyers(&self, dataset: &Dataset) {
        Key::void_all(dataset);
        catalog::discard_stocks(dataset);
    }

    fn leave(&self, dataset: &Dataset) {
        dataset.members.iter().for_each(row_change::stop_counting);
        dataset.members.iter().for_each(row_change::forget);
        dataset.members.iter().for_each(row_terms::forget_bounds);
    }
}

struct TuplePricer<'a> {
    datasets: &'a [Dataset],
    customer: Customer,
}

impl Pricer for TuplePricer<'_> {
    fn list_prices(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        detail: Detail,
    ) -> Result<Vec<Listing>> {
        if basis != Basis::Exact {
            return ceiling::listings(self.datasets, bundle, self.customer.role);
        }
        let mut sources = SourceTable::list(self.datasets, bundle)?;
        sources.iter_mut().for_each(|source| source.wanted.label = detail >= Detail::Data);
        let lineage = Lineage::for_customer(sources, bundle, &self.customer)?;
        let behind = lineage.contributing();
        let totals = rows::totals(&lineage, behind.iter().copied(), self.datasets.len());
        let shares: Vec<Amount> = totals.into_iter().map(Amount::round_up).collect();
        Ok(rows::listings(&lineage, behind, &shares, detail, "lineage"))
    }

    fn charges(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        histories: &[Option<&[u8]>],
    ) -> Result<Vec<Charge>> {
        if basis != Basis::Exact {
            return Ok(Charge::without_history(
                ceiling::listings(self.datasets, bundle, self.customer.role)?,
                histories,
            ));
        }
        let mut sources = SourceTable::list(self.datasets, bundle)?;
        for source in &mut sources {
            let kind = self.history_kind(source.dataset);
            let contents = rows::counts_changes(kind) && !source.terms.census.is_watched;
            let z_order = kind == COUPONS && !source.terms.dimensions.is_empty();
            source.wanted = WantedDetails { contents, z_order, ..WantedDetails::default() };
        }
        let lineage = Lineage::for_customer(sources, bundle, &self.customer)?;
        let mut behind = lineage.contributing();
        lineage.sort(&mut behind);
        let totals = rows::totals(&lineage, behind.iter().copied(), self.datasets.len());
        let by_table = behind
            .chunk_by(|a, b| lineage.rows[*a as usize].source == lineage.rows[*b as usize].source);
        let charge = |(dataset, total): (usize, Amount)| {
            let tables = by_table
                .clone()
                .map(|rows| (lineage.source_of(rows[0]), rows))
                .filter(|(source, _)| source.dataset == dataset);
            let mut charge = Charge {
                list_price: total.round_up(),
                amount: total.round_up(),
                ..Charge::default()
            };
            let mut history: TupleHistory = decode_history(histories[dataset])?;
            match self.history_kind(dataset) {
                BITMAP => {
                    let archive =
                        Archive::of(&self.datasets[dataset], &self.customer, histories[dataset]);
                    let due = tables.map(|(source, rows)| {
                        add_to_holdings(&mut history.holdings, archive, &lineage, source, rows)
                    });
                    charge.amount = due.sum::<Result<Amount>>()?.round_up();
                    charge.archived = history.holdings.move_to(archive)?;
                }
                COUPONS => {
                    let fanout = RowModel::load(&self.datasets[dataset]).fanout;
                    let tables = tables.map(|(source, rows)| {
                        PurchasedTable::new(source, purchased_rows(&lineage, source, rows), fanout)
                    });
                    charge.memo = Some(Box::new(encode_history(&PurchasedRows {
                        fanout,
                        slack: charge.amount - total,
                        tables: tables.collect(),
                    })));
                }
                _ => {}
            }
            Ok(Charge { history: encode_history(&history), ..charge })
        };
        totals.into_iter().enumerate().map(charge).collect()
    }
}

impl TuplePricer<'_> {
    /// A quote needs no coupons.
    fn history_kind(&self, dataset: usize) -> &str {
        match self.datasets[dataset].history.as_str() {
            COUPONS if !self.customer.is_buying => NONE,
            kind => kind,
        }
    }
}

/// The versions of some rows of one table, by ascending id.
fn versions(lineage: &Lineage, source: &SourceTable, rows: &[u32]) -> Vec<RowVersion> {
    let ids: Vec<i64> = rows.iter().map(|row| lineage.rows[*row as usize].id).collect();
    let version = |(row, id, count): (&u32, &i64, i64)| {
        let contents = source.wanted.contents.then(|| lineage.details[*row as usize].contents);
        RowVersion::named(
            &source.member,
            counted_name(*id, source.terms.generation, count, contents),
        )
    };
    itertools::izip!(rows, &ids, row_change::counts(&source.member, &ids)).map(version).collect()
}

fn purchased_rows(lineage: &Lineage, source: &SourceTable, rows: &[u32]) -> Vec<PurchasedRow> {
    let purchased_row = |(row, version): (&u32, RowVersion)| {
        let (base, details) = (&lineage.rows[*row as usize], lineage.details.get(*row as usize));
        PurchasedRow {
            id: base.id,
            version: version.distinguishing_number(),
            price: base.price,
            z_order: details.map_or(0, |details| details.z_order),
        }
    };
    rows.iter().zip(versions(lineage, source, rows)).map(purchased_row).collect()
}

/// Adds the rows to what the buyer owns, and returns the price of the new ones.
fn add_to_holdings(
    holdings: &mut Holdings,
    archive: Archive,
    lineage: &Lineage,
    source: &SourceTable,
    rows: &[u32],
) -> Result<Amount> {
    let versions = versions(lineage, source, rows);
    let is_owned = holdings.owns(archive, &versions)?;
    let priced = rows.iter().map(|row| lineage.rows[*row as usize].price).zip(versions);
    let (prices, unowned): (Vec<Amount>, Vec<RowVersion>) =
        priced.zip(is_owned).filter_map(|(row, is_owned)| (!is_owned).then_some(row)).unzip();
    holdings.add(unowned);
    Ok(prices.into_iter().sum())
}
