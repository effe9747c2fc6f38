//! The expressions with which a rewritten query computes nodes.

use crate::pg::{Sql, Type};
use crate::query::{Column, Expr, Measure, OtherCall};

pub(super) fn call(ty: Type, function: Sql, args: Vec<Expr>) -> Expr {
    let holes = Sql::list((1..=args.len()).map(|i: usize| sql!("${i}", i)));
    Expr::call(ty, sql!("{function}({holes})", function, holes), args)
}

pub(super) fn one() -> Expr {
    Expr::int(0)
}

/// NULL stands for zero: what does not hold.
pub(super) fn product(factors: impl IntoIterator<Item = Expr>) -> Expr {
    factors
        .into_iter()
        .reduce(|a, b| call(Type::INT, sql!("pricing.trace_both"), vec![a, b]))
        .unwrap_or_else(one)
}

pub(super) fn one_if_null(node: Expr) -> Expr {
    call(Type::INT, sql!("coalesce"), vec![node, one()])
}

pub(super) fn product_of(node: Column) -> Measure {
    Measure::Other(Box::new(OtherCall::new(sql!("pricing.trace_every"), vec![node])))
}

pub(super) fn sum_of(node: Column) -> Measure {
    Measure::Other(Box::new(OtherCall::new(sql!("pricing.trace_some"), vec![node])))
}
