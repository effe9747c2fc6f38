//! Rows of PostgreSQL's catalogs, as this backend has them cached.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::Cell;
use super::row::Layout;

/// A copy of the row, in the current memory context. A pinned one would have to be released even
/// while an error unwinds.
pub(super) struct Entry {
    cache: i32,
    pub tuple: pg_sys::HeapTuple,
}

impl Entry {
    /// For a cache whose one key is an id.
    pub fn find(cache: SysCacheIdentifier::Type, id: Oid) -> Option<Self> {
        let (cache, unused) = (cache as i32, pg_sys::Datum::null());
        // SAFETY: a catalog lookup that accepts any id.
        let tuple = unsafe { pg_sys::SearchSysCacheCopy(cache, id.into(), unused, unused, unused) };
        (!tuple.is_null()).then_some(Self { cache, tuple })
    }

    /// # Safety
    /// `T` must be the fixed part of the catalog's rows.
    pub unsafe fn fixed<T>(&self) -> &T {
        // SAFETY: passed on from the caller.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.tuple) }
    }

    /// A column that has the type given.
    pub fn cell(&self, column: u32, ty: Oid) -> Cell<'_> {
        let mut is_null = false;
        // SAFETY: the value lies in the tuple, and PostgreSQL checks the column's number.
        unsafe {
            let value =
                pg_sys::SysCacheGetAttr(self.cache, self.tuple, column as i16, &mut is_null);
            Cell::new(Layout::of(ty), (!is_null).then_some(value))
        }
    }

    /// The transaction that wrote the row.
    pub fn version(&self) -> pg_sys::TransactionId {
        // SAFETY: a row of a catalog has a heap tuple's header.
        unsafe { (*(*self.tuple).t_data).t_choice.t_heap.t_xmin }
    }
}
