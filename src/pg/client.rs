//! Keeps notices from the client.
//! `client_min_messages` lets INFO through, and a function can lower it.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

/// `PQcommMethods` in libpq.h, for which pgrx has no bindings.
#[repr(C)]
#[derive(Clone, Copy)]
struct Methods {
    flushing: [unsafe extern "C-unwind" fn(); 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    put_message_without_blocking: unsafe extern "C-unwind" fn(),
}

unsafe extern "C" {
    static mut PqCommMethods: *const Methods;
}

/// The first byte of a NoticeResponse.
const NOTICE: c_char = b'N' as c_char;

thread_local! {
    /// Set while the filter is in place.
    static UNFILTERED: Cell<Option<&'static Methods>> = const { Cell::new(None) };
}

pub(super) fn without_notices<T>(work: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" fn filter(
        kind: c_char,
        message: *const c_char,
        length: usize,
    ) -> c_int {
        let unfiltered = UNFILTERED.get().filter(|_| kind != NOTICE);
        // SAFETY: the method gets PostgreSQL's arguments.
        unfiltered.map_or(0, |methods| unsafe { (methods.put_message)(kind, message, length) })
    }
    struct Restore(&'static Methods);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { PqCommMethods = self.0 };
            UNFILTERED.set(None);
        }
    }
    if UNFILTERED.get().is_some() {
        return work();
    }
    // SAFETY: PostgreSQL's methods are static.
    let unfiltered: &'static Methods = unsafe { &*PqCommMethods };
    let filtered = Methods { put_message: filter, ..*unfiltered };
    let _restore = Restore(unfiltered);
    UNFILTERED.set(Some(unfiltered));
    // SAFETY: `_restore` takes the filter out again before it is dropped.
    unsafe { PqCommMethods = &raw const filtered };
    work()
}
