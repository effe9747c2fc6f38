//! Who may sell and ask for what, and what they pay.

pub mod accounts;
pub mod datasets;
pub mod delivery;
pub mod domains;
pub mod order;
mod packing;
pub mod pricing;
pub mod refunds;
pub mod reports;
pub mod row_prices;
pub mod sale;
mod vetting;
pub mod view_prices;
