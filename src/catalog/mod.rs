//! Typed access to the tables of sql/.

mod amount;
mod dataset;
pub mod support;
pub mod watch;

pub use amount::Amount;
pub use dataset::{Dataset, Member};

use crate::pg::{Param, Role, Row, Sql};

/// Runs a statement of ours that writes, as the catalog's owner.
fn write(statement: &Sql, params: &[Param]) {
    write_returning(statement, params, |_| ());
}

fn write_returning<T>(statement: &Sql, params: &[Param], convert: impl FnMut(Row) -> T) -> Vec<T> {
    Role::extension_owner().run(|| statement.with(params).returning(convert))
}
