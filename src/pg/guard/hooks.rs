//! Where PostgreSQL calls the guard.
//!
//! The hooks run for every statement of the session. Each hands on to the one before it outside of
//! any Rust frame that an error would have to unwind, so other statements' errors stay as they are.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, FmgrHookEventType, Oid};

use super::{Guard, current, workers};
use crate::pg::memory::Arena;
use crate::pg::{Object, Result, boundary};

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
    let noting_refusal =
        |guard: &Guard| check(guard).inspect_err(|error| guard.note_refusal(error));
    let check = || {
        boundary(|| {
            current().or_else(workers::start_guard).as_deref().map_or(Ok(()), noting_refusal)
        })
    };
    // SAFETY: this is what `#[pg_guard]` does. The callers hold nothing that has a destructor.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(check) }
}

/// PostgreSQL asks this of each function that is not compiled into the server, before it looks it
/// up or inlines it.
unsafe extern "C-unwind" fn needs_call_hook(function: Oid) -> bool {
    let mut is_needed = false;
    guarded(|_| {
        is_needed = Arena::new().run(|| Guard::must_watch(function));
        Ok(())
    });
    // SAFETY: the earlier hook gets PostgreSQL's arguments.
    is_needed
        || PREVIOUS.get().needs_call_hook.is_some_and(|previous| unsafe { previous(function) })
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
    // SAFETY: the planner gets an analyzed query.
    guarded(|guard| unsafe { guard.check_statement(query) });
    // SAFETY: the planner gets PostgreSQL's arguments.
    unsafe { PREVIOUS.get().planner.unwrap_or(standard_planner)(query, source, options, params) }
}

/// Has PL/pgSQL report each function that it starts, until this is dropped. It settles the types of
/// a function's variables at a session's first call, which may have been the buyer's own.
pub(super) struct VariableWatch {
    slot: *mut *mut c_void,
    previous: *mut c_void,
    _plugin: Box<pg_sys::PLpgSQL_plugin>,
}

impl VariableWatch {
    pub fn start() -> Self {
        let mut plugin =
            Box::new(pg_sys::PLpgSQL_plugin { func_setup: Some(on_setup), ..Default::default() });
        // SAFETY: the slot lives as long as the backend, and holds the plugin only as long
        // as `Self` does.
        unsafe {
            let slot = pg_sys::find_rendezvous_variable(c"PLpgSQL_plugin".as_ptr());
            Self { slot, previous: slot.replace((&raw mut *plugin).cast()), _plugin: plugin }
        }
    }
}

impl Drop for VariableWatch {
    fn drop(&mut self) {
        // SAFETY: see `start`.
        unsafe { self.slot.write(self.previous) };
    }
}

unsafe extern "C-unwind" fn on_setup(
    _state: *mut pg_sys::PLpgSQL_execstate,
    function: *mut pg_sys::PLpgSQL_function,
) {
    use pg_sys::PLpgSQL_datum_type::{PLPGSQL_DTYPE_REC, PLPGSQL_DTYPE_VAR};
    // SAFETY: a compiled function lists its variables, and each cast follows a variable's kind.
    let objects_of = |variable: &*mut pg_sys::PLpgSQL_datum| unsafe {
        match (**variable).dtype {
            PLPGSQL_DTYPE_VAR => {
                let ty = &*(*variable.cast::<pg_sys::PLpgSQL_var>()).datatype;
                vec![Object::of_type(ty.typoid), Object::collation(ty.collation)]
            }
            PLPGSQL_DTYPE_REC => {
                vec![Object::of_type((*variable.cast::<pg_sys::PLpgSQL_rec>()).rectypeid)]
            }
            _ => Vec::new(),
        }
    };
    guarded(|guard| {
        // SAFETY: as above.
        let variables =
            unsafe { std::slice::from_raw_parts((*function).datums, (*function).ndatums as usize) };
        variables.iter().flat_map(objects_of).try_for_each(|object| guard.check_in_code(object))
    });
}
