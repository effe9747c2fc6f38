//! The one form of all the values that are alike by value.

use pgrx::pg_sys::{self, Datum};
use pgrx::{IntoDatum, direct_function_call_as_datum};

use super::row::{Layout, elements_of, fields_of, storage};
use super::version::attributes_of;
use super::{Cell, check_depth};

impl Cell<'_> {
    /// Without trailing zeros and negative zeros, also within arrays and rows.
    /// The result lives in the current memory context.
    pub fn canonical(self) -> Self {
        let Some(datum) = self.datum else { return self };
        let word = datum.value() as u64;
        check_depth();
        // SAFETY: the layout says what the datum is, and each result has the same type.
        unsafe {
            let canonical = match self.layout.oid {
                pg_sys::FLOAT4OID => (f32::from_bits(word as u32) + 0.0).into_datum(),
                pg_sys::FLOAT8OID => (f64::from_bits(word) + 0.0).into_datum(),
                pg_sys::NUMERICOID => {
                    direct_function_call_as_datum(pg_sys::numeric_trim_scale, &[Some(datum)])
                }
                _ if self.layout.is_array() => Some(canonical_array(datum)),
                oid if pg_sys::type_is_rowtype(oid) => Some(canonical_record(datum)),
                _ => Some(datum),
            };
            Cell::new(self.layout, canonical)
        }
    }
}

/// # Safety
/// The values that are not NULL must have the layouts given.
unsafe fn canonical_all(values: &mut [Datum], nulls: &[bool], layout: impl Fn(usize) -> Layout) {
    for (i, value) in values.iter_mut().enumerate().filter(|(i, _)| !nulls[*i]) {
        // SAFETY: passed on from the caller.
        *value = unsafe { Cell::new(layout(i), Some(*value)) }.canonical().datum.unwrap_or(*value);
    }
}

/// # Safety
/// `datum` must be an array.
unsafe fn canonical_array(datum: Datum) -> Datum {
    // SAFETY: the dimensions and then the lower bounds follow the header.
    unsafe {
        let (array, layout, values, nulls) = elements_of(datum);
        canonical_all(values, nulls, |_| layout);
        let (element, dimensions, sizes) =
            ((*array).elemtype, (*array).ndim, array.add(1).cast::<i32>());
        let (bounds, (length, by_value, align)) =
            (sizes.add(dimensions as usize), storage(element));
        pg_sys::construct_md_array(
            values.as_mut_ptr(),
            nulls.as_mut_ptr(),
            dimensions,
            sizes,
            bounds,
            element,
            length,
            by_value,
            align,
        )
        .into()
    }
}

/// # Safety
/// `datum` must be a row.
unsafe fn canonical_record(datum: Datum) -> Datum {
    // SAFETY: the fields have the descriptor's types, and a dropped one is NULL.
    unsafe {
        let (descriptor, mut values, mut nulls) = fields_of(datum);
        let attributes = attributes_of(descriptor);
        canonical_all(&mut values, &nulls, |i| Layout::of(attributes[i].atttypid));
        let tuple = pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::heap_copy_tuple_as_datum(tuple, descriptor)
    }
}
