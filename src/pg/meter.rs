//! Counts the rows that statements reread, and ends them past a limit.
//!
//! A row is *reread* when a join pairs it, whether or not the pair passes, or when a node returns
//! or rejects it in any run but its first. One pass over a table is free.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::time::Instant;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, NodeTag, PlanState};

use super::scoped::with_value;
use super::{Error, SqlState, boundary};

/// The counts are added up after so many calls of a statement's scans.
const CALLS_PER_READING: u32 = 64;

thread_local! {
    /// The rows that may still be reread, while statements are metered.
    static ALLOWANCE: Cell<Option<f64>> = const { Cell::new(None) };
    /// So many of each statement's do not count.
    static FREE: Cell<f64> = const { Cell::new(0.0) };
    static RUNNING: RefCell<Nodes> = RefCell::default();
    static CALLS: Cell<u32> = const { Cell::new(0) };
    static ALARM: Cell<Option<Alarm>> = const { Cell::new(None) };
    static IS_OVER: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
struct Nodes {
    all: Vec<*mut PlanState>,
    /// Each with the function that it had.
    scans: Vec<(*mut PlanState, pg_sys::ExecProcNodeMtd)>,
}

/// Runs `work` with an allowance for its [metered](super::Statement::metered) statements, and returns what is left of it.
/// If that is below zero, the last of them has failed for it.
pub fn allowing<T>(rows: f64, free_each: f64, work: impl FnOnce() -> T) -> (T, f64) {
    FREE.set(free_each);
    IS_OVER.set(false);
    with_value(&ALLOWANCE, Some(rows), || {
        let outcome = work();
        (outcome, if IS_OVER.get() { -1.0 } else { ALLOWANCE.get().unwrap_or(rows) })
    })
}

/// A time, and the error for a statement that runs past it.
#[derive(Clone, Copy)]
pub struct Alarm(pub Instant, pub fn() -> Error);

/// Sets an alarm for the metered statements of `work`.
pub fn with_alarm<T>(alarm: Alarm, work: impl FnOnce() -> T) -> T {
    with_value(&ALARM, Some(alarm), work)
}

fn take_reading() {
    if let Some(Alarm(time, error)) = ALARM.get()
        && Instant::now() >= time
    {
        boundary(|| Err(error()))
    }
    if ALLOWANCE.get().is_some_and(|left| reread() > left) {
        give_up();
    }
}

/// Only an error ends a statement's parallel workers too.
fn give_up() {
    IS_OVER.set(true);
    boundary(|| Err(SqlState::LimitExceeded.error("a statement has reread too many rows")))
}

/// One statement's nodes, from when the executor has started until it ends.
pub(super) struct Meter(Nodes);

impl Meter {
    /// # Safety
    /// The executor must have started the query with `INSTRUMENT_ROWS`, and must not end it before
    /// [`Self::stop`].
    pub unsafe fn start(query: *mut pg_sys::QueryDesc) -> Self {
        let mut nodes = Nodes::default();
        // SAFETY: the context is the `Nodes`, and the nodes are the query's.
        unsafe {
            collect((*query).planstate, (&raw mut nodes).cast());
            for (scan, _) in &nodes.scans {
                (**scan).ExecProcNodeReal = Some(next_row);
            }
        }
        Self(RUNNING.replace(nodes))
    }

    pub fn stop(self) {
        let left = ALLOWANCE.get().map(|left| left - reread());
        ALLOWANCE.set(left);
        if left.is_some_and(|left| left < 0.0) {
            give_up();
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        RUNNING.set(std::mem::take(&mut self.0));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn collect(node: *mut PlanState, nodes: *mut c_void) -> bool {
    // SAFETY: the walker passes the nodes of a plan, and the context is the `Nodes`.
    unsafe {
        let own = &mut *nodes.cast::<Nodes>();
        // Several expressions can share a subplan.
        if own.all.contains(&node) {
            return false;
        }
        own.all.push(node);
        // Every long loop reads one of these.
        if matches!(
            (*node).type_,
            NodeTag::T_SeqScanState
                | NodeTag::T_IndexScanState
                | NodeTag::T_IndexOnlyScanState
                | NodeTag::T_BitmapHeapScanState
                | NodeTag::T_NamedTuplestoreScanState
                | NodeTag::T_MaterialState
                | NodeTag::T_SortState
        ) {
            own.scans.push((node, (*node).ExecProcNodeReal));
        }
        pg_sys::planstate_tree_walker(node, Some(collect), nodes)
    }
}

fn reread() -> f64 {
    let of_node = |node: &*mut PlanState| {
        // SAFETY: the nodes are those of the running statement.
        let (tag, counts) = unsafe { ((**node).type_, (**node).instrument.as_ref()?) };
        let is_join = matches!(
            tag,
            NodeTag::T_HashJoinState | NodeTag::T_MergeJoinState | NodeTag::T_NestLoopState
        );
        // What a nested loop pairs is counted where it comes from.
        let counts_here =
            if is_join { tag != NodeTag::T_NestLoopState } else { counts.nloops > 0.0 };
        counts_here
            .then_some(counts.ntuples + counts.tuplecount + counts.nfiltered1 + counts.nfiltered2)
    };
    let most =
        RUNNING.with_borrow(|nodes| nodes.all.iter().filter_map(of_node).fold(0.0, f64::max));
    (most - FREE.get()).max(0.0)
}

/// It has no guard, which would cost more than most rows. An error jumps over this frame, which
/// owns nothing by then.
unsafe extern "C-unwind" fn next_row(node: *mut PlanState) -> *mut pg_sys::TupleTableSlot {
    if CALLS.replace(CALLS.get().wrapping_add(1)).is_multiple_of(CALLS_PER_READING) {
        // SAFETY: this is what `#[pg_guard]` does.
        unsafe { pg_sys::panic::pgrx_extern_c_guard(take_reading) };
    }
    let own = RUNNING.with_borrow(|nodes| nodes.scans.iter().find(|(scan, _)| *scan == node)?.1);
    match own {
        // SAFETY: it is the node's own function.
        Some(next_row) => unsafe { next_row(node) },
        None => null_mut(),
    }
}
