//! A measure of a group from those of its parts.

use super::{Column, Expr, Measure};
use crate::pg::analyze::tree::{Form, Shape};

impl Measure {
    pub fn has_partials(&self) -> bool {
        match self {
            Self::Count { distinct, .. } | Self::Sum { distinct, .. } => !distinct,
            Self::CountRows | Self::Extreme { .. } | Self::Pick(_) => true,
            Self::FloatSum(_) | Self::Other(_) => false,
        }
    }

    /// The measure that combines the parts' results `of`, and what makes a `result` of that.
    pub fn of_partials(&self, result: Column, of: Column) -> ((Column, Self), Expr) {
        let (total, combined) = match self {
            Self::Extreme { greatest, .. } => {
                (result.twin(), Self::Extreme { of, greatest: *greatest })
            }
            Self::Pick(_) => (result.twin(), Self::Pick(of)),
            _ => (Column::new(Self::sum_type(of)), Self::Sum { of, distinct: false }),
        };
        let value = match self {
            Self::CountRows | Self::Count { .. } => sql!("coalesce($1, 0)"),
            Self::Sum { .. } => sql!("$1"),
            _ => return ((total, combined), Expr::from(total).cast(result.ty)),
        };
        let form = Form {
            shape: Shape::SameTotal,
            keeps_finite: true,
            ..Form::new(result.ty, result.ty.cast(&value))
        };
        ((total, combined), Expr::Call(form.into(), vec![total.into()]))
    }
}
