//! Keeps a query from making a value of a type such as `regclass`. It prints as the name that the
//! catalog has at that moment, and any function that takes any type can print it.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::memory::items;
use crate::pg::object::{text_search_object, types_made_by};
use crate::pg::{Error, Result, SqlState, Type};

/// Two kinds of such values are allowed: a column that the seller has stored, and a constant that
/// names a text search object, whose owner is checked.
#[derive(Default)]
pub(super) struct ObjectNames {
    /// The type of one of those.
    allowed: Option<Type>,
    /// `json_populate_record(ROW(allowed), ...)` would make another value of that type from text.
    refills_anonymous_row: bool,
}

impl ObjectNames {
    /// # Safety
    /// `node` must be a node of an analyzed query.
    pub unsafe fn check(&mut self, node: *mut Node) -> Result<()> {
        // SAFETY: each cast follows the node's tag.
        let made = unsafe {
            self.refills_anonymous_row |= refills_anonymous_row(node);
            match (*node).type_ {
                NodeTag::T_Const if text_search_object(&*node.cast()).is_some() => {
                    return self.allow(pg_sys::exprType(node));
                }
                NodeTag::T_CoerceViaIO => {
                    let printed = (*node.cast::<pg_sys::CoerceViaIO>()).arg;
                    vec![pg_sys::exprType(node), pg_sys::exprType(printed.cast())]
                }
                _ => types_made_by(node),
            }
        };
        let made = made.into_iter().map(Type::plain).find(|ty| ty.holds_object_names());
        made.or(self.allowed.filter(|_| self.refills_anonymous_row))
            .map_or(Ok(()), |ty| Err(refusal(ty)))
    }

    /// Notes a value that the query does not make itself.
    pub fn allow(&mut self, ty: Oid) -> Result<()> {
        self.allowed =
            self.allowed.or_else(|| Some(Type::plain(ty)).filter(|ty| ty.holds_object_names()));
        self.allowed.filter(|_| self.refills_anonymous_row).map_or(Ok(()), |ty| Err(refusal(ty)))
    }
}

/// Whether a call takes an anonymous row, and gives one.
///
/// # Safety
/// As above.
unsafe fn refills_anonymous_row(node: *mut Node) -> bool {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let arguments = match (*node).type_ {
            NodeTag::T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
            NodeTag::T_OpExpr => (*node.cast::<pg_sys::OpExpr>()).args,
            _ => return false,
        };
        let is_row = |node: *mut Node| pg_sys::exprType(node) == pg_sys::RECORDOID;
        is_row(node) && items(arguments).into_iter().any(is_row)
    }
}

fn refusal(ty: Type) -> Error {
    SqlState::NotAllowed
        .error(format!("type {} is not allowed in a priced query", ty.name()))
        .detail("To read or print its values reads the system catalogs.")
}
