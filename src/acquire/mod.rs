//! Tells a buyer what to buy, after Li et al., *Cost-efficient Data Acquisition
//! on Online Data Marketplaces for Correlation Analysis* (DANCE).
//!
//! Offline, a seller has a dataset's tables *sampled* and put in the *join
//! graph*. Online, a search of that graph finds the *target graph*: the tables,
//! and the attributes to join them on, with the strongest *correlation* that a
//! budget, a least *quality* and a greatest *join informativeness* allow. By default
//! the correlation is weighed by what the join can support, which gives its *score*.
//!
//! [`build`] is the offline phase, and [`recommend`] the online one: it loads the [`graph`] of one
//! request and has [`search`] look through it. Both phases rest on [`sampling`] and [`measures`].

pub mod build;
pub mod dependencies;
mod graph;
mod join_query;
mod links;
pub mod measures;
mod projection;
pub mod recommend;
mod request;
mod sampling;
mod search;

pub use self::request::{Objective, Request, SearchMethod};
pub use self::sampling::draw::check_size;
