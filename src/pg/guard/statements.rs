//! Checks all that a statement names, and notes the functions that it may therefore enter.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, Oid};
use pgrx::{is_a, pg_guard};

use super::Guard;
use crate::pg::memory::items;
use crate::pg::object::named_by;
use crate::pg::{Function, Object, Result, Table, text, with_fixed_settings, without_rights};

impl Guard {
    /// # Safety
    /// `query` must be an analyzed query.
    pub(super) unsafe fn check_statement(&self, query: *mut pg_sys::Query) -> Result<()> {
        // SAFETY: passed on from the caller.
        unsafe { Walk::over(query.cast(), self, self.expects_own_statement.take()) }
    }

    /// Checks an object that a seller's code names, and notes what the constraints within it call.
    pub(super) fn check_in_code(&self, object: Object) -> Result<()> {
        if object.is_fixed() || self.seen.borrow().contains(&object) {
            return Ok(());
        }
        self.check_object(object)?;
        self.seen.borrow_mut().push(object);
        let checks =
            || Object::with_parts([object]).into_iter().filter_map(Object::domain_check).collect();
        let checks: Vec<String> = without_rights(|| with_fixed_settings(checks));
        checks.iter().try_for_each(|check| self.check_stored(check))
    }

    /// Notes a function that a statement names, and those that its default arguments call.
    fn note(&self, oid: Oid) -> Result<()> {
        let is_new = self.named.borrow_mut().insert(oid);
        if !is_new || Object::function(oid).is_fixed() {
            return Ok(());
        }
        self.note_lender(Object::function(oid));
        let defaults = Function::lookup(oid).and_then(|function| function.defaults);
        defaults.map_or(Ok(()), |defaults| self.check_stored(&defaults))
    }

    /// For an expression as a catalog stores it.
    fn check_stored(&self, expression: &str) -> Result<()> {
        // SAFETY: the text is that of an analyzed expression, or of a list of them.
        unsafe { Walk::over(pg_sys::stringToNode(text::to_server(expression)).cast(), self, true) }
    }

    /// A seller's code may read a third role's table. A view of theirs would be code.
    fn check_relation(&self, oid: Oid) -> Result<()> {
        let is_data = |table: Table| table.is_table() && !self.rights.trust.is_buyers(table.owner);
        if Table::open(oid).is_some_and(is_data) {
            Ok(())
        } else {
            self.check_object(Object::table(oid))
        }
    }
}

struct Walk<'a> {
    guard: &'a Guard,
    /// We or a trusted role wrote it, and any tables in it have been checked.
    is_own: bool,
    outcome: Result<()>,
}

impl Walk<'_> {
    /// # Safety
    /// `node` must be a node of an analyzed query.
    unsafe fn over(node: *mut Node, guard: &Guard, is_own: bool) -> Result<()> {
        let mut walk = Walk { guard, is_own, outcome: Ok(()) };
        // SAFETY: passed on from the caller. The context outlives the walk.
        unsafe { is_refused(node, (&raw mut walk).cast()) };
        walk.outcome
    }

    /// # Safety
    /// As above.
    unsafe fn check(&self, node: *mut Node) -> Result<()> {
        let guard = self.guard;
        // SAFETY: passed on from the caller, and the cast follows the tag.
        let (objects, functions) = unsafe {
            if is_a(node, pg_sys::NodeTag::T_Query) {
                // From PostgreSQL 16 on, the subquery that a view has become keeps its id.
                let ranges = items::<pg_sys::RangeTblEntry>((*node.cast::<pg_sys::Query>()).rtable);
                let relations = ranges.into_iter().map(|range| (*range).relid);
                return relations
                    .filter(|relation| *relation != Oid::INVALID && !self.is_own)
                    .try_for_each(|relation| guard.check_relation(relation));
            }
            (named_by(node), Function::called_by(node))
        };
        for object in &objects {
            if guard.is_in_code() {
                guard.check_in_code(*object)
            } else {
                guard.check_object(*object)
            }?;
        }
        // A statement that a C function runs, as PostGIS's do, may call what is pure.
        if !self.is_own && !guard.is_in_code() {
            return Ok(());
        }
        let substitutes = objects.into_iter().flat_map(Object::functions_of_related_operators);
        functions.into_iter().chain(substitutes).try_for_each(|function| guard.note(function))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn is_refused(node: *mut Node, context: *mut c_void) -> bool {
    if node.is_null() {
        return false;
    }
    // SAFETY: the walkers pass valid nodes and the `Walk`, and the cast follows the tag.
    unsafe {
        if let Err(error) = (*context.cast::<Walk>()).check(node) {
            (*context.cast::<Walk>()).outcome = Err(error);
            return true;
        }
        match is_a(node, pg_sys::NodeTag::T_Query) {
            true => pg_sys::query_tree_walker(node.cast(), Some(is_refused), context, 0),
            false => pg_sys::expression_tree_walker(node, Some(is_refused), context),
        }
    }
}
