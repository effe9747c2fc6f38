//! How far down a plan a condition on its result can move, and mean the same.

use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::Wide;
use crate::models::support::delta::shapes::is_leaf;
use crate::query::*;

/// The operators that a column of the result comes through, from the top down, each with the
/// column's definition on that operator's columns.
pub struct Route {
    pub column: Column,
    steps: Vec<(Plan, Expr)>,
}

impl Route {
    pub fn of(plan: &Plan, column: Column) -> Self {
        let first = (plan.clone(), Expr::from(column));
        Self {
            column,
            steps: std::iter::successors(Some(first), |(plan, expr)| below(plan, expr)).collect(),
        }
    }

    /// Those on the way that may have a wide delta.
    pub fn operators(&self) -> impl Iterator<Item = Plan> {
        let is_from_input = |(place, (plan, expr)): &(usize, &(Plan, Expr))| match &plan.op {
            Op::Window(window) => expr.reads_only(&window.input.columns),
            _ => place + 1 < self.steps.len(),
        };
        self.steps.iter().enumerate().filter(is_from_input).map(|(_, (plan, _))| plan.clone())
    }

    /// Whether the column comes from the rows that make a delta wide.
    pub fn passes(&self, wide: &Wide) -> bool {
        match wide.plan.op {
            Op::Window(_) => self.operators().any(|plan| plan == wide.plan),
            _ => {
                self.steps.windows(2).any(|pair| pair[0].0 == wide.plan && pair[1].0 == wide.input)
            }
        }
    }

    /// The leaf that has the very column.
    pub fn origin(&self) -> Option<(Plan, Column)> {
        let (plan, expr) = self.steps.last().filter(|(plan, _)| is_leaf(plan))?;
        Some((plan.clone(), expr.as_column()?))
    }
}

/// The input on which an expression of the operator's columns has the same values, and by whose
/// values the operator treats its rows apart.
fn below(plan: &Plan, expr: &Expr) -> Option<(Plan, Expr)> {
    let expr = match &plan.op {
        _ if is_leaf(plan) => return None,
        Op::Select(select) => expr.substitute(&select.outputs),
        Op::Aggregate(Aggregate { keys, .. })
        | Op::Window(Window { partition: keys, .. })
        | Op::Top(Top { partition: keys, .. })
            if expr.reads_only(keys)
                && expr.columns().iter().all(|key| key.ty.has_unique_form()) =>
        {
            expr.clone()
        }
        Op::OuterJoin { full: false, left, .. } if expr.reads_only(&left.columns) => expr.clone(),
        Op::Fence(_) | Op::Unnest { .. } => expr.clone(),
        _ => return None,
    };
    // Further down it meets rows that never reach the result.
    let is_safe =
        expr.subqueries().is_empty() && !expr.has_form(|form| form.fallible || form.may_overflow);
    let has_it = |input: &&Plan| {
        input.free.is_empty() && expr.reads_any(&input.columns) && expr.reads_only(&input.columns)
    };
    let input = plan.op.inputs().into_iter().find(has_it).filter(|_| is_safe)?;
    Some((input.clone(), expr))
}

/// The plan's rows that meet a condition, which moves as far down as it can. Given a wide operator,
/// it stops there, so that all below keeps its deltas.
pub fn restricted(plan: &Plan, condition: &Expr, until: Option<(&mut Base, &Wide)>) -> Plan {
    let is_window = |wide: &Wide| *plan == wide.plan && matches!(plan.op, Op::Window(_));
    let has_arrived =
        until.as_ref().is_some_and(|(_, wide)| *plan == wide.input || is_window(wide));
    let Some((input, moved)) = below(plan, condition).filter(|_| !has_arrived) else {
        let kept = plan.clone().filter(vec![condition.clone()]);
        if let Some((base, _)) = until.filter(|(_, wide)| *plan == wide.input) {
            // Each term of the join reads these rows.
            base.store(&kept);
        }
        return kept;
    };
    let mut kept = Some(restricted(&input, &moved, until));
    plan.op
        .clone()
        .map_inputs(&mut |own| kept.take_if(|_| *own == input).unwrap_or(own.clone()))
        .plan()
}
