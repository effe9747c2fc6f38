//! The result of a set-returning function, streamed into a tuplestore.

use pgrx::pg_sys::{self, Datum};

use super::{Cell, Oid, Result, Type, entry};

pub use pgrx::pg_sys::FunctionCallInfo as Call;

pub struct ResultSet {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    types: Vec<Type>,
}

impl ResultSet {
    /// Like [`entry`], for a function that returns the rows that `fill` adds.
    /// The store is made first, in memory that outlives the body's.
    pub fn entry(call: Call, fill: impl FnOnce(&mut ResultSet) -> Result<()>) {
        // SAFETY: `call` is the running function's, and PostgreSQL checks that
        // its caller accepts a materialized set before the fields are read.
        let mut rows = unsafe {
            pg_sys::InitMaterializedSRF(call, pg_sys::MAT_SRF_USE_EXPECTED_DESC | pg_sys::MAT_SRF_BLESS);
            let info = &*(*call).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let attributes = (*info.setDesc).attrs.as_slice((*info.setDesc).natts as usize);
            let types =
                attributes.iter().map(|a| Type::new(a.atttypid, a.atttypmod, a.attcollation)).collect();
            Self { store: info.setResult, descriptor: info.setDesc, types }
        };
        entry(|| fill(&mut rows));
    }

    pub fn push(&mut self, cells: &[Cell]) {
        let fits = |(ty, cell): (&Type, &Cell)| ty.stores(Type::new(cell.layout.oid, -1, Oid::INVALID));
        assert!(
            cells.len() == self.types.len() && self.types.iter().zip(cells).all(fits),
            "a row fits its result"
        );
        let mut values: Vec<Datum> = cells.iter().map(|cell| cell.datum.unwrap_or(Datum::null())).collect();
        let mut nulls: Vec<bool> = cells.iter().map(|cell| cell.is_null()).collect();
        // SAFETY: the values were checked against the descriptor, and the store copies them.
        unsafe {
            pg_sys::tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr())
        }
    }
}
