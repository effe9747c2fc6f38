//! PostgreSQL runs a correlated scalar subquery again for each row. When a delta has many rows
//! and few values of the outer columns, this runs it once for each value.

use super::is_worth_avoiding;
use crate::models::support::delta::base::{Base, is_sealed};
use crate::models::support::delta::rows::{Change, Delta, Joined, Staged, Tags};
use crate::models::support::delta::rules::subquery::as_join;
use crate::models::support::delta::shapes::{has_one_row, table_subqueries};
use crate::pg::Sql;
use crate::pg::log::as_rule;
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
    let outputs = [passed(tags.before(&plan.free)), joined.outputs.clone()].concat();
    let value = joined.inputs[1].columns[0];
    let values = values(base, &rows.rows, subquery, value)?;
    Some(Change::new(beside(base, &rows.rows, values, &Select { outputs, ..joined.clone() })))
}

/// The rows of a Select with a subquery, if both read only what is stored. No index can help there.
pub fn on_the_base(base: &mut Base, plan: &Plan) -> Option<Staged> {
    let select = plan.as_select()?;
    let ([input], [subquery @ Expr::Scalar(inner, _)]) =
        (&select.inputs[..], &table_subqueries(select.exprs())[..])
    else {
        return None;
    };
    let is_stored = |node: &Plan| is_sealed(node) && node.free.is_empty();
    let reads_no_table =
        plan.nodes(is_stored).iter().all(|node| !matches!(node.op, Op::Scan { .. }));
    // Within a CASE, it may fail on rows that it is not run for.
    let is_safe =
        has_one_row(inner) && !inner.nodes(is_stored).iter().any(|node| node.op.can_fail());
    if inner.free.is_empty() || !reads_no_table || !is_safe {
        return None;
    }
    as_rule("each value once", || {
        let rows = base.rows(input);
        let rows = base.stage(&rows, input.columns.clone());
        let joined = as_join(select, subquery);
        let values = values(base, &rows, subquery, joined.inputs[1].columns[0])?;
        let query = beside(base, &rows, values, &joined);
        Some(base.stage(&query, plan.columns.clone()))
    })
}

/// The subquery's value for each set of outer values that the rows have. None if those are many.
fn values(base: &mut Base, rows: &Staged, subquery: &Expr, value: Column) -> Option<Joined> {
    let key = Key::default().identical(subquery.columns());
    let distinct = base.stage(&key.group([], &rows.item()), key.columns());
    if FEWEST_ROWS_PER_VALUE * distinct.stage.len() > rows.stage.len() {
        return None;
    }
    let values = select_from([sql!("*"), base.expr(subquery)], [distinct.item()], []);
    Some(base.stage(&values, [key.columns(), vec![value]].concat()).joined_on(&key))
}

fn beside(base: &mut Base, rows: &Staged, values: Joined, select: &Select) -> Sql {
    let conditions = base.exprs(&select.filters).into_iter().chain([values.condition]);
    select_from(base.outputs(&select.outputs), [rows.item(), values.item], conditions)
}
