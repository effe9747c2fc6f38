//! Where PostgreSQL enters the library: once as it loads it, and then for each SQL function.

use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;

use pgrx::pg_sys;

use super::client::without_notices;
use super::error::{boundary, forget_position, install_panic_hook};
use super::memory::Arena;
use super::{
    Error, Oid, Result, ResultSet, Role, UserQuery, extension, guard, plain, seeing_earlier_calls,
    settings, stage, with_settings, without_rights,
};

/// What the hooks of plain SQL, and its workers, need of the layers above.
pub trait Market: Sync {
    fn tables_offered_to(&self, role: Role) -> Vec<Oid>;
    /// What the current role would pay.
    fn quote(&self, query: UserQuery) -> Result<Vec<(&'static CStr, String)>>;
    /// Has the current role pay, for good, and then fills in the answer.
    fn buy(&self, query: UserQuery, rows: &mut ResultSet) -> Result<()>;
    /// Does in a worker what was passed to [`super::run_apart`].
    fn serve(&self, request: &[u8]) -> Result<Vec<u8>>;
}

static MARKET: OnceLock<&dyn Market> = OnceLock::new();

pub(super) fn market() -> &'static dyn Market {
    *MARKET.get().expect("the library has been loaded")
}

pub fn init(market: &'static dyn Market) {
    MARKET.get_or_init(|| market);
    install_panic_hook();
    settings::define();
    guard::define_setting();
    guard::install();
    stage::install();
    plain::install();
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
