//! 64-bit codes that stand for values, where only their equality matters.
//! Join graphs store them, so a value's code must never change.

use std::hash::Hasher as _;

use pgrx::pg_sys::{self, Datum, Oid};
use siphasher::sip::SipHasher13;

use super::digest::mix;
use super::row::{Layout, elements_of, fields_of};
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

pub(super) fn compares_bytes(collation: Oid) -> bool {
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
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID
                if collation == Oid::INVALID =>
            {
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
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID => match self
                .as_whole()
            {
                Some(whole) => of_word(whole as u64),
                None => of_word(Hasher::seeded(0).hash([&self], super::Likeness::ByValue) as u64),
            },
            pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => of_word(
                self.as_double()
                    .filter(|value| !value.is_nan())
                    .map_or(1 << 63, |value| (value + 0.0).to_bits()),
            ),
            pg_sys::TEXTOID | pg_sys::VARCHAROID if compares_bytes(collation) => {
                of_bytes(self.bytes())
            }
            pg_sys::BPCHAROID if compares_bytes(collation) => {
                let bytes = self.bytes();
                of_bytes(
                    &bytes
                        [..bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)],
                )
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
                match oid {
                    pg_sys::JSONBOID => return of_jsonb(datum),
                    _ if self.layout.is_array() => return of_array(datum, collation),
                    _ if pg_sys::type_is_rowtype(oid) => return of_row(datum),
                    _ if pg_sys::type_is_range(oid) => return of_range(datum, self.ty()),
                    _ => {}
                }
                let (mut category, mut is_preferred) = (0, false);
                pg_sys::get_type_category_preferred(oid, &mut category, &mut is_preferred);
                // PostgreSQL's hashes of numbers drop signs and high bits, so only those of
                // strings will do.
                match self.ty().cache(pg_sys::TYPECACHE_HASH_EXTENDED_PROC).hash_extended_proc {
                    hash if hash != Oid::INVALID
                        && category as u8 == pg_sys::TYPCATEGORY_STRING =>
                    {
                        let collation = if collation == Oid::INVALID {
                            pg_sys::DEFAULT_COLLATION_OID
                        } else {
                            collation
                        };
                        of_word(
                            pg_sys::OidFunctionCall2Coll(hash, collation, datum, 0_i64.into())
                                .value() as u64,
                        )
                    }
                    _ => of_word(Hasher::seeded(0).hash_portably(&[self]) as u64),
                }
            },
        }
    }
}

/// # Safety
/// `datum` must be a row.
unsafe fn of_row(datum: Datum) -> Code {
    // SAFETY: a row names its own descriptor, which gives each field's type.
    unsafe {
        let (descriptor, values, nulls) = fields_of(datum);
        let fields = attributes_of(descriptor).iter().enumerate();
        fields.filter(|(_, field)| !field.attisdropped).fold(NULL, |row, (i, field)| {
            let cell = Cell::new(Layout::of(field.atttypid), (!nulls[i]).then_some(values[i]));
            extend(row, cell.code(field.attcollation))
        })
    }
}

/// # Safety
/// `datum` must be an array.
unsafe fn of_array(datum: Datum, collation: Oid) -> Code {
    // SAFETY: the bounds follow the header, and the elements have the layout given.
    unsafe {
        let (array, layout, values, nulls) = elements_of(datum);
        let bounds =
            of_bytes(std::slice::from_raw_parts(array.add(1).cast(), 8 * (*array).ndim as usize));
        let cells = values
            .iter()
            .zip(nulls)
            .map(|(value, is_null)| Cell::new(layout, (!*is_null).then_some(*value)));
        cells.map(|cell| cell.code(collation)).fold(bounds, extend)
    }
}

/// # Safety
/// `datum` must be a range of this type.
unsafe fn of_range(datum: Datum, ty: Type) -> Code {
    let (entry, mut is_empty) = (ty.cache(pg_sys::TYPECACHE_RANGE_INFO), false);
    let [mut lower, mut upper] = [pg_sys::RangeBound::default(); 2];
    // SAFETY: the entry is only read, and names the type of the bounds that are finite.
    unsafe {
        let range = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
        pg_sys::range_deserialize(
            std::ptr::from_ref(entry).cast_mut(),
            range,
            &mut lower,
            &mut upper,
            &mut is_empty,
        );
        let layout = Layout::of((*entry.rngelemtype).type_id);
        [lower, upper].iter().filter(|_| !is_empty).fold(of_word(0), |code, bound| {
            let value =
                Cell::new(layout, (!bound.infinite).then_some(bound.val)).code(entry.rng_collation);
            extend(extend(code, bound.inclusive.into()), value)
        })
    }
}

/// # Safety
/// `datum` must be a `jsonb`.
unsafe fn of_jsonb(datum: Datum) -> Code {
    use pg_sys::JsonbIteratorToken::{WJB_DONE, WJB_ELEM, WJB_KEY, WJB_VALUE};
    use pg_sys::jbvType as kind;
    // SAFETY: a token says whether the value was set, and the value's type which member
    // of its union.
    unsafe {
        let document = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
        let (mut tokens, mut code) = (pg_sys::JsonbIteratorInit(&raw mut (*document).root), NULL);
        loop {
            let mut value = pg_sys::JsonbValue::default();
            let token = pg_sys::JsonbIteratorNext(&mut tokens, &mut value, false);
            let content = match (token, value.type_) {
                (WJB_DONE, _) => return code,
                (WJB_KEY | WJB_VALUE | WJB_ELEM, kind::jbvString) => {
                    of_bytes(std::slice::from_raw_parts(
                        value.val.string.val.cast(),
                        value.val.string.len as usize,
                    ))
                }
                (WJB_VALUE | WJB_ELEM, kind::jbvNumeric) => {
                    Cell::new(Layout::of(pg_sys::NUMERICOID), Some(value.val.numeric.into()))
                        .code(Oid::INVALID)
                }
                (WJB_VALUE | WJB_ELEM, kind::jbvBool) => value.val.boolean.into(),
                (_, kind::jbvArray) => value.val.array.rawScalar.into(),
                _ => NULL,
            };
            code = extend(extend(code, (token << 8 | value.type_).into()), content);
        }
    }
}
