//! Proofs that a neighbor disagrees which need less than its whole delta.
//!
//! If an answer determines a simpler one, a neighbor that changes the simpler
//! one changes the answer. A screen only ever proves disagreement; the neighbors
//! that it does not settle go on to the rules.
//!
//! Neighbors that give the simpler answer different values are in different
//! blocks too, so a screen also settles the block of one that it leaves alone.

use rustc_hash::FxHashMap;

use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rules::{Rules, aggregate, each_row};
use crate::models::support::delta::shapes::is_leaf;
use crate::models::support::delta::verdict::Verdict;
use crate::models::support::fingerprint::{Conflicts, Hashing, add_copies};
use crate::pg::analyze::tree::Shape;
use crate::pg::{Likeness, Sql, Type};
use crate::query::*;

pub struct Screens {
    hashing: Hashing,
    /// A screen tells blocks apart only among neighbors that all pass through it together.
    sees_all_neighbors: bool,
}

/// What is left of an answer without the operators that only add columns to each row.
struct Simpler {
    core: Plan,
    /// The answer's columns that the core's own determine.
    shown: Vec<(Column, Expr)>,
    /// A subquery or a window was left out.
    is_costly: bool,
}

fn simpler(lowered: &LoweredQuery) -> Simpler {
    let (mut core, mut shown) = (lowered.plan.clone(), passed(lowered.outputs()));
    let mut is_costly = false;
    while !is_leaf(&core) {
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
    Simpler { core, shown, is_costly }
}

impl Screens {
    pub fn new(hashing: Hashing, sees_all_neighbors: bool) -> Self {
        Self { hashing, sees_all_neighbors }
    }

    /// From now on, the neighbors come some at a time.
    pub fn expect_several_rounds(&mut self) {
        self.sees_all_neighbors = false;
    }

    pub fn are_usable(&self) -> bool {
        self.sees_all_neighbors || !self.hashing.goal.blocks
    }

    /// Neighbors that are sure to change the bag of the answer's rows.
    pub fn screen(
        &self,
        rules: &mut Rules,
        verdict: &mut Verdict,
        lowered: &LoweredQuery,
    ) -> Outcome<Conflicts> {
        if !self.are_usable() {
            return Ok(Conflicts::default());
        }
        let Simpler { core, shown, is_costly } = simpler(lowered);
        let found = match &core.op {
            Op::Aggregate(aggregate)
                if aggregate.measures.iter().all(|(_, measure)| !measure.is_other()) =>
            {
                let as_column = |(_, expr): &(Column, Expr)| match expr {
                    Expr::Call(form, args) if form.shape == Shape::SameTotal => args[0].as_column(),
                    _ => expr.as_column(),
                };
                let shown: Vec<Column> = shown.iter().filter_map(as_column).collect();
                self.changed_totals(rules, &core, aggregate, &shown)?
            }
            _ if is_costly => {
                let changes = each_row::changes(rules, &core, &core, &shown)?;
                verdict.changed_bags(rules.tags, &changes, &defined(&shown).collect::<Vec<_>>())
            }
            _ => Conflicts::default(),
        };
        Ok(if self.hashing.goal.blocks {
            self.whole_blocks(rules, found, (!is_costly).then_some(&core))
        } else {
            found
        })
    }

    /// Keeps the neighbors that are sure to have the same answer as all others with
    /// their fingerprint: there are none, or all change the `aggregate`'s moments alike.
    fn whole_blocks(
        &self,
        rules: &Rules,
        mut found: Conflicts,
        aggregate: Option<&Plan>,
    ) -> Conflicts {
        let is_extreme =
            |(_, measure): &(Column, Measure)| matches!(measure, Measure::Extreme { .. });
        let has_extremes = |plan: &&Plan| matches!(&plan.op, Op::Aggregate(a) if a.measures.iter().any(is_extreme));
        let mut effects = Conflicts::default();
        if let Some(changes) =
            aggregate.filter(|plan| !has_extremes(plan)).and_then(|plan| rules.moments.get(plan))
        {
            changes.delta.rows.rows().statement().for_each(|row| {
                add_copies(
                    effects.entry(NeighborId::in_row(row, 0)).or_default(),
                    1,
                    self.hashing.hasher.hash(row.cells(1..), Likeness::Identical),
                );
            });
        }
        let mut shared: FxHashMap<u128, Option<u128>> = FxHashMap::default();
        for (id, fingerprint) in &found {
            let effect = effects.get(id).copied().unwrap_or(id.get() as u128);
            shared
                .entry(*fingerprint)
                .and_modify(|common| *common = common.filter(|c| *c == effect))
                .or_insert(Some(effect));
        }
        found.retain(|_, fingerprint| shared[fingerprint].is_some());
        // The rules number the other blocks, and must not hit on the same numbers.
        found.values_mut().for_each(|block| *block = self.hashing.hasher.salted(*block).finish());
        found
    }

    /// The neighbors that change the total of a count or a sum which the answer
    /// shows, over the groups that share the keys it shows. That needs no old state.
    fn changed_totals(
        &self,
        rules: &mut Rules,
        plan: &Plan,
        aggregate: &Aggregate,
        shown: &[Column],
    ) -> Outcome<Conflicts> {
        let measures: Vec<&Measure> =
            aggregate.measures.iter().filter(|(c, _)| shown.contains(c)).map(|(_, m)| m).collect();
        let is_linear = |measure: &Measure| match measure {
            Measure::CountRows | Measure::Count { .. } => true,
            // A NaN or an infinity among the other rows would absorb the change.
            Measure::Sum { of, .. } => is_finite(&rules.base, &aggregate.input, *of),
            _ => false,
        };
        let linear: Vec<&Measure> =
            measures.iter().copied().filter(|measure| is_linear(measure)).collect();
        if linear.is_empty() {
            return Ok(Conflicts::default());
        }
        let changes = aggregate::moment_changes(rules, plan, aggregate)?;
        let (moments, copies) = (&changes.moments, rules.tags.copies);
        let total = |measure: &&Measure| match **measure {
            Measure::Sum { of, .. } => sql!("sum({sum})", sum = moments.sum_of(of)),
            Measure::Count { of, .. } => {
                sql!(
                    "sum({copies}) FILTER (WHERE {facet} IS NOT NULL)",
                    copies,
                    facet = moments.facet_of(of)
                )
            }
            _ => sql!("sum({copies})", copies),
        };
        let totals: Vec<Sql> = linear.iter().map(total).collect();
        let is_shown =
            |key: &Column| shown.contains(key) || measures.contains(&&Measure::Pick(*key));
        let keys: Vec<Column> = aggregate.keys.iter().copied().filter(is_shown).collect();
        // One group could show under several forms of any other key.
        let hashed = (keys.iter().filter(|key| key.ty.has_unique_form()).map(|key| key.sql()))
            .chain(totals.iter().map(|total| sql!("coalesce({total}, 0)", total)))
            .filter(|_| self.hashing.goal.blocks);
        let query = sql!(
            "SELECT {list} FROM {changes} GROUP BY {keys} HAVING {differs}",
            list = Sql::list([rules.tags.neighbor.sql()].into_iter().chain(hashed)),
            changes = changes.delta.rows.item(),
            keys = Sql::list([rules.tags.neighbor].iter().chain(&keys)),
            differs = Sql::any(totals.iter().map(|total| sql!("{total} <> 0", total))),
        );
        let mut changed = Conflicts::default();
        query.statement().for_each(|row| {
            add_copies(
                changed.entry(NeighborId::in_row(row, 0)).or_default(),
                1,
                self.hashing.hasher.hash(row.cells(1..), Likeness::ByValue),
            );
        });
        Ok(changed)
    }
}

/// Whether a column of the plan is known to hold no NaN and no infinity, on any neighbor.
fn is_finite(base: &Base, plan: &Plan, column: Column) -> bool {
    if !column.ty.is(Type::NUMERIC) {
        return true;
    }
    let in_input = |column: Column| {
        plan.op
            .inputs()
            .iter()
            .any(|input| input.columns.contains(&column) && is_finite(base, input, column))
    };
    match &plan.op {
        Op::Scan { table, columns } => {
            let position =
                columns.iter().find(|(c, _)| *c == column).map(|(_, position)| *position);
            base.source(table.oid)
                .zip(position)
                .is_some_and(|(source, position)| source.is_finite(position))
        }
        Op::Select(select) => {
            fn stays_finite(expr: &Expr, in_input: &dyn Fn(Column) -> bool) -> bool {
                !expr.ty().is(Type::NUMERIC)
                    || match expr {
                        Expr::Column(column) => in_input(*column),
                        Expr::Call(form, args) => {
                            form.keeps_finite && args.iter().all(|arg| stays_finite(arg, in_input))
                        }
                        _ => false,
                    }
            }
            select.outputs.iter().any(|(c, expr)| *c == column && stays_finite(expr, &in_input))
        }
        Op::Aggregate(aggregate) => aggregate.measures.iter().any(|(c, measure)| {
            *c == column && matches!(measure, Measure::Sum { of, .. } if in_input(*of))
        }),
        Op::Union { branches, .. } => branches.iter().all(|branch| is_finite(base, branch, column)),
        Op::Fence(_) | Op::OuterJoin { .. } | Op::Top(_) | Op::Window(_) | Op::Unnest { .. } => {
            in_input(column)
        }
        _ => false,
    }
}
