//! Checks arguments, and converts amounts on their way in and out.

use std::fmt::Display;
use std::ops::RangeInclusive;

use pgrx::{AnyNumeric, Array};

use crate::catalog::Amount;
use crate::pg::{Error, Oid, Result, Role, SqlState, decode};

/// A `text` in the database's encoding. pgrx would insist on UTF-8 for a `String`.
pub type Text = Vec<u8>;
pub type Texts<'a> = Array<'a, &'a [u8]>;

pub fn text(value: Option<Text>, name: &str) -> Result<String> {
    required(value, name).map(|bytes| decode(&bytes))
}

pub fn texts(array: Option<Texts>, name: &str) -> Result<Vec<String>> {
    elements(array.map(|array| nullable_texts(&array)), name)
}

pub fn nullable_texts(array: &Texts) -> Vec<Option<String>> {
    array.iter().map(|element| element.map(decode)).collect()
}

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
    money_in(&value.to_string(), name)
}

pub fn optional_money(value: Option<AnyNumeric>, name: &str) -> Result<Option<Amount>> {
    value.map(|value| money(&value, name)).transpose()
}

/// An amount as `numeric` prints it.
pub fn money_in(text: &str, name: &str) -> Result<Amount> {
    Amount::parse(text)
        .filter(|amount| {
            (Amount::ZERO..Amount::LIMIT).contains(amount) && amount.round_up() == *amount
        })
        .ok_or_else(|| {
            invalid(
                name,
                text,
                "An amount is at least 0, below 10^15, and has at most six decimals.",
            )
        })
}

/// The most that a price may be.
pub fn limit_in(text: &str, name: &str) -> Result<Amount> {
    if text.starts_with(['-', 'N']) {
        return Err(invalid(name, text, "An amount is at least 0."));
    }
    Ok(Amount::at_most(text))
}

pub fn choice<T: Copy>(value: &str, name: &str, choices: &[(&str, T)]) -> Result<T> {
    choices.iter().find(|(known, _)| *known == value).map(|(_, choice)| *choice).ok_or_else(|| {
        let known: Vec<String> = choices.iter().map(|(known, _)| format!("\"{known}\"")).collect();
        invalid(
            name,
            format!("\"{value}\""),
            &format!("The valid values are {}.", known.join(", ")),
        )
    })
}

pub fn history_kind(value: Option<Text>, kinds: &[&'static str]) -> Result<&'static str> {
    let choices: Vec<(&str, &str)> = kinds.iter().map(|kind| (*kind, *kind)).collect();
    choice(&text(value, "history")?, "history", &choices)
}

pub fn share(value: f64, name: &str) -> Result<f64> {
    Some(value)
        .filter(|value| (0.0..=1.0).contains(value))
        .ok_or_else(|| invalid(name, value, "It is from 0 to 1."))
}

pub fn numeric_share(value: &AnyNumeric, name: &str) -> Result<f64> {
    share(value.to_string().parse().unwrap_or(f64::NAN), name)
}

pub fn count(value: i32, name: &str, range: RangeInclusive<i32>) -> Result<usize> {
    let rule = format!("It is from {} to {}.", range.start(), range.end());
    range.contains(&value).then_some(value as usize).ok_or_else(|| invalid(name, value, &rule))
}

pub fn fanout(value: Option<i32>) -> Result<i32> {
    match required(value, "fanout")? {
        fanout @ 1.. => Ok(fanout),
        fanout => {
            Err(invalid("fanout", fanout, "A fan-out is at least 1, which means row coupons only."))
        }
    }
}

pub fn role(oid: Option<Oid>, name: &str) -> Result<Role> {
    let role = Role::of(required(oid, name)?);
    role.name().map(|_| role).ok_or_else(|| invalid(name, role, "No role has this OID."))
}

pub fn numeric(amount: Amount) -> AnyNumeric {
    amount.to_string().parse().expect("an amount prints as a number")
}
