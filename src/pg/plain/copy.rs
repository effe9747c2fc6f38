//! `COPY flight TO STDOUT` plans no query, so for a buyer it becomes `COPY (SELECT ...) TO STDOUT`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, PlannedStmt};

use super::Offer;
use crate::pg::memory::items;
use crate::pg::{Attribute, Sql, Table, nodes, text};

/// The statement itself, unless it copies out a table that the current role would have to buy.
///
/// # Safety
/// `plan` must hold a COPY.
pub(super) unsafe fn as_query(plan: *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: passed on from the caller. The plan may be a cached one, so a copy is changed.
    unsafe {
        let copy = &*(*plan).utilityStmt.cast::<pg_sys::CopyStmt>();
        if copy.is_from || copy.relation.is_null() {
            return plan;
        }
        let (lock, if_exists) = (pg_sys::AccessShareLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
        let oid =
            pg_sys::RangeVarGetRelidExtended(copy.relation, lock, if_exists, None, null_mut());
        let Some(table) = Table::open(oid).filter(|table| Offer::default().has(table.oid)) else {
            return plan;
        };
        let is_stored = |column: &&Attribute| pg_sys::get_attgenerated(oid, column.number) == 0;
        let name = |name: *mut pg_sys::String| Sql::identifier(&text::from_server((*name).sval));
        let columns = match copy.attlist.is_null() {
            true => Sql::list(table.attributes.iter().filter(is_stored).map(Attribute::sql)),
            false => Sql::list(items(copy.attlist).into_iter().map(name)),
        };
        let select = sql!("SELECT {columns} FROM {rows}", columns, rows = table.rows());
        let parsed =
            items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text::to_server(select.as_str())));
        let plan = nodes::copy(plan);
        let copy = &mut *(*plan).utilityStmt.cast::<pg_sys::CopyStmt>();
        (copy.query, copy.relation, copy.attlist) = ((*parsed[0]).stmt, null_mut(), null_mut());
        plan
    }
}
