//! The extension in this database: who owns it, and whether it is as new as the library.

use pgrx::pg_sys;

use super::row::Layout;
use super::version::may_use_schema;
use super::{Cell, Oid, Result, Role, SqlState, Table};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// New files serve every database at once, and each is updated later. Until then the catalog lacks
/// what this library expects of it.
pub(super) fn require_update() -> Result<()> {
    let numbers =
        |version: &str| version.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>().ok();
    match installed_version() {
        Some(installed) if numbers(&installed).is_some_and(|old| Some(old) < numbers(VERSION)) => {
            Err(SqlState::WrongState
                .error("extension \"pg_pricing\" needs an update")
                .detail(format!(
                    "This database has version {installed}, and the server's library is {VERSION}."
                ))
                .hint("A superuser can run ALTER EXTENSION pg_pricing UPDATE."))
        }
        _ => Ok(()),
    }
}

/// Whether this database has the extension, and the role can name what is in it.
pub(super) fn is_open_to(role: Role) -> bool {
    // SAFETY: catalog lookups that are told to raise no error. The extension cannot leave its schema.
    unsafe {
        !pg_sys::creating_extension
            && pg_sys::get_extension_oid(c"pg_pricing".as_ptr(), true) != Oid::INVALID
            && may_use_schema(role.oid(), pg_sys::get_namespace_oid(c"pricing".as_ptr(), true))
    }
}

fn installed_version() -> Option<String> {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the row is a copy from pg_extension, whose descriptor lives while it is open.
    unsafe {
        let extension = pg_sys::get_extension_oid(c"pg_pricing".as_ptr(), true);
        let catalog = pg_sys::table_open(pg_sys::ExtensionRelationId, lock);
        let row = pg_sys::get_catalog_object_by_oid(
            catalog,
            pg_sys::Anum_pg_extension_oid as i16,
            extension,
        );
        let version = (!row.is_null()).then(|| {
            let (column, mut is_null) = (pg_sys::Anum_pg_extension_extversion as i32, false);
            let value = pg_sys::heap_getattr(row, column, (*catalog).rd_att, &mut is_null);
            Cell::new(Layout::of(pg_sys::TEXTOID), (!is_null).then_some(value)).text()
        });
        pg_sys::table_close(catalog, lock);
        version.flatten()
    }
}

impl Role {
    /// The owner of the extension's catalog.
    pub fn extension_owner() -> Self {
        Table::in_catalog("dataset").expect("the extension is installed").owner
    }
}
