//! Finds all that an expression names: the functions that it can call, also through an operator, an
//! aggregate or a domain's constraint, and the types, collations and text search objects
//! that it uses.

use pgrx::pg_sys::{Node, NodeTag, Oid};
use pgrx::{is_a, pg_sys};

use super::Reader;
use super::traits::Traits;
use crate::pg::object::named_by;
use crate::pg::{Error, Function, Object, Result, check_depth, text, version};

impl Reader {
    /// Notes what this one node names, without looking at its arguments.
    pub(super) unsafe fn note_node(&mut self, node: *mut Node) -> Result<Traits> {
        // SAFETY: see `Reader`.
        unsafe {
            refuse_by_syntax(node)?;
            self.object_names.check(node)?;
            named_by(node).into_iter().try_for_each(|object| self.note_definition(object))?;
            let called = match version::json_syntax(node) {
                // It converts values as this does, with their types' casts.
                Some(_) => vec![pg_sys::F_TO_JSON.into()],
                // A type's input and output functions come with the type, which has been noted.
                None if is_a(node, NodeTag::T_CoerceViaIO) => Vec::new(),
                None => Function::called_by(node),
            };
            let called: Result<Vec<Function>> =
                called.into_iter().map(|oid| self.note_function(oid)).collect();
            Ok(Traits::of(node, &called?))
        }
    }

    pub(super) fn note_function(&mut self, oid: Oid) -> Result<Function> {
        if let Some(known) = self.functions.iter().find(|known| known.oid == oid) {
            return Ok(known.clone());
        }
        let function = Function::lookup(oid)
            .ok_or_else(|| Error::unsupported("a function that was dropped"))?;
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
        for check in parts.into_iter().filter_map(Object::domain_check) {
            // SAFETY: a domain's constraint is an expression without Vars.
            unsafe {
                self.template(
                    pg_sys::stringToNode(text::to_server(&check)).cast(),
                    &mut Vec::new(),
                )?
            };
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
            return Err(Error::unsupported(
                "JSON_ARRAYAGG, JSON_OBJECTAGG or JSON_ARRAY of a query",
            )
            .hint("Call json_agg or json_object_agg."));
        }
        if is_a(node, NodeTag::T_SQLValueFunction) && pg_sys::exprType(node) == pg_sys::NAMEOID {
            return Err(Error::unsupported("the current role, schema or database"));
        }
    }
    Ok(())
}
