//! Money coming in and going out, and housekeeping.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, invalid, money, numeric, required, role, text};
use crate::catalog::ledger::Payment;
use crate::catalog::{Amount, stored_answer};
use crate::market::accounts;
use crate::pg::{Oid, Result, Role, decode, entry, with_fixed_settings};

const LONGEST_REFERENCE: usize = 200;

fn arguments(buyer: Option<Oid>, amount: Option<AnyNumeric>) -> Result<(Role, Amount)> {
    Ok((role(buyer, "buyer")?, money(&required(amount, "amount")?, "amount")?))
}

/// A line ending or a byte order mark from a file must not make a payment count again.
fn checked(reference: Option<Text>) -> Result<Option<String>> {
    let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
    match reference.map(|reference| decode(&reference).trim_matches(is_padding).to_owned()) {
        Some(text) if text.is_empty() || text.chars().count() > LONGEST_REFERENCE => {
            let rule = format!("It has 1 to {LONGEST_REFERENCE} characters, not all blank.");
            Err(invalid("reference", format!("\"{text:.LONGEST_REFERENCE$}\""), &rule))
        }
        reference => Ok(reference),
    }
}

#[pg_extern(sql = false)]
fn deposit_0_2(buyer: Option<Oid>, amount: Option<AnyNumeric>, reference: Option<Text>) {
    entry(|| {
        let (buyer, amount) = arguments(buyer, amount)?;
        accounts::pay(buyer, Payment::deposit(amount, checked(reference)?.as_deref()))
    });
}

#[pg_extern(sql = false)]
fn withdraw_0_2(buyer: Option<Oid>, amount: Option<AnyNumeric>, reference: Option<Text>) {
    entry(|| {
        let (buyer, amount) = arguments(buyer, amount)?;
        accounts::pay(buyer, Payment::withdrawal(amount, checked(reference)?.as_deref()))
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
