//! Typed access to the tables of sql/.

mod account;
mod amount;
pub mod attribute;
pub mod coupon;
mod dataset;
pub mod domain;
pub mod history;
pub mod join_graph;
pub mod keys;
pub mod ledger;
mod model;
pub mod neighbor;
pub mod owner;
mod party;
pub mod price_point;
pub mod row_change;
pub mod row_model;
pub mod row_terms;
pub mod stored_answer;
pub mod support;
pub mod support_rows;
pub mod view_price;
pub mod watch;

pub use account::Account;
pub use amount::Amount;
pub use dataset::{Dataset, Member};
pub use model::{Memory, ModelName};
pub use party::Party;

use crate::pg::{Param, Role, Row, Sql, without_rights};

/// Runs a statement of ours that writes, as the catalog's owner.
fn write(statement: &Sql, params: &[Param]) {
    write_returning(statement, params, |_| ());
}

fn write_returning<T>(statement: &Sql, params: &[Param], convert: impl FnMut(Row) -> T) -> Vec<T> {
    without_rights(|| Role::extension_owner().run(|| statement.with(params).returning(convert)))
}
