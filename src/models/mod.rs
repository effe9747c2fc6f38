//! The pricing models, and all that the market knows of them.

pub mod support;

use crate::catalog::{Amount, Dataset};
use crate::pg::{Oid, Result};
use crate::query::Answer;

/// What a price rests on.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    /// The answers.
    Exact,
    /// The fact that the queries fail on the data.
    Failure,
    /// All that the queries read, for when the exact price is out of reach.
    Columns,
    /// No data at all, only the queries and what the seller has set: an upper bound.
    Ceiling,
}

/// One line of `explain_price`.
pub struct Item {
    pub relation: Option<Oid>,
    pub description: String,
    pub amount: Amount,
    pub method: &'static str,
}

/// What a bundle costs one buyer at one dataset.
pub struct Charge {
    pub list_price: Amount,
    pub amount: Amount,
    /// The buyer's history once they have paid.
    pub history: Vec<u8>,
    /// The way that some number is written would disclose more than the amount pays for.
    pub must_normalize_numbers: bool,
}

/// Prices bundles of queries over some datasets. Each result has one entry for
/// each dataset, in their order. The market applies `min_price`.
pub trait Model {
    fn default_min_prices(&self) -> Vec<Amount>;

    /// The parts of the list price. With `in_detail` they may show what only the seller may see.
    fn list_prices(&self, bundle: &[Answer], basis: Basis, in_detail: bool) -> Result<Vec<Vec<Item>>>;

    /// The price to a buyer with these histories, each from an earlier [`Charge`].
    fn charges(&self, bundle: &[Answer], basis: Basis, histories: &[Option<&[u8]>]) -> Result<Vec<Charge>>;
}

/// The model that prices these datasets.
pub fn open(datasets: &[Dataset]) -> Result<Box<dyn Model + '_>> {
    Ok(Box::new(datasets.iter().map(support::SupportSet::open).collect::<Result<Vec<_>>>()?))
}
