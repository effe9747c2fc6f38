//! Keyed 128-bit hashes of values of any type.

use std::hash::Hasher as _;

use pgrx::pg_sys::{self, Datum};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::json::hash_json;
use super::number::Numeric;
use super::row::{Cell, Layout, Value, elements_of, fields_of};
use super::text::{self, recoded_for_hashing};
use super::version::attributes_of;
use super::{Result, Type, check_depth, portable, random_bytes, with_fixed_settings};

/// Which values hash alike.
#[derive(Clone, Copy, PartialEq)]
pub enum Likeness {
    /// Only values that no expression can tell apart.
    Identical,
    /// Also numbers that are equal: `1.0` and `1.00`, `0` and `-0`.
    ByValue,
}

#[derive(Clone, Copy)]
pub struct Hasher(SipHasher13);

impl Hasher {
    /// With a secret key, so that nobody can choose values that collide.
    pub fn random() -> Result<Self> {
        Ok(Self(SipHasher13::new_with_key(&random_bytes()?)))
    }

    pub fn seeded(seed: u64) -> Self {
        Self(SipHasher13::new_with_keys(seed, 0))
    }

    /// A hash function independent of this one.
    pub fn salted(mut self, salt: u128) -> Self {
        self.0.write_u128(salt);
        self
    }

    /// One that is independent for each text.
    pub fn salted_with(mut self, text: &str) -> Self {
        self.write_bytes(text.as_bytes());
        self
    }

    pub fn finish(self) -> u128 {
        self.0.finish128().as_u128()
    }

    pub fn hash<'a>(
        mut self,
        cells: impl IntoIterator<Item = &'a Cell<'a>>,
        likeness: Likeness,
    ) -> u128 {
        for cell in cells {
            self.write(*cell, likeness);
        }
        self.finish()
    }

    /// The same in every session, and after a dump.
    pub fn hash_portably(self, cells: &[Cell]) -> u128 {
        let hash = || self.hash(cells, Likeness::Identical);
        if cells.iter().all(|cell| ignores_settings(*cell)) {
            hash()
        } else {
            with_fixed_settings(|| portable(hash))
        }
    }

    pub fn hash_values(mut self, values: &[Value], likeness: Likeness) -> u128 {
        for value in values {
            self.write(value.cell(), likeness);
        }
        self.finish()
    }

    fn write_bytes(&mut self, bytes: &[u8]) {
        self.0.write_u32(bytes.len() as u32);
        self.0.write(bytes);
    }

    fn write_text(&mut self, text: &[u8]) {
        self.write_bytes(recoded_for_hashing(text).as_deref().unwrap_or(text));
    }

    fn write(&mut self, cell: Cell, likeness: Likeness) {
        self.0.write_u8(cell.is_null().into());
        let Some(datum) = cell.datum else { return };
        let word = datum.value() as u64;
        match cell.layout.oid {
            pg_sys::FLOAT4OID => self.write_float(f32::from_bits(word as u32).into(), likeness),
            pg_sys::FLOAT8OID => self.write_float(f64::from_bits(word), likeness),
            pg_sys::NUMERICOID => {
                let number = Numeric::parse(cell.bytes());
                self.0.write_u16(number.sign);
                self.0.write_i16(number.weight);
                self.0.write_u16(if likeness == Likeness::Identical { number.scale } else { 0 });
                self.write_bytes(number.digits);
            }
            // Alike in any width, so that widening a column changes no row.
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => {
                let value = cell.as_integer().unwrap_or_default();
                self.0.write_u64((value.wrapping_add(1 << 31) as u64).rotate_left(32) ^ 1 << 63);
            }
            // The bits above the type's length are unspecified.
            oid if cell.layout.by_value && oid.to_u32() < pg_sys::FirstNormalObjectId => {
                self.0.write_u64(word << (64 - 8 * cell.layout.length));
            }
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::JSONOID => {
                self.write_text(cell.bytes());
            }
            pg_sys::BYTEAOID | pg_sys::UUIDOID | pg_sys::INTERVALOID => {
                self.write_bytes(cell.bytes())
            }
            // SAFETY: the catalog says whether the datum is an array or a row.
            oid => unsafe {
                check_depth();
                if cell.layout.is_array() {
                    self.write_array(datum, likeness);
                } else if pg_sys::type_is_rowtype(oid) {
                    self.write_record(datum, likeness);
                } else {
                    self.write_bytes(cell.text().unwrap_or_default().as_bytes());
                }
            },
        }
    }

    fn write_float(&mut self, value: f64, likeness: Likeness) {
        let value = match value {
            _ if value.is_nan() => f64::NAN,
            0.0 if likeness == Likeness::ByValue => 0.0,
            _ => value,
        };
        self.0.write_u64(value.to_bits());
    }

    /// # Safety
    /// `datum` must be an array.
    unsafe fn write_array(&mut self, datum: Datum, likeness: Likeness) {
        // SAFETY: the bounds follow the header.
        unsafe {
            let (array, layout, values, nulls) = elements_of(datum);
            self.write_bytes(std::slice::from_raw_parts(
                array.add(1).cast(),
                8 * (*array).ndim as usize,
            ));
            for (value, is_null) in values.iter().zip(nulls) {
                self.write(Cell::new(layout, (!*is_null).then_some(*value)), likeness);
            }
        }
    }

    /// # Safety
    /// `datum` must be a row.
    unsafe fn write_record(&mut self, datum: Datum, likeness: Likeness) {
        // SAFETY: a row names its own descriptor, which gives each field's type.
        unsafe {
            let (descriptor, values, nulls) = fields_of(datum);
            for (i, field) in attributes_of(descriptor).iter().enumerate() {
                if !field.attisdropped {
                    self.write(
                        Cell::new(Layout::of(field.atttypid), (!nulls[i]).then_some(values[i])),
                        likeness,
                    );
                }
            }
        }
    }
}

/// A hash that a value keeps when its column gets a wider type, in every session and after a dump.
///
/// Numbers hash by value, as do the digits of an integer. A date is its midnight, padding does not
/// count, a label of an enum is its text, and `json` is what it would be as `jsonb`.
pub fn hash_in_any_type(cell: Cell) -> u64 {
    const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;
    let of_word = |kind: u64, word: u64| mix(mix(word) ^ kind.wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let (of_integer, of_moment) = (|n: i64| of_word(1, n as u64), |n: i64| of_word(2, n as u64));
    let of_double = |number: f64| match number {
        _ if number.fract() == 0.0 && number.abs() < i64::MAX as f64 => of_integer(number as i64),
        _ => of_word(3, if number.is_nan() { f64::NAN } else { number }.to_bits()),
    };
    let of_text = |text: &[u8]| {
        let integer = matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..])
            .then(|| str::from_utf8(text).ok()?.parse().ok());
        integer.flatten().map_or_else(
            || {
                let mut hasher = Hasher::seeded(0);
                hasher.write_text(text);
                hasher.finish() as u64
            },
            of_integer,
        )
    };
    let Some(word) = cell.datum.map(|datum| datum.value() as u64) else { return of_word(4, 0) };
    if let Some(integer) = cell.as_whole() {
        return of_integer(integer);
    }
    let by_value = || Hasher::seeded(0).hash([&cell], Likeness::ByValue) as u64;
    match cell.layout.oid {
        pg_sys::FLOAT4OID => of_double(f32::from_bits(word as u32).into()),
        pg_sys::FLOAT8OID => of_double(f64::from_bits(word)),
        pg_sys::NUMERICOID => {
            Numeric::parse(cell.bytes()).as_short_double().map_or_else(by_value, of_double)
        }
        pg_sys::DATEOID => of_moment(i64::from(word as i32).saturating_mul(MICROSECONDS_PER_DAY)),
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => of_moment(word as i64),
        pg_sys::TEXTOID | pg_sys::VARCHAROID => of_text(cell.bytes()),
        pg_sys::JSONOID | pg_sys::JSONBOID => hash_json(&cell.text().unwrap_or_default()),
        pg_sys::BPCHAROID => {
            let padded = cell.bytes();
            of_text(
                &padded[..padded.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)],
            )
        }
        _ if !cell.layout.by_value
            || cell.layout.oid.to_u32() < pg_sys::FirstNormalObjectId
            || !cell.ty().is_enum() =>
        {
            Hasher::seeded(0).hash_portably(&[cell]) as u64
        }
        _ => of_text(text::to_owned_server(&cell.text().unwrap_or_default()).as_bytes()),
    }
}

/// What the types have in common whose values [`hash_in_any_type`] can find alike.
#[derive(PartialEq)]
pub struct Spelling(pub String);

impl Spelling {
    pub fn of(ty: Type) -> Self {
        let base = ty.base();
        Self(match base.oid {
            _ if base.is_integer() => "integer".into(),
            pg_sys::NUMERICOID | pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => "number".into(),
            pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => "moment".into(),
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => "text".into(),
            _ if base.is_enum() => "text".into(),
            oid => Type::plain(oid).name().as_str().into(),
        })
    }

    /// Whether a value keeps its hash if it is converted from one to the other without loss.
    /// From `json` to `jsonb` most do, but not `1e3` or an object that has a key twice.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let mut pair = [self.0.as_str(), other.0.as_str()];
        pair.sort_unstable();
        self == other || matches!(pair, ["integer", "number" | "text"])
    }
}

/// The finalizer of SplitMix64.
pub fn mix(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ bits >> 31
}

/// Whether the value is of a common type that is hashed as it is stored, or prints one way only.
fn ignores_settings(cell: Cell) -> bool {
    use pg_sys::{
        BPCHAROID, BYTEAOID, INTERVALOID, JSONBOID, JSONOID, NUMERICOID, TEXTOID, UUIDOID,
        VARCHAROID,
    };
    let common = [
        TEXTOID,
        VARCHAROID,
        NUMERICOID,
        BPCHAROID,
        UUIDOID,
        BYTEAOID,
        INTERVALOID,
        JSONOID,
        JSONBOID,
    ];
    cell.is_null()
        || cell.layout.by_value && cell.layout.oid.to_u32() < pg_sys::FirstNormalObjectId
        || common.contains(&cell.layout.oid)
        || cell.ty().is_enum()
}
