//! Where PostgreSQL enters the library: once as it loads it, and then for each SQL function.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::{pg_guard, pg_sys};

use super::client::without_notices;
use super::error::{boundary, forget_position, install_panic_hook};
use super::memory::Arena;
use super::{
    Error, Result, extension, guard, seeing_earlier_calls, settings, with_settings, without_rights,
};

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    install_panic_hook();
    settings::define();
    guard::define_setting();
    guard::install();
    // SAFETY: the prefix is a static C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"pricing".as_ptr()) };
}

/// Runs the body of a SQL function in a memory context of its own, and
/// reports its error if it has one.
pub fn entry<T>(body: impl FnOnce() -> Result<T>) -> T {
    forget_position();
    let checked = || extension::require_update().and_then(|()| seeing_earlier_calls(body));
    boundary(|| Arena::new().run(|| without_rights(checked)))
}

/// Runs `work` for a role that may not see the data: no notice reaches it, and
/// no more of an error of PostgreSQL's than its SQLSTATE.
pub fn withholding_values<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[(c"client_min_messages", c"error")], || {
        catch_unwind(AssertUnwindSafe(|| without_notices(work))).unwrap_or_else(|payload| {
            match Error::from_unwind(&*payload) {
                Some(error) => error.withheld().raise(),
                None => resume_unwind(payload),
            }
        })
    })
}
