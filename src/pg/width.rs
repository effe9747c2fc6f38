//! How large a type lets its values be.

use pgrx::pg_sys;

use super::Type;
use super::row::Layout;

/// No encoding takes more for one character.
const CHARACTER_BYTES: usize = 4;

impl Type {
    /// The [`Cell::size`](super::Cell::size) of its values, if they all have the same.
    pub fn fixed_size(self) -> Option<usize> {
        usize::try_from(Layout::of(self.oid).length).ok()
    }

    /// For `varchar(n)` and `char(n)`, the greatest size of a value.
    pub fn declared_size(self) -> Option<usize> {
        let characters = self.modifier_of(&[pg_sys::VARCHAROID, pg_sys::BPCHAROID])?;
        Some(1 + CHARACTER_BYTES * characters as usize)
    }

    /// For `numeric(p, s)`, the most digits on either side of the point.
    pub fn declared_digits(self) -> Option<usize> {
        let modifier = self.modifier_of(&[pg_sys::NUMERICOID])?;
        // The scale is a signed number of 11 bits.
        let (precision, scale) = (modifier >> 16, modifier << 21 >> 21);
        Some((precision - scale).max(scale) as usize)
    }

    fn modifier_of(self, types: &[pg_sys::Oid]) -> Option<i32> {
        let base = self.base();
        let modifier = base.typmod - pg_sys::VARHDRSZ as i32;
        (types.contains(&base.oid) && modifier >= 0).then_some(modifier)
    }
}
