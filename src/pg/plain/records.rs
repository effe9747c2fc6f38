//! The types that an answer's text is read back as. An anonymous row needs its fields for that.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Query};

use crate::pg::analyze::parsed_type_of;
use crate::pg::memory::items;
use crate::pg::{Error, Result, Type, check_depth, nodes, text, version};

/// # Safety
/// `query` must be an analyzed SELECT.
pub(super) unsafe fn readable_types(query: *mut Query) -> Result<Vec<Type>> {
    // SAFETY: passed on from the caller.
    let readable = |output: *mut pg_sys::TargetEntry| unsafe {
        readable_type((*output).expr.cast(), query).ok_or_else(|| {
            let name = text::from_server(nodes::name_of(output).as_ptr());
            Error::unsupported(&format!("column \"{name}\", whose rows have no known type"))
                .hint("Cast it to text, or call to_json on it.")
        })
    };
    // SAFETY: as above.
    unsafe { nodes::outputs(query) }.into_iter().map(readable).collect()
}

/// # Safety
/// `node` must be an expression of `query`.
unsafe fn readable_type(node: *mut Node, query: *mut Query) -> Option<Type> {
    check_depth();
    // SAFETY: passed on from the caller, and each cast follows its tag.
    unsafe {
        // A domain's constraints are the seller's code, and an outer join's NULLs could fail them.
        let ty = parsed_type_of(node).base();
        if !ty.is_anonymous() {
            return Some(ty);
        }
        let typmod = match (*node).type_ {
            NodeTag::T_RowExpr => {
                let row = &*node.cast::<pg_sys::RowExpr>();
                let fields = items(row.args).into_iter().map(|field| readable_type(field, query));
                register(row.colnames, fields)?
            }
            NodeTag::T_Var => column_modifier(&*node.cast(), query)?,
            NodeTag::T_Aggref => {
                let call = &*node.cast::<pg_sys::Aggref>();
                let element = (*items::<pg_sys::TargetEntry>(call.args).first()?).as_ref()?.expr;
                let collects = call.aggfnoid == pg_sys::F_ARRAY_AGG_ANYNONARRAY.into();
                collects.then(|| readable_type(element.cast(), query))??.typmod
            }
            _ => {
                let mut fields = null_mut();
                pg_sys::get_expr_result_type(node, null_mut(), &mut fields);
                (!fields.is_null()).then(|| (*pg_sys::BlessTupleDesc(fields)).tdtypmod)?
            }
        };
        Some(Type { typmod, ..ty })
    }
}

/// # Safety
/// `column` must be an anonymous row in `query`.
unsafe fn column_modifier(column: &pg_sys::Var, query: *mut Query) -> Option<i32> {
    // SAFETY: passed on from the caller.
    unsafe {
        // The branches of a union need not agree on the fields.
        if column.varlevelsup > 0 || !(*query).setOperations.is_null() {
            return None;
        }
        let range = items::<pg_sys::RangeTblEntry>((*query).rtable)[column.varno as usize - 1];
        if Some((*range).rtekind) == version::GROUP_RANGE {
            return None;
        }
        if column.varattno == 0 {
            let (mut names, mut columns) = (null_mut(), null_mut());
            version::expand_range(range, &mut names, &mut columns);
            let field = |field| Some(parsed_type_of(field).base()).filter(|ty| !ty.is_anonymous());
            return register(names, items(columns).into_iter().map(|node: *mut Node| field(node)));
        }
        let subquery = Some((*range).subquery).filter(|subquery| !subquery.is_null())?;
        let output = nodes::outputs(subquery)[column.varattno as usize - 1];
        Some(readable_type((*output).expr.cast(), subquery)?.typmod)
    }
}

/// The modifier by which this session knows rows of these fields.
///
/// # Safety
/// `names` must be a list of String nodes, one for each field.
unsafe fn register(
    names: *mut pg_sys::List,
    fields: impl Iterator<Item = Option<Type>>,
) -> Option<i32> {
    let fields: Vec<Type> = fields.collect::<Option<_>>()?;
    // SAFETY: passed on from the caller. The descriptor has room for every field.
    unsafe {
        let row = pg_sys::CreateTemplateTupleDesc(fields.len() as i32);
        for ((number, ty), name) in (1..).zip(fields).zip(items::<pg_sys::String>(names)) {
            pg_sys::TupleDescInitEntry(row, number, (*name).sval, ty.oid, ty.typmod, 0);
        }
        Some((*pg_sys::BlessTupleDesc(row)).tdtypmod)
    }
}
