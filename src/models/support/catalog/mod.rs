//! Typed access to the tables of sql/models/support.sql.

pub mod absent;
pub mod added;
pub mod appraisal;
pub mod dormant;
pub mod lapsed_cells;
pub mod neighbor;
pub mod owned_cells;
pub mod price_point;
pub mod settings;
pub mod support_rows;
