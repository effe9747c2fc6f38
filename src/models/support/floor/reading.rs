//! The columns that a bundle reads, each with the most that its cells can count for.

use super::appraise::row_count;
use super::lot::Lot;
use super::{Delivery, information};
use crate::catalog::Member;
use crate::models::support::SupportSet;
use crate::models::support::catalog::appraisal::Appraisal;
use crate::models::support::catalog::settings::Census;
use crate::models::support::rebase::as_seller;
use crate::models::support::source::Source;

/// A new estimate counts if it is below this share of the stored one. Otherwise every write would
/// move prices by the chance of the sample.
const CLEARLY_LESS: f64 = 0.9;

#[derive(Clone)]
pub struct ColumnRead<'a> {
    pub member: &'a Member,
    pub position: usize,
    /// It is newer than the neighbors, so that the support price leaves it out.
    pub is_added: bool,
    /// Its cells in any witness at most, at the seller's share of their price.
    pub lot: Lot,
    /// Its cells in all, if the table is as the last refresh found it.
    pub rows: Option<f64>,
    /// As in its [`Appraisal`]. They hold only as long as `rows` does.
    pub values: f64,
    pub most_bytes: f64,
}

pub fn columns_read<'a>(
    set: &SupportSet,
    deliveries: &[&Delivery],
    source: &Source<'a>,
) -> Vec<ColumnRead<'a>> {
    let member = source.member;
    let mut most_cells = vec![0_usize; member.table.attributes.len()];
    for delivery in deliveries.iter().filter(|delivery| !delivery.columns(member).is_empty()) {
        // One at least, so that every column that is read has a claim.
        let rows = delivery.most_rows(member).unwrap_or(usize::MAX).max(1);
        for position in delivery.columns(member) {
            most_cells[*position] = most_cells[*position].saturating_add(rows);
        }
    }
    if most_cells.iter().all(|cells| *cells == 0) {
        return Vec::new();
    }
    let added = &source.census.added;
    let Appraisal { rows, parts, bits, value_counts, value_sizes } =
        match source.is_written() && added.iter().any(|position| most_cells[*position] > 0) {
            true => set.appraisal_with_added_columns(source),
            false => set.appraisal(member),
        };
    let most_rows = match source.is_written() {
        false => rows,
        true if most_cells.iter().any(|cells| *cells > rows) => row_count(&member.table),
        true => usize::MAX,
    };
    let price = set.dataset.floor * set.settings.price.units() / rows.max(1) as f64;
    let column = |(position, cells): (usize, usize)| ColumnRead {
        member,
        position,
        is_added: added.contains(&position),
        lot: Lot {
            cells: cells.min(most_rows) as f64,
            cell_price: price * parts[position],
            cell_bits: bits[position],
        },
        rows: (!source.is_written()).then_some(rows as f64),
        values: value_counts[position],
        most_bytes: value_sizes[position],
    };
    most_cells.into_iter().enumerate().filter(|(_, cells)| *cells > 0).map(column).collect()
}

/// The information in a cell of each column. Writes may have made it less than it was appraised at.
pub fn present_bits(columns: &[ColumnRead]) -> Vec<f64> {
    let of_table = |columns: &[ColumnRead]| -> Vec<f64> {
        let stored = columns.iter().map(|column| column.lot.cell_bits);
        if columns[0].rows.is_some() {
            return stored.collect();
        }
        let member = columns[0].member;
        let census = Census::load(member).unwrap_or_default();
        let positions: Vec<usize> = columns.iter().map(|column| column.position).collect();
        // The table was counted for a bundle that can read more rows than it had.
        let rows =
            columns.iter().map(|c| c.lot.cells as usize).fold(census.rows as usize, Ord::max);
        let new =
            as_seller(member, || information::estimate(&member.table, &census, rows, &positions));
        stored.zip(new).map(|(old, new)| if new < CLEARLY_LESS * old { new } else { old }).collect()
    };
    columns.chunk_by(|a, b| a.member.id == b.member.id).flat_map(of_table).collect()
}
