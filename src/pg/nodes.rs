//! Walks, copies and builds the nodes of analyzed queries.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Query, RangeTblEntry};
use pgrx::{is_a, pg_guard};

use super::memory::items;
use super::{Cell, Type, check_depth, version};

/// Moves a node into the current memory context.
pub(super) fn allocate<T>(node: T) -> *mut T {
    // SAFETY: palloc returns room that is aligned for any node, or raises an error.
    unsafe {
        let place = pg_sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}

pub(super) fn list<T>(nodes: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: a list starts as NIL, and does not look at its pointers.
    nodes.into_iter().fold(null_mut(), |list, node| unsafe { pg_sys::lappend(list, node.cast()) })
}

/// # Safety
/// `node` must be a node.
pub(super) unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: passed on from the caller.
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

type Visit<'a> = &'a mut dyn FnMut(*mut Node);

#[pg_guard]
unsafe extern "C-unwind" fn visit_all(node: *mut Node, visit: *mut c_void) -> bool {
    // SAFETY: the context is the closure. PostgreSQL's walker does not enter a query.
    !node.is_null()
        && unsafe {
            (*visit.cast::<Visit>())(node);
            pg_sys::expression_tree_walker(node, Some(visit_all), visit)
        }
}

/// Visits each node of an expression or of a query. It visits a subquery, but not its nodes.
///
/// # Safety
/// `root` must be an analyzed expression or query.
pub(super) unsafe fn for_each_node(root: *mut Node, mut visit: impl FnMut(*mut Node)) {
    let mut visit: Visit = &mut visit;
    // SAFETY: passed on from the caller. The context outlives the walk.
    unsafe {
        pg_sys::query_or_expression_tree_walker(root, Some(visit_all), (&raw mut visit).cast(), 0)
    };
}

/// The queries directly within one.
///
/// # Safety
/// `query` must be an analyzed query.
pub(super) unsafe fn subqueries(query: *mut Query) -> Vec<*mut Query> {
    // SAFETY: passed on from the caller, and the cast follows the tag.
    unsafe {
        if !(*query).hasSubLinks {
            return subqueries_in_from(query);
        }
        let mut found = Vec::new();
        for_each_node(query.cast(), |node| {
            found.extend(is_a(node, NodeTag::T_Query).then_some(node.cast::<Query>()));
        });
        found
    }
}

/// Those of them that stand in FROM or in WITH.
///
/// # Safety
/// As above.
pub(super) unsafe fn subqueries_in_from(query: *mut Query) -> Vec<*mut Query> {
    // SAFETY: passed on from the caller. A range of another kind has no subquery.
    unsafe {
        let ranges = items::<RangeTblEntry>((*query).rtable).into_iter().map(|r| (*r).subquery);
        let ctes = items::<pg_sys::CommonTableExpr>((*query).cteList).into_iter();
        ranges.chain(ctes.map(|cte| (*cte).ctequery.cast())).filter(|q| !q.is_null()).collect()
    }
}

/// A query, and all that are within it at any depth.
///
/// # Safety
/// As above.
pub(super) unsafe fn all_queries(query: *mut Query) -> Vec<*mut Query> {
    let (mut all, mut next) = (vec![query], 0);
    while let Some(&query) = all.get(next) {
        // SAFETY: passed on from the caller.
        all.extend(unsafe { subqueries(query) });
        next += 1;
    }
    all
}

/// Whether a query refers to nothing of more than `levels` queries around it.
///
/// # Safety
/// As above.
pub(super) unsafe fn stays_within(query: *mut Query, levels: u32) -> bool {
    check_depth();
    // SAFETY: passed on from the caller, and each cast follows its tag.
    unsafe {
        let ranges = items::<RangeTblEntry>((*query).rtable);
        let mut stays = ranges.into_iter().all(|range| (*range).ctelevelsup <= levels);
        for_each_node(query.cast(), |node| {
            stays &= match (*node).type_ {
                NodeTag::T_Var => (*node.cast::<pg_sys::Var>()).varlevelsup <= levels,
                NodeTag::T_Query => stays_within(node.cast(), levels + 1),
                _ => true,
            }
        });
        stays
    }
}

type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;

#[pg_guard]
unsafe extern "C-unwind" fn replace_all(node: *mut Node, replace: *mut c_void) -> *mut Node {
    if node.is_null() {
        return node;
    }
    // SAFETY: the context is the closure, and the cast follows the tag.
    unsafe {
        (*replace.cast::<Replace>())(node).unwrap_or_else(|| match is_a(node, NodeTag::T_Query) {
            true => version::map_clauses(node.cast(), replace_all, replace).cast(),
            false => version::map_arguments(node, replace_all, replace),
        })
    }
}

/// A copy of an expression or a query, with other nodes where `replace` gives any.
///
/// # Safety
/// `root` must be analyzed, and a replacement must have the type of what it replaces.
pub(super) unsafe fn replacing<T>(
    root: *mut T,
    mut replace: impl FnMut(*mut Node) -> Option<*mut Node>,
) -> *mut T {
    let mut replace: Replace = &mut replace;
    // SAFETY: passed on from the caller. The context outlives the walk.
    unsafe { replace_all(root.cast(), (&raw mut replace).cast()).cast() }
}

/// The outputs of a SELECT.
///
/// # Safety
/// `query` must be an analyzed query.
pub(super) unsafe fn outputs(query: *mut Query) -> Vec<*mut pg_sys::TargetEntry> {
    // SAFETY: passed on from the caller.
    unsafe {
        let targets = items::<pg_sys::TargetEntry>((*query).targetList);
        targets.into_iter().filter(|target| !(**target).resjunk).collect()
    }
}

/// An output has no name where PostgreSQL has made its query, as for a function's `RETURN`.
///
/// # Safety
/// `output` must outlive the result.
pub(super) unsafe fn name_of<'a>(output: *mut pg_sys::TargetEntry) -> &'a CStr {
    // SAFETY: passed on from the caller.
    unsafe { (*output).resname.as_ref().map_or(c"?column?", |name| CStr::from_ptr(name)) }
}

/// A copy of a value, as a constant of a type that stores it.
pub(super) fn constant(ty: Type, value: Option<Cell>) -> *mut Node {
    let value = value.map(Cell::to_value);
    let (mut length, mut by_value) = (0, false);
    // SAFETY: a value that has been copied once is in one piece, of the size that its type says.
    unsafe {
        // pgrx has no bindings for datum.h.
        unsafe extern "C-unwind" {
            fn datumCopy(value: pg_sys::Datum, by_value: bool, length: c_int) -> pg_sys::Datum;
        }
        pg_sys::get_typlenbyval(ty.oid, &mut length, &mut by_value);
        let datum = value.as_ref().and_then(|value| value.cell().datum).map(|datum| {
            pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(datum, by_value, length.into()))
        });
        let (value, is_null) = (datum.unwrap_or(pg_sys::Datum::null()), datum.is_none());
        pg_sys::makeConst(ty.oid, ty.typmod, ty.collation, length.into(), value, is_null, by_value)
            .cast()
    }
}

/// A column of range number `range`. Both are counted from 1.
pub(super) fn column(range: usize, number: usize, ty: Type) -> *mut Node {
    // SAFETY: it only allocates.
    unsafe {
        pg_sys::makeVar(range as c_int, number as i16, ty.oid, ty.typmod, ty.collation, 0).cast()
    }
}

pub(super) fn target(index: usize, name: &CStr, value: *mut Node) -> *mut pg_sys::TargetEntry {
    // SAFETY: it only allocates, and the name is copied.
    unsafe {
        let name = pg_sys::pstrdup(name.as_ptr());
        pg_sys::makeTargetEntry(value.cast(), index as i16 + 1, name, false)
    }
}

/// A range with columns of these names and types. The caller adds what its kind needs.
pub(super) fn range(kind: pg_sys::RTEKind::Type, columns: &[(&CStr, Type)]) -> *mut RangeTblEntry {
    let mut range = RangeTblEntry {
        type_: NodeTag::T_RangeTblEntry,
        rtekind: kind,
        inFromCl: true,
        ..Default::default()
    };
    // SAFETY: these only allocate, and the names are copied.
    unsafe {
        let name = |(name, _): &(&CStr, Type)| pg_sys::makeString(pg_sys::pstrdup(name.as_ptr()));
        range.eref = pg_sys::makeAlias(c"answer".as_ptr(), list(columns.iter().map(name)));
        for (_, ty) in columns {
            range.coltypes = pg_sys::lappend_oid(range.coltypes, ty.oid);
            range.coltypmods = pg_sys::lappend_int(range.coltypmods, ty.typmod);
            range.colcollations = pg_sys::lappend_oid(range.colcollations, ty.collation);
        }
    }
    allocate(range)
}

/// `SELECT targets FROM range`.
pub(super) fn select(
    targets: impl IntoIterator<Item = *mut pg_sys::TargetEntry>,
    range: Option<*mut RangeTblEntry>,
) -> *mut Query {
    let reference = || allocate(pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 });
    allocate(Query {
        type_: NodeTag::T_Query,
        commandType: pg_sys::CmdType::CMD_SELECT,
        canSetTag: true,
        rtable: list(range),
        // SAFETY: it only allocates.
        jointree: unsafe { pg_sys::makeFromExpr(list(range.map(|_| reference())), null_mut()) },
        targetList: list(targets),
        ..Default::default()
    })
}
