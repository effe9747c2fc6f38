//! Money, as an exact decimal.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Neg, Range, Sub};

use serde::{Deserialize, Serialize};

use crate::pg::{Fragment, Row};

/// Prices have six decimals. Weights have twelve, so that a small price still
/// divides evenly among many neighbors.
const DECIMALS: usize = 12;
const ONE: i128 = 10_i128.pow(DECIMALS as u32);
const SMALLEST_PRICE: i128 = ONE / 1_000_000;
const MOST_DIGITS: usize = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Amount(i128);

impl Amount {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(ONE);
    pub const MAX: Self = Self(i128::MAX);
    /// Bounds what users pass in, so that no sum of such amounts overflows.
    pub const LIMIT: Self = Self(10_i128.pow(15) * ONE);

    /// Reads a finite `numeric` as PostgreSQL prints it, if it fits exactly.
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let fraction = fraction.trim_end_matches('0');
        if whole.len() > MOST_DIGITS || fraction.len() > DECIMALS {
            return None;
        }
        format!("{whole}{fraction:0<DECIMALS$}").parse().ok().map(Self)
    }

    /// The most that a price may be under a limit, which is a `numeric` of at least 0.
    /// Prices have six decimals, so later ones change nothing.
    pub fn at_most(limit: &str) -> Self {
        let end = limit.find('.').map_or(limit.len(), |point| limit.len().min(point + 7));
        Self::parse(&limit[..end]).unwrap_or(Self::MAX)
    }

    /// A column of the catalog. NULL, as the sum of no rows, is zero.
    pub fn in_row(row: Row, column: usize) -> Self {
        row.cell(column)
            .text()
            .map_or(Self::ZERO, |text| Self::parse(&text).expect("the catalog holds amounts"))
    }

    /// Of a price, which has no finer part.
    pub fn millionths(self) -> i128 {
        self.0 / SMALLEST_PRICE
    }

    pub fn from_millionths(millionths: i128) -> Self {
        Self(millionths.saturating_mul(SMALLEST_PRICE))
    }

    pub fn trillionths(self) -> i128 {
        self.0
    }

    pub fn from_trillionths(trillionths: i128) -> Self {
        Self(trillionths)
    }

    /// The amount `count` times, but no more than can be added up and stored.
    pub fn repeated(self, count: usize) -> Self {
        Self(self.0.saturating_mul(count as i128).min(Self::LIMIT.0 * 1_000_000))
    }

    /// Divides a price into prices that add up to it, in proportion to the weights.
    pub fn apportion(self, weights: &[Amount]) -> Vec<Amount> {
        let (total, sum) = (self.millionths(), weights.iter().copied().sum::<Amount>().0.max(1));
        let (mut weighed, mut given) = (0, 0);
        let part = |weight: &Amount| {
            weighed += weight.0;
            let due = scaled(total, weighed, sum);
            Self::from_millionths(due - std::mem::replace(&mut given, due))
        };
        weights.iter().map(part).collect()
    }

    /// In the smallest unit of a weight.
    pub fn units(self) -> f64 {
        self.0 as f64
    }

    pub fn from_units(units: f64) -> Self {
        Self(units.round() as i128)
    }

    /// A price times a ratio. That is rounded to twelve decimals first, so that
    /// its floating-point error does not round the product up by a millionth.
    pub fn times(self, ratio: f64) -> Self {
        Self(
            self.0 / SMALLEST_PRICE * (ratio * ONE as f64).round() as i128 / (ONE / SMALLEST_PRICE),
        )
    }

    pub fn round_up(self) -> Self {
        Self((self.0 + SMALLEST_PRICE - 1).div_euclid(SMALLEST_PRICE) * SMALLEST_PRICE)
    }

    pub fn round_down(self) -> Self {
        -(-self).round_up()
    }

    /// Part number `index` of `parts` nearly equal ones that add up to the amount.
    pub fn share(self, index: usize, parts: usize) -> Self {
        self.shares(index..index + 1, parts)
    }

    /// Several such parts together.
    pub fn shares(self, indexes: Range<usize>, parts: usize) -> Self {
        let up_to = |count: usize| self.0 * count as i128 / parts.max(1) as i128;
        Self(up_to(indexes.end) - up_to(indexes.start))
    }

    /// Rounds the parts so that they add up to their sum rounded up.
    pub fn round_parts(parts: impl IntoIterator<Item = Amount>) -> impl Iterator<Item = Amount> {
        parts.into_iter().scan(Self::ZERO, |total, part| {
            let before = total.round_up();
            *total = *total + part;
            Some(total.round_up() - before)
        })
    }
}

/// `value * part / whole`, rounded down, even where the product overflows.
fn scaled(value: i128, part: i128, whole: i128) -> i128 {
    let long_division = || {
        let step = |(quotient, rest): (i128, i128), bit: u32| {
            let rest = 2 * rest + part * (value >> bit & 1);
            (2 * quotient + rest / whole, rest % whole)
        };
        (0..i128::BITS - 1).rev().fold((0, 0), step).0
    };
    value.checked_mul(part).map_or_else(long_division, |product| product / whole)
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Neg for Amount {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl Fragment for Amount {}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (sign, whole, fraction) =
            (if self.0 < 0 { "-" } else { "" }, self.0.abs() / ONE, self.0.abs() % ONE);
        match fraction % SMALLEST_PRICE {
            0 => write!(f, "{sign}{whole}.{:06}", fraction / SMALLEST_PRICE),
            _ => write!(f, "{sign}{whole}.{fraction:012}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn amount(text: &str) -> Amount {
        Amount::parse(text).unwrap()
    }

    #[test]
    fn prints_what_it_reads() {
        for text in
            ["0.000000", "-0.500000", "12.000001", "0.033333333333", "999999999999999.999999"]
        {
            assert_eq!(amount(text).to_string(), text);
        }
        for text in ["NaN", "Infinity", "-Infinity", "0.0000000000001", &"9".repeat(40)] {
            assert_eq!(Amount::parse(text), None, "{text}");
        }
    }

    #[test]
    fn shares_add_up_and_differ_by_one_unit_at_most() {
        for (total, parts) in
            [("100", 3), ("0.000001", 9_999), ("7.77", 10_000), ("1000000000000000", 77_777)]
        {
            let shares: Vec<Amount> = (0..parts).map(|i| amount(total).share(i, parts)).collect();
            assert_eq!(shares.iter().copied().sum::<Amount>(), amount(total));
            assert!(shares.iter().max().unwrap().0 - shares.iter().min().unwrap().0 <= 1);
        }
    }

    #[test]
    fn apportioned_parts_add_up() {
        let parts = |total, weights: &[&str]| {
            let weights: Vec<Amount> = weights.iter().map(|weight| amount(weight)).collect();
            amount(total).apportion(&weights).iter().map(Amount::to_string).collect::<Vec<_>>()
        };
        assert_eq!(
            parts("1", &["2", "0", "2", "2"]),
            ["0.333333", "0.000000", "0.333333", "0.333334"]
        );
        let huge = "999999999999999";
        assert_eq!(parts(huge, &[huge, huge]), ["499999999999999.500000"; 2]);
    }

    #[test]
    fn a_ratio_that_is_nearly_round_gives_a_round_price() {
        assert_eq!(amount("100").times(0.1 + 0.2).round_up(), amount("30"));
        assert_eq!(amount("999999999999999.999999").times(1.0), amount("999999999999999.999999"));
    }

    #[test]
    fn rounded_parts_add_up_to_the_rounded_whole() {
        let parts = ["0.0000004", "0", "0.0000004", "0.3333333"].map(amount);
        let rounded: Vec<String> =
            Amount::round_parts(parts).map(|part| part.to_string()).collect();
        assert_eq!(rounded, ["0.000001", "0.000000", "0.000000", "0.333334"]);
    }
}
