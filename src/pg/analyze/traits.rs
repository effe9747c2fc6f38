//! What evaluating one node of an expression may do: fail, overflow, or make a NaN.
//!
//! Functions are known by their symbols in C, since one name can stand for several:
//! `substring(text, int)` never fails, and `substring(text, int, int)` does.

use pgrx::pg_sys::{Node, NodeTag};
use pgrx::{is_a, pg_sys};

use crate::pg::memory::items;
use crate::pg::row::Layout;
use crate::pg::{Cell, Function, code};

/// Besides the leakproof ones.
/// A `numeric` has room for 131,072 digits, which only a vast constant uses up.
const NEVER_FAIL: &str = "
    numeric_add numeric_sub numeric_mul numeric_uminus numeric_abs
    numeric_eq numeric_ne numeric_lt numeric_le numeric_gt numeric_ge
    int2_numeric int4_numeric int8_numeric float4_numeric float8_numeric float4abs float8abs dround
    date_lt_timestamp date_le_timestamp date_gt_timestamp date_ge_timestamp
    textcat rtrim1 name_text booltext lower upper textlen bpcharlen text_substr_no_len round(numeric)";

/// These fail only on a result that is out of their type's range.
const OVERFLOW: &str = "
    int2pl int2mi int2mul int4pl int4mi int4mul int8pl int8mi int8mul
    int48pl int48mi int48mul int84pl int84mi int84mul int2abs int4abs int8abs
    float8pl float8mi float8mul numeric numeric_round
    date_pli date_mii date_mi date_pl_interval date_mi_interval date_timestamp";

/// These give a finite `numeric` for finite arguments.
const FINITE: &str = "
    numeric_add numeric_sub numeric_mul numeric_div numeric_uminus numeric_abs numeric numeric_round
    int2_numeric int4_numeric int8_numeric round(numeric)";

/// The fields that every date and timestamp has, and can be truncated to.
const COMMON_FIELDS: [&str; 5] = ["year", "quarter", "month", "week", "day"];

#[derive(Clone, Copy, Default)]
pub(super) struct Traits {
    /// By more than an overflow.
    pub fallible: bool,
    pub may_overflow: bool,
    pub makes_special_numbers: bool,
}

impl Traits {
    /// # Safety
    /// `node` must be a node of an analyzed query, which itself calls these functions.
    pub unsafe fn of(node: *mut Node, functions: &[Function]) -> Self {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let is_numeric = || pg_sys::getBaseType(pg_sys::exprType(node)) == pg_sys::NUMERICOID;
            let opaque = |fallible| Self {
                fallible,
                may_overflow: false,
                makes_special_numbers: is_numeric(),
            };
            let mut traits = match (*node).type_ {
                NodeTag::T_Const => {
                    let value = constant(node).expect("the node is a constant");
                    let is_vast = is_numeric() && value.as_double().is_some_and(f64::is_infinite);
                    Self {
                        fallible: false,
                        may_overflow: is_vast,
                        makes_special_numbers: value.is_special_numeric(),
                    }
                }
                NodeTag::T_CoerceViaIO | NodeTag::T_CoerceToDomain | NodeTag::T_XmlExpr => {
                    opaque(true)
                }
                NodeTag::T_FieldSelect | NodeTag::T_SubscriptingRef => opaque(false),
                // The arrays in it may differ in size.
                NodeTag::T_ArrayExpr => opaque((*node.cast::<pg_sys::ArrayExpr>()).multidims),
                _ => Self::default(),
            };
            for function in functions {
                let is_safe = function.is_leakproof
                    || is_among(function, NEVER_FAIL)
                    || has_safe_constant(function, node);
                let may_overflow = is_among(function, OVERFLOW);
                traits.include(Self {
                    fallible: !is_safe && !may_overflow,
                    may_overflow: !is_safe && may_overflow,
                    makes_special_numbers: is_numeric() && !is_among(function, FINITE),
                });
            }
            traits
        }
    }

    pub fn include(&mut self, other: Traits) {
        self.fallible |= other.fallible;
        self.may_overflow |= other.may_overflow;
        self.makes_special_numbers |= other.makes_special_numbers;
    }
}

fn is_among(function: &Function, keys: &str) -> bool {
    function.builtin_name().is_some()
        && function.key().is_some_and(|key| keys.split_whitespace().any(|listed| listed == key))
}

/// Whether the one argument that could make the function fail is a constant that does not.
///
/// # Safety
/// `node` must be the expression that calls the function.
unsafe fn has_safe_constant(function: &Function, node: *mut Node) -> bool {
    // SAFETY: each cast follows the node's tag.
    let (arguments, collation) = unsafe {
        let arguments = match (*node).type_ {
            NodeTag::T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
            NodeTag::T_OpExpr => (*node.cast::<pg_sys::OpExpr>()).args,
            _ => return false,
        };
        (items::<Node>(arguments), pg_sys::exprInputCollation(node))
    };
    // SAFETY: the arguments are expressions.
    let argument = |index: usize| arguments.get(index).and_then(|node| unsafe { constant(*node) });
    let text = |index| argument(index).and_then(Cell::text);
    let integer = |index| argument(index).and_then(Cell::as_integer);
    match function.builtin_name().map(|_| function.symbol.as_str()) {
        Some("textlike" | "textnlike" | "texticlike") => {
            code::compares_bytes(collation)
                && text(1).is_some_and(|pattern| !pattern.ends_with('\\'))
        }
        Some("text_substr") => integer(2).is_some_and(|length| length >= 0),
        Some("numeric_round") => integer(1).is_some_and(|digits| digits >= 0),
        Some(
            "extract_date"
            | "extract_timestamp"
            | "extract_timestamptz"
            | "timestamp_trunc"
            | "timestamptz_trunc",
        ) => text(0).is_some_and(|field| COMMON_FIELDS.contains(&field.to_lowercase().as_str())),
        _ => false,
    }
}

/// # Safety
/// `node` must be an expression that outlives the result.
unsafe fn constant<'a>(node: *mut Node) -> Option<Cell<'a>> {
    // SAFETY: the cast follows the tag, and a constant's value has its type.
    unsafe {
        let constant = is_a(node, NodeTag::T_Const).then(|| &*node.cast::<pg_sys::Const>())?;
        let value = (!constant.constisnull).then_some(constant.constvalue);
        Some(Cell::new(Layout::of(constant.consttype), value))
    }
}
