//! What the catalog says about a function.

use pgrx::pg_sys::{self, Oid};

use super::{Role, Sql, text};

/// The fixed ids of the languages `internal` and `c`.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone, Debug)]
pub struct Function {
    pub oid: Oid,
    pub name: String,
    pub owner: Role,
    pub volatility: Volatility,
    /// Written in C, which only a superuser can install.
    is_compiled: bool,
    pub is_aggregate: bool,
    pub is_leakproof: bool,
    schema: Oid,
}

impl Function {
    pub fn lookup(oid: Oid) -> Option<Self> {
        // SAFETY: the cache entry is a pg_proc row, read before it is released.
        unsafe {
            let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, oid.into());
            if tuple.is_null() {
                return None;
            }
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple);
            let function = Self {
                oid,
                name: text::from_server(row.proname.data.as_ptr()),
                owner: Role::of(row.proowner),
                volatility: match row.provolatile as u8 {
                    pg_sys::PROVOLATILE_IMMUTABLE => Volatility::Immutable,
                    pg_sys::PROVOLATILE_STABLE => Volatility::Stable,
                    _ => Volatility::Volatile,
                },
                is_compiled: COMPILED_LANGUAGES.contains(&row.prolang.to_u32()),
                is_aggregate: row.prokind as u8 == pg_sys::PROKIND_AGGREGATE,
                is_leakproof: row.proleakproof,
                schema: row.pronamespace,
            };
            pg_sys::ReleaseSysCache(tuple);
            Some(function)
        }
    }

    /// The name, if the function is part of PostgreSQL itself.
    pub fn builtin_name(&self) -> Option<&str> {
        let builtin = self.oid.to_u32() < pg_sys::FirstNormalObjectId
            && self.schema.to_u32() == pg_sys::PG_CATALOG_NAMESPACE;
        builtin.then_some(&self.name)
    }

    pub fn is_installed_by_superuser(&self) -> bool {
        self.is_compiled && self.owner.is_superuser()
    }

    /// The qualified name.
    pub fn sql(&self) -> Sql {
        // SAFETY: a function's schema exists as long as it does.
        let schema = unsafe { text::from_server(pg_sys::get_namespace_name(self.schema)) };
        sql!("{schema}.{name}", schema = Sql::identifier(&schema), name = Sql::identifier(&self.name))
    }

    /// The name with the argument types, qualified as the search path requires.
    pub fn signature(&self) -> String {
        // SAFETY: it returns a C string for any id.
        unsafe { text::from_server(pg_sys::format_procedure(self.oid)) }
    }
}
