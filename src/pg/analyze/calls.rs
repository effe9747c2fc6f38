//! Finds all that an expression names: the functions that it can call, also through an operator, an
//! aggregate or a domain's constraint, and the types, collations and text search objects that it uses.

use std::ffi::c_void;

use pgrx::pg_sys::{Node, NodeTag, Oid};
use pgrx::{is_a, pg_guard, pg_sys};

use super::Reader;
use super::traits::Traits;
use crate::pg::object::{named_by, text_search_object, types_made_by};
use crate::pg::{Error, Function, Object, Param, Result, SqlState, Type, check_depth, text, version};

impl Reader {
    /// Notes what this one node names, without looking at its arguments.
    pub(super) unsafe fn note_node(&mut self, node: *mut Node) -> Result<Traits> {
        #[pg_guard]
        unsafe extern "C-unwind" fn collect(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        // SAFETY: see `Reader`.
        unsafe {
            refuse_by_syntax(node)?;
            refuse_object_names(node)?;
            named_by(node).into_iter().try_for_each(|object| self.note_definition(object))?;
            let mut called: Vec<Oid> = Vec::new();
            if version::json_syntax(node).is_some() {
                // It converts values as this does, with their types' casts.
                called.push(pg_sys::F_TO_JSON.into());
            } else if !is_a(node, NodeTag::T_CoerceViaIO) {
                // A type's input and output functions come with the type, which has been noted.
                pg_sys::check_functions_in_node(node, Some(collect), (&raw mut called).cast());
            }
            let called: Result<Vec<Function>> =
                called.into_iter().map(|oid| self.note_function(oid)).collect();
            Ok(Traits::of(node, &called?))
        }
    }

    pub(super) fn note_function(&mut self, oid: Oid) -> Result<Function> {
        if let Some(known) = self.functions.iter().find(|known| known.oid == oid) {
            return Ok(known.clone());
        }
        let function =
            Function::lookup(oid).ok_or_else(|| Error::unsupported("a function that was dropped"))?;
        self.functions.push(function.clone());
        if function.reads_text_search_setting() {
            self.note_definition(Object::default_text_search_configuration())?;
        }
        for part in function.parts() {
            self.note_function(part)?;
        }
        Ok(function)
    }

    /// Notes an object, those it is made of, and what making a value of a domain checks.
    pub(super) fn note_definition(&mut self, object: Object) -> Result<()> {
        if object.is_fixed() || self.definitions.contains(&object) {
            return Ok(());
        }
        check_depth();
        let mut parts = Object::with_parts([object]);
        parts.retain(|part| !self.definitions.contains(part));
        self.definitions.extend(&parts);
        let check =
            sql!("SELECT conbin::text FROM pg_constraint WHERE oid = $1 AND contypid <> 0 AND contype = 'c'");
        for constraint in parts.into_iter().filter(|part| part.is_constraint()) {
            if let Some(stored) = check.with(&[Param::Oid(constraint.id)]).first(|row| row.text(0)) {
                // SAFETY: a domain's constraint is an expression without Vars.
                unsafe {
                    let expression = pg_sys::stringToNode(text::to_server(&stored));
                    self.template(expression.cast(), &mut Vec::new())?;
                }
            }
        }
        Ok(())
    }

    /// Notes the type and the collation of a table's column that the query reads.
    pub(super) fn note_column(&mut self, column: &pg_sys::Var) {
        for object in [Object::of_type(column.vartype), Object::collation(column.varcollid)] {
            if !object.is_fixed() && !self.column_definitions.contains(&object) {
                self.column_definitions.push(object);
            }
        }
    }
}

/// # Safety
/// `node` must be a node of an analyzed query.
unsafe fn refuse_by_syntax(node: *mut Node) -> Result<()> {
    // SAFETY: passed on from the caller.
    unsafe {
        if version::json_syntax(node) == Some(true) {
            return Err(Error::unsupported("JSON_ARRAYAGG, JSON_OBJECTAGG or JSON_ARRAY of a query")
                .hint("Call json_agg or json_object_agg."));
        }
        if is_a(node, NodeTag::T_SQLValueFunction) && pg_sys::exprType(node) == pg_sys::NAMEOID {
            return Err(Error::unsupported("the current role, schema or database"));
        }
    }
    Ok(())
}

/// A value of a type such as `regclass` prints as a name that the catalog has now, and any function
/// that takes any type can print it. So a query may make none, but for a constant that names a text
/// search object, whose owner is checked.
///
/// # Safety
/// `node` must be a node of an analyzed query.
unsafe fn refuse_object_names(node: *mut Node) -> Result<()> {
    // SAFETY: each cast follows the node's tag.
    let types = unsafe {
        match (*node).type_ {
            NodeTag::T_Const if text_search_object(&*node.cast()).is_some() => Vec::new(),
            NodeTag::T_CoerceViaIO => {
                let printed = (*node.cast::<pg_sys::CoerceViaIO>()).arg;
                vec![pg_sys::exprType(node), pg_sys::exprType(printed.cast())]
            }
            _ => types_made_by(node),
        }
    };
    match types.into_iter().map(Type::plain).find(|ty| ty.holds_object_names()) {
        None => Ok(()),
        Some(ty) => Err(SqlState::NotAllowed
            .error(format!("type {} is not allowed in a priced query", ty.name()))
            .detail("To read or print its values reads the system catalogs.")),
    }
}
