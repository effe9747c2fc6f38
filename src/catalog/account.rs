//! A buyer's funds.

use super::{Amount, Party, write, write_returning};
use crate::pg::{Param, Role, Row, has_written};

/// An account whose row this transaction has locked.
pub struct Account {
    pub buyer: Party,
    /// As the buyer sees it: with this transaction's purchases at their quotes.
    pub balance: Amount,
    pub credit_limit: Amount,
}

impl Account {
    /// Waits for the buyer's other transactions. It always writes the row, so
    /// one whose snapshot is older than their commit fails, and spends nothing twice.
    pub fn lock(buyer: Party) -> Self {
        let upsert = sql!(
            "INSERT INTO pricing.account AS a (party) VALUES ($1)
             ON CONFLICT (party) DO UPDATE SET held = CASE WHEN pricing.is_pending(a.xmin) THEN a.held ELSE 0 END
             RETURNING balance - held, credit_limit"
        );
        let read = |row: Row| Self {
            buyer,
            balance: Amount::in_row(row, 0),
            credit_limit: Amount::in_row(row, 1),
        };
        write_returning(&upsert, &[buyer.param()], read).remove(0)
    }

    /// Whether this very transaction has locked the role's account.
    pub fn is_locked_here(buyer: Role) -> bool {
        let query = sql!(
            "SELECT FROM pricing.account AS a JOIN pricing.identity AS i USING (party)
             WHERE i.role = $1::regrole AND pricing.is_pending(a.xmin)"
        );
        has_written() && query.with(&[Param::Oid(buyer.oid())]).has_rows()
    }

    /// Adds to the balance, of which `held` more is out of sight until the transaction commits.
    pub(super) fn add(&self, amount: Amount, held: Amount) {
        let update = sql!(
            "UPDATE pricing.account SET balance = balance + $2::numeric, held = held + $3::numeric WHERE party = $1"
        );
        write(
            &update,
            &[self.buyer.param(), Param::Text(&amount.to_string()), Param::Text(&held.to_string())],
        );
    }

    pub fn set_credit_limit(&self, limit: Amount) {
        let update = sql!("UPDATE pricing.account SET credit_limit = $2::numeric WHERE party = $1");
        write(&update, &[self.buyer.param(), Param::Text(&limit.to_string())]);
    }
}
