//! Checks arguments, and converts amounts on their way in and out.

use std::fmt::Display;

use pgrx::AnyNumeric;

use crate::catalog::Amount;
use crate::pg::{Error, Result, SqlState};

pub fn required<T>(value: Option<T>, name: &str) -> Result<T> {
    value.ok_or_else(|| SqlState::InvalidArgument.error(format!("{name} must not be null")))
}

pub fn elements<T>(array: Option<Vec<Option<T>>>, name: &str) -> Result<Vec<T>> {
    required(array, name)?
        .into_iter()
        .map(|element| required(element, &format!("an element of {name}")))
        .collect()
}

pub fn invalid(name: &str, value: impl Display, rule: &str) -> Error {
    SqlState::InvalidArgument.error(format!("invalid {name}: {value}")).detail(rule)
}

pub fn money(value: &AnyNumeric, name: &str) -> Result<Amount> {
    let text = value.to_string();
    Amount::parse(&text)
        .filter(|amount| (Amount::ZERO..Amount::LIMIT).contains(amount) && amount.round_up() == *amount)
        .ok_or_else(|| {
            invalid(name, &text, "An amount is at least 0, below 10^15, and has at most six decimals.")
        })
}

/// Checks a setting that this version has one value for, and knows of others.
pub fn only(value: &str, name: &str, supported: &str, known: &[&str]) -> Result<()> {
    match value {
        _ if value == supported => Ok(()),
        _ if known.contains(&value) => Err(SqlState::Unsupported
            .error(format!("{name} \"{value}\" is not supported"))
            .hint(format!("Use \"{supported}\"."))),
        _ => Err(invalid(name, format!("\"{value}\""), &format!("The valid value is \"{supported}\"."))),
    }
}

pub fn numeric(amount: Amount) -> AnyNumeric {
    amount.to_string().parse().expect("an amount prints as a number")
}
