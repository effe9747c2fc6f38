//! The arithmetic within a form, for what reasons about a range of values.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::expr::printed;
use super::type_of;
use crate::pg::memory::items;
use crate::pg::{Function, Sql, Type, nodes};

/// A larger form is not taken apart, since each of its parts is printed.
const MOST_NODES: usize = 60;

/// A part of a form.
#[derive(PartialEq)]
pub struct Formula {
    /// With the form's holes.
    pub text: Sql,
    pub ty: Type,
    /// The holes in it, counted from 0.
    pub holes: Vec<usize>,
    pub kind: Kind,
    pub operands: Vec<Formula>,
}

#[derive(PartialEq)]
pub enum Kind {
    Hole,
    /// A function of numbers, with a hole for each operand.
    Arithmetic(Monotony, Sql),
    /// Its operands determine it.
    Function,
    /// Nothing is known of it.
    Opaque,
}

/// How a result follows one operand while the others stay.
#[derive(Clone, Copy, PartialEq)]
pub enum Monotony {
    /// It only rises, or only falls.
    Monotone,
    /// The same, and in steps. That holds of both operands of a comparison.
    Comparison,
    /// It rises in steps with its first operand.
    Rounding,
    /// It is monotone for as long as each operand keeps its sign. Near 0 it may turn, underflow,
    /// or make NaN of an infinity.
    WithinSign,
    /// The same, and it fails if the second is 0.
    Quotient,
}

impl Monotony {
    fn of(function: &Function, operands: &[Formula], result: Type) -> Option<Self> {
        let name =
            function.builtin_name().filter(|_| operands.iter().all(|own| own.ty.is_number()))?;
        let operation = name.trim_start_matches(|c: char| !c.is_ascii_digit() && c != '_');
        let operation = operation.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_');
        let is_operator =
            ["int", "float", "numeric_"].iter().any(|prefix| name.starts_with(prefix));
        Some(match (name, operation) {
            ("round" | "trunc" | "floor" | "ceil" | "ceiling" | "sign", _) => Self::Rounding,
            ("abs", _) => Self::WithinSign,
            ("numeric", _) if operands.len() == 2 => Self::Rounding,
            ("int2" | "int4" | "int8", _) if result.is_integer() => Self::Rounding,
            ("numeric", _) => Self::Monotone,
            ("float4" | "float8", _) => Self::WithinSign,
            _ if !is_operator => return None,
            (_, "mul") if !result.is_integer() => Self::WithinSign,
            (_, "pl" | "mi" | "mul" | "um" | "add" | "sub" | "uminus") => Self::Monotone,
            (_, "abs") => Self::WithinSign,
            (_, "div") => Self::Quotient,
            (_, "lt" | "le" | "gt" | "ge") => Self::Comparison,
            _ => return None,
        })
    }
}

impl Formula {
    /// # Safety
    /// `node` must be an expression with parameters for its holes, and no Var.
    // Inlined, its frame would be added to each level of a nested expression.
    #[inline(never)]
    pub(super) unsafe fn of(node: *mut Node) -> Option<Self> {
        let mut count = 0;
        // SAFETY: passed on from the caller.
        unsafe {
            nodes::for_each_node(node, |_| count += 1);
            (2..=MOST_NODES).contains(&count).then(|| Self::of_part(node))
        }
    }

    /// # Safety
    /// As above.
    unsafe fn of_part(node: *mut Node) -> Self {
        // SAFETY: passed on from the caller. Each cast follows the node's tag.
        unsafe {
            let mut holes = Vec::new();
            nodes::for_each_node(node, |part| {
                if (*part).type_ == NodeTag::T_Param {
                    holes.push((*part.cast::<pg_sys::Param>()).paramid as usize - 1);
                }
            });
            let (ty, children) = (type_of(node), children_of(node).filter(|_| !holes.is_empty()));
            let operands: Vec<Self> =
                children.iter().flatten().map(|own| Self::of_part(*own)).collect();
            let function = match Function::called_by(node)[..] {
                [only] if (*node).type_ != NodeTag::T_NullIfExpr => Function::lookup(only),
                _ => None,
            };
            let arithmetic = function.filter(|_| children.is_some()).and_then(|function| {
                let list = Sql::list((1..=operands.len()).map(|hole| sql!("${hole}", hole)));
                let text = sql!("{function}({list})", function = function.sql(), list);
                Some(Kind::Arithmetic(Monotony::of(&function, &operands, ty)?, text))
            });
            let kind = arithmetic.unwrap_or(match children {
                Some(_) => Kind::Function,
                None if (*node).type_ == NodeTag::T_Param => Kind::Hole,
                None => Kind::Opaque,
            });
            Self { text: printed(node), ty, holes, kind, operands }
        }
    }
}

/// Those of a node whose children are all expressions that can stand alone.
///
/// # Safety
/// `node` must be an expression.
unsafe fn children_of(node: *mut Node) -> Option<Vec<*mut Node>> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let children = match (*node).type_ {
            NodeTag::T_OpExpr | NodeTag::T_NullIfExpr => {
                items((*node.cast::<pg_sys::OpExpr>()).args)
            }
            NodeTag::T_FuncExpr => items((*node.cast::<pg_sys::FuncExpr>()).args),
            NodeTag::T_BoolExpr => items((*node.cast::<pg_sys::BoolExpr>()).args),
            NodeTag::T_CoalesceExpr => items((*node.cast::<pg_sys::CoalesceExpr>()).args),
            NodeTag::T_CaseExpr
                if let case = &*node.cast::<pg_sys::CaseExpr>()
                    && case.arg.is_null() =>
            {
                let arms = items::<pg_sys::CaseWhen>(case.args).into_iter();
                let parts =
                    arms.flat_map(|arm| [(*arm).expr, (*arm).result]).chain([case.defresult]);
                parts.map(|part| part.cast()).collect()
            }
            _ => return None,
        };
        let is_plain =
            |child: &*mut Node| !child.is_null() && (**child).type_ != NodeTag::T_NamedArgExpr;
        children.iter().all(is_plain).then_some(children)
    }
}
