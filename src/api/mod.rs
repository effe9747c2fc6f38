//! The SQL functions: each reads its arguments, calls, and returns.
//! Their declarations are in sql/.

mod acquisition;
mod arguments;
mod buyers;
mod datasets;
mod generated;
mod lineage;
mod measures;
mod operators;
mod outdated;
mod price_report;
mod provenance;
mod rows;
mod storefront;
mod support;
mod tables;
mod tuples;
mod views;
