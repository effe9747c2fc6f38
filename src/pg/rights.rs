//! The rights that generated SQL runs with.
//!
//! Admission decides what a query may read and call, but generated SQL names
//! those things again, and a name can come to mean something else in between.
//! So each statement is checked by object id after it is parsed.

use std::cell::RefCell;
use std::ffi::c_void;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use pgrx::{is_a, pg_guard};

use super::memory::items;
use super::{Function, Role, SqlState, version};

pub struct Rights {
    /// Expressions run as this role.
    pub runner: Role,
    /// Names are looked up as this role.
    pub resolver: Role,
    /// These are read with their owners' rights, as through a view.
    pub tables: Vec<Oid>,
    /// Set for a user's query, which may read no other table and call no
    /// function but these and a superuser's compiled ones.
    pub functions: Option<Vec<Oid>>,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<Rights>>> = const { RefCell::new(None) };
}

impl Rights {
    /// For work on a seller's tables, which may run any code that they put there.
    pub fn of_seller(seller: Role, tables: Vec<Oid>) -> Self {
        Self { runner: seller, resolver: seller, tables, functions: None }
    }

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let runner = self.runner;
        with_current(Some(self), || runner.run(work))
    }
}

/// Runs `work` with the current role's own rights, whatever call it is nested in.
pub(super) fn without_rights<T>(work: impl FnOnce() -> T) -> T {
    with_current(None, work)
}

fn with_current<T>(rights: Option<Rights>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Rc<Rights>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let _restore = Restore(CURRENT.replace(rights.map(Rc::new)));
    work()
}

/// Runs `analyze` as the role that resolves names, and has its query read what the rights cover.
///
/// # Safety
/// `analyze` must return an analyzed query.
pub(super) unsafe fn resolved(analyze: impl FnOnce() -> *mut pg_sys::Query) -> *mut pg_sys::Query {
    let rights = CURRENT.with_borrow(Option::clone);
    let query = rights.as_ref().map_or(Role::current(), |rights| rights.resolver).run(analyze);
    // SAFETY: the walk gets a valid tree, and a context that outlives it.
    let strayed = unsafe {
        let catalog = pg_sys::get_namespace_oid(c"pricing".as_ptr(), false);
        let mut walk = Walk { rights: rights.as_deref(), catalog };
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
            if schema == walk.catalog || walk.rights.is_some_and(|rights| rights.tables.contains(&table)) {
                let relation = pg_sys::relation_open(table, pg_sys::NoLock as i32);
                version::read_as(query, range, (*(*relation).rd_rel).relowner);
                pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            } else if schema.to_u32() != pg_sys::PG_CATALOG_NAMESPACE
                && walk.rights.is_some_and(|rights| rights.functions.is_some())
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
    rights.and_then(|rights| rights.functions.as_ref()).is_some_and(|admitted| {
        function.to_u32() >= pg_sys::FirstNormalObjectId
            && !admitted.contains(&function)
            && !Function::lookup(function).is_some_and(|found| found.is_installed_by_superuser())
    })
}
