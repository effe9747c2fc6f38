//! Restates a window over whole partitions as a join with their aggregates, which needs no sort.
//!
//!     SELECT rent - avg(rent) OVER (PARTITION BY city) FROM shop
//!
//!     SELECT rent - mean FROM shop JOIN (SELECT city, avg(rent) AS mean FROM shop GROUP BY city) ...

use super::isolate::MOST_INPUTS_OF_ONE_TABLE;
use crate::query::simplify::merge_inputs;
use crate::query::*;

pub fn with_joins_for_partitions(plan: &Plan) -> Plan {
    let mut joins: Vec<Plan> = Vec::new();
    plan.rewrite(&mut |plan| {
        let select = match &plan.op {
            Op::Window(window) if plan.free.is_empty() && spans_partitions(window) => {
                as_join(window)
            }
            Op::Select(select) if matches!(&select.inputs[..], [only] if joins.contains(only)) => {
                select.clone()
            }
            _ => return plan,
        };
        let restated = with_first_input_merged(select, &joins).plan();
        joins.extend((restated.op.inputs().len() > 1).then(|| restated.clone()));
        restated
    })
}

fn spans_partitions(window: &Window) -> bool {
    let Window { frame, order, offsets, measures, .. } = window;
    let is_whole =
        frame.is_unbounded() || order.is_empty() && !frame.counts_rows() && offsets.is_empty();
    is_whole && frame.exclusion.is_none() && !measures.iter().any(|(_, measure)| measure.is_other())
}

fn as_join(window: &Window) -> Select {
    let keys: Vec<(Column, Expr)> =
        window.partition.iter().map(|key| (key.twin(), (*key).into())).collect();
    let arguments = unique(window.measures.iter().flat_map(|(_, measure)| measure.columns()));
    // An earlier window may have a wide delta, which the aggregate can do without.
    let mut rows = &window.input;
    while let Op::Window(earlier) = &rows.op
        && arguments
            .iter()
            .chain(&window.partition)
            .all(|read| earlier.input.columns.contains(read))
    {
        rows = &earlier.input;
    }
    let rows = rows.clone().project([keys.clone(), passed(arguments)].concat());
    let totals = rows.aggregate(defined(&keys).collect(), window.measures.clone());
    Select {
        inputs: vec![window.input.clone(), totals],
        filters: window
            .partition
            .iter()
            .zip(defined(&keys))
            .map(|(own, key)| Expr::same(*own, key))
            .collect(),
        outputs: passed(window.input.columns.iter().copied().chain(defined(&window.measures))),
    }
}

/// In one Select, the rule for joins sees what is made of the aggregates.
fn with_first_input_merged(select: Select, joins: &[Plan]) -> Select {
    let first = &select.inputs[0];
    let merged = merge_inputs(&Select { inputs: vec![first.clone()], ..select.clone() });
    let merged = Select { inputs: [&merged.inputs[..], &select.inputs[1..]].concat(), ..merged };
    let is_plain =
        !select.exprs().any(Expr::reads_tables) && merged.inputs.len() <= MOST_INPUTS_OF_ONE_TABLE;
    if joins.contains(first) && is_plain { with_totals_finished(merged) } else { select }
}

/// Computes a mean or a deviation once for each group, and not for each of its rows.
fn with_totals_finished(mut select: Select) -> Select {
    for place in 1..select.inputs.len() {
        let (totals, mut finished) = (select.inputs[place].clone(), Vec::new());
        let mut finish = |expr: &Expr| {
            let is_own = expr.reads_any(&totals.columns) && expr.reads_only(&totals.columns);
            let is_safe = expr.subqueries().is_empty()
                && !expr.has_form(|form| form.fallible || form.may_overflow);
            (is_own && is_safe).then(|| match finished.iter().find(|(_, known)| known == expr) {
                Some((column, _)) => Expr::from(*column),
                None => {
                    let column = expr.as_column().unwrap_or_else(|| Column::new(expr.ty()));
                    finished.push((column, expr.clone()));
                    column.into()
                }
            })
        };
        let exprs =
            select.filters.iter_mut().chain(select.outputs.iter_mut().map(|(_, expr)| expr));
        exprs.for_each(|expr| *expr = expr.replace(&mut finish));
        select.inputs[place] = totals.project(finished);
    }
    select
}
