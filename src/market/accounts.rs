//! Payments, limits and teams. An operator's right is that to execute their SQL functions.

use crate::catalog::ledger::Payment;
use crate::catalog::{Account, Amount, Party};
use crate::pg::{Param, Result, Role, SqlState, notice, with_fixed_settings, with_new_snapshot};

/// Whoever may record a payment.
pub fn is_operator(role: Role) -> bool {
    let query = sql!(
        "SELECT has_function_privilege($1, 'pricing.deposit(regrole, numeric, text)', 'EXECUTE')"
    );
    query.with(&[Param::Oid(role.oid())]).only(|row| row.bool(0))
}

fn with_account<T>(buyer: Role, work: impl FnOnce(&Account) -> T) -> T {
    with_fixed_settings(|| {
        let account = with_new_snapshot(|| Account::lock(Party::enroll(buyer)));
        with_new_snapshot(|| work(&account))
    })
}

/// A payment with a reference is recorded once. Credit is for purchases, and cannot be paid out.
pub fn pay(buyer: Role, payment: Payment) -> Result<()> {
    with_account(buyer, |account| {
        let Payment { kind, amount, reference } = payment;
        let named = || format!("{kind} \"{}\"", reference.unwrap_or_default());
        match payment.namesake() {
            Some(earlier) if earlier == (account.buyer, amount) => {
                notice(format!("{} is recorded already", named()));
            }
            Some(_) => {
                return Err(SqlState::Duplicate
                    .error(format!("{} is recorded with another buyer or amount", named()))
                    .hint("pricing.ledger shows it."));
            }
            None if payment.is_withdrawal() && amount > account.balance => {
                let balance = account.balance;
                return Err(SqlState::TooExpensive
                    .error(format!("cannot withdraw {amount} from a balance of {balance}")));
            }
            None => payment.record(account, Party::enroll(Role::current())),
        }
        Ok(())
    })
}

/// It covers what the caller buys for a team too.
pub fn set_budget(monthly: Option<Amount>, time_zone: Option<&str>) {
    with_account(Role::current(), |account| account.set_budget(monthly, time_zone));
}

/// The team has agreed by granting its role, with which the member could spend its money anyway.
pub fn set_team(member: Role, team: Option<Role>) -> Result<()> {
    with_fixed_settings(|| {
        let caller = Role::current();
        if caller != member && !is_operator(caller) {
            return Err(SqlState::NotAllowed.error(format!("must be {member} or an operator")));
        }
        if let Some(team) = team.filter(|team| !member.acts_for(*team) || *team == member) {
            return Err(SqlState::NotAllowed
                .error(format!("{member} does not inherit the rights of {team}"))
                .hint("GRANT the team's role to the member first."));
        }
        with_account(member, |account| account.buyer.set_team(team.map(Party::enroll)));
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
        Payment::withdrawal(account.balance, None).record(&account, Party::enroll(Role::current()));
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
                pay(heir, Payment::deposit(rest, None))?;
            }
            Ok(())
        })
    })
}
