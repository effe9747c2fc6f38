//! Reads numbers straight from their stored forms.

use pgrx::pg_sys;

use super::Cell;

/// The stored form of a `numeric`, which pg_upgrade keeps from ever changing.
/// Its digits have no leading or trailing zeros, so equal numbers differ only
/// in their scale.
pub(super) struct Numeric<'a> {
    pub sign: u16,
    pub weight: i16,
    pub scale: u16,
    pub digits: &'a [u8],
}

impl<'a> Numeric<'a> {
    const FORM: u16 = 0xC000;
    const SHORT: u16 = 0x8000;
    const SPECIAL: u16 = 0xC000;
    const INFINITY: u16 = 0xD000;

    pub fn parse(bytes: &'a [u8]) -> Self {
        let header = u16::from_ne_bytes([bytes[0], bytes[1]]);
        match header & Self::FORM {
            Self::SPECIAL => Self { sign: header & 0xF000, weight: 0, scale: 0, digits: &[] },
            Self::SHORT => Self {
                sign: (header & 0x2000) << 1,
                weight: (header << 9) as i16 >> 9,
                scale: (header & 0x1F80) >> 7,
                digits: &bytes[2..],
            },
            sign => Self {
                sign,
                weight: i16::from_ne_bytes([bytes[2], bytes[3]]),
                scale: header & 0x3FFF,
                digits: &bytes[4..],
            },
        }
    }

    /// Each digit, in base 10,000, with the power of ten that it counts.
    fn terms(&self) -> impl Iterator<Item = (i16, i32)> {
        let digits = self.digits.as_chunks().0.iter().map(|digit| i16::from_ne_bytes(*digit));
        digits
            .zip(0..)
            .map(|(digit, place): (i16, i32)| (digit, 4 * (i32::from(self.weight) - place)))
    }

    /// The number in units of its last decimal, if that fits.
    pub fn units(&self) -> Option<i128> {
        let Some((_, power)) = self.terms().last() else { return Some(0) };
        let next = |total: i128, (digit, _): (i16, i32)| {
            total.checked_mul(10_000)?.checked_add(digit.into())
        };
        let digits = self.terms().try_fold(0, next)? * i128::from(self.signum());
        match power + i32::from(self.scale) {
            zeros @ 0.. => digits.checked_mul(10_i128.checked_pow(zeros as u32)?),
            // The last digit in base 10,000 reaches past the scale.
            excess => Some(digits / 10_i128.checked_pow(excess.unsigned_abs())?),
        }
    }

    /// The double that prints as this number, if it has few enough digits to be sure of one.
    pub fn as_short_double(&self) -> Option<f64> {
        let (count, (_, power)) = (self.digits.len() / 2, self.terms().last()?);
        if count > 5 {
            return None;
        }
        let digits = self.terms().fold(0, |digits, (digit, _)| digits * 10_000 + i128::from(digit));
        let zeros = (0..3).take_while(|zeros| digits % 10_i128.pow(zeros + 1) == 0).count() as u32;
        let (digits, places) =
            (digits / 10_i128.pow(zeros), u32::try_from(-power - zeros as i32).ok()?);
        // Both are exact as doubles, so their quotient is rounded as the parser would round.
        (digits < 10_i128.pow(15) && places <= 22)
            .then(|| f64::from(self.signum()) * digits as f64 / 10_i128.pow(places) as f64)
    }

    fn signum(&self) -> i8 {
        if self.sign == 0 { 1 } else { -1 }
    }
}

impl Cell<'_> {
    /// The value of an integer of any width.
    pub fn as_integer(self) -> Option<i64> {
        let word = self.datum?.value() as i64;
        match self.layout.oid {
            pg_sys::INT2OID => Some((word as i16).into()),
            pg_sys::INT4OID => Some((word as i32).into()),
            pg_sys::INT8OID => Some(word),
            _ => None,
        }
    }

    /// A number, a date or a time, on a scale with even steps.
    pub fn as_ordinal(self) -> Option<i128> {
        let word = self.datum?.value() as i64;
        match self.layout.oid {
            pg_sys::DATEOID => Some((word as i32).into()),
            pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(word.into()),
            pg_sys::MONEYOID => Some(word.into()),
            pg_sys::NUMERICOID => self.as_trillionths(),
            pg_sys::FLOAT4OID => trillionths_in(&format!("{:e}", f32::from_bits(word as u32))),
            // The last digits of a running sum are rounding errors.
            pg_sys::FLOAT8OID => trillionths_in(&format!("{:.12e}", f64::from_bits(word as u64))),
            pg_sys::INTERVALOID => {
                // SAFETY: an interval is passed by reference, and never toasted.
                let span = unsafe { (word as *const pg_sys::Interval).read_unaligned() };
                let days = i128::from(span.month) * 30 + i128::from(span.day);
                Some(days * 86_400_000_000 + i128::from(span.time))
            }
            _ => self.as_integer().map(i128::from),
        }
    }

    /// An integer, or a `numeric` that is one.
    pub fn as_whole(self) -> Option<i64> {
        if self.layout.oid != pg_sys::NUMERICOID || self.is_null() || self.is_special_numeric() {
            return self.as_integer();
        }
        let number = Numeric::parse(self.bytes());
        let add = |total: i128, (digit, power): (i16, i32)| {
            total.checked_add(
                10_i128.checked_pow(power.try_into().ok()?)?.checked_mul(digit.into())?,
            )
        };
        (number.terms().try_fold(0, add)? * i128::from(number.signum())).try_into().ok()
    }

    /// The value of an `oid`, or of a type such as `regclass`.
    pub fn as_oid(self) -> Option<pg_sys::Oid> {
        self.datum.map(|datum| (datum.value() as u32).into())
    }

    /// An integer or a finite `numeric` as the nearest number of trillionths, if that fits.
    /// A negative one stays so.
    pub fn as_trillionths(self) -> Option<i128> {
        if self.layout.oid != pg_sys::NUMERICOID || self.is_null() || self.is_special_numeric() {
            return self.as_integer().map(|whole| i128::from(whole) * 1_000_000_000_000);
        }
        let (number, mut total) = (Numeric::parse(self.bytes()), 0_i128);
        for (digit, power) in number.terms() {
            total = total.checked_add(match power + 12 {
                power @ 0.. => i128::from(digit).checked_mul(10_i128.checked_pow(power as u32)?)?,
                -4 => (digit >= 5_000).into(),
                _ => break,
            })?;
        }
        Some(if number.signum() < 0 { -total.max(1) } else { total })
    }

    /// A number as the nearest double or next to it. A date counts days, and a time microseconds.
    pub fn as_double(self) -> Option<f64> {
        let word = self.datum?.value() as u64;
        Some(match self.layout.oid {
            pg_sys::FLOAT4OID => f32::from_bits(word as u32).into(),
            pg_sys::FLOAT8OID => f64::from_bits(word),
            pg_sys::DATEOID => match word as i32 {
                days @ (i32::MIN | i32::MAX) => f64::from(days) * f64::INFINITY,
                days => days.into(),
            },
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID
                if matches!(word as i64, i64::MIN | i64::MAX) =>
            {
                word as i64 as f64 * f64::INFINITY
            }
            pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::MONEYOID => {
                word as i64 as f64
            }
            pg_sys::NUMERICOID => match Numeric::parse(self.bytes()) {
                Numeric { sign: Numeric::SPECIAL, .. } => f64::NAN,
                Numeric { sign: Numeric::INFINITY, .. } => f64::INFINITY,
                _ if self.is_special_numeric() => f64::NEG_INFINITY,
                number => {
                    let sizes = number
                        .terms()
                        .take(6)
                        .filter(|(digit, _)| *digit != 0)
                        .map(|(digit, power)| f64::from(digit) * 10_f64.powi(power));
                    sizes.sum::<f64>() * f64::from(number.signum())
                }
            },
            _ => self.as_integer()? as f64,
        })
    }

    /// The decimals of a `numeric`.
    pub fn scale(self) -> Option<u16> {
        (self.layout.oid == pg_sys::NUMERICOID && !self.is_null())
            .then(|| Numeric::parse(self.bytes()).scale)
    }

    /// Whether this is a `numeric` NaN or infinity.
    pub fn is_special_numeric(self) -> bool {
        self.layout.oid == pg_sys::NUMERICOID
            && !self.is_null()
            && Numeric::parse(self.bytes()).sign & Numeric::FORM == Numeric::SPECIAL
    }
}

/// Of a number such as `-1.25e3`. None if it is too small or too large for that scale.
fn trillionths_in(scientific: &str) -> Option<i128> {
    let (digits, exponent) = scientific.split_once('e')?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let fraction = fraction.trim_end_matches('0');
    let shift = exponent.parse::<i32>().ok()? + 12 - fraction.len() as i32;
    let digits: i128 = format!("{whole}{fraction}").parse().ok()?;
    match u32::try_from(shift) {
        Ok(shift) => digits.checked_mul(10_i128.checked_pow(shift)?),
        Err(_) => {
            Some(digits / 10_i128.checked_pow(shift.unsigned_abs())?).filter(|n| n.abs() > 4096)
        }
    }
}
