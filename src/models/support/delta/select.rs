//! The rules for joins and subqueries.
//!
//! A join's delta is the sum, over each set of inputs that one neighbor changes,
//! of their deltas joined with the bases of the rest:
//! Δ(L ⋈ R) = ΔL ⋈ R + L ⋈ ΔR + ΔL ⋈ ΔR.
//! A subquery is a lateral join with the one row that holds its value.

use std::rc::Rc;

use super::prepare::table_subqueries;
use super::{Delta, Engine, Neighbors, Outcome, is_worth_avoiding};
use crate::pg::{Sql, Type};
use crate::query::compare::Key;
use crate::query::*;

/// The inputs that a term takes from their deltas, by position.
pub type Changed = Vec<usize>;

impl Engine<'_> {
    pub(super) fn select_changes(&mut self, plan: &Plan, select: &Select) -> Outcome<Vec<Sql>> {
        if let Some(subquery) = table_subqueries(select.exprs()).first() {
            return self.subquery_changes(plan, select, subquery);
        }
        if let Some(changes) = self.ranked_changes(plan, select)? {
            return Ok(changes);
        }
        if let [input] = &select.inputs[..]
            && plan.free == input.free
            && !select.exprs().any(|expr| expr.has_form(|form| form.fallible))
        {
            // Rows that will cancel do no harm here, so the input need not be stored first.
            let outputs = [passed(self.with_signs(&plan.free)), select.outputs.clone()].concat();
            let (outputs, filters) = (self.outputs(&outputs), self.exprs(&select.filters));
            let changes = self.changes(input)?;
            return Ok(changes
                .iter()
                .map(|rows| select_from(outputs.clone(), [subquery(rows)], filters.clone()))
                .collect());
        }
        let deltas = self.input_deltas(select)?;
        Ok(changed_sets(&deltas)
            .iter()
            .map(|changed| self.join_term(plan, select, &deltas, changed))
            .collect())
    }

    pub(super) fn input_deltas(&mut self, select: &Select) -> Outcome<Vec<Rc<Delta>>> {
        match &select.inputs[..] {
            [left, right] if right.free.iter().any(|column| left.columns.contains(column)) => {
                Ok(vec![self.delta(left)?, self.correlated_with(left, |engine| engine.delta(right))?])
            }
            inputs => inputs.iter().map(|input| self.delta(input)).collect(),
        }
    }

    pub(super) fn join_term(
        &mut self,
        plan: &Plan,
        select: &Select,
        deltas: &[Rc<Delta>],
        changed: &Changed,
    ) -> Sql {
        let factors: Vec<(&Plan, &Delta)> =
            changed.iter().map(|&i| (&select.inputs[i], &*deltas[i])).collect();
        let unchanged: Vec<&Plan> =
            (0..deltas.len()).filter(|i| !changed.contains(i)).map(|i| &select.inputs[i]).collect();
        let term = self.term(&plan.free, &factors, &unchanged, &select.filters);
        self.term_rows(term, &plan.free, &select.outputs)
    }

    fn subquery_changes(&mut self, plan: &Plan, select: &Select, subquery: &Expr) -> Outcome<Vec<Sql>> {
        let input = &select.inputs[0];
        let (value_row, value) = value_row(subquery);
        let deltas =
            vec![self.delta(input)?, self.correlated_with(input, |engine| engine.delta(&value_row))?];
        let with_value = |expr: &Expr| expr.replace(&mut |part| (part == subquery).then(|| value.into()));
        let joined = Select {
            inputs: vec![input.clone(), value_row],
            filters: select.filters.iter().map(with_value).collect(),
            outputs: select.outputs.iter().map(|(column, expr)| (*column, with_value(expr))).collect(),
        };
        let mut changes = Vec::new();
        for changed in changed_sets(&deltas) {
            changes.push(match changed[..] {
                [0] if let Some(once) = self.with_each_value_once(plan, subquery, &joined, &deltas[0]) => {
                    once
                }
                // As the user wrote it, the planner can make a semi-join of it.
                [0] => self.join_term(plan, select, &deltas[..1], &changed),
                [1] if let Some(crossings) = self.crossings(plan, &joined, &deltas[1]) => crossings,
                _ => self.join_term(plan, &joined, &deltas, &changed),
            });
        }
        Ok(changes)
    }
}

impl Engine<'_> {
    /// ΔL ⋈ R for a correlated scalar subquery, which PostgreSQL would run again
    /// for each row, when the rows are many and their outer values few.
    fn with_each_value_once(
        &mut self,
        plan: &Plan,
        subquery: &Expr,
        joined: &Select,
        rows: &Delta,
    ) -> Option<Sql> {
        let Expr::Scalar(inner, _) = subquery else { return None };
        if inner.free.is_empty()
            || plan.free != joined.inputs[0].free
            || !is_worth_avoiding(10.0 * rows.len() as f64)
        {
            return None;
        }
        let key = Key::default().identical(inner.free.clone());
        let distinct = self.stage(&key.group([], &rows.rows.item()), key.columns());
        if 2 * distinct.stage.len() > rows.len() {
            return None;
        }
        let values = select_from([sql!("*"), self.expr(subquery)], [distinct.item()], []);
        let (values, matches) =
            self.stage(&values, [&inner.free[..], &joined.inputs[1].columns].concat()).joined_on(&key);
        let outputs = self.outputs(&[passed(self.with_signs(&plan.free)), joined.outputs.clone()].concat());
        Some(select_from(
            outputs,
            [rows.rows.item(), values],
            self.exprs(&joined.filters).into_iter().chain([matches]),
        ))
    }
}

/// Every set of inputs that some neighbor changes together.
pub fn changed_sets(deltas: &[Rc<Delta>]) -> Vec<Changed> {
    let mut sets: Vec<(Changed, Neighbors)> = Vec::new();
    for (i, delta) in deltas.iter().enumerate().filter(|(_, delta)| !delta.is_empty()) {
        let extend = |(set, neighbors): &(Changed, Neighbors)| {
            ([&set[..], &[i]].concat(), neighbors & &delta.neighbors)
        };
        let extended: Vec<_> =
            sets.iter().map(extend).filter(|(_, neighbors)| !neighbors.is_empty()).collect();
        sets.push((vec![i], delta.neighbors.clone()));
        sets.extend(extended);
    }
    sets.into_iter().map(|(set, _)| set).collect()
}

/// A plan that always has one row, with the subquery's value in the column returned.
fn value_row(subquery: &Expr) -> (Plan, Column) {
    let (count, value) = (Column::new(Type::BIGINT), Column::new(subquery.ty()));
    let (row, expr) = match subquery {
        Expr::Scalar(rows, column) if has_one_row(rows) => (rows.clone(), Expr::from(*column)),
        Expr::Scalar(rows, column) => {
            let picked = column.twin();
            let measures = vec![(count, Measure::CountRows), (picked, Measure::Pick(*column))];
            // Several rows raise PostgreSQL's own error, and the general path takes over.
            let text = sql!("CASE WHEN $1 > 1 THEN (SELECT $2 FROM generate_series(1, $1)) ELSE $2 END");
            (
                rows.clone().aggregate(Vec::new(), measures),
                Expr::call(column.ty, text, [count.into(), picked.into()]),
            )
        }
        _ => {
            let rows = subquery.as_subquery().expect("the expression is a subquery").clone();
            (
                rows.aggregate(Vec::new(), vec![(count, Measure::CountRows)]),
                Expr::call(Type::BOOL, sql!("$1 > 0"), [count.into()]),
            )
        }
    };
    (row.project(vec![(value, expr)]), value)
}

pub fn has_one_row(plan: &Plan) -> bool {
    match &plan.op {
        Op::Aggregate(aggregate) => aggregate.keys.is_empty(),
        Op::Select(select) => select.filters.is_empty() && select.inputs.iter().all(has_one_row),
        Op::Fence(input) => has_one_row(input),
        _ => false,
    }
}
