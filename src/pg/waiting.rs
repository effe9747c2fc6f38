//! Looks at tables that a query does not read, without getting into a deadlock over them.

use std::time::Duration;

use pgrx::pg_sys::{self, LOCKMODE, Oid};

use super::{Param, Result, SqlState, Table, check_interrupts};

const TO_READ: LOCKMODE = pg_sys::AccessShareLock as LOCKMODE;
const PAUSE: Duration = Duration::from_millis(10);
/// Looking for a deadlock stops the lock manager, so it is done after only one pause in so many.
const PAUSES_PER_CHECK: usize = 10;

/// DDL is at work on a table, or waits for it.
pub struct Busy;

fn try_lock(table: Oid) -> bool {
    // SAFETY: any id can be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(table, TO_READ) }
}

impl Table {
    /// Like [`Self::open`], but it neither waits nor keeps a lock.
    pub fn glance(oid: Oid) -> std::result::Result<Option<Self>, Busy> {
        if !try_lock(oid) {
            return Err(Busy);
        }
        let table = Self::open(oid);
        for _ in 0..=usize::from(table.is_some()) {
            // SAFETY: the lock was taken above, and once more if the table was opened.
            unsafe { pg_sys::UnlockRelationOid(oid, TO_READ) };
        }
        Ok(table)
    }

    /// Takes the lock of [`Self::open`], or fails if its holder waits for this transaction.
    ///
    /// It joins no queue. There the deadlock detector would pick whoever came last as its victim,
    /// and that may be a loader who would have had no trouble with a plain reader.
    pub fn lock_or_give_way(oid: Oid) -> Result<()> {
        let is_waited_for = sql!(
            "WITH RECURSIVE awaited (pid) AS (
                 SELECT pid FROM pg_locks WHERE relation = $1 AND mode = 'AccessExclusiveLock'
                     AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
                 UNION SELECT unnest(pg_blocking_pids(pid)) FROM awaited)
             SELECT FROM awaited WHERE pid = pg_backend_pid()"
        );
        let started = std::time::Instant::now();
        for pauses in 1.. {
            if try_lock(oid) {
                break;
            }
            // SAFETY: a backend has one thread.
            let most = Duration::from_millis(unsafe { pg_sys::LockTimeout } as u64);
            if !most.is_zero() && started.elapsed() > most {
                let state = pgrx::PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE as i32;
                return Err(
                    SqlState::Server(state).error("canceling statement due to lock timeout")
                );
            }
            if pauses % PAUSES_PER_CHECK == 0 && is_waited_for.with(&[Param::Oid(oid)]).has_rows() {
                return Err(SqlState::Conflict
                    .error("the price needs a table whose load waits for this transaction")
                    .hint("Run the transaction again."));
            }
            std::thread::sleep(PAUSE);
            check_interrupts();
        }
        Ok(())
    }
}
