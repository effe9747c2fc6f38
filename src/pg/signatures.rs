//! Keeps a release's GRANT and REVOKE working, in scripts and in dumps.
//!
//!     ON FUNCTION pricing.deposit(regrole, numeric)    it has gained an argument with a default
//!     ON FUNCTION pricing.allow                        it has gained a namesake
//!
//! A call finds such a function by itself, but these commands want its exact signature.

use std::ptr::null_mut;

use pgrx::is_a;
use pgrx::pg_sys::{self, Node, NodeTag, ObjectType, ObjectWithArgs};

use super::memory::items;
use super::{Param, nodes, text, with_fixed_settings};

/// # Safety
/// `statement` must be a raw parse tree that may be changed.
pub(super) unsafe fn update(statement: *mut Node) {
    // SAFETY: the cast follows the tag, and the objects are of the kind that the statement says.
    unsafe {
        let grant =
            is_a(statement, NodeTag::T_GrantStmt).then(|| &*statement.cast::<pg_sys::GrantStmt>());
        let on_functions = grant.filter(|grant| {
            grant.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT
                && [ObjectType::OBJECT_FUNCTION, ObjectType::OBJECT_ROUTINE]
                    .contains(&grant.objtype)
        });
        for function in on_functions.into_iter().flat_map(|grant| items(grant.objects)) {
            complete(&mut *function);
        }
    }
}

/// # Safety
/// It must be as the grammar has made it.
unsafe fn complete(function: &mut ObjectWithArgs) {
    // SAFETY: passed on from the caller. An unknown type is left for the command to report.
    let (name, given) = unsafe {
        let name = |part: *mut pg_sys::String| text::from_server((*part).sval);
        let ty = |ty: *mut pg_sys::TypeName| {
            pg_sys::LookupTypeNameOid(null_mut(), ty, true).to_u32() as i32
        };
        let types: Vec<i32> = items(function.objargs).into_iter().map(ty).collect();
        (Vec::from_iter(items(function.objname).into_iter().map(name)), types)
    };
    let [schema, name] = &name[..] else { return };
    // Of two namesakes, the one that takes a role came first, and its rights hold for both.
    let query = sql!(
        "SELECT types FROM pg_proc, LATERAL (SELECT ARRAY(SELECT unnest(proargtypes)::int)) AS t (types)
         WHERE pronamespace = 'pricing'::regnamespace AND proname = $1
           AND ($2 OR types[:cardinality($3)] = $3 AND cardinality($3) >= pronargs - pronargdefaults)
         ORDER BY 'regrole'::regtype = ANY (proargtypes) DESC"
    );
    let params = [Param::Text(name), Param::Bool(function.args_unspecified), Param::Ints(&given)];
    let find = || with_fixed_settings(|| query.with(&params).first(|row| row.ints(0)));
    if let Some(types) = (schema == "pricing").then(find).flatten() {
        // SAFETY: it only allocates.
        let named = |ty: i32| unsafe { pg_sys::makeTypeNameFromOid((ty as u32).into(), -1) };
        function.objargs = nodes::list(types.into_iter().map(named));
        (function.objfuncargs, function.args_unspecified) = (null_mut(), false);
    }
}
