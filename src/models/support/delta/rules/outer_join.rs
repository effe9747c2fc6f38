//! Outer joins: the rows that match, which are a join, and those that find no match, which are a
//! NOT EXISTS. Both have rules already.
//!
//!     SELECT name, mayor FROM shop LEFT JOIN town USING (city)    gives (Ada, Eva)
//!     neighbor 7 moves shop Ada from Oslo to Rome, which `town` does not list
//!     the rows that match change by                               -1 (Ada, Eva)
//!     the rows without a match change by                          +1 (Ada, NULL)
//!     and the delta is both together
//!
//! A full join has a third part, for the rows of its right side without a match.

use super::Rules;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::prepare::isolate;
use crate::models::support::delta::rows::{Change, delta_columns};
use crate::query::*;

/// The changes of `plan`, from a `union` with the same result but another order of outer columns.
pub fn changes(rules: &mut Rules, plan: &Plan, union: &Plan) -> Outcome<Vec<Change>> {
    let columns = rules.tags.before(&delta_columns(plan));
    let reorder =
        |change: &Change| Change::new(change.select(columns.iter().map(|c| c.sql()), []).query);
    Ok(rules.changes(union)?.iter().map(reorder).collect())
}

/// An outer join as the rows that match and the rows that find no match.
pub fn matched_and_unmatched(full: bool, left: &Plan, right: &Plan, on: &[Expr]) -> Plan {
    let unmatched = |kept: &Plan, other: &Plan| {
        let matches = isolate(Select {
            inputs: vec![other.clone()],
            filters: on.to_vec(),
            outputs: Vec::new(),
        });
        let nulls = other.columns.iter().map(|column| (*column, Expr::null(column.ty)));
        let outputs = passed(kept.columns.clone()).into_iter().chain(nulls).collect();
        Select {
            inputs: vec![kept.clone()],
            filters: vec![Expr::Exists(matches).negated()],
            outputs,
        }
        .plan()
    };
    let mut branches = vec![
        isolate(Select::join(vec![left.clone(), right.clone()], on.to_vec())),
        unmatched(left, right),
    ];
    branches.extend(full.then(|| unmatched(right, left)));
    Op::Union { branches, columns: [&left.columns[..], &right.columns[..]].concat() }.plan()
}
