//! Work that waits for the transaction to commit.
//!
//! pgrx's callbacks know nothing of savepoints, and those of a prepared transaction would run at
//! the session's next commit.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::Once;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, SubTransactionId, SubXactEvent, XactEvent};

struct Waiting {
    since: SubTransactionId,
    work: Box<dyn FnOnce()>,
}

thread_local! {
    static WAITING: RefCell<Vec<Waiting>> = const { RefCell::new(Vec::new()) };
}

/// Runs `work` once what this transaction has done so far has committed. It never runs if that is
/// rolled back, or if the transaction is prepared. It must not fail, or use the database.
pub fn after_commit(work: impl FnOnce() + 'static) {
    static REGISTERED: Once = Once::new();
    // SAFETY: the callbacks ignore their argument, and the library is never unloaded.
    REGISTERED.call_once(|| unsafe {
        pg_sys::RegisterXactCallback(Some(end_transaction), null_mut());
        pg_sys::RegisterSubXactCallback(Some(end_subtransaction), null_mut());
    });
    // SAFETY: it only reads a variable.
    let since = unsafe { pg_sys::GetCurrentSubTransactionId() };
    WAITING.with_borrow_mut(|all| all.push(Waiting { since, work: Box::new(work) }));
}

#[pg_guard]
unsafe extern "C-unwind" fn end_transaction(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_COMMIT => WAITING.take().into_iter().for_each(|own| (own.work)()),
        XactEvent::XACT_EVENT_ABORT | XactEvent::XACT_EVENT_PREPARE => drop(WAITING.take()),
        _ => {}
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end_subtransaction(
    event: SubXactEvent::Type,
    ended: SubTransactionId,
    _parent: SubTransactionId,
    _argument: *mut c_void,
) {
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        // Ids only grow, so all later ones were within it.
        WAITING.with_borrow_mut(|all| all.retain(|own| own.since < ended));
    }
}
