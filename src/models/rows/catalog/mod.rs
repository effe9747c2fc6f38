//! Typed access to the tables of sql/models/rows.sql.

pub mod row_change;
pub mod row_model;
pub mod row_terms;
