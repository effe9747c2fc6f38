//! What an operator does. The right to call these is the right to execute their SQL functions.

use crate::catalog::{Account, Amount, Party, ledger};
use crate::pg::{Param, Result, Role, SqlState, notice, with_fixed_settings, with_new_snapshot};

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

/// The parties of the dropped roles that had a name, the latest first. There is at least one.
fn orphans(name: &str) -> Result<Vec<Party>> {
    Some(Party::orphans_named(name)).filter(|parties| !parties.is_empty()).ok_or_else(|| {
        SqlState::InvalidArgument
            .error(format!("no dropped role was named \"{name}\""))
            .hint("pricing.accounts has their names in buyer_name, where buyer is NULL.")
    })
}

/// Empties a dropped role's account, and returns what it held. A debt stays.
fn empty(party: Party) -> Amount {
    let account = Account::lock(party);
    if account.balance > Amount::ZERO {
        ledger::record_payment(&account, Party::enroll(Role::current()), -account.balance);
    }
    account.balance.max(Amount::ZERO)
}

pub fn pay_out(name: &str) -> Result<Amount> {
    with_fixed_settings(|| with_new_snapshot(|| Ok(orphans(name)?.into_iter().map(empty).sum())))
}

/// A role that has dealt already keeps its own records, and gets the balance alone.
pub fn reassign(name: &str, heir: Role) -> Result<()> {
    with_fixed_settings(|| {
        with_new_snapshot(|| {
            let mut parties = orphans(name)?;
            if Party::of(heir).is_some_and(Party::has_dealt) {
                notice(format!("{heir} has an account of its own, and so gets only the balance"));
            } else {
                let dealt = parties.iter().position(|party| party.has_dealt());
                parties.remove(dealt.unwrap_or(0)).bind_to(heir);
            }
            let rest: Amount = parties.into_iter().map(empty).sum();
            if rest > Amount::ZERO {
                deposit(heir, rest);
            }
            Ok(())
        })
    })
}
