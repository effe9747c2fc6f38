//! What the catalog says about a function.

use std::ffi::c_void;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::syscache::Entry;
use super::{Role, Sql, text};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Language {
    Internal,
    C,
    Sql,
    Procedural,
}

#[derive(Clone, Debug)]
pub struct Function {
    pub oid: Oid,
    pub name: String,
    pub owner: Role,
    pub volatility: Volatility,
    pub is_aggregate: bool,
    pub is_leakproof: bool,
    pub(super) language: Language,
    /// The C function that runs, such as `textcat` or `citext:citext_eq`.
    /// Other languages have none.
    pub(super) symbol: String,
    pub(super) arguments: Vec<Oid>,
    /// The parser packs its last arguments into an array.
    pub(super) has_variadic_array: bool,
    /// Its SET clauses, each as `name=value`.
    pub(super) settings: Vec<String>,
    /// Its default arguments, as the catalog stores them.
    pub(super) defaults: Option<String>,
    /// Every change to the function changes this.
    pub(super) version: pg_sys::TransactionId,
    schema: Oid,
}

impl Function {
    pub fn lookup(oid: Oid) -> Option<Self> {
        let entry = Entry::find(SysCacheIdentifier::PROCOID, oid)?;
        // SAFETY: the entry is a pg_proc row, whose argument types follow its fixed part.
        let (row, name, arguments) = unsafe {
            let row = entry.fixed::<pg_sys::FormData_pg_proc>();
            let arguments = row.proargtypes.values.as_slice(row.pronargs as usize).to_vec();
            (row, text::from_server(row.proname.data.as_ptr()), arguments)
        };
        // These languages have fixed ids.
        let language = match row.prolang.to_u32() {
            12 => Language::Internal,
            13 => Language::C,
            14 => Language::Sql,
            _ => Language::Procedural,
        };
        let text_of = |column| entry.cell(column, pg_sys::TEXTOID).text().unwrap_or_default();
        let symbol = match language {
            Language::Internal => text_of(pg_sys::Anum_pg_proc_prosrc),
            Language::C => {
                let path = text_of(pg_sys::Anum_pg_proc_probin);
                let library = path.rsplit('/').next().unwrap_or_default().trim_end_matches(".so");
                format!("{library}:{}", text_of(pg_sys::Anum_pg_proc_prosrc))
            }
            Language::Sql | Language::Procedural => String::new(),
        };
        let settings = entry.cell(pg_sys::Anum_pg_proc_proconfig, pg_sys::TEXTARRAYOID).elements();
        Some(Self {
            oid,
            name,
            owner: Role::of(row.proowner),
            volatility: match row.provolatile as u8 {
                pg_sys::PROVOLATILE_IMMUTABLE => Volatility::Immutable,
                pg_sys::PROVOLATILE_STABLE => Volatility::Stable,
                _ => Volatility::Volatile,
            },
            is_aggregate: row.prokind as u8 == pg_sys::PROKIND_AGGREGATE,
            is_leakproof: row.proleakproof,
            language,
            symbol,
            arguments,
            has_variadic_array: ![Oid::INVALID, pg_sys::ANYOID].contains(&row.provariadic),
            settings: settings.into_iter().filter_map(|setting| setting.text()).collect(),
            defaults: entry.cell(pg_sys::Anum_pg_proc_proargdefaults, pg_sys::TEXTOID).text(),
            version: entry.version(),
            schema: row.pronamespace,
        })
    }

    /// The functions that one node calls itself.
    ///
    /// # Safety
    /// `node` must be a node of an analyzed query.
    pub(super) unsafe fn called_by(node: *mut pg_sys::Node) -> Vec<Oid> {
        #[pg_guard]
        unsafe extern "C-unwind" fn collect(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut found: Vec<Oid> = Vec::new();
        // SAFETY: passed on from the caller.
        unsafe { pg_sys::check_functions_in_node(node, Some(collect), (&raw mut found).cast()) };
        found
    }

    /// The functions that an aggregate is made of. Any other function has none.
    pub(super) fn parts(&self) -> Vec<Oid> {
        let Some(entry) = Entry::find(SysCacheIdentifier::AGGFNOID, self.oid) else {
            return Vec::new();
        };
        // The columns from aggtransfn to aggmfinalfn, for which pgrx has no names.
        let all = (4..=11).filter_map(|column| entry.cell(column, pg_sys::REGPROCOID).as_oid());
        all.filter(|part| *part != Oid::INVALID).collect()
    }

    /// The name, if the function is part of PostgreSQL itself.
    pub fn builtin_name(&self) -> Option<&str> {
        let builtin = self.oid.to_u32() < pg_sys::FirstNormalObjectId
            && self.schema.to_u32() == pg_sys::PG_CATALOG_NAMESPACE;
        builtin.then_some(&self.name)
    }

    /// Written in C, which only a superuser can install.
    pub fn is_compiled(&self) -> bool {
        matches!(self.language, Language::Internal | Language::C)
    }

    pub fn is_installed_by_superuser(&self) -> bool {
        (self.is_compiled() || self.builtin_name().is_some()) && self.owner.is_superuser()
    }

    pub(super) fn schema(&self) -> Sql {
        // SAFETY: it returns a C string, or NULL for a schema that was dropped meanwhile.
        let name = unsafe {
            let name = pg_sys::get_namespace_name(self.schema);
            if name.is_null() { "pg_catalog".into() } else { text::from_server(name) }
        };
        Sql::identifier(&name)
    }

    /// The qualified name.
    pub fn sql(&self) -> Sql {
        sql!("{schema}.{name}", schema = self.schema(), name = Sql::identifier(&self.name))
    }

    /// The name with the argument types, qualified as the search path requires.
    pub fn signature(&self) -> String {
        // SAFETY: it returns a C string for any id.
        unsafe { text::from_server(pg_sys::format_procedure(self.oid)) }
    }
}
