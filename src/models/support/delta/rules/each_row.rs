//! Filters, projections, set-returning functions and UNION ALL treat each row alone. So the delta
//! of one of them is the operator itself, run on its input's delta.
//!
//!     SELECT city, total * 12 FROM totals WHERE total > 25
//!     neighbor 7 changes `totals` by    -1 (Oslo, 30), +1 (Oslo, 20), +1 (Rome, 40)
//!     so its delta is                   -1 (Oslo, 360), +1 (Rome, 480)
//!
//! Each row keeps its neighbor and its number of copies.

use super::Rules;
use super::term::{Changed, Term};
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::Change;
use crate::query::*;

/// For a `plan` that computes `outputs` from each row of `input`.
pub fn changes(
    rules: &mut Rules,
    plan: &Plan,
    input: &Plan,
    outputs: &[(Column, Expr)],
) -> Outcome<Vec<Change>> {
    let delta = rules.delta(input)?;
    if delta.is_empty() {
        return Ok(Vec::new());
    }
    let term = Term::new(rules, &plan.free, &[Changed { input, delta: &delta }], &[], &[]);
    Ok(vec![term.rows(rules, outputs)])
}

pub fn union_changes(rules: &mut Rules, plan: &Plan, branches: &[Plan]) -> Outcome<Vec<Change>> {
    let outputs = passed(plan.columns.clone());
    let mut all = Vec::new();
    for branch in branches {
        let select =
            Select { inputs: vec![branch.clone()], filters: Vec::new(), outputs: outputs.clone() };
        all.extend(match unstored_changes(rules, plan, &select)? {
            Some(unstored) => unstored,
            None => changes(rules, plan, branch, &outputs)?,
        });
    }
    Ok(all)
}

/// For a Select of one input whose expressions cannot fail. Rows that will cancel do no harm
/// there, so the input's delta need not be stored first.
pub fn unstored_changes(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
) -> Outcome<Option<Vec<Change>>> {
    let [input] = &select.inputs[..] else { return Ok(None) };
    if plan.free != input.free || select.exprs().any(|expr| expr.has_form(|form| form.fallible)) {
        return Ok(None);
    }
    let outputs = [passed(rules.tags.before(&plan.free)), select.outputs.clone()].concat();
    let (outputs, filters) = (rules.base.outputs(&outputs), rules.base.exprs(&select.filters));
    let changes = rules.changes(input)?;
    Ok(Some(changes.iter().map(|change| change.select(outputs.clone(), filters.clone())).collect()))
}
