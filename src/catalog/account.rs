//! A buyer's funds.

use super::{Amount, Moment, Party, write, write_returning};
use crate::pg::{Param, Role, Row, has_written};

/// An account whose row this transaction has locked.
pub struct Account {
    pub buyer: Party,
    /// As the buyer sees it: with this transaction's purchases at their quotes.
    pub balance: Amount,
    pub credit_limit: Amount,
    /// Who is buying with it, if it is a team's.
    pub member: Option<Party>,
    /// The time of all that is entered under this lock.
    pub locked_at: Moment,
}

pub struct Budget {
    pub party: Party,
    pub monthly: Amount,
    /// This month, less refunds, and as the buyer sees it.
    pub spent: Amount,
}

impl Account {
    /// Waits for the buyer's other transactions. It always writes the row, so
    /// one whose snapshot is older than their commit fails, and spends nothing twice.
    pub fn lock(buyer: Party) -> Self {
        let upsert = sql!(
            "INSERT INTO pricing.account AS a (party) VALUES ($1)
             ON CONFLICT (party) DO UPDATE SET held = CASE WHEN pricing.is_pending(a.xmin) THEN a.held ELSE 0 END
             RETURNING balance - held, credit_limit, {clock}",
            clock = Moment::clock()
        );
        let read = |row: Row| Self {
            buyer,
            balance: Amount::in_row(row, 0),
            credit_limit: Amount::in_row(row, 1),
            member: None,
            locked_at: Moment::in_row(row, 2),
        };
        write_returning(&upsert, &[buyer.param()], read).remove(0)
    }

    /// Whether this very transaction has locked the account that a role buys with.
    pub fn is_locked_here(buyer: Role) -> bool {
        let query = sql!(
            "SELECT FROM pricing.account AS a JOIN pricing.payer AS p ON p.payer = a.party
             WHERE p.role = $1::regrole AND pricing.is_pending(a.xmin)"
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

    /// Those of the account and of its member, as far as they have any.
    pub fn budgets(&self) -> Vec<Budget> {
        let query = sql!(
            "SELECT party, monthly_budget, spent FROM pricing.spending WHERE party IN ($1, $2) AND monthly_budget IS NOT NULL"
        );
        query.with(&[self.buyer.param(), self.member.unwrap_or(self.buyer).param()]).map(|row| {
            Budget {
                party: Party(row.int(0)),
                monthly: Amount::in_row(row, 1),
                spent: Amount::in_row(row, 2),
            }
        })
    }

    pub fn set_budget(&self, monthly: Option<Amount>, time_zone: Option<&str>) {
        let update = sql!(
            "UPDATE pricing.account SET monthly_budget = $2::numeric, time_zone = coalesce($3, time_zone) WHERE party = $1"
        );
        let monthly = monthly.map(|amount| amount.to_string());
        write(
            &update,
            &[self.buyer.param(), Param::optional(monthly.as_deref()), Param::optional(time_zone)],
        );
    }

    pub fn set_credit_limit(&self, limit: Amount) {
        let update = sql!("UPDATE pricing.account SET credit_limit = $2::numeric WHERE party = $1");
        write(&update, &[self.buyer.param(), Param::Text(&limit.to_string())]);
    }
}
