//! Ways to do less work than the rules alone would. None of them changes a verdict.

pub mod collections;
pub mod each_value_once;
pub mod leaders;
pub mod one_pass;
pub mod partial_sums;
pub mod ranges;
mod route;
pub mod simpler;
pub mod slices;
pub mod small_tables;
mod thresholds;
pub mod totals;

use super::base::Base;
use super::rows::{Change, Tags};
use super::rules::subquery::{ROWS, SubqueryTerm, VALUE};
use crate::pg::log::as_rule;
use crate::pg::settings;

/// Joining fewer rows is taken to cost less than planning and running a shortcut's statements.
const FEWEST_ROWS_WORTH_AVOIDING: f64 = 40_000.0;

fn is_worth_avoiding(rows: f64) -> bool {
    rows > FEWEST_ROWS_WORTH_AVOIDING || settings::force_shortcuts()
}

/// The two shortcuts that each stand in for a term of the rule for subqueries.
pub fn for_subquery(base: &mut Base, tags: Tags, term: &SubqueryTerm) -> Option<Change> {
    let SubqueryTerm { plan, subquery, joined, deltas, changed } = *term;
    match *changed {
        [ROWS] => as_rule("each value once", || {
            each_value_once::join(base, tags, plan, subquery, joined, &deltas[ROWS])
        }),
        [VALUE] => as_rule("thresholds", || {
            thresholds::crossings(base, tags, plan, joined, &deltas[VALUE])
        }),
        _ => None,
    }
}
