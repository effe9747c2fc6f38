//! An upper bound on the price that rests on no more of the data than how many values a column
//! has: for each atom, the price of covering all of its tuples, save where an equality fixes a
//! priced attribute.
//!
//!     each of 3 words costs 2, and each of 2 genres 4
//!     TABLE usage                  all words or all genres    at most 6
//!     ... WHERE genre = 'music'    all words or one genre     at most 4

use std::rc::Rc;

use super::columns::Declared;
use super::program::prepare;
use super::table::TableTerms;
use crate::catalog::{Amount, Dataset, Member, attribute, watch};
use crate::models::views::catalog::{PriceList, Selection};
use crate::pg::{Result, Table};
use crate::query::{LoweredQuery, unique};

pub struct Ceiling<'a> {
    /// The place of the table's dataset.
    pub dataset: usize,
    pub member: &'a Member,
    pub amount: Amount,
}

/// One for each table that the bundle reads.
pub fn ceilings<'a>(datasets: &'a [Dataset], bundle: &[LoweredQuery]) -> Result<Vec<Ceiling<'a>>> {
    let (terms, unions) = prepare(datasets, bundle)?;
    let ceiling = |terms: &TableTerms<'a>| {
        let mut counted = attribute::distinct_counts(terms.member);
        if watch::is_written(&datasets[terms.dataset], terms.member) {
            counted.iter_mut().for_each(|(position, count)| {
                *count = distinct_count(&terms.member.table, *position)
            });
        }
        let size = |position: usize| match terms.declared(position) {
            // NULL may be present without being declared.
            Some(Declared::Values(values)) => {
                values.len() + usize::from(!terms.member.table.attributes[position].not_null)
            }
            _ => counted.iter().find(|(own, _)| *own == position).map_or(0, |(_, count)| *count),
        };
        let mut atoms = Amount::ZERO;
        for rule in unions.iter().flatten() {
            let fixed = rule.fixed_columns(Vec::new());
            for atom in rule.atoms_of(&terms.member.table) {
                let positions = atom
                    .columns
                    .iter()
                    .filter(|(column, _)| fixed.contains(column))
                    .map(|(_, position)| *position);
                atoms = atoms + cover(&terms.lists, &unique(positions), &size);
            }
        }
        let amount = atoms.min(cover(&terms.lists, &[], &size));
        Ceiling { dataset: terms.dataset, member: terms.member, amount }
    };
    Ok(terms.iter().map(ceiling).collect())
}

pub fn distinct_count(table: &Table, position: usize) -> usize {
    let attribute = &table.attributes[position];
    let value = if attribute.ty.is_sortable() {
        attribute.sql()
    } else {
        sql!("{name}::text", name = attribute.sql())
    };
    let query = sql!(
        "SELECT count(*) FROM (SELECT DISTINCT {value} FROM {table}) AS present",
        value,
        table = table.rows()
    );
    query.statement().only(|row| row.bigint(0)) as usize
}

/// Only a uniform price is sure to cover every value. Without one, all that is for sale may be
/// needed.
fn cover(lists: &[Rc<PriceList>], fixed: &[usize], size: &dyn Fn(usize) -> usize) -> Amount {
    let cost = |list: &Rc<PriceList>| {
        let free = list.positions.iter().filter(|position| !fixed.contains(position));
        let views =
            free.clone().fold(1_usize, |views, position| views.saturating_mul(size(*position)));
        let uniform = list.uniform().map_or(Amount::ZERO, |point| point.price);
        let is_extra =
            |selection: Selection| selection == Selection::Value || list.uniform().is_none();
        let mut extras: Vec<Amount> = list
            .points
            .iter()
            .filter(|point| is_extra(point.selection))
            .map(|point| (point.price - uniform).max(Amount::ZERO))
            .collect();
        extras.sort_unstable_by(|a, b| b.cmp(a));
        let extras = extras.into_iter().take(if free.count() == 0 { 1 } else { usize::MAX });
        uniform.repeated(views) + extras.sum()
    };
    let complete = lists.iter().filter(|list| list.uniform().is_some()).map(cost).min();
    complete.unwrap_or_else(|| lists.iter().map(cost).sum())
}
