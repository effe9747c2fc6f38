//! Small tables in a join with large ones.
//!
//! A table is *heavy* when its neighbors change every row of it several times
//! over, since each of those changes joins a large share of the other tables.
//! Its neighbors are decided apart: first on slices of the answer, and then on
//! a plan that sums up the other tables before the join.

use super::leaves::as_leaf;
use super::verdict::{final_limit, shows};
use super::{Engine, Neighbors, Outcome, is_worth_avoiding};
use crate::models::support::fingerprint::Conflicts;
use crate::pg::{Oid, Sql, Table, Type, settings};
use crate::query::*;

/// A first slice has about this many rows of the answer for each row of a heavy table.
const ROWS_PER_HEAVY_ROW: f64 = 10.0;
const SLICE_GROWTH: f64 = 8.0;
const LARGEST_SLICE: f64 = 0.25;

impl Engine<'_> {
    pub(super) fn decide_by_weight(&mut self, answer: &Answer) -> Outcome<Conflicts> {
        let heavy = self.heavy_tables(&answer.plan);
        if heavy.is_empty() {
            return self.decide(answer);
        }
        self.may_screen &= !self.scheme.goal.blocks;
        let all = self.deltas.clone();
        let is_heavy = |leaf: &Plan| as_leaf(leaf).is_some() && heavy.contains(&leaf.tables[0]);
        let of_heavy: Neighbors = all
            .iter()
            .filter(|((leaf, _), _)| is_heavy(leaf))
            .flat_map(|(_, d)| &d.neighbors)
            .copied()
            .collect();
        self.changing.retain(|table| !heavy.contains(table));
        self.narrow(&(&self.undecided() - &of_heavy))?;
        let mut conflicts = self.decide(answer)?;

        (self.deltas, self.changing) = (all, heavy);
        self.moments.clear();
        self.narrow(&of_heavy)?;
        let folded = Answer { plan: self.fold(&answer.plan), ..answer.clone() };
        if self.may_screen {
            conflicts.extend(self.decide_on_slices(answer, &folded)?);
        }
        let is_still_heavy = !self.heavy_tables(&answer.plan).is_empty();
        self.bases.has_partial_sums = is_still_heavy;
        conflicts.extend(self.decide(if is_still_heavy { &folded } else { answer })?);
        Ok(conflicts)
    }

    /// The number of rows in the largest table that the plan reads.
    pub(super) fn largest_table(&self, plan: &Plan) -> f64 {
        plan.tables
            .iter()
            .filter_map(|table| self.source(*table))
            .map(|source| source.row_count())
            .fold(1.0, f64::max)
    }

    fn heavy_tables(&self, plan: &Plan) -> Vec<Oid> {
        let largest = self.largest_table(plan);
        let leaves = self.deltas.iter().filter(|((leaf, _), _)| as_leaf(leaf).is_some());
        let is_heavy = |leaf: &Plan, changes: f64| {
            let rows = self.largest_table(leaf);
            rows < largest && changes > rows && is_worth_avoiding(changes * largest / rows)
        };
        unique(
            leaves
                .filter(|((leaf, _), delta)| is_heavy(leaf, delta.len() as f64))
                .map(|((leaf, _), _)| leaf.tables[0]),
        )
    }

    /// Screens the neighbors on the rows of the answer with the least values in
    /// one column. A change to those is a change to the answer.
    fn decide_on_slices(&mut self, answer: &Answer, folded: &Answer) -> Outcome<Conflicts> {
        let mut conflicts = Conflicts::default();
        let outputs = answer.outputs();
        let limit = final_limit(answer);
        if limit.is_some_and(|top| {
            top.offset > 0 || top.limit == Some(0) || !shows(answer, &top.order[..top.order.len().min(1)])
        }) {
            return Ok(conflicts);
        }
        let rows = final_limit(folded).map_or(&folded.plan, |top| &top.input);
        let candidates = outputs
            .iter()
            .filter(|column| column.ty.is_sortable() && column.ty.base().is_builtin())
            .filter_map(|&column| {
                let mut origin = None;
                sliced(rows, column, &mut |table, position, _| {
                    origin = self
                        .source(table.oid)
                        .filter(|_| !self.changing.contains(&table.oid))
                        .zip(Some(position));
                    None
                });
                origin.map(|(source, position)| (column, source, position))
            });
        let mut candidates: Vec<_> = candidates.collect();
        candidates.sort_by(|a, b| b.1.row_count().total_cmp(&a.1.row_count()));
        if candidates.is_empty() {
            return Ok(conflicts);
        }
        let estimate = |rows: Sql| rows.statement().estimate().rows;
        let heavy_leaves = rows
            .nodes(|node| as_leaf(node).is_some())
            .into_iter()
            .filter(|node| as_leaf(node).is_some() && self.can_change(node));
        let heavy_rows = heavy_leaves.map(|leaf| estimate(Tables.rows(&leaf))).fold(1.0, f64::max);
        // Under a LIMIT the base is read anyway, and a stored aggregate has a known size.
        let expected_rows = estimate(match limit {
            Some(top) => self.rows(&top.input),
            None => Tables.rows(&answer.plan),
        });
        let mut share = ROWS_PER_HEAVY_ROW * heavy_rows / expected_rows;
        // A full head shows that there are rows to slice, whatever the planner expects.
        if settings::force_shortcuts() || limit.is_some_and(|top| self.head(top).1) {
            share = share.min(LARGEST_SLICE / 2.0);
        }
        while share <= LARGEST_SLICE && !self.heavy_tables(&answer.plan).is_empty() {
            let slice = candidates.iter().take(3).find_map(|(column, source, position)| {
                let bound = source.quantile(*position, share)?;
                sliced(rows, *column, &mut |_, _, value| {
                    let test = sql!(
                        "{value} {below} {bound} OR {value} {equal} {bound}",
                        value = value.ty.cast(&sql!("$1")),
                        below = value.ty.ordering(false),
                        equal = value.ty.equality()?,
                        bound = value.ty.cast(&bound)
                    );
                    Some(Expr::call(Type::BOOL, test, [value.into()]))
                })
            });
            share *= SLICE_GROWTH;
            let Some(slice) = slice else { continue };
            let mut changes = self.changes(&slice)?;
            if let Some(top) = limit {
                // Rows that sort before the last one shown are all in the answer.
                let ((head, _), length) = (self.head(top), top.limit.unwrap_or(i64::MAX));
                if head.stage.len() as i64 >= length {
                    let Some(is_shown) = self.ahead_of(top, &head, length, true) else { break };
                    changes = changes
                        .iter()
                        .map(|query| select_from([sql!("*")], [subquery(query)], [is_shown.clone()]))
                        .collect();
                }
            }
            let found = self.changed_bags(&changes, &outputs);
            self.drop_decided(&found)?;
            if found.is_empty() {
                break;
            }
            conflicts.extend(found);
        }
        Ok(conflicts)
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
