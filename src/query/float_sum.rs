//! The sums behind a variance or a regression of floats, which one pass computes exactly.

use super::{Column, Expr};
use crate::pg::{Sql, Type};

/// One of them, as a `numeric` without trailing zeros. It skips the rows that lack `x` or `y`.
#[derive(Clone, Copy, PartialEq)]
pub struct FloatSum {
    pub x: Column,
    pub y: Column,
    pub product: Product,
}

/// In the order of `pricing.exact_sums`.
#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    X = 1,
    Y,
    XX,
    YY,
    XY,
}

impl FloatSum {
    /// Over rows that each count so many times.
    pub fn aggregate(self, copies: &Sql) -> Sql {
        let Self { x, y, product } = self;
        sql!(
            "(pricing.exact_sums({x}, {y}, {copies}))[{place}]",
            x,
            y,
            copies,
            place = product as i32
        )
    }

    /// What one row adds to it.
    pub fn term(self) -> Expr {
        let exact = |hole: i32| sql!("pricing.exact_value(${hole})", hole);
        let factors = match self.product {
            Product::X => vec![exact(1)],
            Product::Y => vec![exact(2)],
            Product::XX => vec![exact(1), exact(1)],
            Product::YY => vec![exact(2), exact(2)],
            Product::XY => vec![exact(1), exact(2)],
        };
        let text = sql!(
            "CASE WHEN $1 IS NOT NULL AND $2 IS NOT NULL THEN {term} END",
            term = Sql::join(factors, " * ")
        );
        Expr::call(Type::NUMERIC, text, [self.x.into(), self.y.into()])
    }
}
