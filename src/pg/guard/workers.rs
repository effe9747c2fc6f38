//! Takes the guard along to parallel workers, which get the leader's settings and none
//! of its memory.

use std::ffi::{CStr, CString};
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use serde::{Deserialize, Serialize};

use super::{CURRENT, Guard, current};
use crate::pg::{Oid, Rights};

const SETTING: &CStr = c"pricing.guard_of_workers";

static ORDERS: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);

thread_local!(static IS_STARTED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

#[derive(Serialize, Deserialize)]
struct Orders {
    rights: Rights,
    named: Vec<Oid>,
}

pub fn define_setting() {
    GucRegistry::define_string_guc(
        SETTING,
        c"Internal: what the parallel workers of a priced query may call.",
        c"",
        &ORDERS,
        GucContext::Suset,
        GucFlags::NO_SHOW_ALL | GucFlags::DISALLOW_IN_FILE,
    );
}

/// What a statement that may start workers must run under.
pub fn setting_for_workers() -> (&'static CStr, CString) {
    let Some(guard) = current() else { return (SETTING, CString::default()) };
    let named = guard.named.borrow().iter().copied().collect();
    let orders = Orders { rights: guard.rights.clone(), named };
    // In ASCII, which every encoding of a database takes.
    let text =
        BASE64_STANDARD.encode(postcard::to_stdvec(&orders).expect("a vector takes every write"));
    (SETTING, CString::new(text).expect("base 64 has no zero byte"))
}

/// Whether this is a worker of a guarded statement that has yet to start its guard.
pub(super) fn has_orders() -> bool {
    // SAFETY: a backend has one thread.
    let is_worker =
        unsafe { pg_sys::ParallelWorkerNumber >= 0 && !pg_sys::InitializingParallelWorker };
    is_worker && !IS_STARTED.get() && ORDERS.get().is_some_and(|orders| !orders.is_empty())
}

/// The guard stays until the worker ends, with its statement.
pub(super) fn start_guard() -> Option<Rc<Guard>> {
    let bytes = BASE64_STANDARD.decode(ORDERS.get()?.as_bytes()).ok()?;
    let Orders { rights, named } = postcard::from_bytes(&bytes).ok()?;
    let guard = Guard::new(rights);
    guard.named.borrow_mut().extend(named);
    IS_STARTED.set(true);
    CURRENT.set(Some(guard.into()));
    current()
}
