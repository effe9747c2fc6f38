//! PostgreSQL runs a correlated scalar subquery again for each row. When a delta has many rows
//! and few values of the outer columns, this runs it once for each value.

use super::is_worth_avoiding;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::{Change, Delta, Tags};
use crate::query::compare::Key;
use crate::query::*;

/// One run of a subquery is taken to cost as much as this many rows of a join.
const ROWS_PER_RUN: f64 = 10.0;
/// With fewer rows for each value, the extra join eats up what the runs save.
const FEWEST_ROWS_PER_VALUE: usize = 2;

/// ΔL ⋈ R, where `rows` is ΔL and `joined` has the subquery's value as its second input.
pub fn join(
    base: &mut Base,
    tags: Tags,
    plan: &Plan,
    subquery: &Expr,
    joined: &Select,
    rows: &Delta,
) -> Option<Change> {
    let Expr::Scalar(inner, _) = subquery else { return None };
    if inner.free.is_empty()
        || plan.free != joined.inputs[0].free
        || !is_worth_avoiding(ROWS_PER_RUN * rows.len() as f64)
    {
        return None;
    }
    let key = Key::default().identical(inner.free.clone());
    let distinct = base.stage(&key.group([], &rows.rows.item()), key.columns());
    if FEWEST_ROWS_PER_VALUE * distinct.stage.len() > rows.len() {
        return None;
    }
    let values = select_from([sql!("*"), base.expr(subquery)], [distinct.item()], []);
    let values =
        base.stage(&values, [&inner.free[..], &joined.inputs[1].columns].concat()).joined_on(&key);
    let outputs = base.outputs(&[passed(tags.before(&plan.free)), joined.outputs.clone()].concat());
    Some(Change::new(select_from(
        outputs,
        [rows.rows.item(), values.item],
        base.exprs(&joined.filters).into_iter().chain([values.condition]),
    )))
}
