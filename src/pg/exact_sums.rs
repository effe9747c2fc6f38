//! Exact sums of floats and of their products, for variances and regressions. Adding each as a
//! `numeric` would take ten times as long.

use pgrx::pg_sys::{self, Datum};
use pgrx::{IntoDatum, direct_function_call_as_datum};

use super::call::AnyValue;
use super::exact::{odd_times_power_of_two, power_of_two};
use super::{Decimal, Result, SqlState};

const LIMB_BITS: i32 = 32;

/// Σx, Σy, Σx², Σy² and Σxy.
#[derive(Default)]
pub struct ExactSums {
    sums: [ExactSum; 5],
    has_rows: bool,
}

#[derive(Default)]
struct ExactSum {
    /// Each counts 2³² times as much as the one before, and has room to spare in place of a carry.
    limbs: Vec<i128>,
    /// The first one counts 2³² to this power.
    lowest: i32,
    /// The sum of the terms that are not finite, or 0.
    special: f64,
}

impl ExactSums {
    pub fn add(&mut self, x: f64, y: f64, copies: i64) -> Result<()> {
        self.has_rows = true;
        let terms = [(x, 1.0), (y, 1.0), (x, x), (y, y), (x, y)];
        let added = self
            .sums
            .iter_mut()
            .zip(terms)
            .try_for_each(|(sum, (a, b))| sum.add_product(a, b, copies));
        added.ok_or_else(|| SqlState::LimitExceeded.error("an exact sum has too many terms"))
    }

    /// A `numeric[]`, without trailing zeros. NULL for no rows.
    pub fn to_array(&self) -> AnyValue {
        let array = self.has_rows.then(|| {
            let mut sums = self.sums.each_ref().map(ExactSum::to_numeric);
            // SAFETY: the arguments describe `numeric`, and the array copies the values.
            Datum::from(unsafe {
                pg_sys::construct_array(
                    sums.as_mut_ptr(),
                    5,
                    pg_sys::NUMERICOID,
                    -1,
                    false,
                    pg_sys::TYPALIGN_INT as _,
                )
            })
        });
        array.into()
    }
}

impl ExactSum {
    /// None on an overflow.
    fn add_product(&mut self, a: f64, b: f64, copies: i64) -> Option<()> {
        if !a.is_finite() || !b.is_finite() {
            self.special += a * b;
            return Some(());
        }
        let [(a, of_a), (b, of_b)] = [a, b].map(odd_times_power_of_two);
        let (product, exponent) = (i128::from(a) * i128::from(b), of_a + of_b);
        let (mut rest, factor) = (product.unsigned_abs(), product.signum() * i128::from(copies));
        let mut place = exponent.div_euclid(LIMB_BITS);
        while rest != 0 {
            let part = i128::from(rest as u32) << exponent.rem_euclid(LIMB_BITS);
            let limb = self.limb(place);
            *limb = limb.checked_add(part * factor)?;
            (rest, place) = (rest >> LIMB_BITS, place + 1);
        }
        Some(())
    }

    fn limb(&mut self, place: i32) -> &mut i128 {
        if self.limbs.is_empty() || place < self.lowest {
            let missing = if self.limbs.is_empty() { 1 } else { self.lowest - place };
            self.limbs.splice(..0, (0..missing).map(|_| 0));
            self.lowest = place;
        }
        let index = (place - self.lowest) as usize;
        if index >= self.limbs.len() {
            self.limbs.resize(index + 1, 0);
        }
        &mut self.limbs[index]
    }

    fn to_numeric(&self) -> Datum {
        let call = |function, arguments: &[Option<Datum>]| {
            // SAFETY: each function below gets the types that it is declared with.
            unsafe { direct_function_call_as_datum(function, arguments) }
        };
        if self.special != 0.0 {
            return call(pg_sys::float8_numeric, &[self.special.into_datum()])
                .expect("it is strict");
        }
        let whole = |units: i128| Decimal::Short { units, scale: 0 }.to_numeric();
        let (zero, base) = (whole(0), whole(1 << LIMB_BITS));
        let mut sum = self.limbs.iter().rev().fold(zero.cell().datum, |higher, limb| {
            let shifted = call(pg_sys::numeric_mul, &[higher, base.cell().datum]);
            call(pg_sys::numeric_add, &[shifted, whole(*limb).cell().datum])
        });
        // In steps, since the power of a product can be past those of a float.
        let mut exponent = self.lowest * LIMB_BITS;
        while exponent != 0 {
            let step = exponent.clamp(-1000, 1000);
            sum = call(pg_sys::numeric_mul, &[sum, power_of_two(step).cell().datum]);
            exponent -= step;
        }
        call(pg_sys::numeric_trim_scale, &[sum]).expect("it is strict")
    }
}
