//! The rows behind subqueries in expressions.
//!
//!     student 1 has the exams 1 and 4. As a row of student s, with the condition
//!     EXISTS (SELECT FROM exam WHERE student = s.id)         student(1) * (exam(1) + exam(4))
//!     (SELECT count(*) FROM exam WHERE student = s.id) > 0   student(1) * exam(1) * exam(4)
//!
//! `outer` is the plan that the expression is evaluated on, if it may be changed.
//! A subquery that only equalities tie to it is then folded once and joined to it.

use super::calls::{call, one, one_if_null, product, product_of, sum_of};
use super::rewrite::{Traced, Tracer};
use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Result, Type, check_depth};
use crate::query::*;

impl Tracer<'_> {
    /// The ways in which a condition holds, or NULL if it does not.
    pub(super) fn witness(&mut self, condition: &Expr, outer: &mut Option<Plan>) -> Result<Expr> {
        check_depth();
        Ok(match condition {
            Expr::Exists(plan) if plan.reads_tables() => self.folded(plan, sum_of, outer)?,
            Expr::Call(form, args)
                if matches!(form.shape, Shape::And | Shape::Or) && condition.reads_tables() =>
            {
                let parts: Vec<Expr> =
                    args.iter().map(|arg| self.witness(arg, outer)).collect::<Result<_>>()?;
                let either =
                    |a: Expr, b: Expr| call(Type::INT, sql!("pricing.trace_either"), vec![a, b]);
                match form.shape {
                    // AND stops at a false operand, which may guard the next one from an error.
                    Shape::And => product(parts).only_if(Some(condition)),
                    _ => parts.into_iter().reduce(either).unwrap_or_else(one),
                }
            }
            // NOT EXISTS holds only where there are no rows to trace.
            Expr::Call(form, args)
                if form.shape == Shape::Not && matches!(args[0], Expr::Exists(_)) =>
            {
                one().only_if(Some(condition))
            }
            _ => self.rows_behind(condition, outer)?.unwrap_or_else(one).only_if(Some(condition)),
        })
    }

    /// The rows that a value needs, if it reads tables: one witness of each EXISTS, and all that
    /// feeds the other subqueries.
    pub(super) fn rows_behind(
        &mut self,
        value: &Expr,
        outer: &mut Option<Plan>,
    ) -> Result<Option<Expr>> {
        // A branch that is not taken needs no rows, and its subquery may fail if it is run.
        let is_lazy = value.has_form(|form| {
            ["CASE", "COALESCE("].iter().any(|word| form.text.as_str().contains(word))
        }) && !value.has_form(|form| form.returns_set);
        let mut factors = Vec::new();
        for part in value.parts() {
            let Some(plan) = part.as_subquery().filter(|plan| plan.reads_tables()) else {
                continue;
            };
            let fold = if matches!(part, Expr::Exists(_)) { sum_of } else { product_of };
            let node = if is_lazy {
                self.folded(plan, fold, &mut None)?
            } else {
                self.folded(plan, fold, outer)?
            };
            factors.push((part, one_if_null(node)));
        }
        if factors.is_empty() || !is_lazy {
            return Ok(
                (!factors.is_empty()).then(|| product(factors.into_iter().map(|(_, node)| node)))
            );
        }
        let noted = value.replace(&mut |part| {
            let (_, node) = factors.iter().find(|(subquery, _)| *subquery == part)?;
            Some(call(part.ty(), sql!("pricing.trace_branch"), vec![part.clone(), node.clone()]))
        });
        Ok(Some(call(
            Type::INT,
            sql!("pricing.trace_branches"),
            vec![call(Type::INT, sql!("pricing.trace_mark"), Vec::new()), noted],
        )))
    }

    /// The sum or the product of a subquery's rows, or NULL if it has none.
    fn folded(
        &mut self,
        plan: &Plan,
        fold: fn(Column) -> Measure,
        outer: &mut Option<Plan>,
    ) -> Result<Expr> {
        let total = Column::new(Type::INT);
        let tied = outer
            .as_ref()
            .filter(|_| self.joins_subqueries)
            .and_then(|outer| decorrelate(plan, &outer.columns));
        let Some(((inner, on), left)) = tied.and_then(|tied| Some((tied, outer.take()?))) else {
            let Traced { plan: rows, node } = self.trace(plan)?;
            return Ok(Expr::Scalar(rows.aggregate(Vec::new(), vec![(total, fold(node))]), total));
        };
        let Traced { plan: rows, node } = self.trace(&inner)?;
        let right = rows.aggregate(inner.columns[..on.len()].to_vec(), vec![(total, fold(node))]);
        (*outer, self.has_joined_subquery) =
            (Some(Op::OuterJoin { full: false, left, right, on }.plan()), true);
        Ok(total.into())
    }
}

/// The subquery without its equalities to the outer columns, and those as conditions on its first
/// columns.
fn decorrelate(plan: &Plan, outer: &[Column]) -> Option<(Plan, Vec<Expr>)> {
    let select = plan.as_select()?;
    let (ties, filters): (Vec<Expr>, Vec<Expr>) =
        select.filters.iter().cloned().partition(|filter| filter.reads_any(outer));
    let (mut outputs, mut on) = (Vec::new(), Vec::new());
    for tie in &ties {
        let Expr::Call(form, sides) = tie else { return None };
        let is_equality = matches!(form.shape, Shape::Compare(Comparison::Equal) | Shape::Same)
            && !tie.reads_tables();
        let inner = (0..2).find(|side| {
            is_equality && !sides[*side].reads_any(outer) && sides[1 - side].reads_only(outer)
        })?;
        let (key, mut sides) = (Column::new(sides[inner].ty()), sides.clone());
        outputs.push((key, std::mem::replace(&mut sides[inner], key.into())));
        on.push(Expr::Call(form.clone(), sides));
    }
    outputs.extend(select.outputs.iter().filter(|(_, value)| value.reads_tables()).cloned());
    let inner = Select { inputs: select.inputs.clone(), filters, outputs }.plan();
    (!on.is_empty() && !inner.free.iter().any(|column| outer.contains(column)))
        .then_some((inner, on))
}
