//! What is known of the numbers in a column, on the base and on every neighbor.

use super::base::Base;
use crate::pg::analyze::tree::{Formula, Kind, Monotony, Shape};
use crate::pg::{Type, check_depth};
use crate::query::*;

/// Whether a column of the plan is known to hold no NaN and no infinity, on any neighbor.
pub fn is_finite(base: &Base, plan: &Plan, column: Column) -> bool {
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

/// Whether all of a column's finite values have as many decimals.
pub fn has_one_scale(plan: &Plan, column: Column) -> bool {
    let in_input = |column: Column| {
        let mut inputs = plan.op.inputs().into_iter();
        inputs.any(|input| input.columns.contains(&column) && has_one_scale(input, column))
    };
    column.ty.is_integer()
        || column.ty.declared_digits().is_some()
        || match &plan.op {
            Op::Select(select) => {
                keeps_scale(&Expr::from(column).substitute(&select.outputs), &in_input)
            }
            Op::Aggregate(aggregate) => aggregate.measures.iter().any(|(own, measure)| {
                *own == column && matches!(measure, Measure::Sum { of, .. } if in_input(*of))
            }),
            Op::Fence(_) | Op::OuterJoin { .. } | Op::Top(_) | Op::Window(_) => in_input(column),
            _ => false,
        }
}

fn keeps_scale(expr: &Expr, has_one_scale: &dyn Fn(Column) -> bool) -> bool {
    check_depth();
    // Sums, differences and products of exact numbers.
    fn is_exact(formula: &Formula, of_hole: &dyn Fn(usize) -> bool) -> bool {
        let is_numeric = formula.ty.is(Type::NUMERIC);
        formula.ty.is_integer()
            || is_numeric
                && match formula.kind {
                    Kind::Hole => of_hole(formula.holes[0]),
                    Kind::Arithmetic(Monotony::Monotone | Monotony::WithinSign, _) => {
                        formula.operands.iter().all(|own| is_exact(own, of_hole))
                    }
                    _ => formula.holes.is_empty(),
                }
    }
    match expr {
        Expr::Column(column) => has_one_scale(*column),
        Expr::Call(form, args) => {
            let of_hole = |hole: usize| keeps_scale(&args[hole], has_one_scale);
            form.shape == Shape::SameTotal && of_hole(0)
                || form.formula.as_ref().is_some_and(|formula| is_exact(formula, &of_hole))
        }
        _ => false,
    }
}
