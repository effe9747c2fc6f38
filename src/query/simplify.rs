//! Rewrites that keep a plan's meaning and make it smaller.

use rustc_hash::FxHashMap;

use super::*;
use crate::pg::analyze::tree::Shape;
use crate::pg::check_depth;

/// An output with more parts than this stays where it is, since substituting
/// outputs into each other can double an expression at every level.
const LARGEST_INLINED_OUTPUT: usize = 200;

/// Merges every Select into the Select that reads it, as the planner would.
pub fn merge(plan: &Plan) -> Plan {
    plan.rewrite(&mut |plan| {
        plan.as_select().map_or(plan.clone(), |select| merge_inputs(select).plan())
    })
}

pub fn merge_inputs(outer: &Select) -> Select {
    let is_small =
        |(_, e): &(Column, Expr)| !e.reads_tables() && e.parts().len() <= LARGEST_INLINED_OUTPUT;
    let (mut inputs, mut filters, mut definitions) = (Vec::new(), Vec::new(), Vec::new());
    for input in &outer.inputs {
        let input = input.substitute(&definitions);
        match input.as_select().filter(|inner| inner.outputs.iter().all(is_small)) {
            Some(inner) => {
                inputs.extend(inner.inputs.clone());
                filters.extend(inner.filters.clone());
                definitions.extend(inner.outputs.clone());
            }
            None => inputs.push(input),
        }
    }
    filters.extend(outer.filters.iter().map(|filter| filter.substitute(&definitions)));
    let outputs = outer
        .outputs
        .iter()
        .map(|(column, expr)| (*column, expr.substitute(&definitions)))
        .collect();
    Select { inputs, filters, outputs }
}

/// What an OR over several inputs says of one of them.
pub fn implied_on(filter: &Expr, columns: &[Column]) -> Option<Expr> {
    let arms = filter.split(Shape::Or);
    let own_part = |arm: &Expr| {
        let is_own = |c: &Expr| {
            c.reads_any(columns)
                && c.reads_only(columns)
                && c.subqueries().is_empty()
                && !c.has_form(|f| f.fallible)
        };
        let own: Vec<Expr> = arm.split(Shape::And).into_iter().filter(is_own).collect();
        (!own.is_empty()).then(|| Expr::all(own))
    };
    (arms.len() > 1).then(|| arms.iter().map(own_part).collect::<Option<_>>().map(Expr::any))?
}

/// The aggregates of a union of grouping sets, each of which is under a projection.
pub fn grouping_sets(plan: &Plan) -> Option<Vec<&Aggregate>> {
    fn aggregate_of(branch: &Plan) -> Option<&Aggregate> {
        let [only] = &branch.as_select()?.inputs[..] else { return None };
        if let Op::Aggregate(aggregate) = &only.op { Some(aggregate) } else { None }
    }
    let Op::Union { branches, .. } = &plan.op else { return None };
    let sets: Vec<&Aggregate> = branches.iter().map(aggregate_of).collect::<Option<_>>()?;
    sets.iter().all(|set| set.input == sets[0].input).then_some(sets)
}

/// Drops the columns that neither `needed` nor any operator reads.
pub fn prune(plan: &Plan, needed: &[Column]) -> Plan {
    Pruner::default().prune(plan, needed)
}

#[derive(Default)]
struct Pruner {
    done: FxHashMap<(Plan, Vec<Column>), Plan>,
    /// For the input of some grouping sets, what any of them reads. It then stays one operator.
    shared: FxHashMap<Plan, Vec<Column>>,
}

impl Pruner {
    fn prune(&mut self, plan: &Plan, needed: &[Column]) -> Plan {
        check_depth();
        let needed = &[needed, self.shared.get(plan).map_or(&[], Vec::as_slice)].concat();
        let key = (
            plan.clone(),
            plan.columns.iter().copied().filter(|c| needed.contains(c)).collect::<Vec<_>>(),
        );
        if let Some(pruned) = self.done.get(&key) {
            return pruned.clone();
        }
        let pruned = self.prune_once(plan, &key.1);
        self.done.insert(key, pruned.clone());
        pruned
    }

    fn prune_once(&mut self, plan: &Plan, needed: &[Column]) -> Plan {
        let mut op = plan.op.clone();
        let mut read = needed.to_vec();
        match &mut op {
            Op::Scan { columns, .. } => columns.retain(|(column, _)| needed.contains(column)),
            Op::Select(select) => {
                select.outputs.retain(|(column, _)| needed.contains(column));
                read.clear();
            }
            Op::Union { columns, .. } => {
                columns.retain(|column| needed.contains(column));
                self.share_input(plan, needed);
            }
            Op::Aggregate(Aggregate { keys, measures, .. }) => {
                measures.retain(|(column, _)| needed.contains(column));
                read = keys
                    .iter()
                    .copied()
                    .chain(measures.iter().flat_map(|(_, m)| m.columns()))
                    .collect();
            }
            Op::Window(window) => {
                window.measures.retain(|(column, _)| needed.contains(column));
                if window.measures.is_empty() {
                    return self.prune(&window.input, needed);
                }
                read.extend(window.measures.iter().flat_map(|(_, measure)| measure.columns()));
                read.extend(sort_columns(&window.order).chain(sort_columns(&window.ties)));
                read.extend(&window.partition);
            }
            Op::Top(top) => read.extend(sort_columns(&top.order).chain(top.partition.clone())),
            Op::Recursion { columns, .. } => read = columns.clone(),
            _ => {}
        }
        let op = op.map_exprs(&mut |expr| self.prune_subqueries(expr));
        read.extend(op.exprs().into_iter().flat_map(Expr::columns));

        // Last input first, since it may read the columns of those before it.
        let mut pruned: Vec<Plan> = Vec::new();
        for input in op.inputs().into_iter().rev() {
            pruned.push(self.prune(input, &read));
            read.extend(pruned.last().into_iter().flat_map(|input| input.free.clone()));
        }
        op.map_inputs(&mut |input| pruned.pop().unwrap_or_else(|| input.clone())).plan()
    }

    fn share_input(&mut self, union: &Plan, needed: &[Column]) {
        let Some(sets) = grouping_sets(union) else { return };
        let selects = union.op.inputs().into_iter().filter_map(Plan::as_select);
        let outputs = selects
            .flat_map(|select| &select.outputs)
            .filter(|(column, _)| needed.contains(column));
        let shown = Vec::from_iter(outputs.flat_map(|(_, expr)| expr.columns()));
        let measures =
            sets.iter().flat_map(|set| &set.measures).filter(|(column, _)| shown.contains(column));
        let read = measures
            .flat_map(|(_, measure)| measure.columns())
            .chain(sets.iter().flat_map(|set| set.keys.clone()));
        self.shared.insert(sets[0].input.clone(), unique(read));
    }

    fn prune_subqueries(&mut self, expr: &Expr) -> Expr {
        expr.replace(&mut |part| match part {
            Expr::Exists(plan) => Some(Expr::Exists(self.prune(plan, &[]))),
            Expr::Scalar(plan, column) => Some(Expr::Scalar(self.prune(plan, &[*column]), *column)),
            _ => None,
        })
    }
}
