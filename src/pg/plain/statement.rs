//! Which of the client's statements is running, and whether it may buy.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys::{self, SubTransactionId, TimestampTz};

use crate::pg::{Result, SqlState};

/// The same for all that one statement runs through its functions.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct StatementId {
    message_time: TimestampTz,
    /// One message can have several statements.
    number: u64,
}

/// An EXPLAIN under way. No code of ours sees it fail, so it lasts only as long as these do.
#[derive(Clone, Copy)]
pub(super) struct Explaining(TimestampTz, SubTransactionId);

thread_local! {
    static NUMBER: Cell<u64> = const { Cell::new(0) };
    static EXPLAINING: Cell<Option<Explaining>> = const { Cell::new(None) };
    static IS_FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

fn message_time() -> TimestampTz {
    // SAFETY: it only reads a variable.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

impl StatementId {
    pub fn current() -> Self {
        Self { message_time: message_time(), number: NUMBER.get() }
    }
}

/// Notes that a statement is about to be planned or run. The client's own have its text.
pub(super) fn note_start(source: *const c_char) {
    // SAFETY: a backend has one thread.
    if source == unsafe { pg_sys::debug_query_string } {
        NUMBER.set(NUMBER.get() + 1);
    }
}

/// Returns what [`end_explaining`] needs.
pub(super) fn start_explaining() -> Option<Explaining> {
    // SAFETY: it only reads a variable.
    let subtransaction = unsafe { pg_sys::GetCurrentSubTransactionId() };
    EXPLAINING.replace(Some(Explaining(message_time(), subtransaction)))
}

pub(super) fn end_explaining(outer: Option<Explaining>) {
    EXPLAINING.set(outer);
}

/// Runs a user's code where a purchase would come as a surprise.
pub fn without_buying<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_FORBIDDEN.set(self.0);
        }
    }
    let _restore = Restore(IS_FORBIDDEN.replace(true));
    work()
}

pub(super) fn check_may_buy() -> Result<()> {
    let is_under_way = |Explaining(time, subtransaction)| {
        // SAFETY: it only reads the stack of transactions.
        time == message_time() && unsafe { pg_sys::SubTransactionIsActive(subtransaction) }
    };
    if EXPLAINING.get().is_some_and(is_under_way) {
        return Err(SqlState::Unsupported
            .error("cannot buy within EXPLAIN ANALYZE, or while EXPLAIN plans")
            .detail("The query would have to run, and EXPLAIN never spends money.")
            .hint("EXPLAIN without ANALYZE shows the price of a query that names the tables."));
    }
    if IS_FORBIDDEN.get() {
        return Err(SqlState::Unsupported
            .error("cannot buy within a view or a policy that a priced query reads as constants"));
    }
    Ok(())
}
