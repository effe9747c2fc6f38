//! Where PostgreSQL calls plain SQL. Like the guard's hooks, these hand on to the one before them
//! outside of any Rust frame that an error would have to unwind.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::is_a;
use pgrx::pg_sys::{self, NodeTag, PlannedStmt};

use super::{copy, scan, statement, takeover};
use crate::pg::{Result, boundary, guard};

#[derive(Clone, Copy, Default)]
struct Previous {
    planner: pg_sys::planner_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
}

thread_local!(static PREVIOUS: Cell<Previous> = Cell::default());

/// Does nothing unless the library is being preloaded. Otherwise a session's statements would change
/// their meaning with its first call of one of our functions.
pub fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded. It gets its context for
    // messages after it has preloaded libraries.
    unsafe {
        if pg_sys::MessageContext.is_null() {
            PREVIOUS.set(Previous {
                planner: (&raw mut pg_sys::planner_hook).replace(Some(on_planning)),
                paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_paths)),
                utility: (&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility)),
            });
            scan::register();
        }
    }
}

/// Runs our part of a hook, and reports its error as PostgreSQL would.
fn reporting<T>(work: impl FnOnce() -> Result<T>) -> T {
    // SAFETY: this is what `#[pg_guard]` does. The callers hold nothing that has a destructor.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(|| boundary(work)) }
}

/// Within a priced query or a parallel one, a table on sale stays denied.
fn may_take_over() -> bool {
    // SAFETY: it only reads the transaction's state.
    guard::current().is_none() && !unsafe { pg_sys::IsInParallelMode() }
}

unsafe extern "C-unwind" fn on_planning(
    query: *mut pg_sys::Query,
    source: *const c_char,
    mut options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    statement::note_start(source);
    // SAFETY: the planner gets a rewritten query, which it may change, and its text.
    let dependencies = reporting(|| unsafe {
        if takeover::is_bystander(query) {
            return Ok(None);
        }
        if guard::current().is_none() && pg_sys::IsInParallelMode() {
            takeover::refuse_in_parallel(query)?;
        }
        may_take_over().then(|| takeover::apply(query, source)).transpose()
    });
    if dependencies.is_some_and(|dependencies| dependencies.buys) {
        options &= !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
    }
    let planner = PREVIOUS.get().planner.expect("the guard's hook comes first");
    // SAFETY: the planner gets PostgreSQL's arguments.
    let plan = unsafe { planner(query, source, options, params) };
    if let Some(dependencies) = dependencies {
        reporting(|| {
            // SAFETY: the plan has just been made.
            unsafe { dependencies.add_to(&mut *plan) };
            Ok(())
        });
    }
    plan
}

unsafe extern "C-unwind" fn on_paths(
    planner: *mut pg_sys::PlannerInfo,
    relation: *mut pg_sys::RelOptInfo,
    index: pg_sys::Index,
    range: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: both get PostgreSQL's arguments.
    unsafe {
        if let Some(previous) = PREVIOUS.get().paths {
            previous(planner, relation, index, range);
        }
        if scan::is_purchase(&*range) {
            reporting(|| {
                scan::set_path(relation, &*range);
                Ok(())
            });
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "PostgreSQL's signature")]
unsafe extern "C-unwind" fn on_utility(
    mut plan: *mut PlannedStmt,
    source: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // pgrx's binding would turn an error into a panic.
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            plan: *mut PlannedStmt,
            source: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            params: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            destination: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    statement::note_start(source);
    // SAFETY: the plan holds a utility statement, and the next hook gets PostgreSQL's arguments.
    unsafe {
        if is_a((*plan).utilityStmt, NodeTag::T_CopyStmt) {
            plan = reporting(|| Ok(if may_take_over() { copy::as_query(plan) } else { plan }));
        }
        let outer = is_a((*plan).utilityStmt, NodeTag::T_ExplainStmt)
            .then(|| reporting(|| Ok(statement::start_explaining())));
        let next = PREVIOUS.get().utility.unwrap_or(standard_ProcessUtility);
        next(plan, source, is_read_only, context, params, environment, destination, completion);
        if let Some(outer) = outer {
            statement::end_explaining(outer);
        }
    }
}
