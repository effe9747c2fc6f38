//! 64-bit codes that stand for values, where only their equality matters.
//! Join graphs store them, so a value's code must never change.

use std::hash::Hasher as _;

use pgrx::pg_sys::{self, Oid};
use siphasher::sip::SipHasher13;

use super::canonical::fields_of;
use super::digest::mix;
use super::row::Layout;
use super::version::attributes_of;
use super::{Cell, Hasher, Type, check_depth};

/// Equal values of one [`Family`] have the same code. Two others share one with a chance of 2^-64.
pub type Code = u64;

pub const NULL: Code = 0;

/// The types whose values can be joined with each other's.
#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    ExactNumber,
    Float,
    Text,
    Other { ty: Oid, collation: Oid },
}

/// The code of several values in a row, from that of all but the last.
pub fn extend(row: Code, last: Code) -> Code {
    of_word(mix(row ^ 0x5851_F42D_4C95_7F2D).wrapping_add(last))
}

fn of_word(word: u64) -> Code {
    mix(word.wrapping_add(0x9E37_79B9_7F4A_7C15)).max(1)
}

fn of_bytes(bytes: &[u8]) -> Code {
    let mut hasher = SipHasher13::new();
    hasher.write(bytes);
    hasher.finish().max(1)
}

fn compares_bytes(collation: Oid) -> bool {
    [Oid::INVALID, pg_sys::DEFAULT_COLLATION_OID].contains(&collation)
        // SAFETY: a catalog lookup.
        || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

impl Type {
    pub fn is_number(self) -> bool {
        self.is_integer() || self.is_float() || self.is(Self::NUMERIC)
    }

    /// Whether [`Cell::as_double`] reads it.
    pub fn is_quantity(self) -> bool {
        self.is_number()
            || [Self::MONEY, Self::DATE, Self::TIME, Self::TIMESTAMP, Self::TIMESTAMPTZ]
                .into_iter()
                .any(|ty| self.is(ty))
    }

    /// None if the type has no equality.
    pub fn family(self) -> Option<Family> {
        let Type { oid, collation, .. } = self.base();
        let collation = if compares_bytes(collation) { Oid::INVALID } else { collation };
        Some(match oid {
            _ if self.is_float() => Family::Float,
            _ if self.is_number() => Family::ExactNumber,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID if collation == Oid::INVALID => {
                Family::Text
            }
            ty => self.equality().map(|_| Family::Other { ty, collation })?,
        })
    }

    /// The code of a value of this type.
    pub fn code(self, cell: Cell) -> Code {
        cell.code(self.collation)
    }
}

impl Cell<'_> {
    pub fn code(self, collation: Oid) -> Code {
        let Some(datum) = self.datum else { return NULL };
        match self.layout.oid {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID => match self.as_whole()
            {
                Some(whole) => of_word(whole as u64),
                None => of_word(Hasher::seeded(0).hash([&self], super::Likeness::ByValue) as u64),
            },
            pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => of_word(
                self.as_double()
                    .filter(|value| !value.is_nan())
                    .map_or(1 << 63, |value| (value + 0.0).to_bits()),
            ),
            pg_sys::TEXTOID | pg_sys::VARCHAROID if compares_bytes(collation) => of_bytes(self.bytes()),
            pg_sys::BPCHAROID if compares_bytes(collation) => {
                let bytes = self.bytes();
                of_bytes(&bytes[..bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)])
            }
            pg_sys::INTERVALOID => {
                // SAFETY: the layout says that the datum points to an interval.
                let interval = unsafe { datum.cast_mut_ptr::<pg_sys::Interval>().read_unaligned() };
                let days = i128::from(interval.month) * 30 + i128::from(interval.day);
                of_bytes(&(days * 86_400_000_000 + i128::from(interval.time)).to_le_bytes())
            }
            _ if self.layout.by_value => of_word(Hasher::seeded(0).hash_portably(&[self]) as u64),
            // SAFETY: the catalog says what the datum is, and which function hashes it.
            oid => unsafe {
                check_depth();
                if pg_sys::type_is_rowtype(oid) {
                    let (descriptor, values, nulls) = fields_of(datum);
                    let fields = attributes_of(descriptor).iter().enumerate();
                    return fields.filter(|(_, field)| !field.attisdropped).fold(NULL, |row, (i, field)| {
                        let cell = Cell::new(Layout::of(field.atttypid), (!nulls[i]).then_some(values[i]));
                        extend(row, cell.code(field.attcollation))
                    });
                }
                let (mut category, mut is_preferred) = (0, false);
                pg_sys::get_type_category_preferred(oid, &mut category, &mut is_preferred);
                // PostgreSQL's hashes of numbers drop signs and high bits, so only those of strings will do.
                match self.ty().cache(pg_sys::TYPECACHE_HASH_EXTENDED_PROC).hash_extended_proc {
                    hash if hash != Oid::INVALID && category as u8 == pg_sys::TYPCATEGORY_STRING => {
                        let collation =
                            if collation == Oid::INVALID { pg_sys::DEFAULT_COLLATION_OID } else { collation };
                        of_word(
                            pg_sys::OidFunctionCall2Coll(hash, collation, datum, 0_i64.into()).value() as u64
                        )
                    }
                    _ => of_word(Hasher::seeded(0).hash_portably(&[self.canonical()]) as u64),
                }
            },
        }
    }
}
