//! The rights that generated SQL runs with.
//!
//! Admission decides what a query may read and call, but generated SQL names
//! those things again, and a name can come to mean something else in between.
//! So each statement is checked by object id after it is parsed.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Oid};
use pgrx::{is_a, pg_guard};
use serde::{Deserialize, Serialize};

use super::memory::items;
use super::{Function, Role, SqlState, Trust, Volatility, guard, version};

#[derive(Clone, Serialize, Deserialize)]
pub struct Rights {
    /// Expressions run as this role.
    pub runner: Role,
    /// Names are looked up as this role.
    pub resolver: Role,
    /// Its tables are read with their owners' rights, as through a view.
    pub trust: Trust,
    /// Set for a user's query, which may read no other table either.
    pub admitted: Option<Admitted>,
}

/// The functions that a user's query may call, besides the pure ones.
#[derive(Clone, Serialize, Deserialize)]
pub struct Admitted {
    /// Those that it names, and that admission has passed.
    pub named: Vec<Oid>,
    /// The signatures of those that the sellers vouch for.
    pub signatures: Vec<String>,
}

impl Admitted {
    pub fn contains(&self, function: &Function) -> bool {
        self.named.contains(&function.oid)
            || function.volatility != Volatility::Volatile
                && !function.is_known_impure()
                && self.signatures.contains(&function.signature())
    }
}

impl Rights {
    /// For work on a seller's tables, which may run any code that they put there.
    pub fn of_seller(seller: Role, tables: Vec<Oid>) -> Self {
        let buyer = guard::current().and_then(|guard| guard.rights.trust.buyer);
        let trust = Trust::new(vec![seller], buyer.unwrap_or(seller), tables);
        Self { runner: seller, resolver: seller, trust, admitted: None }
    }

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let runner = self.runner;
        guard::with(Some(self), || runner.run(work))
    }
}

/// Runs `work` with the current role's own rights, whatever call it is nested in.
pub fn without_rights<T>(work: impl FnOnce() -> T) -> T {
    guard::with(None, work)
}

/// Runs `analyze` as the role that resolves names, and has its query read what the rights cover.
///
/// # Safety
/// `analyze` must return an analyzed query.
pub(super) unsafe fn resolved(analyze: impl FnOnce() -> *mut pg_sys::Query) -> *mut pg_sys::Query {
    let guard = guard::current();
    let rights = guard.as_ref().map(|guard| &guard.rights);
    let query = rights.map_or(Role::current(), |rights| rights.resolver).run(analyze);
    // SAFETY: the walk gets a valid tree, and a context that outlives it.
    let strayed = unsafe {
        let catalog = pg_sys::get_namespace_oid(c"pricing".as_ptr(), false);
        let mut walk = Walk { rights, catalog };
        strays(query.cast(), (&raw mut walk).cast())
    };
    if strayed {
        SqlState::WrongState
            .error("a name in the query changed its meaning while the query was being priced")
            .hint("Try again.")
            .raise();
    }
    query
}

struct Walk<'a> {
    rights: Option<&'a Rights>,
    catalog: Oid,
}

/// Whether the tree reads or calls what it may not. Marks the tables to read as their owners.
#[pg_guard]
unsafe extern "C-unwind" fn strays(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    if node.is_null() {
        return false;
    }
    // SAFETY: the walkers pass valid nodes and our context, and each cast follows its tag.
    unsafe {
        if !is_a(node, pg_sys::NodeTag::T_Query) {
            return pg_sys::check_functions_in_node(node, Some(is_forbidden), context)
                || pg_sys::expression_tree_walker(node, Some(strays), context);
        }
        let (walk, query) = (&*context.cast::<Walk>(), node.cast::<pg_sys::Query>());
        for range in items::<pg_sys::RangeTblEntry>((*query).rtable) {
            if (*range).rtekind != pg_sys::RTEKind::RTE_RELATION {
                continue;
            }
            let (table, schema) = ((*range).relid, pg_sys::get_rel_namespace((*range).relid));
            if schema == walk.catalog
                || walk.rights.is_some_and(|rights| rights.trust.tables.contains(&table))
            {
                let relation = pg_sys::relation_open(table, pg_sys::NoLock as i32);
                version::read_as(query, range, (*(*relation).rd_rel).relowner);
                pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            } else if schema.to_u32() != pg_sys::PG_CATALOG_NAMESPACE
                && walk.rights.is_some_and(|rights| rights.admitted.is_some())
            {
                return true;
            }
        }
        pg_sys::query_tree_walker(query, Some(strays), context, 0)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn is_forbidden(function: Oid, context: *mut c_void) -> bool {
    // SAFETY: the context is the `Walk`.
    let rights = unsafe { (*context.cast::<Walk>()).rights };
    // A type's input function need not be pure by any list.
    let is_installed =
        |found: Function| found.is_installed_by_superuser() && !found.is_known_impure();
    rights.and_then(|rights| rights.admitted.as_ref()).is_some_and(|admitted| {
        function.to_u32() >= pg_sys::FirstNormalObjectId
            && !admitted.named.contains(&function)
            && !Function::lookup(function).is_some_and(is_installed)
    })
}
