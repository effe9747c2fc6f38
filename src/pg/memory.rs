//! Short-lived memory contexts, so that no call grows its caller's.

use pgrx::pg_sys;

/// A memory context that is deleted with this value.
pub(super) struct Arena(pg_sys::MemoryContext);

impl Arena {
    pub fn new() -> Self {
        // SAFETY: the parent is the current context and the name is static.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"pg_pricing".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// Runs `work` with this context as the current one.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        struct SwitchBack(pg_sys::MemoryContext);
        impl Drop for SwitchBack {
            fn drop(&mut self) {
                // SAFETY: the caller's context outlives the work.
                unsafe { pg_sys::MemoryContextSwitchTo(self.0) };
            }
        }
        // SAFETY: the context lives as long as `self`.
        let _switch_back = SwitchBack(unsafe { pg_sys::MemoryContextSwitchTo(self.0) });
        work()
    }

    pub fn reset(&mut self) {
        // SAFETY: `&mut self` shows that no work is running in the context.
        unsafe {
            if !(*self.0).isReset {
                pg_sys::MemoryContextReset(self.0);
            }
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // After an error the abort may still need what is here (a parallel
        // query's segments, for one). The parent context frees it then.
        if !std::thread::panicking() {
            // SAFETY: `run` has switched away, and nothing else holds the context.
            unsafe { pg_sys::MemoryContextDelete(self.0) }
        }
    }
}

/// The pointers in a PostgreSQL list.
///
/// # Safety
/// `list` must be NIL or a list of pointers to `T`.
pub(super) unsafe fn items<T>(list: *const pg_sys::List) -> Vec<*mut T> {
    // SAFETY: the caller vouches for the kind of the cells.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// # Safety
/// `list` must be NIL or a list that outlives the slice.
pub(super) unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list that is not NIL has `length` cells.
    unsafe {
        match list.as_ref() {
            Some(list) => std::slice::from_raw_parts(list.elements, list.length as usize),
            None => &[],
        }
    }
}
