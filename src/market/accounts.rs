//! What an operator does. The right to call these is the right to execute their SQL functions.

use crate::catalog::{Account, Amount, Party, ledger};
use crate::pg::{Param, Result, Role, SqlState, with_fixed_settings, with_new_snapshot};

/// Whoever may record a payment.
pub fn is_operator(role: Role) -> bool {
    let query =
        sql!("SELECT has_function_privilege($1, 'pricing.deposit(regrole, numeric)', 'EXECUTE')");
    query.with(&[Param::Oid(role.oid())]).only(|row| row.bool(0))
}

fn with_account<T>(buyer: Role, work: impl FnOnce(&Account) -> T) -> T {
    with_fixed_settings(|| with_new_snapshot(|| work(&Account::lock(Party::enroll(buyer)))))
}

pub fn deposit(buyer: Role, amount: Amount) {
    with_account(buyer, |account| {
        ledger::record_payment(account, Party::enroll(Role::current()), amount)
    });
}

/// Credit is for purchases, and cannot be paid out.
pub fn withdraw(buyer: Role, amount: Amount) -> Result<()> {
    with_account(buyer, |account| {
        if amount > account.balance {
            return Err(SqlState::TooExpensive
                .error(format!("cannot withdraw {amount} from a balance of {}", account.balance)));
        }
        ledger::record_payment(account, Party::enroll(Role::current()), -amount);
        Ok(())
    })
}

pub fn set_credit_limit(buyer: Role, limit: Amount) {
    with_account(buyer, |account| account.set_credit_limit(limit));
}
