//! Finds every function that an expression can call: by name, or through an
//! operator, a cast, an aggregate or a domain's constraint.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{Node, NodeTag, Oid};
use pgrx::{pg_guard, pg_sys};

use super::{Definition, Reader};
use crate::pg::memory::cells;
use crate::pg::row::Layout;
use crate::pg::{Cell, Error, Function, Param, Result, Sql, SqlState, Type, check_depth, text, version};

/// Built-in functions that fail on nothing but an overflow. Leakproof ones never fail.
const INFALLIBLE: &[&str] = &[
    "numeric_add",
    "numeric_sub",
    "numeric_mul",
    "numeric_uminus",
    "numeric_eq",
    "numeric_ne",
    "numeric_lt",
    "numeric_le",
    "numeric_gt",
    "numeric_ge",
    "numeric",
    "abs",
    "round",
    "int2pl",
    "int2mi",
    "int2mul",
    "int4pl",
    "int4mi",
    "int4mul",
    "int8pl",
    "int8mi",
    "int8mul",
    "int48pl",
    "int48mi",
    "int48mul",
    "int84pl",
    "int84mi",
    "int84mul",
    "float8pl",
    "float8mi",
    "float8mul",
    "date_pli",
    "date_mii",
    "date_mi",
    "date_pl_interval",
    "date_mi_interval",
    "date_lt_timestamp",
    "date_le_timestamp",
    "date_gt_timestamp",
    "date_ge_timestamp",
    "date_trunc",
    "extract",
    "textlike",
    "textnlike",
    "bpcharlike",
    "bpcharnlike",
    "texticlike",
    "textcat",
    "text",
    "lower",
    "upper",
    "length",
    "substring",
];

/// Built-in functions that give a finite `numeric` for finite `numeric` and integer arguments.
const FINITE: &[&str] = &[
    "numeric_add",
    "numeric_sub",
    "numeric_mul",
    "numeric_div",
    "numeric_uminus",
    "numeric",
    "abs",
    "round",
];

/// What the calls in a form may do.
#[derive(Clone, Copy, Default)]
pub(super) struct Traits {
    pub fallible: bool,
    pub makes_special_numbers: bool,
}

impl Traits {
    pub fn include(&mut self, other: Traits) {
        self.fallible |= other.fallible;
        self.makes_special_numbers |= other.makes_special_numbers;
    }
}

impl Reader {
    /// Notes what this one node calls, without looking at its arguments.
    pub(super) unsafe fn note_calls(&mut self, node: *mut Node) -> Result<Traits> {
        #[pg_guard]
        unsafe extern "C-unwind" fn collect(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        // SAFETY: see `Reader`. Each cast follows the node's tag.
        unsafe {
            let is_numeric = || pg_sys::getBaseType(pg_sys::exprType(node)) == pg_sys::NUMERICOID;
            let opaque = |fallible| Traits { fallible, makes_special_numbers: is_numeric() };
            if let Some(is_aggregate) = version::json_syntax(node) {
                if is_aggregate {
                    return Err(Error::unsupported("JSON_ARRAYAGG, JSON_OBJECTAGG or JSON_ARRAY of a query")
                        .hint("Call json_agg or json_object_agg."));
                }
                refuse_object_names(pg_sys::exprType(node))?;
                self.note_type(pg_sys::exprType(node))?;
                // It converts values as this does, with their types' casts.
                self.note_function(pg_sys::F_TO_JSON.into())?;
                return Ok(opaque(true));
            }
            match (*node).type_ {
                NodeTag::T_Const => {
                    let constant = &*node.cast::<pg_sys::Const>();
                    self.note_type(constant.consttype)?;
                    let value = (!constant.constisnull).then_some(constant.constvalue);
                    let makes_special_numbers =
                        Cell::new(Layout::of(constant.consttype), value).is_special_numeric();
                    return Ok(Traits { fallible: false, makes_special_numbers });
                }
                NodeTag::T_CoerceViaIO | NodeTag::T_CoerceToDomain => {
                    let ty = pg_sys::exprType(node);
                    refuse_object_names(ty)?;
                    if (*node).type_ == NodeTag::T_CoerceViaIO {
                        refuse_object_names(pg_sys::exprType(
                            (*node.cast::<pg_sys::CoerceViaIO>()).arg.cast(),
                        ))?;
                    }
                    self.note_type(ty)?;
                    return Ok(opaque(true));
                }
                NodeTag::T_FieldSelect | NodeTag::T_SubscriptingRef => return Ok(opaque(false)),
                NodeTag::T_XmlExpr => return Ok(opaque(true)),
                NodeTag::T_TableFunc => {
                    for ty in cells((*node.cast::<pg_sys::TableFunc>()).coltypes) {
                        self.note_type(ty.oid_value)?;
                    }
                }
                NodeTag::T_SQLValueFunction if pg_sys::exprType(node) == pg_sys::NAMEOID => {
                    return Err(Error::unsupported("the current role, schema or database"));
                }
                NodeTag::T_FuncExpr
                | NodeTag::T_RowExpr
                | NodeTag::T_ArrayExpr
                | NodeTag::T_ArrayCoerceExpr
                | NodeTag::T_RelabelType
                | NodeTag::T_ConvertRowtypeExpr => self.note_type(pg_sys::exprType(node))?,
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    self.note_operator((*node.cast::<pg_sys::OpExpr>()).opno);
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    self.note_operator((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno)
                }
                _ => {}
            }
            let mut found: Vec<Oid> = Vec::new();
            pg_sys::check_functions_in_node(node, Some(collect), (&raw mut found).cast());
            let mut traits = Traits::default();
            for oid in found {
                let function = self.note_function(oid)?;
                let among =
                    |names: &[&str]| function.builtin_name().is_some_and(|name| names.contains(&name));
                traits.include(Traits {
                    fallible: !function.is_leakproof && !among(INFALLIBLE),
                    makes_special_numbers: is_numeric() && !(among(FINITE) && takes_exact_numbers(oid)),
                });
            }
            Ok(traits)
        }
    }

    pub(super) fn note_function(&mut self, oid: Oid) -> Result<Function> {
        if let Some(known) = self.functions.iter().find(|known| known.oid == oid) {
            return Ok(known.clone());
        }
        let function =
            Function::lookup(oid).ok_or_else(|| Error::unsupported("a function that was dropped"))?;
        self.functions.push(function.clone());
        if function.is_aggregate && function.builtin_name().is_none() {
            let parts = sql!(
                "SELECT part::oid FROM pg_aggregate, unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn,
                    aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn]) AS part
                 WHERE aggfnoid::oid = $1 AND part::oid <> 0"
            );
            for part in parts.with(&[Param::Oid(oid)]).map(|row| row.oid(0)) {
                self.note_function(part)?;
            }
        }
        Ok(function)
    }

    fn note_operator(&mut self, operator: Oid) {
        let query =
            sql!("SELECT 'operator ' || oid::regoperator, oprowner, false FROM pg_operator WHERE oid = $1");
        self.note_definition(&query, operator);
    }

    fn note_definition(&mut self, query: &Sql, oid: Oid) {
        if oid.to_u32() >= pg_sys::FirstNormalObjectId {
            let found = query.with(&[Param::Oid(oid)]).first(|row| Definition {
                description: row.text(0),
                owner: row.role(1),
                is_enum: row.bool(2),
            });
            self.definitions.extend(found);
        }
    }

    /// Notes a type, those it is made of, and the constraints that making a value of it checks.
    pub(super) fn note_type(&mut self, ty: Oid) -> Result<()> {
        if ty.to_u32() < pg_sys::FirstGenbkiObjectId || self.inspected_types.contains(&ty) {
            return Ok(());
        }
        check_depth();
        self.inspected_types.push(ty);
        self.note_definition(
            &sql!(
                "SELECT 'type ' || oid::regtype, typowner,
                        'e' IN (typtype, (SELECT e.typtype FROM pg_type e WHERE e.oid = t.typelem)) IS TRUE
                 FROM pg_type t WHERE oid = $1"
            ),
            ty,
        );
        let parts = sql!(
            "SELECT unnest(ARRAY[typbasetype, typelem]) FROM pg_type WHERE oid = $1
             UNION SELECT atttypid FROM pg_type JOIN pg_attribute ON attrelid = typrelid
                   WHERE pg_type.oid = $1 AND attnum > 0
             UNION SELECT rngsubtype FROM pg_range WHERE $1 IN (rngtypid, rngmultitypid)"
        );
        for part in parts.with(&[Param::Oid(ty)]).map(|row| row.oid(0)) {
            self.note_type(part)?;
        }
        let checks = sql!("SELECT conbin::text FROM pg_constraint WHERE contypid = $1 AND contype = 'c'");
        for check in checks.with(&[Param::Oid(ty)]).map(|row| row.text(0)) {
            // SAFETY: a stored constraint is an expression without Vars.
            unsafe { self.template(pg_sys::stringToNode(text::to_server(&check)).cast(), &mut Vec::new())? };
        }
        Ok(())
    }
}

/// Converting between text and a type such as `regclass` reads the catalog.
fn refuse_object_names(ty: Oid) -> Result<()> {
    let ty = Type::new(ty, -1, Oid::INVALID);
    let ty = ty.element().unwrap_or(ty).base();
    let name = ty.name();
    if ty.oid.to_u32() < pg_sys::FirstGenbkiObjectId && name.as_str().starts_with("reg") {
        return Err(SqlState::NotAllowed
            .error(format!("a cast between text and {name} is not allowed in a priced query"))
            .detail("It reads the system catalogs."));
    }
    Ok(())
}

fn takes_exact_numbers(function: Oid) -> bool {
    let (mut types, mut count) = (null_mut(), 0);
    let exact = [pg_sys::NUMERICOID, pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID];
    // SAFETY: the lookup returns an array of `count` types.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut count);
        std::slice::from_raw_parts(types, count as usize).iter().all(|ty| exact.contains(ty))
    }
}
