//! The SQL functions: each reads its arguments, calls, and returns.
//! Their declarations are in sql/.

mod acquisition;
mod arguments;
mod buyers;
mod coupons;
mod datasets;
mod generated;
mod measures;
mod operators;
mod rows;
mod support;
mod tracing;
mod views;
