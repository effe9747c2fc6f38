//! Arguments and results that have no fixed type, and the state of aggregates.

use std::ptr::null_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum};

pub use pgrx::Internal as AnyValue;
pub use pgrx::pg_sys::FunctionCallInfo as Call;

use super::row::Layout;
use super::{Cell, Oid, Parser, Result, Row, SqlState, Type};

/// Runs the body of a function that is called for many rows.
/// Unlike [`super::entry()`], it sets nothing up.
pub fn per_row<T>(body: impl FnOnce() -> Result<T>) -> T {
    super::boundary(body)
}

/// The same, with the arguments as the types that the caller gave them.
pub fn with_arguments<T>(call: Call, body: impl FnOnce(Row) -> Result<T>) -> T {
    // SAFETY: `call` is the running function's. The cells are laid out once for
    // each call site, in its memory, and every call there has the same types.
    let cells = unsafe {
        let (site, count) = ((*call).flinfo, (*call).nargs as usize);
        if (*site).fn_extra.is_null() {
            let cells = pg_sys::MemoryContextAlloc((*site).fn_mcxt, count * size_of::<Cell>())
                .cast::<Cell>();
            for i in 0..count {
                cells.add(i).write(Cell::new(
                    Layout::of(pg_sys::get_fn_expr_argtype(site, i as i32)),
                    None,
                ));
            }
            (*site).fn_extra = cells.cast();
        }
        let cells = std::slice::from_raw_parts_mut((*site).fn_extra.cast::<Cell>(), count);
        for (cell, argument) in cells.iter_mut().zip((*call).args.as_slice(count)) {
            cell.datum = (!argument.isnull).then_some(argument.value);
        }
        cells
    };
    per_row(|| body(Row(cells)))
}

/// The running function's result, from its text form.
pub fn result(call: Call, text: &str) -> AnyValue {
    // SAFETY: `call` is the running function's.
    let oid = unsafe { pg_sys::get_func_rettype((*(*call).flinfo).fn_oid) };
    Parser::of(Type::new(oid, -1, Oid::INVALID)).parse(Some(text)).datum.into()
}

/// The body of an aggregate's transition function. `step` gets the arguments that follow the state.
///
/// The aggregate must be declared with the state type `internal`, and with a final function that
/// reads the same `S`.
pub fn accumulate<S: Default>(
    call: Call,
    step: impl FnOnce(&mut S, Row) -> Result<()>,
) -> AnyValue {
    with_arguments(call, |arguments| {
        let mut context = null_mut();
        // SAFETY: only an aggregate can pass a value of type `internal`, and this is the
        // one made here.
        let state: *mut S = unsafe {
            if pg_sys::AggCheckCallContext(call, &mut context) == 0 {
                return Err(
                    SqlState::Unsupported.error("this function is only for use by an aggregate")
                );
            }
            match arguments.cell(0).datum {
                Some(state) => state.cast_mut_ptr(),
                None => PgMemoryContexts::For(context).leak_and_drop_on_delete(S::default()),
            }
        };
        // SAFETY: the state lives as long as its group, and nothing else refers to it now.
        step(unsafe { &mut *state }, Row(arguments.cells(1..)))?;
        Ok(Some(Datum::from(state)).into())
    })
}

/// The body of an aggregate's final function. Without any input there is no state.
pub fn conclude<S, T>(call: Call, body: impl FnOnce(Option<&S>) -> Result<T>) -> T {
    with_arguments(call, |arguments| {
        // SAFETY: see `accumulate`.
        body(arguments.cell(0).datum.map(|state| unsafe { &*state.cast_mut_ptr() }))
    })
}

/// The collation of an argument of the running aggregate.
/// Over a window, all arguments have the same.
pub fn aggregated_collation(call: Call, index: usize) -> Oid {
    // SAFETY: `call` is the running function's, and an aggregate's arguments are target entries.
    unsafe {
        match pg_sys::AggGetAggref(call).as_ref() {
            Some(aggregate) => pg_sys::exprCollation(
                (*super::memory::items::<pg_sys::TargetEntry>(aggregate.args)[index]).expr.cast(),
            ),
            None => (*call).fncollation,
        }
    }
}
