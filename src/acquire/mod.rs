//! Tells a buyer what to buy, after Li et al., *Cost-efficient Data Acquisition
//! on Online Data Marketplaces for Correlation Analysis* (DANCE).
//!
//! Offline, a seller has a dataset's tables *sampled* and put in the *join
//! graph*. Online, a search of that graph finds the *target graph*: the tables,
//! and the attributes to join them on, with the strongest *correlation* that a
//! budget, a least *quality* and a greatest *join informativeness* allow.

mod attributes;
pub mod build;
pub mod dependencies;
mod design;
mod estimate;
mod graph;
mod join;
mod links;
pub mod measures;
mod prices;
mod reach;
pub mod recommend;
mod sample;
mod search;
mod shortfall;
mod statements;
mod supply;
mod trees;

pub use self::sample::check_size;
use crate::catalog::Amount;
use crate::pg::Oid;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    /// Exhaustive if that takes no more steps than the chains may.
    Auto,
    Mcmc,
    Exhaustive,
    /// Exhaustive, on all rows in place of the samples.
    Full,
}

impl Method {
    pub const NAMES: [(&str, Self); 4] =
        [("auto", Self::Auto), ("mcmc", Self::Mcmc), ("exhaustive", Self::Exhaustive), ("full", Self::Full)];
}

/// What a buyer asks for.
pub struct Request {
    /// The source attributes, then the targets.
    pub attributes: Vec<String>,
    /// How many of them are the source. At least one is, and at least one is not.
    pub sources: usize,
    /// None to go by the source's type.
    pub kind: Option<measures::Kind>,
    pub own_tables: Vec<Oid>,
    /// None for all that are open to the buyer.
    pub datasets: Option<Vec<String>>,
    pub budget: Amount,
    pub min_quality: f64,
    pub max_informativeness: f64,
    pub top: usize,
    pub method: Method,
    pub max_tables: usize,
    pub steps: usize,
    pub seed: u64,
}
