//! Takes stages along to parallel workers, so that a join with one can share out its large table.
//!
//! PostgreSQL sends a statement's parameters to its workers. One more holds the stages, and a worker
//! makes its own of them before its executor starts.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, EphemeralNamedRelation, Oid, QueryDesc};
use serde::{Deserialize, Serialize};

use super::planning::is_cautious;
use super::{Stage, for_each_tuple};
use crate::pg::memory::items;
use crate::pg::version::attributes_of;
use crate::pg::{Type, text};

/// What the executor is given as the text of our statements, which no SQL can have. Parallel workers
/// show it in `pg_stat_activity`, where the real text might disclose data.
pub const STATEMENT_TEXT: &CStr = c"pg_pricing";

thread_local!(static PREVIOUS: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) });

#[derive(Serialize, Deserialize)]
struct Packed<'a> {
    name: &'a str,
    /// Each with its modifier and its collation.
    types: Vec<(Oid, i32, Oid)>,
    /// Minimal tuples, each of which starts with its length.
    tuples: &'a [u8],
}

pub(super) fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    PREVIOUS.set(unsafe { (&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start)) });
}

/// Each worker gets a copy, so it must be small. An answer is printed by the leader, since a worker
/// may not call a seller's casts.
///
/// # Safety
/// `stage` must be live.
pub(super) unsafe fn can_have(stage: EphemeralNamedRelation) -> bool {
    // SAFETY: passed on from the caller.
    is_cautious() && unsafe { pg_sys::tuplestore_in_memory((*stage).reldata.cast()) }
}

/// The last parameter of a statement that may start workers.
///
/// # Safety
/// The plan must have been made with that environment, whose stages must be live.
pub unsafe fn pack(
    plan: &pg_sys::PlannedStmt,
    environment: *mut pg_sys::QueryEnvironment,
) -> Vec<u8> {
    let mut packed = Vec::new();
    // SAFETY: passed on from the caller.
    unsafe {
        let ranges = items::<pg_sys::RangeTblEntry>(plan.rtable).into_iter();
        let named =
            ranges.filter(|range| (**range).rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE);
        let stages = named.map(|range| pg_sys::get_ENR(environment, (*range).enrname));
        for stage in itertools::Itertools::unique(stages).filter(|stage| can_have(*stage)) {
            let mut tuples = Vec::new();
            for_each_tuple(stage, |slot| {
                let tuple = pg_sys::ExecFetchSlotMinimalTuple(slot, &mut false);
                tuples.extend(std::slice::from_raw_parts(
                    tuple.cast::<u8>(),
                    (*tuple).t_len as usize,
                ));
            });
            let columns = attributes_of((*stage).md.tupdesc).iter();
            let types =
                columns.map(|own| (own.atttypid, own.atttypmod, own.attcollation)).collect();
            let own = Packed { name: &text::from_server((*stage).md.name), types, tuples: &tuples };
            packed = postcard::to_extend(&own, packed).expect("a vector takes every write");
        }
    }
    packed
}

unsafe extern "C-unwind" fn on_start(query: *mut QueryDesc, flags: c_int) {
    // pgrx's binding would turn an error into a panic.
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    }
    // SAFETY: all get PostgreSQL's arguments. The guard is what `#[pg_guard]` has.
    unsafe {
        if pg_sys::ParallelWorkerNumber >= 0
            && (*query).queryEnv.is_null()
            && !(*query).sourceText.is_null()
            && CStr::from_ptr((*query).sourceText) == STATEMENT_TEXT
        {
            pg_sys::panic::pgrx_extern_c_guard(|| unpack(&mut *query));
        }
        PREVIOUS.get().unwrap_or(standard_ExecutorStart)(query, flags);
    }
}

/// The stages stay until the worker ends, with its statement.
///
/// # Safety
/// The last parameter of the query must be from [`pack`].
unsafe fn unpack(query: &mut QueryDesc) {
    // SAFETY: passed on from the caller. A tuple is copied to where it is aligned.
    unsafe {
        let params = (*query.params).params.as_slice((*query.params).numParams as usize);
        let last = params.last().expect("the leader has added one");
        let mut rest = pgrx::varlena_to_byte_slice(last.value.cast_mut_ptr());
        query.queryEnv = pg_sys::create_queryEnv();
        while !rest.is_empty() {
            let packed: Packed;
            (packed, rest) = postcard::take_from_bytes(rest).expect("the leader has packed it");
            let types = packed
                .types
                .into_iter()
                .map(|(oid, typmod, collation)| Type::new(oid, typmod, collation));
            let stage = std::mem::ManuallyDrop::new(Stage::new(types)).relation;
            (*stage).md.name = text::to_server(packed.name);
            let slot = pg_sys::MakeSingleTupleTableSlot(
                (*stage).md.tupdesc,
                &raw const pg_sys::TTSOpsMinimalTuple,
            );
            let (mut tuples, mut aligned) = (packed.tuples, Vec::<u64>::new());
            while let Some(length) =
                tuples.first_chunk().map(|word| u32::from_ne_bytes(*word) as usize)
            {
                aligned.resize(length.div_ceil(8), 0);
                aligned
                    .as_mut_ptr()
                    .cast::<u8>()
                    .copy_from_nonoverlapping(tuples[..length].as_ptr(), length);
                pg_sys::ExecStoreMinimalTuple(aligned.as_mut_ptr().cast(), slot, false);
                pg_sys::tuplestore_puttupleslot((*stage).reldata.cast(), slot);
                tuples = &tuples[length..];
            }
            pg_sys::register_ENR(query.queryEnv, stage);
        }
    }
}
