//! Screens the neighbors of small tables on a *slice* of the answer: its rows with the least values
//! in one column. A change to those is a change to the answer, and a neighbor of a small table
//! changes so many rows that a thin slice is likely to have one.

use super::small_tables;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::shapes::leaves;
use crate::models::support::delta::verdict::{Verdict, final_limit, shows};
use crate::models::support::fingerprint::Conflicts;
use crate::models::support::source::Source;
use crate::pg::{Sql, Table, Type, settings};
use crate::query::*;

/// A first slice has about this many rows of the answer for each row of a small table, so that
/// few of those are missing from it.
const ROWS_PER_SMALL_ROW: f64 = 10.0;
/// Each slice is this many times the last, which then was a small part of the whole cost.
const SLICE_GROWTH: f64 = 8.0;
/// A larger share of the answer saves too little over all of it.
const LARGEST_SLICE: f64 = 0.25;
/// Each column that is tried for a slice takes a statement.
const MOST_COLUMNS_TRIED: usize = 3;

/// A column of the answer that comes straight from a table which does not change.
struct Sliceable<'a> {
    column: Column,
    source: &'a Source<'a>,
    position: usize,
}

/// Neighbors that are sure to change the answer. `summed` is the answer over partial sums.
pub fn screen(
    rules: &mut Rules,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
    summed: &LoweredQuery,
) -> Outcome<Conflicts> {
    let mut conflicts = Conflicts::default();
    let outputs = lowered.outputs();
    let limit = final_limit(lowered);
    if limit.is_some_and(|top| {
        top.offset > 0
            || top.limit == Some(0)
            || !shows(lowered, &top.order[..top.order.len().min(1)])
    }) {
        return Ok(conflicts);
    }
    let rows = final_limit(summed).map_or(&summed.plan, |top| &top.input);
    let columns = sliceable_columns(rules, rows, &outputs);
    if columns.is_empty() {
        return Ok(conflicts);
    }
    let mut share = first_share(rules, verdict, lowered, rows);
    while share <= LARGEST_SLICE && !small_tables::find(rules, &lowered.plan).is_empty() {
        let slice =
            columns.iter().take(MOST_COLUMNS_TRIED).find_map(|column| column.slice(rows, share));
        share *= SLICE_GROWTH;
        let Some(slice) = slice else { continue };
        let mut changes = rules.changes(&slice)?;
        if let Some(top) = limit {
            // Rows that sort before the last one shown are all in the answer.
            let (head, length) =
                (verdict.head(&mut rules.base, top), top.limit.unwrap_or(i64::MAX));
            if head.len() >= length {
                let Some(is_shown) = head.is_before(top, length, true) else { break };
                changes = changes.iter().map(|change| change.filter(&is_shown)).collect();
            }
        }
        changes.iter_mut().for_each(|change| change.rule = "slices");
        let found = verdict.changed_bags(rules.tags, &changes, &outputs);
        rules.drop_decided(&found)?;
        if found.is_empty() {
            break;
        }
        conflicts.extend(found);
    }
    Ok(conflicts)
}

/// Those of the largest tables come first.
fn sliceable_columns<'a>(rules: &Rules<'a>, rows: &Plan, outputs: &[Column]) -> Vec<Sliceable<'a>> {
    let trace = |&column: &Column| {
        let mut found = None;
        sliced(rows, column, &mut |table, position, _| {
            let source =
                rules.base.source(table.oid).filter(|_| !rules.changing.contains(&table.oid));
            found = source.map(|source| Sliceable { column, source, position });
            None
        });
        found
    };
    let sortable =
        outputs.iter().filter(|column| column.ty.is_sortable() && column.ty.base().is_builtin());
    let mut columns: Vec<Sliceable> = sortable.filter_map(trace).collect();
    columns.sort_by(|a, b| b.source.row_count().total_cmp(&a.source.row_count()));
    columns
}

/// The share of the answer's rows that the first slice should have.
fn first_share(
    rules: &mut Rules,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
    rows: &Plan,
) -> f64 {
    let limit = final_limit(lowered);
    let estimate = |rows: Sql| rows.statement().estimate().rows;
    let small_leaves = leaves(rows).filter(|leaf| rules.can_change(leaf));
    let small_rows = small_leaves.map(|leaf| estimate(Tables.rows(&leaf))).fold(1.0, f64::max);
    // Under a LIMIT the base is read anyway, and a stored aggregate has a known size.
    let expected_rows = estimate(match limit {
        Some(top) => rules.base.rows(&top.input),
        None => Tables.rows(&lowered.plan),
    });
    let share = ROWS_PER_SMALL_ROW * small_rows / expected_rows;
    // A full head shows that there are rows to slice, whatever the planner expects.
    match settings::force_shortcuts()
        || limit.is_some_and(|top| verdict.head(&mut rules.base, top).is_cut)
    {
        true => share.min(LARGEST_SLICE / 2.0),
        false => share,
    }
}

impl Sliceable<'_> {
    /// About this share of the rows.
    fn slice(&self, rows: &Plan, share: f64) -> Option<Plan> {
        let bound = self.source.quantile(self.position, share)?;
        sliced(rows, self.column, &mut |_, _, value| {
            let test = sql!(
                "{value} {below} {bound} OR {value} {equal} {bound}",
                value = value.ty.cast(&sql!("$1")),
                below = value.ty.ordering(false),
                equal = value.ty.equality()?,
                bound = value.ty.cast(&bound)
            );
            Some(Expr::call(Type::BOOL, test, [value.into()]))
        })
    }
}

/// The plan's rows that meet a condition on one column, which moves down to the
/// table that the column comes from. `condition` gets that table and position.
fn sliced(
    plan: &Plan,
    column: Column,
    condition: &mut dyn FnMut(&Table, usize, Column) -> Option<Expr>,
) -> Option<Plan> {
    let below = match &plan.op {
        Op::Scan { table, columns } => {
            let (_, position) = columns.iter().find(|(c, _)| *c == column)?;
            return Some(plan.clone().filter(vec![condition(table, *position, column)?]));
        }
        Op::Select(select) => select.outputs.iter().find(|(c, _)| *c == column)?.1.as_column()?,
        Op::Aggregate(Aggregate { keys, .. })
        | Op::Window(Window { partition: keys, .. })
        | Op::Top(Top { partition: keys, .. })
            if keys.contains(&column) =>
        {
            column
        }
        Op::OuterJoin { full: false, left, .. } if left.columns.contains(&column) => column,
        Op::Fence(_) | Op::Unnest { .. } => column,
        _ => return None,
    };
    let input = plan.op.inputs().into_iter().find(|input| input.columns.contains(&below))?;
    let slice = sliced(input, below, condition)?;
    Some(
        plan.op
            .clone()
            .map_inputs(&mut |other| if other == input { slice.clone() } else { other.clone() })
            .plan(),
    )
}
