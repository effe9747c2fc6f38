//! Typed access to the tables of sql/ that are no one model's own.

mod account;
pub mod alias;
mod amount;
pub mod attribute;
pub mod calendar;
mod dataset;
pub mod domain;
pub mod former_column;
pub mod history;
pub mod imprint;
pub mod join_graph;
pub mod keys;
pub mod ledger;
pub mod offer;
mod party;
pub mod place;
pub mod plan;
pub mod stored_answer;
pub mod updates;
pub mod watch;

pub use account::Account;
pub use amount::Amount;
pub use calendar::Moment;
pub use dataset::{Alteration, Dataset, Member};
pub use party::Party;

use crate::pg::{Param, Role, Row, Sql, ddl, without_rights};

/// Runs a statement of ours that writes, as the catalog's owner.
pub fn write(statement: &Sql, params: &[Param]) {
    write_returning(statement, params, |_| ());
}

/// Runs DDL of ours, as the catalog's owner.
pub fn define(commands: &Sql) {
    without_rights(|| Role::extension_owner().run(|| ddl::run_unannounced(commands)));
}

pub fn write_returning<T>(
    statement: &Sql,
    params: &[Param],
    convert: impl FnMut(Row) -> T,
) -> Vec<T> {
    without_rights(|| Role::extension_owner().run(|| statement.with(params).returning(convert)))
}
