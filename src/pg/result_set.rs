//! The result of a set-returning function, streamed into a tuplestore.

use pgrx::pg_sys::{self, Datum};
use pgrx::{IntoDatum, is_a};

use super::memory::Arena;
use super::row::Layout;
use super::version::attributes_of;
use super::{Call, Cell, Oid, Parser, Result, SqlState, Type, check_interrupts, entry};

pub struct ResultSet {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    types: Vec<Type>,
    only_layout: Option<Layout>,
}

impl ResultSet {
    /// # Safety
    /// The store and the descriptor must outlive the result, and each type store its column's values.
    pub(super) unsafe fn new(
        store: *mut pg_sys::Tuplestorestate,
        descriptor: pg_sys::TupleDesc,
        types: Vec<Type>,
    ) -> Self {
        Self { store, descriptor, types, only_layout: None }
    }

    /// Like [`entry()`], for a function that returns the rows that `fill` adds.
    /// The store is made first, in memory that outlives the body's.
    pub fn entry(call: Call, fill: impl FnOnce(&mut ResultSet) -> Result<()>) {
        // SAFETY: `call` is the running function's, and the cast follows the tag.
        let has_columns = unsafe {
            let info = (*call).resultinfo;
            !is_a(info, pg_sys::NodeTag::T_ReturnSetInfo)
                || !(*info.cast::<pg_sys::ReturnSetInfo>()).expectedDesc.is_null()
        };
        if !has_columns {
            SqlState::WrongColumns
                .error("a column definition list is required")
                .hint("Write SELECT * FROM pricing.answer(...) AS t (name type, ...), or call pricing.answer_json.")
                .raise();
        }
        // SAFETY: `call` is the running function's, and PostgreSQL checks that
        // its caller accepts a materialized set before the fields are read.
        let mut rows = unsafe {
            pg_sys::InitMaterializedSRF(
                call,
                pg_sys::MAT_SRF_USE_EXPECTED_DESC | pg_sys::MAT_SRF_BLESS,
            );
            let info = &*(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let attributes = attributes_of(info.setDesc);
            let types = attributes
                .iter()
                .map(|a| Type::new(a.atttypid, a.atttypmod, a.attcollation))
                .collect();
            Self::new(info.setResult, info.setDesc, types)
        };
        entry(|| fill(&mut rows));
    }

    /// The types that the caller expects.
    pub fn types(&self) -> &[Type] {
        &self.types
    }

    /// Adds a row, with each value read as its column's type.
    pub fn push_texts(&mut self, texts: impl IntoIterator<Item = Option<String>>) {
        check_interrupts();
        Arena::new().run(|| {
            let cells: Vec<Cell> = self
                .types
                .iter()
                .zip(texts)
                .map(|(ty, text)| Parser::of(*ty).parse(text.as_deref()))
                .collect();
            self.push(&cells);
        });
    }

    /// Adds a row of one value, whose type stores any bytes as `bytea` does.
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        let layout = *self.only_layout.get_or_insert_with(|| Layout::of(self.types[0].oid));
        assert!(
            self.types.len() == 1 && layout.length == -1,
            "the result is one value of variable length"
        );
        let mut value = bytes.into_datum().expect("bytes are a value");
        // SAFETY: the layouts agree, and the store copies the value before it is freed.
        unsafe {
            pg_sys::tuplestore_putvalues(self.store, self.descriptor, &mut value, &mut false);
            pg_sys::pfree(value.cast_mut_ptr());
        }
    }

    pub fn push(&mut self, cells: &[Cell]) {
        let fits =
            |(ty, cell): (&Type, &Cell)| ty.stores(Type::new(cell.layout.oid, -1, Oid::INVALID));
        assert!(
            cells.len() == self.types.len() && self.types.iter().zip(cells).all(fits),
            "a row fits its result"
        );
        let mut values: Vec<Datum> =
            cells.iter().map(|cell| cell.datum.unwrap_or(Datum::null())).collect();
        let mut nulls: Vec<bool> = cells.iter().map(|cell| cell.is_null()).collect();
        // SAFETY: the values were checked against the descriptor, and the store copies them.
        unsafe {
            pg_sys::tuplestore_putvalues(
                self.store,
                self.descriptor,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            )
        }
    }
}
