//! Safe wrappers around PostgreSQL. Every `unsafe` block and every use of
//! `pg_sys` in the crate is below this module.
//!
//! An error that PostgreSQL raises unwinds the Rust stack, as pgrx arranges.
//! Errors of our own travel as [`Result`]. [`entry()`] reports both.
//!
//! Imports run one way, but for one circle. A `statement` runs under `rights` and their `guard`,
//! and to decide what to `trust`, those look up each `object` with statements of their own.

#[macro_use]
mod sql;

pub mod analyze;
pub mod call;
mod canonical;
mod client;
pub mod code;
mod commit;
pub mod counter;
pub mod ddl;
mod decimal;
mod digest;
mod entry;
mod error;
mod exact;
mod exact_sums;
mod extension;
mod function;
mod guard;
mod json;
pub mod log;
mod memory;
pub mod meter;
mod nodes;
mod number;
mod object;
mod plain;
mod purity;
mod result_set;
mod rights;
mod role;
mod row;
mod scoped;
mod session;
pub mod settings;
mod signatures;
mod stage;
mod statement;
mod syscache;
mod table;
mod text;
pub mod transition;
mod trust;
mod types;
mod user_query;
mod version;
mod waiting;
mod width;
mod worker;

pub use analyze::{columns_of, for_each_row_of};
pub use call::Call;
pub use commit::after_commit;
pub use decimal::Decimal;
pub use digest::{Hasher, Likeness, Spelling, hash_in_any_type, mix};
use entry::market;
pub use entry::{Market, entry, init, withholding_values};
use error::boundary;
pub use error::{Error, Lack, Result, SqlState, notice};
pub use exact::exact_value;
pub use exact_sums::ExactSums;
pub use function::{Function, Volatility};
pub use guard::{as_sellers_code, changed_function};
pub use object::Object;
pub use pgrx::pg_sys::Oid;
pub use plain::StatementId;
pub use result_set::ResultSet;
pub use rights::{Admitted, Rights, without_rights};
pub use role::Role;
pub use row::{Cell, Comparer, Parser, Row, Value};
pub use session::*;
pub use sql::{Fragment, Sql};
pub use stage::{Stage, cautiously};
pub use statement::{Param, Prepared, Statement};
pub use table::{Attribute, Table};
pub use text::{decode, hash_text_in, identifiers};
pub use trust::Trust;
pub use types::Type;
pub use user_query::{SentQuery, UserQuery, Wording};
pub use version::HAS_INFINITE_INTERVALS;
pub use waiting::Busy;
pub use worker::run_apart;
