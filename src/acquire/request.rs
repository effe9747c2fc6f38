//! What a buyer asks for.

use super::measures::Kind;
use crate::catalog::Amount;
use crate::pg::Oid;

/// The argument `search`.
#[derive(Clone, Copy, PartialEq)]
pub enum SearchMethod {
    /// Exhaustive if that takes no more steps than the chains may.
    Auto,
    Mcmc,
    Exhaustive,
    /// Exhaustive, on all rows in place of the samples.
    Full,
}

impl SearchMethod {
    pub const NAMES: [(&str, Self); 4] = [
        ("auto", Self::Auto),
        ("mcmc", Self::Mcmc),
        ("exhaustive", Self::Exhaustive),
        ("full", Self::Full),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, method)| *method == self).map_or("", |(name, _)| name)
    }
}

/// The argument `objective`: what the options are ranked by.
#[derive(Clone, Copy, PartialEq)]
pub enum Objective {
    /// The correlation that is not chance, weighed by what the join can support.
    Score,
    /// The paper's.
    Correlation,
}

impl Objective {
    pub const NAMES: [(&str, Self); 2] =
        [("score", Self::Score), ("correlation", Self::Correlation)];
}

pub struct Request {
    /// The source attributes, then the targets.
    pub attributes: Vec<String>,
    /// How many of them are the source. At least one is, and at least one is not.
    pub sources: usize,
    /// None to go by the source's type.
    pub kind: Option<Kind>,
    pub own_tables: Vec<Oid>,
    /// None for all that are open to the buyer.
    pub datasets: Option<Vec<String>>,
    pub budget: Amount,
    pub min_quality: f64,
    pub max_informativeness: f64,
    pub top: usize,
    pub method: SearchMethod,
    pub max_tables: usize,
    pub steps: usize,
    pub seed: u64,
    pub objective: Objective,
}

impl Request {
    /// What to tell the buyer if there is no target graph at all.
    pub fn no_join_message(&self) -> String {
        format!("no join of at most {} tables connects the attributes", self.max_tables)
    }
}
