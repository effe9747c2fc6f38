//! The exact value of a float, as a `numeric`. Its cast keeps 15 digits, and its text as few as
//! tell it from its neighbors: the `real` that prints as 0.1 is 0.100000001490116119384765625.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum};
use pgrx::{IntoDatum, direct_function_call_as_datum};
use rustc_hash::FxHashMap;

use super::call::AnyValue;
use super::{Parser, Type, Value};

/// A quotient gets no more decimals than its operands have. With this many to spare, rounding it to
/// a float again is as good as rounding once.
const SPARE_DECIMALS: usize = 40;

thread_local! {
    /// By their exponents. One multiplication is far quicker than printing all digits.
    static POWERS_OF_TWO: RefCell<FxHashMap<i32, Value>> = RefCell::default();
}

pub fn exact_value(float: f64) -> AnyValue {
    // SAFETY: each function gets the types that it is declared with, and returns a new `numeric`.
    let exact = unsafe {
        if !float.is_finite() {
            return direct_function_call_as_datum(pg_sys::float8_numeric, &[float.into_datum()])
                .into();
        }
        let (factor, exponent) = odd_times_power_of_two(float);
        let factor = Datum::from(pg_sys::int64_to_numeric(factor));
        let power = power_of_two(exponent);
        direct_function_call_as_datum(pg_sys::numeric_mul, &[Some(factor), power.cell().datum])
    };
    exact.into()
}

pub(super) fn odd_times_power_of_two(float: f64) -> (i64, i32) {
    let (fraction, biased) =
        ((float.to_bits() & ((1 << 52) - 1)) as i64, (float.to_bits() >> 52 & 0x7FF) as i32);
    let (whole, exponent) =
        if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) };
    if whole == 0 {
        return (0, 0);
    }
    let zeros = whole.trailing_zeros();
    ((whole >> zeros) * float.signum() as i64, exponent + zeros as i32)
}

pub(super) fn power_of_two(exponent: i32) -> Value {
    POWERS_OF_TWO.with_borrow(|powers| powers.get(&exponent).cloned()).unwrap_or_else(|| {
        // In two steps, since `powi` takes the smallest powers for zero.
        let power = 2_f64.powi(exponent / 2) * 2_f64.powi(exponent - exponent / 2);
        let decimals = exponent.min(0).unsigned_abs() as usize + SPARE_DECIMALS;
        let value =
            Parser::of(Type::NUMERIC).parse(Some(&format!("{power:.decimals$}"))).to_value();
        POWERS_OF_TWO.with_borrow_mut(|powers| powers.insert(exponent, value.clone()));
        value
    })
}
