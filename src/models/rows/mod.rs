//! What the two models that put a price on each row have in common.

pub mod advice;
pub mod catalog;
pub mod ceiling;
mod holdings;
pub mod lineage;
pub mod naming;
pub mod seller;

pub use holdings::{Holdings, RowVersion};

use super::{Detail, Item, Listing};
use crate::catalog::{Amount, Dataset};
use crate::models::rows::lineage::Lineage;

pub const PROVENANCE: &str = "provenance";
pub const TUPLES: &str = "tuples";

/// The kind of history in which the seller keeps each buyer's rows and their versions.
pub const BITMAP: &str = "bitmap";
/// The kind in which the buyer keeps them, and claims repeats back.
pub const COUPONS: &str = "coupons";

/// Whether every update and delete gives a row another version.
pub fn counts_changes(history: &str) -> bool {
    [BITMAP, COUPONS].contains(&history)
}

pub fn prices_rows(dataset: &Dataset) -> bool {
    dataset.is_under(PROVENANCE) || dataset.is_under(TUPLES)
}

/// The list prices of some rows, added up for each dataset.
pub fn totals(
    lineage: &Lineage,
    rows: impl IntoIterator<Item = u32>,
    datasets: usize,
) -> Vec<Amount> {
    let mut totals = vec![Amount::ZERO; datasets];
    for row in rows {
        let total = &mut totals[lineage.source_of(row).dataset];
        *total = *total + lineage.rows[row as usize].price;
    }
    totals
}

/// A row, or all rows of a table, at the list price.
struct Line {
    source: usize,
    description: String,
    price: Amount,
}

/// Divides each dataset's share among its tables or, for a caller who can read them, its rows.
pub fn listings(
    lineage: &Lineage,
    mut rows: Vec<u32>,
    shares: &[Amount],
    detail: Detail,
    method: &'static str,
) -> Vec<Listing> {
    let shows_rows = detail >= Detail::Data;
    let mut lines: Vec<Line> = Vec::new();
    let mut sums = vec![(0_usize, Amount::ZERO); lineage.sources.len()];
    if shows_rows {
        lineage.sort_by_label(&mut rows);
    }
    for row in rows.into_iter().map(|row| row as usize) {
        let (source, price) = (lineage.rows[row].source as usize, lineage.rows[row].price);
        sums[source] = (sums[source].0 + 1, sums[source].1 + price);
        lines.extend(shows_rows.then(|| Line {
            source,
            description: lineage.labels[row].clone(),
            price,
        }));
    }
    for (source, (count, sum)) in
        sums.into_iter().enumerate().filter(|(_, (count, _))| !shows_rows || *count == 0)
    {
        let description = format!("{count} {}", if count == 1 { "row" } else { "rows" });
        lines.push(Line { source, description, price: sum });
    }
    lines.sort_by_key(|line| line.source);
    let listing = |(dataset, share): (usize, &Amount)| {
        let own =
            || lines.iter().filter(move |line| lineage.sources[line.source].dataset == dataset);
        let amounts = share.apportion(&own().map(|line| line.price).collect::<Vec<Amount>>());
        let item = |(line, amount): (&Line, Amount)| Item {
            relation: Some(lineage.sources[line.source].member.table.oid),
            description: line.description.clone(),
            amount,
            method,
        };
        Listing::of(own().zip(amounts).map(item).collect())
    };
    shares.iter().enumerate().map(listing).collect()
}
