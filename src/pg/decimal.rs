//! Exact sums, with the digits that PostgreSQL's `sum` gives.

use pgrx::{direct_function_call_as_datum, pg_sys};

use super::number::Numeric;
use super::row::Layout;
use super::{Cell, Value};

const NUMERIC: Layout = Layout { oid: pg_sys::NUMERICOID, length: -1, by_value: false };

/// An integer or a `numeric`.
#[derive(Clone)]
pub enum Decimal {
    /// So many units of the last decimal.
    Short { units: i128, scale: u16 },
    /// It has too many digits for that, or is not finite.
    Long(Value),
}

impl Decimal {
    /// None for NULL.
    pub fn of(cell: Cell) -> Option<Self> {
        if cell.layout.oid != pg_sys::NUMERICOID || cell.is_null() {
            return cell.as_integer().map(|whole| Self::Short { units: whole.into(), scale: 0 });
        }
        let number = Numeric::parse(cell.bytes());
        Some(match number.units().filter(|_| !cell.is_special_numeric()) {
            Some(units) => Self::Short { units, scale: number.scale },
            None => Self::Long(cell.to_value()),
        })
    }

    pub fn plus(&self, other: &Self) -> Self {
        let short = || {
            let (&Self::Short { units: a, scale: of_a }, &Self::Short { units: b, scale: of_b }) =
                (self, other)
            else {
                return None;
            };
            let scale = of_a.max(of_b);
            let scaled = |units: i128, own: u16| match scale - own {
                0 => Some(units),
                more => units.checked_mul(10_i128.checked_pow(more.into())?),
            };
            Some(Self::Short { units: scaled(a, of_a)?.checked_add(scaled(b, of_b)?)?, scale })
        };
        short().unwrap_or_else(|| {
            let operands = [self.to_numeric(), other.to_numeric()];
            let datums = operands.each_ref().map(|value| value.cell().datum);
            // SAFETY: both are numerics, and the result is a new one.
            Self::Long(unsafe {
                taken(direct_function_call_as_datum(pg_sys::numeric_add, &datums))
            })
        })
    }

    pub fn is_identical(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Short { units: a, scale: of_a }, Self::Short { units: b, scale: of_b }) => {
                (a, of_a) == (b, of_b)
            }
            _ => self.to_numeric().is_identical(&other.to_numeric()),
        }
    }

    /// For a sum of integers of up to four bytes, which cannot outgrow it.
    pub fn to_bigint(&self) -> Value {
        let Self::Short { units, .. } = self else { unreachable!("integers are short") };
        Cell::bigint(*units as i64).to_value()
    }

    pub fn to_numeric(&self) -> Value {
        let (units, scale) = match self {
            Self::Short { units, scale } => (units, usize::from(*scale)),
            Self::Long(value) => return value.clone(),
        };
        let text = format!("{units}e-{scale}\0");
        let arguments = [text.as_ptr().into(), pg_sys::Oid::INVALID.into(), (-1).into()].map(Some);
        // SAFETY: these are the arguments of an input function, and the result is a new numeric.
        unsafe { taken(direct_function_call_as_datum(pg_sys::numeric_in, &arguments)) }
    }
}

/// # Safety
/// It must be a `numeric` that nothing else points to.
unsafe fn taken(datum: Option<pg_sys::Datum>) -> Value {
    // SAFETY: passed on from the caller. The value is copied before it is freed.
    unsafe {
        let value = Cell::new(NUMERIC, datum).to_value();
        datum.inspect(|datum| pg_sys::pfree(datum.cast_mut_ptr()));
        value
    }
}
