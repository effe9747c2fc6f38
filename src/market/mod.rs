//! Who may sell and ask for what, and what they pay.

pub mod accounts;
pub mod allowance;
pub mod cap;
mod checkout;
pub mod datasets;
pub mod delivery;
pub mod domains;
pub mod order;
mod packing;
pub mod plain;
pub mod price_report;
pub mod reports;
pub mod sale;
pub mod storefront;
pub mod tables;
mod vetting;
