//! The pricing models.

pub mod support;

use crate::catalog::Amount;
use crate::pg::Oid;

/// One line of `explain_price`.
pub struct Item {
    pub relation: Option<Oid>,
    pub description: String,
    pub amount: Amount,
    pub method: &'static str,
}
