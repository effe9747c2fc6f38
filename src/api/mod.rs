//! The SQL functions: each reads its arguments, calls, and returns.
//! Their declarations are in sql/functions.sql.

mod arguments;
mod buyers;
mod datasets;
mod operators;
mod support;
mod views;
