//! Recognizes the conditions that cannot come to hold when rows are taken away.

use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::check_depth;
use crate::query::*;

/// The aggregate of which a column is a copy.
pub fn measure_behind(plan: &Plan, column: Column) -> Option<&Measure> {
    check_depth();
    match &plan.op {
        Op::Aggregate(Aggregate { measures, .. }) => {
            measures.iter().find(|(own, _)| *own == column).map(|(_, measure)| measure)
        }
        Op::Select(select) => {
            let (_, value) = select.outputs.iter().find(|(own, _)| *own == column)?;
            let copied = value.as_column()?;
            select.inputs.iter().find_map(|input| measure_behind(input, copied))
        }
        Op::Fence(input) => measure_behind(input, column),
        _ => None,
    }
}

pub fn is_count(plan: &Plan, column: Column) -> bool {
    matches!(measure_behind(plan, column), Some(Measure::CountRows | Measure::Count { .. }))
}

/// For `count(*) > 3`, `max(a) >= b` or `b > min(a)`: the aggregate, and the other operand.
/// The aggregate is a scalar subquery, or a column of one of the inputs.
pub fn as_threshold<'a>(condition: &'a Expr, inputs: &[Plan]) -> Option<(&'a Expr, &'a Expr)> {
    let (comparison, left, right) = condition.as_comparison()?;
    let is_reached = |comparison: Comparison, operand: &Expr| {
        let measure = match operand {
            Expr::Scalar(plan, column) => measure_behind(plan, *column),
            _ => operand
                .as_compared()
                .and_then(|column| inputs.iter().find_map(|input| measure_behind(input, column))),
        };
        match measure {
            Some(Measure::Extreme { greatest: false, .. }) => comparison.is_less(),
            Some(Measure::Extreme { .. } | Measure::CountRows | Measure::Count { .. }) => {
                comparison.mirrored().is_less()
            }
            _ => false,
        }
    };
    [(comparison, left, right), (comparison.mirrored(), right, left)]
        .into_iter()
        .find(|(comparison, operand, _)| is_reached(*comparison, operand))
        .map(|(_, aggregate, other)| (aggregate, other))
}

/// The operands of nested ANDs and ORs.
pub fn tests_in(condition: &Expr) -> Vec<&Expr> {
    check_depth();
    match condition {
        Expr::Call(form, args) if matches!(form.shape, Shape::And | Shape::Or) => {
            args.iter().flat_map(tests_in).collect()
        }
        _ => vec![condition],
    }
}

/// The parts of a value, itself among them, of which each makes it NULL by being NULL.
fn strict_parts(value: &Expr) -> Vec<&Expr> {
    check_depth();
    let operands = match value {
        Expr::Call(form, args) => match form.shape {
            Shape::Compare(_) | Shape::Differs | Shape::Not => &args[..],
            Shape::Among => &args[..1],
            _ if form.strict => args,
            _ => &[],
        },
        _ => &[],
    };
    operands.iter().flat_map(strict_parts).chain([value]).collect()
}

/// The parts of a test that must not be NULL for it to hold.
fn needed_values(test: &Expr) -> Vec<&Expr> {
    match test {
        Expr::Call(form, args) if form.shape == Shape::Present => {
            args.iter().flat_map(strict_parts).collect()
        }
        _ => strict_parts(test),
    }
}

/// Whether a condition fails where all of some columns are NULL.
pub fn rejects_nulls(condition: &Expr, columns: &[Column]) -> bool {
    check_depth();
    let rejects = |operand: &Expr| rejects_nulls(operand, columns);
    match condition {
        Expr::Call(form, args) if form.shape == Shape::And => args.iter().any(rejects),
        Expr::Call(form, args) if form.shape == Shape::Or => args.iter().all(rejects),
        _ => needed_values(condition)
            .into_iter()
            .any(|value| value.as_column().is_some_and(|column| columns.contains(&column))),
    }
}

/// The subqueries of a test, if they are all scalar and it fails when one of them finds no row.
pub fn as_lookups(test: &Expr) -> Option<Vec<(&Plan, Column)>> {
    let needed = needed_values(test);
    let searches = test.parts().into_iter().filter(|part| part.as_subquery().is_some());
    searches
        .map(|part| match part {
            Expr::Scalar(plan, column) if needed.contains(&part) => Some((plan, *column)),
            _ => None,
        })
        .collect()
}

/// For `rank <= 3` or `rank = 3`: the condition that a row of the window has no later place.
pub fn as_leading_places(condition: &Expr, window: &Window, columns: &[Column]) -> Option<Expr> {
    let is_place = |operand: &Expr| {
        window.measures.iter().any(|(column, measure)| {
            operand.as_compared() == Some(*column)
                && matches!(measure, Measure::Other(call) if call.ranking.is_some())
        })
    };
    let (comparison, left, right) = condition.as_comparison()?;
    let (comparison, place, last) = match is_place(left) {
        true => (comparison, left, right),
        false => (comparison.mirrored(), right, left),
    };
    match comparison {
        _ if !is_place(place) || last.reads_any(columns) => None,
        Comparison::Equal => Some(Expr::at_most(place.clone(), last.clone())),
        _ => comparison.is_less().then(|| condition.clone()),
    }
}

/// Whether a recursive term treats each row of its work table without regard to the others.
pub fn goes_row_by_row(step: &Plan, work_table: Column) -> bool {
    step.nodes(|node| !node.free.contains(&work_table)).iter().all(|node| match &node.op {
        _ if !node.free.contains(&work_table) => true,
        op if op.exprs().iter().any(|expr| expr.reads_any(&[work_table])) => false,
        Op::OuterJoin { full, right, .. } => !full && !right.free.contains(&work_table),
        Op::Aggregate(_) | Op::Window(_) | Op::Top(_) | Op::Recursion { .. } => false,
        _ => true,
    })
}
