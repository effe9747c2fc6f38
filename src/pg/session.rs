//! The state that work runs under: settings, snapshots, subtransactions and interrupts.

use std::ffi::CStr;
use std::mem::swap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys;
pub use pgrx::pg_sys::TransactionId;

use super::memory::Arena;
use super::{Error, Result, SqlState};

/// Everything that could change what generated SQL means or how a value prints.
const FIXED_SETTINGS: [(&CStr, &CStr); 15] = [
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"standard_conforming_strings", c"on"),
    (c"transform_null_equals", c"off"),
    (c"array_nulls", c"on"),
    (c"DateStyle", c"ISO"),
    (c"IntervalStyle", c"postgres"),
    (c"extra_float_digits", c"1"),
    (c"bytea_output", c"hex"),
    (c"xmlbinary", c"base64"),
    (c"xmloption", c"content"),
    (c"gin_fuzzy_search_limit", c"0"),
    (c"quote_all_identifiers", c"off"),
    // A policy that would hide rows is then an error, not a different answer.
    (c"row_security", c"off"),
    // It would send every error to the client, past all that catches or withholds one.
    (c"exit_on_error", c"off"),
    // Compiling answers no cancel, and costs more than most deltas.
    (c"jit", c"off"),
];

/// Runs `work` under the settings that all generated SQL assumes.
pub fn with_fixed_settings<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&FIXED_SETTINGS, work)
}

/// Runs `work` so that, under the fixed settings, a value prints and reads back alike
/// in every session.
pub fn portable<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[(c"TimeZone", c"UTC"), (c"lc_monetary", c"C")], work)
}

/// Runs `work` without parallel plans, so that it may write while it reads.
pub fn without_workers<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[(c"max_parallel_workers_per_gather", c"0")], work)
}

/// Runs `work` under some settings. Any that a user's function changes in there are undone too.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> T) -> T {
    let level = open_settings(settings.iter().copied());
    let result = work();
    // SAFETY: `work` closed every level that it opened.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    result
}

/// Changes settings until the level that it returns is closed, as the abort after an error does.
pub(super) fn open_settings<'a>(settings: impl IntoIterator<Item = (&'a CStr, &'a CStr)>) -> i32 {
    // SAFETY: the names and values are C strings, which PostgreSQL checks and copies.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_SESSION,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        level
    }
}

/// Runs `work` in a subtransaction, which takes no transaction id unless it
/// writes. An error that a statement or its data caused comes back as `Err`;
/// any other, such as a cancel, goes on unwinding.
///
/// A [`super::Stage`] made inside must not outlive the attempt.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T> {
    recovering(Error::is_caused_by_statement, work)
}

/// Like [`attempt`], for when no error that the data can cause may get out.
/// Some of those are raised as internal ones.
pub fn attempt_in_secret<T>(work: impl FnOnce() -> T) -> Result<T> {
    recovering(|error| error.is_caused_by_statement() || error.state.is_internal(), work)
}

/// Like [`attempt`], for work that may be left to a later refresh if its table cannot be read.
pub fn attempt_for_now<T>(work: impl FnOnce() -> T) -> Result<T> {
    try_for_now(|| Ok(work()))
}

/// [`attempt_for_now`] for work that returns errors of ours. Those undo it too.
pub fn try_for_now<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    undoing(|error| error.is_caused_by_statement() || error.is_about_missing_rows(), work)
}

/// Like [`attempt`], for only the errors that some values cause, such as a division by zero.
pub fn attempt_on_data<T>(work: impl FnOnce() -> T) -> Result<T> {
    recovering(Error::is_caused_by_values, work)
}

fn recovering<T>(is_recoverable: fn(&Error) -> bool, work: impl FnOnce() -> T) -> Result<T> {
    undoing(is_recoverable, || Ok(work()))
}

/// An error that `work` passes to [`Error::raise`] is never recovered from.
fn undoing<T>(is_recoverable: fn(&Error) -> bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let arena = Arena::new();
    // SAFETY: this is the protocol of a PL/pgSQL exception block. Either
    // branch ends the subtransaction and restores the context and the owner.
    let outcome = unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let outcome = catch_unwind(AssertUnwindSafe(|| arena.run(work)));
        match outcome {
            Ok(Ok(_)) => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    };
    outcome
        .map_err(|payload| match Error::from_unwind(&*payload) {
            Some(error) if is_recoverable(&error) => {
                pgrx::debug1!("pg_pricing: recovered from: {}", error.message);
                error
            }
            _ => resume_unwind(payload),
        })?
        .map_err(|error| if is_recoverable(&error) { error } else { error.raise() })
}

/// Runs `work` under a new snapshot that shows this transaction's own writes
/// and, at READ COMMITTED, all that has committed by now.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped below, or by the abort that follows an error.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::UpdateActiveSnapshotCommandId();
    }
    let result = work();
    // SAFETY: `work` popped every snapshot that it pushed.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

/// Runs `work` so that it sees what earlier calls in the caller's statement wrote. The statement's
/// own snapshot does not show that.
pub(super) fn seeing_earlier_calls<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is read only if there is one.
    let is_current = unsafe {
        pg_sys::ActiveSnapshotSet()
            && (pg_sys::IsInParallelMode()
                || (*pg_sys::GetActiveSnapshot()).curcid == pg_sys::GetCurrentCommandId(false))
    };
    if is_current { work() } else { with_new_snapshot(work) }
}

/// Runs `work` under a snapshot of all that has committed, at any isolation level.
pub fn with_latest_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped below, or by the abort that follows an error.
    unsafe { pg_sys::PushCopiedSnapshot(pg_sys::GetLatestSnapshot()) };
    let result = work();
    // SAFETY: `work` popped every snapshot that it pushed.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

/// Runs `work` as if the transaction had taken its snapshot just now. A command of PostgreSQL's own
/// sees the latest state of its catalog at any isolation level, and ours must keep up with it.
pub fn with_snapshot_moved_up<T>(work: impl FnOnce() -> T) -> T {
    /// Exchanges what two snapshots take for committed, and does so again when it is dropped.
    struct Exchange(pg_sys::Snapshot, pg_sys::Snapshot);
    impl Exchange {
        fn run(&self) {
            // SAFETY: they are two registered snapshots, and so outlive the call. Each keeps its
            // `xmin`, by which the registry is ordered. Too old a one only saves less work.
            let (own, latest) = unsafe { (&mut *self.0, &mut *self.1) };
            swap(&mut own.xmax, &mut latest.xmax);
            swap(&mut own.xip, &mut latest.xip);
            swap(&mut own.xcnt, &mut latest.xcnt);
            swap(&mut own.subxip, &mut latest.subxip);
            swap(&mut own.subxcnt, &mut latest.subxcnt);
            swap(&mut own.suboverflowed, &mut latest.suboverflowed);
        }
    }
    impl Drop for Exchange {
        fn drop(&mut self) {
            self.run();
        }
    }
    if !snapshot_is_fixed() {
        return with_new_snapshot(work);
    }
    // SAFETY: at this level the first is registered until the transaction ends. Statements work on
    // copies of it, so those that are under way notice nothing.
    let (own, latest) = unsafe {
        (pg_sys::GetTransactionSnapshot(), pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()))
    };
    let exchange = Exchange(own, latest);
    exchange.run();
    let result = with_new_snapshot(work);
    drop(exchange);
    // SAFETY: it was registered above. After an error, the abort releases it.
    unsafe { pg_sys::UnregisterSnapshot(latest) };
    result
}

/// Whether the writer of a row that this session has read has not committed. That is this
/// transaction, or a subtransaction of it that was rolled back after a cursor had read the row.
pub fn is_uncommitted(writer: TransactionId) -> bool {
    // SAFETY: the commit log is asked only about ids that were taken since this transaction's. A
    // frozen row keeps an id that the log may have forgotten.
    unsafe {
        let own = pg_sys::GetTopTransactionIdIfAny();
        let age = |id: u32| id.wrapping_sub(own.into());
        own != TransactionId::INVALID
            && age(writer.into()) < age(pg_sys::ReadNextFullTransactionId().value as u32)
            && !pg_sys::TransactionIdDidCommit(writer)
    }
}

/// Has this transaction's commit reach the disk before anyone sees it, whatever
/// `synchronous_commit` says.
pub fn commit_durably() {
    // SAFETY: it only sets a flag.
    unsafe { pg_sys::ForceSyncCommit() }
}

/// Whether no other transaction is writing to the table at this moment. It never waits.
pub fn has_no_writers(table: pg_sys::Oid) -> bool {
    let mode = pg_sys::ShareLock as pg_sys::LOCKMODE;
    // SAFETY: the lock is released only if it was taken.
    unsafe {
        let is_locked = pg_sys::ConditionalLockRelationOid(table, mode);
        if is_locked {
            pg_sys::UnlockRelationOid(table, mode);
        }
        is_locked
    }
}

/// Whether this is code that runs for another role, as a seller's does within a price.
pub fn is_restricted() -> bool {
    // SAFETY: it only reads a variable.
    unsafe { pg_sys::InSecurityRestrictedOperation() }
}

/// Whether this session has temporary tables or types, which come first in most search paths.
pub fn has_temporary_objects() -> bool {
    let (mut schema, mut toast_schema) = (pg_sys::Oid::INVALID, pg_sys::Oid::INVALID);
    // SAFETY: it only reads two variables.
    unsafe { pg_sys::GetTempNamespaceState(&mut schema, &mut toast_schema) };
    let objects =
        sql!("SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = $1");
    schema != pg_sys::Oid::INVALID
        && with_latest_snapshot(|| objects.with(&[super::Param::Oid(schema)]).has_rows())
}

pub fn has_written() -> bool {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg_sys::GetTopTransactionIdIfAny() != TransactionId::INVALID }
}

pub fn is_standby() -> bool {
    // SAFETY: it only reads shared state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether every statement of this transaction reads its first snapshot.
pub fn snapshot_is_fixed() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Answers a cancel or a timeout. Every long loop calls this.
pub fn check_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Raises an error before recursion can overflow the stack.
pub fn check_depth() {
    check_interrupts();
    // SAFETY: it only compares addresses.
    unsafe { pg_sys::check_stack_depth() }
}

/// Bytes from the system's secure generator.
pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // SAFETY: the buffer has the length given.
    if unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), N) } {
        Ok(bytes)
    } else {
        Err(SqlState::WrongState.error("the system's random number generator failed"))
    }
}
