//! Intermediate results that later statements read by name.
//!
//! A stage is a tuplestore, registered as an ephemeral named relation. Unlike
//! a temporary table it needs no write, so it works on a standby; unlike a CTE
//! it tells the planner its true row count.

mod census;
mod planning;
mod workers;

use std::cell::{Cell as Counter, RefCell};

use pgrx::pg_sys::{self, Datum, Oid};

pub use self::planning::cautiously;
pub(super) use self::planning::{install, with_environment};
pub(super) use self::workers::{STATEMENT_TEXT, pack};
use super::memory::Arena;
use super::{Cell, Sql, Type, check_interrupts, text};

/// Kilobytes that a stage holds before it moves to a temporary file.
const MEMORY_LIMIT: i32 = 16 * 1024;

thread_local! {
    static LIVE: RefCell<Vec<pg_sys::EphemeralNamedRelation>> = const { RefCell::new(Vec::new()) };
    static NEXT_NUMBER: Counter<usize> = const { Counter::new(0) };
}

pub struct Stage {
    name: Sql,
    relation: pg_sys::EphemeralNamedRelation,
    types: Vec<Type>,
    /// For each column, the last type that was found fit for it.
    accepted: Vec<Oid>,
    has_null: Vec<bool>,
    values: Vec<Datum>,
    nulls: Vec<bool>,
    rows: usize,
    _arena: Arena,
}

impl Stage {
    pub fn new(types: impl IntoIterator<Item = Type>) -> Self {
        let types: Vec<Type> = types.into_iter().collect();
        let name = sql!("stage_{n}", n = NEXT_NUMBER.replace(NEXT_NUMBER.get() + 1));
        let arena = Arena::new();
        // SAFETY: all is allocated in the arena, which lives as long as the stage.
        let relation = arena.run(|| unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(types.len() as i32);
            for (ty, number) in types.iter().zip(1..) {
                let name = text::to_server(&format!("f{number}"));
                pg_sys::TupleDescInitEntry(descriptor, number, name, ty.oid, ty.typmod, 0);
                pg_sys::TupleDescInitEntryCollation(descriptor, number, ty.collation);
            }
            let relation: pg_sys::EphemeralNamedRelation =
                pg_sys::palloc0(size_of::<pg_sys::EphemeralNamedRelationData>()).cast();
            (*relation).md.name = text::to_server(name.as_str());
            (*relation).md.tupdesc = descriptor;
            (*relation).md.enrtype = pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE;
            (*relation).reldata = pg_sys::tuplestore_begin_heap(false, false, MEMORY_LIMIT).cast();
            relation
        });
        LIVE.with_borrow_mut(|live| live.push(relation));
        Self {
            name,
            relation,
            accepted: vec![Oid::INVALID; types.len()],
            has_null: vec![false; types.len()],
            values: vec![Datum::null(); types.len()],
            nulls: vec![true; types.len()],
            rows: 0,
            types,
            _arena: arena,
        }
    }

    pub fn push<'a>(&mut self, cells: impl IntoIterator<Item = Cell<'a>>) {
        check_interrupts();
        let mut count = 0;
        for (i, cell) in cells.into_iter().enumerate() {
            if cell.layout.oid != self.accepted[i] {
                let given = Type::new(cell.layout.oid, -1, Oid::INVALID);
                assert!(
                    self.types[i].stores(given),
                    "{given:?} in a column of {:?}",
                    self.types[i]
                );
                self.accepted[i] = cell.layout.oid;
            }
            self.values[i] = cell.datum.unwrap_or(Datum::null());
            self.nulls[i] = cell.is_null();
            self.has_null[i] |= cell.is_null();
            count += 1;
        }
        assert_eq!(count, self.types.len(), "a row has the width of its stage");
        self.rows += 1;
        // SAFETY: every value was checked against the descriptor, and the store copies them.
        unsafe {
            let relation = &mut *self.relation;
            let (values, nulls) = (self.values.as_mut_ptr(), self.nulls.as_mut_ptr());
            pg_sys::tuplestore_putvalues(
                relation.reldata.cast(),
                relation.md.tupdesc,
                values,
                nulls,
            );
            relation.md.enrtuples = self.rows as f64;
        }
    }

    /// The name in a FROM clause. Columns are taken by position, through an alias.
    pub fn name(&self) -> &Sql {
        &self.name
    }

    pub fn types(&self) -> &[Type] {
        &self.types
    }

    pub fn len(&self) -> usize {
        self.rows
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn has_null(&self, column: usize) -> bool {
        self.has_null[column]
    }

    pub(super) fn live() -> Vec<pg_sys::EphemeralNamedRelation> {
        LIVE.with_borrow(Vec::clone)
    }
}

/// Reads a stage as the executor's scan does, with a read pointer of its own.
///
/// # Safety
/// `stage` must be live.
unsafe fn for_each_tuple(
    stage: pg_sys::EphemeralNamedRelation,
    mut visit: impl FnMut(*mut pg_sys::TupleTableSlot),
) {
    // SAFETY: passed on from the caller.
    unsafe {
        let store = (*stage).reldata.cast();
        let slot = pg_sys::MakeSingleTupleTableSlot(
            (*stage).md.tupdesc,
            &raw const pg_sys::TTSOpsMinimalTuple,
        );
        let pointer = pg_sys::tuplestore_alloc_read_pointer(store, pg_sys::EXEC_FLAG_REWIND as i32);
        pg_sys::tuplestore_select_read_pointer(store, pointer);
        pg_sys::tuplestore_rescan(store);
        while pg_sys::tuplestore_gettupleslot(store, true, false, slot) {
            check_interrupts();
            visit(slot);
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        census::forget(self.relation);
        LIVE.with_borrow_mut(|live| live.retain(|relation| *relation != self.relation));
        // After an error the abort closes the file, and could not fail doing so.
        if !std::thread::panicking() {
            // SAFETY: no statement can name the stage any more.
            unsafe { pg_sys::tuplestore_end((*self.relation).reldata.cast()) }
        }
    }
}
