//! Proofs that a neighbor disagrees which need less than its whole delta.
//!
//! If an answer determines a simpler one, a neighbor that changes the simpler
//! one changes the answer. A screen only ever proves disagreement; the neighbors
//! that it does not settle go on to the rules.

use super::leaves::as_leaf;
use super::{Engine, Neighbors, Outcome};
use crate::pg::{Sql, Type};
use crate::query::compare::Key;
use crate::query::*;

impl Engine<'_> {
    /// Neighbors that are sure to change the bag of `outputs`.
    pub(super) fn screen(&mut self, plan: &Plan, outputs: &[Column]) -> Outcome<Neighbors> {
        // Looks through whatever only adds columns to each row.
        let (mut core, mut shown) = (plan.clone(), passed(outputs.to_vec()));
        let mut is_costly = false;
        while as_leaf(&core).is_none() {
            core = match &core.op {
                Op::Select(select) if select.filters.is_empty() && select.inputs.len() == 1 => {
                    is_costly |= select.exprs().any(Expr::reads_tables);
                    shown = shown
                        .iter()
                        .map(|(column, expr)| (*column, expr.substitute(&select.outputs)))
                        .collect();
                    shown.retain(|(_, expr)| !expr.reads_tables());
                    select.inputs[0].clone()
                }
                Op::Window(window) => {
                    is_costly = true;
                    shown.retain(|(_, expr)| expr.reads_only(&window.input.columns));
                    window.input.clone()
                }
                _ => break,
            };
        }
        match &core.op {
            Op::Aggregate(aggregate) if aggregate.measures.iter().all(|(_, measure)| !measure.is_other()) => {
                let shown: Vec<Column> = shown.iter().filter_map(|(_, expr)| expr.as_column()).collect();
                self.changed_totals(&core, aggregate, &shown)
            }
            _ if is_costly => {
                let changes = self.mapped_changes(&core, &core, &shown)?;
                Ok(self.changed_bags(&changes, &defined(&shown).collect::<Vec<_>>()))
            }
            _ => Ok(Neighbors::default()),
        }
    }

    /// The neighbors that change the total of a count or a sum which the answer
    /// shows, over the groups that share the keys it shows. That needs no old state.
    fn changed_totals(&mut self, plan: &Plan, aggregate: &Aggregate, shown: &[Column]) -> Outcome<Neighbors> {
        let measures: Vec<&Measure> =
            aggregate.measures.iter().filter(|(c, _)| shown.contains(c)).map(|(_, m)| m).collect();
        let is_linear = |measure: &Measure| match measure {
            Measure::CountRows | Measure::Count { .. } => true,
            // A NaN or an infinity among the other rows would absorb the change.
            Measure::Sum { of, .. } => self.is_finite(&aggregate.input, *of),
            _ => false,
        };
        let linear: Vec<&Measure> = measures.iter().copied().filter(|measure| is_linear(measure)).collect();
        if linear.is_empty() {
            return Ok(Neighbors::default());
        }
        let changes = self.moment_changes(plan, aggregate)?;
        let (moments, weight) = (&changes.moments, self.weight);
        let differs = linear.iter().map(|measure| match **measure {
            Measure::Sum { of, .. } => sql!("sum({sum}) <> 0", sum = moments.sum_of(of)),
            Measure::Count { of, .. } => sql!(
                "sum({weight}) FILTER (WHERE {facet} IS NOT NULL) <> 0",
                weight,
                facet = moments.facet_of(of)
            ),
            _ => sql!("sum({weight}) <> 0", weight),
        });
        let keys = aggregate
            .keys
            .iter()
            .copied()
            .filter(|key| shown.contains(key) || measures.contains(&&Measure::Pick(*key)));
        let totals = Key::default().equal([self.neighbor]).equal(keys).group([], &changes.delta.rows.item());
        let query = sql!("{totals} HAVING {differs}", totals, differs = Sql::any(differs));
        let mut changed = Neighbors::default();
        query.statement().for_each(|row| {
            changed.insert(row.int(0));
        });
        Ok(changed)
    }

    /// Whether a column of the plan is known to hold no NaN and no infinity, on any neighbor.
    fn is_finite(&self, plan: &Plan, column: Column) -> bool {
        if !column.ty.is(Type::NUMERIC) {
            return true;
        }
        let in_input = |column: Column| {
            plan.op
                .inputs()
                .iter()
                .any(|input| input.columns.contains(&column) && self.is_finite(input, column))
        };
        match &plan.op {
            Op::Scan { table, columns } => {
                let position = columns.iter().find(|(c, _)| *c == column).map(|(_, position)| *position);
                self.source(table.oid)
                    .zip(position)
                    .is_some_and(|(source, position)| source.is_finite(position))
            }
            Op::Select(select) => {
                fn is_finite(expr: &Expr, in_input: &dyn Fn(Column) -> bool) -> bool {
                    !expr.ty().is(Type::NUMERIC)
                        || match expr {
                            Expr::Column(column) => in_input(*column),
                            Expr::Call(form, args) => {
                                form.keeps_finite && args.iter().all(|arg| is_finite(arg, in_input))
                            }
                            _ => false,
                        }
                }
                select.outputs.iter().any(|(c, expr)| *c == column && is_finite(expr, &in_input))
            }
            Op::Union { branches, .. } => branches.iter().all(|branch| self.is_finite(branch, column)),
            Op::Fence(_) | Op::OuterJoin { .. } | Op::Top(_) | Op::Window(_) | Op::Unnest { .. } => {
                in_input(column)
            }
            _ => false,
        }
    }
}
