//! Shows a buyer in `information_schema` what a role with SELECT would see of the tables on offer.
//!
//!     ... OR has_column_privilege(c.oid, a.attnum, 'SELECT, INSERT, UPDATE, REFERENCES')
//!     ... OR has_column_privilege(...) OR c.oid = ANY ('{the tables on offer}')
//!
//! No real privilege is harmless: REFERENCES tells which keys exist, and the others write. `pg_stats`
//! asks the same function, and is left alone.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query};
use pgrx::{FromDatum, IntoDatum, is_a};

use super::Offer;
use crate::pg::memory::items;
use crate::pg::row::Layout;
use crate::pg::user_query::Read;
use crate::pg::{Cell, Type, nodes};

pub(super) fn is_view_of_it(read: &Read) -> bool {
    // SAFETY: catalog lookups.
    read.view().is_some()
        && unsafe {
            pg_sys::get_rel_namespace(read.relation)
                == pg_sys::get_namespace_oid(c"information_schema".as_ptr(), true)
        }
}

/// # Safety
/// `view` must be the query of such a view, and may be changed.
pub(super) unsafe fn show_offer(view: *mut Query, offer: &Offer) {
    if offer.tables().is_empty() {
        return;
    }
    // SAFETY: passed on from the caller. A condition takes the place of a condition.
    unsafe {
        let tables = Cell::new(Layout::of(pg_sys::OIDARRAYOID), offer.tables().into_datum());
        let widen = |test: *mut Node| {
            let is_offered = nodes::allocate(pg_sys::ScalarArrayOpExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
                opno: Oid::from(OID_EQUALS),
                opfuncid: pg_sys::F_OIDEQ.into(),
                useOr: true,
                args: nodes::list([
                    nodes::copy(table_tested_by(test)?),
                    nodes::constant(Type::plain(pg_sys::OIDARRAYOID), Some(tables)),
                ]),
                location: -1,
                ..Default::default()
            });
            let either = nodes::list([test, is_offered.cast()]);
            Some(pg_sys::makeBoolExpr(pg_sys::BoolExprType::OR_EXPR, either, -1).cast())
        };
        for query in nodes::all_queries(view) {
            (*(*query).jointree).quals = nodes::replacing((*(*query).jointree).quals, widen);
        }
    }
}

/// From pg_operator.dat, which gives it no name.
const OID_EQUALS: u32 = 607;

/// The first argument of a test that SELECT on a column would pass.
///
/// # Safety
/// `node` must be a node.
unsafe fn table_tested_by(node: *mut Node) -> Option<*mut Node> {
    let tests =
        [pg_sys::F_HAS_COLUMN_PRIVILEGE_OID_INT2_TEXT, pg_sys::F_HAS_ANY_COLUMN_PRIVILEGE_OID_TEXT];
    // SAFETY: each cast follows its tag, and both functions end with a text.
    unsafe {
        let call = is_a(node, NodeTag::T_FuncExpr).then(|| &*node.cast::<pg_sys::FuncExpr>())?;
        let arguments = tests.contains(&call.funcid.to_u32()).then(|| items::<Node>(call.args))?;
        let last = arguments.last().filter(|last| is_a(**last, NodeTag::T_Const))?;
        let privileges = &*last.cast::<pg_sys::Const>();
        let privileges = <&[u8]>::from_datum(privileges.constvalue, privileges.constisnull)?;
        privileges.starts_with(b"SELECT").then_some(arguments[0])
    }
}
