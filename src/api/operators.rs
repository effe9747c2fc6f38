//! Money coming in and going out, and housekeeping.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, money, numeric, required, role, text};
use crate::catalog::{Amount, stored_answer};
use crate::market::accounts;
use crate::pg::{Oid, Result, Role, entry, with_fixed_settings};

fn arguments(buyer: Option<Oid>, amount: Option<AnyNumeric>) -> Result<(Role, Amount)> {
    Ok((role(buyer, "buyer")?, money(&required(amount, "amount")?, "amount")?))
}

#[pg_extern(sql = false)]
fn deposit(buyer: Option<Oid>, amount: Option<AnyNumeric>) {
    entry(|| arguments(buyer, amount).map(|(buyer, amount)| accounts::deposit(buyer, amount)));
}

#[pg_extern(sql = false)]
fn withdraw(buyer: Option<Oid>, amount: Option<AnyNumeric>) {
    entry(|| {
        arguments(buyer, amount).and_then(|(buyer, amount)| accounts::withdraw(buyer, amount))
    });
}

#[pg_extern(sql = false)]
fn set_credit_limit(buyer: Option<Oid>, amount: Option<AnyNumeric>) {
    entry(|| {
        arguments(buyer, amount).map(|(buyer, amount)| accounts::set_credit_limit(buyer, amount))
    });
}

#[pg_extern(sql = false)]
fn reassign_account(buyer_name: Option<Text>, buyer: Option<Oid>) {
    entry(|| accounts::reassign(&text(buyer_name, "buyer_name")?, role(buyer, "buyer")?));
}

#[pg_extern(sql = false)]
fn pay_out(buyer_name: Option<Text>) -> AnyNumeric {
    numeric(entry(|| accounts::pay_out(&text(buyer_name, "buyer_name")?)))
}

#[pg_extern(sql = false)]
fn discard_expired_answers() -> i64 {
    entry(|| Ok(with_fixed_settings(|| stored_answer::discard_expired(None))))
}
