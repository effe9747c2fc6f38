//! Proofs that a neighbor disagrees which need less than its whole delta.
//!
//! If an answer determines a simpler one, a neighbor that changes the simpler
//! one changes the answer. A screen only ever proves disagreement; the neighbors
//! that it does not settle go on to the rules.
//!
//! Neighbors that give the simpler answer different values are in different
//! blocks too, so a screen also settles the block of one that it leaves alone.

use rustc_hash::FxHashMap;

use super::leaves::as_leaf;
use super::{Engine, Outcome};
use crate::models::support::fingerprint::{Conflicts, add_weighted};
use crate::pg::analyze::tree::Shape;
use crate::pg::{Likeness, Sql, Type};

use crate::query::*;

impl Engine<'_> {
    /// Neighbors that are sure to change the bag of `outputs`.
    pub(super) fn screen(&mut self, plan: &Plan, outputs: &[Column]) -> Outcome<Conflicts> {
        if !self.may_screen {
            return Ok(Conflicts::default());
        }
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
        let found = match &core.op {
            Op::Aggregate(aggregate) if aggregate.measures.iter().all(|(_, measure)| !measure.is_other()) => {
                let as_column = |(_, expr): &(Column, Expr)| match expr {
                    Expr::Call(form, args) if form.shape == Shape::SameTotal => args[0].as_column(),
                    _ => expr.as_column(),
                };
                let shown: Vec<Column> = shown.iter().filter_map(as_column).collect();
                self.changed_totals(&core, aggregate, &shown)?
            }
            _ if is_costly => {
                let changes = self.mapped_changes(&core, &core, &shown)?;
                self.changed_bags(&changes, &defined(&shown).collect::<Vec<_>>())
            }
            _ => Conflicts::default(),
        };
        Ok(if self.scheme.goal.blocks {
            self.whole_blocks(found, (!is_costly).then_some(&core))
        } else {
            found
        })
    }

    /// Keeps the neighbors that are sure to have the same answer as all others with
    /// their fingerprint: there are none, or all change the `aggregate`'s moments alike.
    fn whole_blocks(&self, mut found: Conflicts, aggregate: Option<&Plan>) -> Conflicts {
        let is_extreme = |(_, measure): &(Column, Measure)| matches!(measure, Measure::Extreme { .. });
        let has_extremes =
            |plan: &&Plan| matches!(&plan.op, Op::Aggregate(a) if a.measures.iter().any(is_extreme));
        let mut effects = Conflicts::default();
        if let Some(changes) =
            aggregate.filter(|plan| !has_extremes(plan)).and_then(|plan| self.moments.get(plan))
        {
            changes.delta.rows.rows().statement().for_each(|row| {
                add_weighted(
                    effects.entry(row.int(0)).or_default(),
                    1,
                    self.scheme.hasher.hash(row.cells(1..), Likeness::Identical),
                );
            });
        }
        let mut shared: FxHashMap<u128, Option<u128>> = FxHashMap::default();
        for (id, fingerprint) in &found {
            let effect = effects.get(id).copied().unwrap_or(*id as u128);
            shared
                .entry(*fingerprint)
                .and_modify(|common| *common = common.filter(|c| *c == effect))
                .or_insert(Some(effect));
        }
        found.retain(|_, fingerprint| shared[fingerprint].is_some());
        // The rules number the other blocks, and must not hit on the same numbers.
        found.values_mut().for_each(|block| *block = self.scheme.hasher.salted(*block).finish());
        found
    }

    /// The neighbors that change the total of a count or a sum which the answer
    /// shows, over the groups that share the keys it shows. That needs no old state.
    fn changed_totals(&mut self, plan: &Plan, aggregate: &Aggregate, shown: &[Column]) -> Outcome<Conflicts> {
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
            return Ok(Conflicts::default());
        }
        let changes = self.moment_changes(plan, aggregate)?;
        let (moments, weight) = (&changes.moments, self.weight);
        let total = |measure: &&Measure| match **measure {
            Measure::Sum { of, .. } => sql!("sum({sum})", sum = moments.sum_of(of)),
            Measure::Count { of, .. } => {
                sql!("sum({weight}) FILTER (WHERE {facet} IS NOT NULL)", weight, facet = moments.facet_of(of))
            }
            _ => sql!("sum({weight})", weight),
        };
        let totals: Vec<Sql> = linear.iter().map(total).collect();
        let is_shown = |key: &Column| shown.contains(key) || measures.contains(&&Measure::Pick(*key));
        let keys: Vec<Column> = aggregate.keys.iter().copied().filter(is_shown).collect();
        // One group could show under several forms of any other key.
        let hashed = (keys.iter().filter(|key| key.ty.has_unique_form()).map(|key| key.sql()))
            .chain(totals.iter().map(|total| sql!("coalesce({total}, 0)", total)))
            .filter(|_| self.scheme.goal.blocks);
        let query = sql!(
            "SELECT {list} FROM {changes} GROUP BY {keys} HAVING {differs}",
            list = Sql::list([self.neighbor.sql()].into_iter().chain(hashed)),
            changes = changes.delta.rows.item(),
            keys = Sql::list([self.neighbor].iter().chain(&keys)),
            differs = Sql::any(totals.iter().map(|total| sql!("{total} <> 0", total))),
        );
        let mut changed = Conflicts::default();
        query.statement().for_each(|row| {
            add_weighted(
                changed.entry(row.int(0)).or_default(),
                1,
                self.scheme.hasher.hash(row.cells(1..), Likeness::ByValue),
            );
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
            Op::Aggregate(aggregate) => aggregate.measures.iter().any(|(c, measure)| {
                *c == column && matches!(measure, Measure::Sum { of, .. } if in_input(*of))
            }),
            Op::Union { branches, .. } => branches.iter().all(|branch| self.is_finite(branch, column)),
            Op::Fence(_) | Op::OuterJoin { .. } | Op::Top(_) | Op::Window(_) | Op::Unnest { .. } => {
                in_input(column)
            }
            _ => false,
        }
    }
}
