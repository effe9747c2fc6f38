//! Runs work as the caller in a background worker, whose transaction commits apart from theirs.
//!
//!     session                            worker
//!     takes the buyer's turn
//!     sends a request           ──────▶  begins a transaction, and locks itself
//!     waits for that lock       ◀──────  says that it has begun
//!                                        works, and commits or rolls back
//!     reads the reply           ◀──────  replies
//!
//! The session waits for a lock and not for the reply, so that PostgreSQL's deadlock detector knows
//! of the wait. It then finds a worker that waits for its own session, and lets one pass a DDL
//! statement that is queued behind that session.
//!
//! A new process is slow, so a session keeps its worker for its next request. An idle worker leaves
//! after a moment, or as soon as another session finds no free slot.

mod channel;
mod locks;
mod serve;
mod settings;

use std::cell::Cell;
use std::ffi::c_char;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{PgSqlErrorCode, pg_guard};
use serde::{Deserialize, Serialize};

use self::channel::{Channel, nap};
use self::locks::Lock;
use self::settings::Setting;
use super::error::catching;
use super::{Error, Result, Role, SqlState, notice, with_settings};

#[derive(Serialize, Deserialize)]
struct Request {
    caller: Role,
    settings: Vec<Setting>,
    work: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    /// From the process with this id. Until it has said so, it has done nothing.
    Begun(i32),
    Ended {
        outcome: Result<Vec<u8>>,
        notices: Vec<String>,
    },
}

/// Whom a worker connects as, and where.
#[derive(Clone, Copy)]
struct Login {
    database: Oid,
    role: Oid,
}

#[derive(Clone, Copy)]
struct Worker {
    channel: Channel,
    handle: *mut pg_sys::BackgroundWorkerHandle,
}

// Without a destructor, which would run after the session has left shared memory.
thread_local!(static IDLE: Cell<Option<Worker>> = const { Cell::new(None) });

/// Has [`super::Market::serve`] do some work, and returns once that has committed.
pub fn run_apart(work: Vec<u8>) -> Result<Vec<u8>> {
    // SAFETY: it only reads the transaction's state.
    if unsafe { pg_sys::IsInParallelMode() } {
        return Err(SqlState::Unsupported.error("cannot buy within a parallel query"));
    }
    let request = Request { caller: Role::current(), settings: Setting::all(), work };
    // One buyer's purchases wait for each other anyway, and so need not fill all slots to do so.
    let turn = Lock::turn_of(request.caller);
    turn.take();
    let reply = catching(|| exchange(&request));
    turn.release();
    let (outcome, notices) = reply.map_err(explain_deadlock)?;
    notices.into_iter().for_each(notice);
    outcome.map_err(explain_deadlock)
}

fn exchange(request: &Request) -> Result<(Result<Vec<u8>>, Vec<String>)> {
    loop {
        let kept = IDLE.take();
        let busy = Busy::new(kept.map_or_else(Worker::start, Ok)?);
        let channel = busy.0.channel;
        let Some(Reply::Begun(process)) = channel.send(request).and_then(|()| channel.receive())
        else {
            match kept {
                Some(_) => continue,
                None => return Err(lost_worker("ended as it started", "Nothing was bought.")),
            }
        };
        let patient = [(c"lock_timeout", c"0"), (c"log_lock_waits", c"off")];
        with_settings(&patient, || Lock::of_worker(process).wait());
        let Some(Reply::Ended { outcome, notices }) = channel.receive() else {
            return Err(lost_worker(
                "ended without a reply",
                "If the purchase has committed, pricing.purchases lists it. If not, it cost nothing.",
            ));
        };
        busy.keep();
        return Ok((outcome, notices));
    }
}

fn lost_worker(how: &str, detail: &str) -> Error {
    SqlState::Server(PgSqlErrorCode::ERRCODE_T_R_STATEMENT_COMPLETION_UNKNOWN as i32)
        .error(format!("the background worker of the purchase {how}"))
        .detail(detail)
}

fn explain_deadlock(error: Error) -> Error {
    match error.state == SqlState::Server(PgSqlErrorCode::ERRCODE_T_R_DEADLOCK_DETECTED as i32) {
        true => error.hint(
            "The purchase runs in a transaction of its own, and may need a lock that this one holds. \
             Commit or roll back, and try again.",
        ),
        false => error,
    }
}

impl Worker {
    /// Waits for a slot, behind the sessions that came before.
    fn start() -> Result<Self> {
        // SAFETY: it is set when the server starts.
        if unsafe { pg_sys::max_worker_processes } == 0 {
            return Err(SqlState::WrongState
                .error("this purchase needs a background worker, and max_worker_processes is 0")
                .hint("pricing.buy needs none."));
        }
        Lock::QUEUE.take();
        let channel = Channel::create();
        let handle = register(channel).unwrap_or_else(|| {
            let (since, mut is_announced) = (Instant::now(), false);
            Lock::SHORTAGE.take();
            loop {
                nap(Duration::from_millis(5));
                if let Some(handle) = register(channel) {
                    Lock::SHORTAGE.release();
                    break handle;
                }
                if !is_announced && since.elapsed() > Duration::from_secs(5) {
                    notice("waiting for one of the max_worker_processes to become free");
                    is_announced = true;
                }
            }
        });
        channel.keep_for(handle);
        Lock::QUEUE.release();
        Ok(Self { channel, handle })
    }
}

/// None if there is no free slot.
fn register(channel: Channel) -> Option<*mut pg_sys::BackgroundWorkerHandle> {
    fn fill(field: &mut [c_char], text: &str) {
        field.iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION)
            as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        bgw_main_arg: channel.id().into(),
        ..Default::default()
    };
    fill(&mut worker.bgw_type, "pg_pricing worker");
    fill(&mut worker.bgw_library_name, "pg_pricing");
    fill(&mut worker.bgw_function_name, "pg_pricing_worker");
    let mut handle = null_mut();
    // SAFETY: the texts are shorter than their zeroed fields, and so is a `Login`. The handle is made
    // in the current memory context.
    unsafe {
        let login =
            Login { database: pg_sys::MyDatabaseId, role: pg_sys::GetAuthenticatedUserId() };
        let session = pg_sys::MyProcPid;
        worker.bgw_extra.as_mut_ptr().cast::<Login>().write_unaligned(login);
        worker.bgw_notify_pid = session;
        fill(&mut worker.bgw_name, &format!("pg_pricing worker for PID {session}"));
        let outer = pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        let is_registered = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
        pg_sys::MemoryContextSwitchTo(outer);
        is_registered.then_some(handle)
    }
}

/// A worker that is stopped if its session ends, or stops waiting for it.
struct Busy(Worker);

#[pg_guard]
unsafe extern "C-unwind" fn terminate(_segment: *mut pg_sys::dsm_segment, handle: Datum) {
    // SAFETY: the argument is the worker's handle, which stays valid once the worker has gone.
    unsafe { pg_sys::TerminateBackgroundWorker(handle.cast_mut_ptr()) }
}

impl Busy {
    fn new(worker: Worker) -> Self {
        // SAFETY: the handle outlives the segment.
        unsafe {
            pg_sys::on_dsm_detach(worker.channel.segment, Some(terminate), worker.handle.into())
        };
        Self(worker)
    }

    fn keep(self) {
        let Worker { channel, handle } = self.0;
        // SAFETY: this is the callback that `new` set.
        unsafe { pg_sys::cancel_on_dsm_detach(channel.segment, Some(terminate), handle.into()) };
        IDLE.set(Some(self.0));
        std::mem::forget(self);
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the channel or to the handle.
        unsafe {
            self.0.channel.close();
            pg_sys::pfree(self.0.handle.cast());
        }
    }
}
