//! Plain SQL: a buyer's statement that PostgreSQL would deny becomes a purchase.
//!
//!     INSERT INTO mine SELECT day, avg(delay) FROM flight GROUP BY 1
//!
//!     Insert on mine
//!       ->  Custom Scan (Purchase)        holds the SELECT, and buys it when its first row is needed
//!
//! No right is granted and no check is lifted. The tables on sale leave the statement before the
//! planner sees it, and whatever is missed here is denied by the executor as ever.

mod copy;
mod hooks;
mod information_schema;
mod records;
mod scan;
mod statement;
mod takeover;

use std::cell::OnceCell;

pub(super) use self::hooks::install;
pub use self::statement::{StatementId, without_buying};
use super::{Oid, Role, Table, extension, market, with_fixed_settings, with_latest_snapshot};

/// What the current role may buy and cannot read. Few statements need to look it up.
#[derive(Default)]
struct Offer(OnceCell<Vec<Oid>>);

impl Offer {
    fn tables(&self) -> &[Oid] {
        self.0.get_or_init(|| {
            let caller = Role::current();
            if caller.is_superuser() || !extension::is_open_to(caller) {
                return Vec::new();
            }
            with_fixed_settings(|| with_latest_snapshot(|| market().tables_offered_to(caller)))
        })
    }

    fn has(&self, relation: Oid) -> bool {
        self.tables().contains(&Table::root_of(relation)) && !Role::current().can_select(relation)
    }
}
