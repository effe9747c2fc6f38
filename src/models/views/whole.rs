//! Prices whole tables by counting their views, with no circuit.
//!
//!     each of 3 words costs 2, and each of 2 genres 4
//!     TABLE usage    needs all words or all genres, and so costs 6

use std::rc::Rc;

use super::catalog::PriceList;
use super::ceiling::distinct_count;
use super::rules::Rule;
use super::table::TableTerms;
use crate::catalog::Amount;

/// All the views of one price list.
pub struct AllViews<'a> {
    pub list: &'a PriceList,
    pub count: usize,
    pub price: Amount,
}

/// For each table, what is cheapest. None if the bundle or the terms leave more to decide.
pub fn cheapest<'a>(terms: &'a [TableTerms], unions: &[Vec<Rule>]) -> Option<Vec<AllViews<'a>>> {
    let is_whole = |rule: &Rule| {
        matches!(&rule.atoms[..], [atom] if atom.is_counted)
            && rule.conditions.is_empty()
            && !rule.omits_condition
    };
    let is_simple = |terms: &TableTerms| {
        let table = &terms.member.table;
        let is_uniform = |list: &Rc<PriceList>| {
            list.points.len() == 1
                && list.uniform().is_some()
                && list
                    .positions
                    .iter()
                    .all(|position| table.attributes[*position].ty.is_sortable())
        };
        unions.iter().flatten().any(|rule| rule.atoms_of(table).next().is_some())
            && terms.declared.is_empty()
            && terms.lists.iter().all(is_uniform)
            && terms.keys().is_empty()
    };
    if !unions.iter().flatten().all(is_whole) || !terms.iter().all(is_simple) {
        return None;
    }
    terms.iter().map(of_table).collect()
}

fn of_table<'a>(terms: &'a TableTerms) -> Option<AllViews<'a>> {
    let all_views = |list: &'a Rc<PriceList>| {
        let sizes = list.positions.iter().map(|own| distinct_count(&terms.member.table, *own));
        let count = sizes.fold(1, usize::saturating_mul);
        Some(AllViews { list, count, price: list.uniform()?.price.repeated(count) })
    };
    let mut lists: Vec<AllViews> = terms.lists.iter().map(all_views).collect::<Option<_>>()?;
    lists.sort_by_key(|views| views.price);
    // The solver settles a tie, as it does for the purchase.
    let is_tied = lists.get(1).is_some_and(|second| second.price == lists[0].price);
    lists.into_iter().next().filter(|views| !is_tied && views.price < Amount::LIMIT)
}
