//! What differs between PostgreSQL 15, 16, 17 and 18.

use std::ffi::{c_char, c_void};
#[cfg(not(feature = "pg15"))]
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid};

/// The columns of a row type, dropped ones too.
///
/// # Safety
/// The descriptor must outlive the result.
pub(super) unsafe fn attributes_of<'a>(
    descriptor: pg_sys::TupleDesc,
) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: passed on from the caller.
    // From PostgreSQL 18 on they follow an array of their compact forms.
    unsafe {
        let count = (*descriptor).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*descriptor).compact_attrs.as_ptr().add(count).cast();
        std::slice::from_raw_parts(first, count)
    }
}

/// Whether no row has a NULL in a column. From PostgreSQL 18 on, NOT NULL can be NOT VALID.
///
/// # Safety
/// `descriptor` must be a table's, and have a column at `index`.
pub(super) unsafe fn has_no_nulls(descriptor: pg_sys::TupleDesc, index: usize) -> bool {
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return attributes_of(descriptor)[index].attnotnull;
        #[cfg(feature = "pg18")]
        return (*(*descriptor).compact_attrs.as_ptr().add(index)).attnullability as u8
            == pg_sys::ATTNULLABLE_VALID;
    }
}

pub const HAS_INFINITE_INTERVALS: bool = cfg!(any(feature = "pg17", feature = "pg18"));

/// Placeholders too.
///
/// # Safety
/// No setting may be defined while the result is in use.
pub(super) unsafe fn all_settings<'a>() -> &'a [*mut pg_sys::config_generic] {
    // SAFETY: PostgreSQL gives the length of its array.
    unsafe {
        #[cfg(feature = "pg15")]
        let (first, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let mut count = 0;
        #[cfg(not(feature = "pg15"))]
        let first = pg_sys::get_guc_variables(&mut count);
        std::slice::from_raw_parts(first, count as usize)
    }
}

pub(super) fn may_use_schema(role: Oid, schema: Oid) -> bool {
    // SAFETY: a catalog lookup that raises an error for an unknown schema.
    let verdict = unsafe {
        #[cfg(feature = "pg15")]
        let verdict = pg_sys::pg_namespace_aclcheck(schema, role, pg_sys::ACL_USAGE);
        #[cfg(not(feature = "pg15"))]
        let verdict = pg_sys::object_aclcheck(
            pg_sys::NamespaceRelationId,
            schema,
            role,
            pg_sys::ACL_USAGE.into(),
        );
        verdict
    };
    verdict == pg_sys::AclResult::ACLCHECK_OK
}

pub(super) fn may_execute(role: Oid, function: Oid) -> bool {
    // SAFETY: a catalog lookup that raises an error for an unknown function.
    let verdict = unsafe {
        #[cfg(feature = "pg15")]
        let verdict = pg_sys::pg_proc_aclcheck(function, role, pg_sys::ACL_EXECUTE);
        #[cfg(not(feature = "pg15"))]
        let verdict = pg_sys::object_aclcheck(
            pg_sys::ProcedureRelationId,
            function,
            role,
            pg_sys::ACL_EXECUTE.into(),
        );
        verdict
    };
    verdict == pg_sys::AclResult::ACLCHECK_OK
}

/// The id and the modifier of a type. An unknown one raises an error.
///
/// # Safety
/// `name` must be a C string.
pub(super) unsafe fn parse_type(name: *const c_char) -> (Oid, i32) {
    let (mut oid, mut typmod) = (Oid::INVALID, -1);
    #[cfg(feature = "pg15")]
    let hard_errors = false;
    #[cfg(not(feature = "pg15"))]
    let hard_errors = null_mut();
    // SAFETY: passed on from the caller.
    unsafe { pg_sys::parseTypeString(name, &mut oid, &mut typmod, hard_errors) };
    (oid, typmod)
}

/// Has a table of a query read with another role's rights.
///
/// # Safety
/// `range` must be a relation in the range table of `query`.
#[cfg(feature = "pg15")]
pub(super) unsafe fn read_as(
    _query: *mut pg_sys::Query,
    range: *mut pg_sys::RangeTblEntry,
    role: Oid,
) {
    // SAFETY: passed on from the caller.
    unsafe { (*range).checkAsUser = role };
}

/// # Safety
/// As above.
#[cfg(not(feature = "pg15"))]
pub(super) unsafe fn read_as(
    query: *mut pg_sys::Query,
    range: *mut pg_sys::RangeTblEntry,
    role: Oid,
) {
    // SAFETY: the parser gives each relation an entry of permissions.
    unsafe { (*pg_sys::getRTEPermissionInfo((*query).rteperminfos, range)).checkAsUser = role };
}

/// What the executor checks of a table or a view.
pub(super) struct Permissions {
    pub relation: Oid,
    /// Invalid for the current role.
    pub role: Oid,
    pub required: pg_sys::AclMode,
    pub columns: *mut pg_sys::Bitmapset,
}

/// Those of a range that is a relation in FROM, or that was a view before it was expanded.
///
/// # Safety
/// `range` must be in the range table of `query`.
#[cfg(feature = "pg15")]
pub(super) unsafe fn permissions(
    _query: *mut pg_sys::Query,
    range: *mut pg_sys::RangeTblEntry,
) -> Option<Permissions> {
    // SAFETY: passed on from the caller.
    let holder = unsafe {
        match (*range).rtekind {
            pg_sys::RTEKind::RTE_RELATION if (*range).inFromCl => &*range,
            // An expanded view leaves them with the range that it lists first, as OLD.
            pg_sys::RTEKind::RTE_SUBQUERY => {
                let first = super::memory::cells((*(*range).subquery).rtable).first()?;
                Some(&*first.ptr_value.cast::<pg_sys::RangeTblEntry>())
                    .filter(|old| old.rtekind == pg_sys::RTEKind::RTE_RELATION && !old.inFromCl)?
            }
            _ => return None,
        }
    };
    Some(Permissions {
        relation: holder.relid,
        role: holder.checkAsUser,
        required: holder.requiredPerms,
        columns: holder.selectedCols,
    })
}

/// # Safety
/// As above.
#[cfg(not(feature = "pg15"))]
pub(super) unsafe fn permissions(
    query: *mut pg_sys::Query,
    range: *mut pg_sys::RangeTblEntry,
) -> Option<Permissions> {
    // SAFETY: passed on from the caller. Only those ranges have an entry of permissions.
    let holder = unsafe {
        if (*range).perminfoindex == 0 || !(*range).inFromCl {
            return None;
        }
        &*pg_sys::getRTEPermissionInfo((*query).rteperminfos, range)
    };
    Some(Permissions {
        relation: holder.relid,
        role: holder.checkAsUser,
        required: holder.requiredPerms,
        columns: holder.selectedCols,
    })
}

/// # Safety
/// The handler must be safe to run at any moment.
pub(super) unsafe fn on_signal(signal: u32, handler: unsafe extern "C-unwind" fn(i32)) {
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::pqsignal(signal as i32, Some(handler));
        #[cfg(feature = "pg18")]
        pg_sys::pqsignal_be(signal as i32, Some(handler));
    }
}

/// # Safety
/// The executor must have been started on `query`.
pub(super) unsafe fn run_to_end(query: *mut pg_sys::QueryDesc) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, forward, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, forward, 0);
    }
}

/// Lists the names and the Vars of a range's columns, without dropped ones.
///
/// # Safety
/// `entry` must be a range table entry.
pub(super) unsafe fn expand_range(
    entry: *mut pg_sys::RangeTblEntry,
    names: &mut *mut pg_sys::List,
    vars: &mut *mut pg_sys::List,
) {
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::expandRTE(entry, 1, 0, -1, false, names, vars);
        #[cfg(feature = "pg18")]
        pg_sys::expandRTE(
            entry,
            1,
            0,
            pg_sys::VarReturningType::VAR_RETURNING_DEFAULT,
            -1,
            false,
            names,
            vars,
        );
    }
}

/// # Safety
/// `node` must be an expression of `query`.
pub(super) unsafe fn without_join_aliases(query: *mut pg_sys::Query, node: *mut Node) -> *mut Node {
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::flatten_join_alias_vars(query, node);
        #[cfg(not(feature = "pg15"))]
        pg_sys::flatten_join_alias_vars(null_mut(), query, node)
    }
}

/// A Var as its own query would write it, without the outer joins that make it NULL, which only the
/// planner can move.
pub(super) fn local(var: &pg_sys::Var) -> pg_sys::Var {
    pg_sys::Var {
        varlevelsup: 0,
        #[cfg(not(feature = "pg15"))]
        varnullingrels: null_mut(),
        ..*var
    }
}

/// The kind of range that stands for a query's grouping expressions.
#[cfg(feature = "pg18")]
pub(super) const GROUP_RANGE: Option<pg_sys::RTEKind::Type> = Some(pg_sys::RTEKind::RTE_GROUP);
#[cfg(not(feature = "pg18"))]
pub(super) const GROUP_RANGE: Option<pg_sys::RTEKind::Type> = None;

/// Puts the grouping expressions back where PostgreSQL 18 refers to them by a Var.
///
/// # Safety
/// `query` must be an analyzed query that may be changed.
#[cfg(feature = "pg18")]
pub(super) unsafe fn ungroup(query: *mut pg_sys::Query) {
    // SAFETY: passed on from the caller. The deparser does the same.
    unsafe {
        if (*query).hasGroupRTE {
            (*query).targetList =
                pg_sys::flatten_group_exprs(null_mut(), query, (*query).targetList.cast()).cast();
            (*query).havingQual =
                pg_sys::flatten_group_exprs(null_mut(), query, (*query).havingQual);
        }
    }
}

/// # Safety
/// As above.
#[cfg(not(feature = "pg18"))]
pub(super) unsafe fn ungroup(_query: *mut pg_sys::Query) {}

type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

/// A copy of a node, with what `mutator` makes of each of its arguments.
///
/// # Safety
/// `node` must be an expression, and `context` what `mutator` expects.
pub(super) unsafe fn map_arguments(
    node: *mut Node,
    mutator: Mutator,
    context: *mut c_void,
) -> *mut Node {
    // SAFETY: passed on from the caller.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::expression_tree_mutator(node, Some(undeclared(mutator)), context);
        #[cfg(not(feature = "pg15"))]
        pg_sys::expression_tree_mutator_impl(node, Some(mutator), context)
    }
}

/// The same for the clauses of a query.
///
/// # Safety
/// `query` must be an analyzed query, and `context` what `mutator` expects.
pub(super) unsafe fn map_clauses(
    query: *mut pg_sys::Query,
    mutator: Mutator,
    context: *mut c_void,
) -> *mut pg_sys::Query {
    // SAFETY: as above.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::query_tree_mutator(query, Some(undeclared(mutator)), context, 0);
        #[cfg(not(feature = "pg15"))]
        pg_sys::query_tree_mutator_impl(query, Some(mutator), context, 0)
    }
}

#[cfg(feature = "pg15")]
fn undeclared(mutator: Mutator) -> unsafe extern "C-unwind" fn() -> *mut Node {
    // SAFETY: PostgreSQL 15 declares a mutator without its arguments, and calls it with these two.
    unsafe { std::mem::transmute(mutator) }
}

/// Whether a node is SQL/JSON syntax, which calls no function by id, and if so whether it
/// wraps an aggregate.
///
/// # Safety
/// `node` must be an expression.
#[cfg(not(feature = "pg15"))]
pub(super) unsafe fn json_syntax(node: *mut Node) -> Option<bool> {
    // SAFETY: the cast follows the tag.
    unsafe {
        match (*node).type_ {
            pg_sys::NodeTag::T_JsonConstructorExpr => {
                Some(!(*node.cast::<pg_sys::JsonConstructorExpr>()).func.is_null())
            }
            pg_sys::NodeTag::T_JsonIsPredicate => Some(false),
            #[cfg(not(feature = "pg16"))]
            pg_sys::NodeTag::T_JsonExpr => Some(false),
            _ => None,
        }
    }
}

/// # Safety
/// As above.
#[cfg(feature = "pg15")]
pub(super) unsafe fn json_syntax(_node: *mut Node) -> Option<bool> {
    None
}

/// Whether a step of `ALTER TABLE` computes a generated column anew.
#[cfg(any(feature = "pg17", feature = "pg18"))]
pub(super) fn sets_expression(step: pg_sys::AlterTableType::Type) -> bool {
    step == pg_sys::AlterTableType::AT_SetExpression
}

#[cfg(any(feature = "pg15", feature = "pg16"))]
pub(super) fn sets_expression(_step: pg_sys::AlterTableType::Type) -> bool {
    false
}
