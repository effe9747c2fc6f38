//! Where PostgreSQL calls the guard.
//!
//! The hooks run for every statement of the session. Each hands on to the one before it outside of
//! any Rust frame that an error would have to unwind, so other statements' errors stay as they are.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, FmgrHookEventType, Node, Oid};
use pgrx::{is_a, pg_guard};

use super::{Guard, current, workers};
use crate::pg::memory::{Arena, items};
use crate::pg::object::named_by;
use crate::pg::{Result, boundary};

#[derive(Clone, Copy, Default)]
struct Previous {
    needs_call_hook: pg_sys::needs_fmgr_hook_type,
    call: pg_sys::fmgr_hook_type,
    access: pg_sys::object_access_hook_type,
    planner: pg_sys::planner_hook_type,
}

thread_local!(static PREVIOUS: Cell<Previous> = Cell::default());

pub fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS.set(Previous {
            needs_call_hook: (&raw mut pg_sys::needs_fmgr_hook).replace(Some(needs_call_hook)),
            call: (&raw mut pg_sys::fmgr_hook).replace(Some(on_call)),
            access: (&raw mut pg_sys::object_access_hook).replace(Some(on_access)),
            planner: (&raw mut pg_sys::planner_hook).replace(Some(on_planning)),
        });
    }
}

/// Runs a check if there is a guard, and reports its error as PostgreSQL would.
fn guarded(check: impl FnOnce(&Guard) -> Result<()>) {
    if current().is_none() && !workers::has_orders() {
        return;
    }
    let check = || boundary(|| current().or_else(workers::start_guard).map_or(Ok(()), |guard| check(&guard)));
    // SAFETY: this is what `#[pg_guard]` does. The callers hold nothing that has a destructor.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(check) }
}

/// PostgreSQL asks this of each function that is not compiled into the server, before it looks it up or inlines it.
unsafe extern "C-unwind" fn needs_call_hook(function: Oid) -> bool {
    let mut is_needed = false;
    guarded(|_| {
        is_needed = Arena::new().run(|| Guard::must_watch(function));
        Ok(())
    });
    // SAFETY: the earlier hook gets PostgreSQL's arguments.
    is_needed || PREVIOUS.get().needs_call_hook.is_some_and(|previous| unsafe { previous(function) })
}

unsafe extern "C-unwind" fn on_call(
    event: FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    private: *mut pg_sys::Datum,
) {
    // SAFETY: the earlier hook gets PostgreSQL's arguments, which describe a function.
    let oid = unsafe {
        if let Some(previous) = PREVIOUS.get().call {
            previous(event, function, private);
        }
        (*function).fn_oid
    };
    guarded(|guard| {
        match event {
            FmgrHookEventType::FHET_START => guard.enter(oid)?,
            _ => guard.leave(event == FmgrHookEventType::FHET_ABORT),
        }
        Ok(())
    });
}

/// The executor reports each function of an expression that it prepares, built-in ones too.
unsafe extern "C-unwind" fn on_access(
    access: pg_sys::ObjectAccessType::Type,
    catalog: Oid,
    object: Oid,
    column: c_int,
    argument: *mut c_void,
) {
    if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
        guarded(|guard| guard.check_function(object));
    }
    if let Some(previous) = PREVIOUS.get().access {
        // SAFETY: the earlier hook gets PostgreSQL's arguments.
        unsafe { previous(access, catalog, object, column, argument) };
    }
}

unsafe extern "C-unwind" fn on_planning(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // pgrx's binding would turn an error into a panic.
    unsafe extern "C-unwind" {
        fn standard_planner(
            query: *mut pg_sys::Query,
            source: *const c_char,
            options: c_int,
            params: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
    }
    guarded(|guard| {
        let mut walk = Walk { guard, is_own: guard.expects_own_statement.take(), outcome: Ok(()) };
        // SAFETY: the planner gets an analyzed query, and the context outlives the walk.
        unsafe { is_refused(query.cast(), (&raw mut walk).cast()) };
        walk.outcome
    });
    // SAFETY: the planner gets PostgreSQL's arguments.
    unsafe { PREVIOUS.get().planner.unwrap_or(standard_planner)(query, source, options, params) }
}

/// Checks all that a statement names.
struct Walk<'a> {
    guard: &'a Guard,
    /// The statement is ours, and so its tables have been checked.
    is_own: bool,
    outcome: Result<()>,
}

impl Walk<'_> {
    /// # Safety
    /// `node` must be a node of an analyzed query.
    unsafe fn check(&self, node: *mut Node) -> Result<()> {
        #[pg_guard]
        unsafe extern "C-unwind" fn note(function: Oid, guard: *mut c_void) -> bool {
            // SAFETY: the context is the guard.
            unsafe { &*guard.cast::<Guard>() }.named.borrow_mut().insert(function);
            false
        }
        // SAFETY: passed on from the caller, and the cast follows the tag.
        unsafe {
            if is_a(node, pg_sys::NodeTag::T_Query) {
                // From PostgreSQL 16 on, the subquery that a view has become keeps its id.
                let ranges = items::<pg_sys::RangeTblEntry>((*node.cast::<pg_sys::Query>()).rtable);
                let relations = ranges.into_iter().map(|range| (*range).relid);
                return relations
                    .filter(|relation| *relation != Oid::INVALID && !self.is_own)
                    .try_for_each(|relation| self.guard.check_relation(relation));
            }
            if self.is_own || self.guard.is_in_code() {
                let guard = std::ptr::from_ref(self.guard).cast_mut().cast();
                pg_sys::check_functions_in_node(node, Some(note), guard);
            }
            named_by(node).into_iter().try_for_each(|object| self.guard.check_object(object))
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn is_refused(node: *mut Node, context: *mut c_void) -> bool {
    if node.is_null() {
        return false;
    }
    // SAFETY: the walkers pass valid nodes and the `Walk`, and the cast follows the tag.
    unsafe {
        if let Err(error) = (*context.cast::<Walk>()).check(node) {
            (*context.cast::<Walk>()).outcome = Err(error);
            return true;
        }
        match is_a(node, pg_sys::NodeTag::T_Query) {
            true => pg_sys::query_tree_walker(node.cast(), Some(is_refused), context, 0),
            false => pg_sys::expression_tree_walker(node, Some(is_refused), context),
        }
    }
}
