//! What the two models that put a price on each row have in common.

pub mod ceiling;
mod holdings;

pub use holdings::{Holdings, Mark};

use super::{Detail, Item, Listing};
use crate::catalog::Amount;
use crate::lineage::Lineage;

/// The list prices of some rows, added up for each dataset.
pub fn totals(lineage: &Lineage, rows: impl IntoIterator<Item = u32>, datasets: usize) -> Vec<Amount> {
    let mut totals = vec![Amount::ZERO; datasets];
    for row in rows {
        let total = &mut totals[lineage.source_of(row).dataset];
        *total = *total + lineage.rows[row as usize].price;
    }
    totals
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
    // Each with its source, its description and its weight.
    let mut parts: Vec<(usize, String, Amount)> = Vec::new();
    let mut sums = vec![(0_usize, Amount::ZERO); lineage.sources.len()];
    if shows_rows {
        lineage.sort_by_label(&mut rows);
    }
    for row in rows.into_iter().map(|row| row as usize) {
        let (source, price) = (lineage.rows[row].source as usize, lineage.rows[row].price);
        sums[source] = (sums[source].0 + 1, sums[source].1 + price);
        parts.extend(shows_rows.then(|| (source, lineage.labels[row].clone(), price)));
    }
    for (source, (count, sum)) in
        sums.into_iter().enumerate().filter(|(_, (count, _))| !shows_rows || *count == 0)
    {
        parts.push((source, format!("{count} {}", if count == 1 { "row" } else { "rows" }), sum));
    }
    parts.sort_by_key(|(source, ..)| *source);
    let listing = |(dataset, share): (usize, &Amount)| {
        let own = || parts.iter().filter(move |(source, ..)| lineage.sources[*source].dataset == dataset);
        let amounts = share.apportion(&own().map(|(.., weight)| *weight).collect::<Vec<Amount>>());
        let item = |((source, description, _), amount): (&(usize, String, Amount), Amount)| Item {
            relation: Some(lineage.sources[*source].member.table.oid),
            description: description.clone(),
            amount,
            method,
        };
        Listing::of(own().zip(amounts).map(item).collect())
    };
    shares.iter().enumerate().map(listing).collect()
}
