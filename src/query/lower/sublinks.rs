//! Subqueries in expressions. Every kind becomes EXISTS or a scalar subquery.

use super::{Lowerer, Relation};
use crate::pg::analyze::tree::{self, Comparison, Shape, SublinkKind};
use crate::pg::{Result, Type, check_depth};
use crate::query::*;

/// `x op ANY (subquery)` in three-valued logic.
struct AnyTest {
    holds: Expr,
    /// Where it does not hold, each of these makes it NULL.
    unknown: Vec<Expr>,
}

impl AnyTest {
    fn fails(self) -> Expr {
        let holds = match self.holds {
            Expr::Exists(_) => self.holds,
            _ => Expr::call(Type::BOOL, sql!("$1 IS TRUE"), [self.holds]),
        };
        Expr::all([holds].into_iter().chain(self.unknown).map(Expr::negated).collect())
    }

    fn value(self) -> Expr {
        let text = sql!("CASE WHEN $1 THEN true WHEN $2 THEN NULL ELSE false END");
        Expr::call(Type::BOOL, text, [self.holds, Expr::any(self.unknown)])
    }
}

impl<'q> Lowerer<'q> {
    /// The conjuncts of a WHERE, ON or HAVING clause.
    pub(super) fn conditions(&mut self, clause: &'q Option<tree::Expr>) -> Result<Vec<Expr>> {
        clause
            .as_ref()
            .map_or(Ok(Vec::new()), |clause| Ok(self.condition(clause, true)?.split(Shape::And)))
    }

    /// A condition that holds just when `expr` is `wanted`. NULL and false are
    /// alike to a condition, which spares most subqueries their tests for NULL.
    fn condition(&mut self, expr: &'q tree::Expr, wanted: bool) -> Result<Expr> {
        check_depth();
        match expr {
            tree::Expr::Call(form, args) if form.shape == Shape::Not => {
                return self.condition(&args[0], !wanted);
            }
            tree::Expr::Call(form, args) if matches!(form.shape, Shape::And | Shape::Or) => {
                let parts =
                    args.iter().map(|arg| self.condition(arg, wanted)).collect::<Result<_>>()?;
                return Ok(if (form.shape == Shape::And) == wanted {
                    Expr::all(parts)
                } else {
                    Expr::any(parts)
                });
            }
            tree::Expr::Sublink(sublink) => {
                if let SublinkKind::Any(test) | SublinkKind::NotAny(test) = &sublink.kind {
                    let any = self.any(&sublink.query, test)?;
                    let must_hold = matches!(sublink.kind, SublinkKind::Any(_)) == wanted;
                    if !must_hold {
                        self.allow_negation(
                            if wanted { "ALL" } else { "NOT IN" },
                            std::slice::from_ref(&any.holds),
                        )?;
                    }
                    return Ok(if must_hold { any.holds } else { any.fails() });
                }
                if !wanted && matches!(sublink.kind, SublinkKind::Exists) {
                    let exists = self.expr(expr)?;
                    self.allow_negation("NOT EXISTS", std::slice::from_ref(&exists))?;
                    return Ok(exists.negated());
                }
            }
            _ => {}
        }
        let value = self.expr(expr)?;
        Ok(if wanted { value } else { value.negated() })
    }

    pub(super) fn sublink(&mut self, sublink: &'q tree::Sublink) -> Result<Expr> {
        let query = &sublink.query;
        Ok(match &sublink.kind {
            SublinkKind::Any(test) => self.any(query, test)?.value(),
            SublinkKind::NotAny(test) => {
                let any = self.any(query, test)?;
                self.allow_negation("ALL", std::slice::from_ref(&any.holds))?;
                any.value().negated()
            }
            SublinkKind::Exists => {
                let plan = self.query(query)?.plan;
                Expr::Exists(match &plan.op {
                    Op::Top(top) if top.offset == 0 && top.limit != Some(0) => top.input.clone(),
                    _ => plan,
                })
            }
            SublinkKind::Scalar => {
                let Relation { plan, outputs, .. } = self.query(query)?;
                Expr::Scalar(plan, outputs[0])
            }
            SublinkKind::RowComparison(test) => {
                let (plan, _, test) = self.tested(query, test)?;
                let result = Column::new(Type::BOOL);
                Expr::Scalar(plan.project(vec![(result, test)]), result)
            }
            SublinkKind::Array => {
                let Relation { plan, outputs, order } = self.query(query)?;
                let call = OtherCall {
                    order: SortKey::total(&order, &outputs),
                    ..OtherCall::new(sql!("array_agg"), outputs)
                };
                let array = Column::new(sublink.ty);
                let plan =
                    plan.aggregate(Vec::new(), vec![(array, Measure::Other(Box::new(call)))]);
                let empty = match sublink.ty.is_anonymous() {
                    true => sql!("ARRAY[]::record[]"),
                    false => sql!("'{{}}'"),
                };
                Expr::call(
                    sublink.ty,
                    sql!("coalesce($1, {empty})", empty),
                    [Expr::Scalar(plan, array)],
                )
            }
        })
    }

    /// A sublink's plan, its outputs, and its test over them.
    fn tested(
        &mut self,
        query: &'q tree::Query,
        test: &'q tree::Expr,
    ) -> Result<(Plan, Vec<Column>, Expr)> {
        let Relation { plan, outputs, .. } = self.query(query)?;
        let outer = std::mem::replace(&mut self.scope(0).tested, outputs.clone());
        let test = self.expr(test)?;
        self.scope(0).tested = outer;
        Ok((plan, outputs, test))
    }

    fn any(&mut self, query: &'q tree::Query, test: &'q tree::Expr) -> Result<AnyTest> {
        let (plan, outputs, test) = self.tested(query, test)?;
        let exists =
            |condition: Expr| Expr::Exists(plan.clone().filter(condition.split(Shape::And)));
        let Some((comparison, left, right)) =
            test.as_comparison().filter(|(_, l, _)| !l.reads_any(&outputs))
        else {
            let is_certain = |part: &Expr| {
                part.as_comparison()
                    .is_some_and(|(_, l, r)| self.is_not_null(l) && self.is_not_null(r))
            };
            let unknown = (!test.split(Shape::And).iter().all(is_certain))
                .then(|| exists(test.clone().null_test()));
            return Ok(AnyTest { holds: exists(test), unknown: unknown.into_iter().collect() });
        };
        let mut unknown = Vec::new();
        if !self.is_not_null(right) {
            unknown.push(exists(right.clone().null_test()));
        }
        if !self.is_not_null(left) {
            unknown.push(Expr::all(vec![left.clone().null_test(), Expr::Exists(plan.clone())]));
        }
        let (Expr::Call(form, _), false) =
            (&test, comparison == Comparison::Equal || self.prefers_joins())
        else {
            return Ok(AnyTest { holds: exists(test), unknown });
        };
        // An inequality holds for some row if it holds for the most favourable.
        let best = Column::new(right.ty());
        let key =
            if comparison.is_less() { SortKey::descending(best) } else { SortKey::ascending(best) };
        let top = Top {
            input: plan.project(vec![(best, right.clone())]),
            partition: Vec::new(),
            order: SortKey::total(&[key], &[best]),
            offset: 0,
            limit: Some(1),
        };
        Ok(AnyTest {
            holds: Expr::Call(
                form.clone(),
                vec![left.clone(), Expr::Scalar(Op::Top(top).plan(), best)],
            ),
            unknown,
        })
    }
}
