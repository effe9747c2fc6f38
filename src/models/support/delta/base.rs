//! Reads operators on the seller's own data.
//!
//! A join can look up a few rows of a scan, but gets the whole of an aggregate
//! or a window. Those are computed once, for all the rules that read them.

use std::ffi::CStr;

use rustc_hash::FxHashMap;

use super::Engine;
use crate::pg::{Sql, with_settings};
use crate::query::*;

/// The planner overestimates the groups of a computed key. It would then sort them, or shun workers.
const FOR_FEW_GROUPS: [(&CStr, &CStr); 2] = [(c"parallel_tuple_cost", c"0.01"), (c"enable_sort", c"off")];

#[derive(Default)]
pub struct Bases {
    /// What is stored from now on are the sums of [`super::fold`].
    pub has_partial_sums: bool,
    stored: FxHashMap<Plan, Sql>,
    /// An operator to write out, because the one above it is being stored.
    inline: Option<Plan>,
}

impl Bases {
    pub fn provide(&mut self, plan: &Plan, rows: Sql) {
        self.stored.entry(plan.clone()).or_insert(rows);
    }
}

/// Whether the planner computes the whole operator, whatever is joined to it.
fn is_sealed(plan: &Plan) -> bool {
    matches!(plan.op, Op::Aggregate(_) | Op::Window(_) | Op::Top(_) | Op::Fence(_) | Op::Recursion { .. })
}

impl Render for Engine<'_> {
    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        if let Some(rows) = self.bases.stored.get(plan) {
            return Some(rows.clone());
        }
        if self.bases.inline.as_ref() == Some(plan) || !plan.free.is_empty() || !plan.reads_tables() {
            return None;
        }
        // With its HAVING clause, an aggregate is often far smaller.
        let inline = match plan.as_select().map(|select| (&select.inputs[..], select)) {
            Some(([input], select)) if is_sealed(input) && !select.exprs().any(Expr::reads_tables) => {
                Some(input.clone())
            }
            _ if is_sealed(plan) => None,
            _ => return None,
        };
        let outer_inline = std::mem::replace(&mut self.bases.inline, inline);
        let query = self.operator(plan);
        self.bases.inline = outer_inline;
        let settings: &[_] = if self.bases.has_partial_sums { &FOR_FEW_GROUPS } else { &[] };
        let rows = with_settings(settings, || self.stage(&query, plan.columns.clone()).rows());
        self.bases.provide(plan, rows.clone());
        Some(rows)
    }
}

impl Engine<'_> {
    /// Raises the error that the query has on the seller's data, if it can have one.
    /// The rules read only the rows that neighbors touch, and so could miss it.
    pub(super) fn raise_failure(&mut self, plan: &Plan) {
        let can_fail = |node: &Plan| {
            let may_have_many_rows =
                |part: &&Expr| matches!(part, Expr::Scalar(rows, _) if !super::select::has_one_row(rows));
            node.op.can_fail()
                || node.op.exprs().into_iter().any(|expr| expr.parts().iter().any(may_have_many_rows))
        };
        // A correlated subquery can only run as a part of the operator that it reads from.
        let is_suspect = |node: &Plan| {
            let correlated = |child: &Plan| child.nodes(|inner| inner.free.is_empty());
            let mut within =
                node.op.children().into_iter().flat_map(correlated).filter(|inner| !inner.free.is_empty());
            node.free.is_empty() && (can_fail(node) || within.any(|inner| can_fail(&inner)))
        };
        for node in plan.nodes(is_suspect).into_iter().filter(is_suspect) {
            self.rows(&node).statement().for_each(|_| ());
        }
        // What is left to overflow is constant, and the planner works that out.
        let may_overflow =
            |node: &Plan| node.op.exprs().iter().any(|expr| expr.has_form(|form| form.may_overflow));
        if plan.nodes(is_suspect).iter().any(|node| !is_suspect(node) && may_overflow(node)) {
            Tables.rows(plan).statement().estimate();
        }
    }
}
