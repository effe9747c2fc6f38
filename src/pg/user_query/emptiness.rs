//! `LIMIT 0` and `WHERE false`, with which tools ask for a table's columns and for none of its rows.

use std::ptr::null_mut;

use pgrx::is_a;
use pgrx::pg_sys::{self, Node, Query};

use super::{Read, UserQuery};
use crate::pg::memory::items;
use crate::pg::{check_depth, nodes};

impl UserQuery {
    /// Whether it is plain from the query alone that it has no rows. This may call its functions.
    pub fn returns_nothing(&self) -> bool {
        // SAFETY: the tree lives in the arena.
        self.arena.run(|| unsafe { returns_nothing(self.tree) })
    }
}

impl Read {
    /// Those at any depth, but for the ones whose rows plainly cannot matter.
    ///
    /// # Safety
    /// `query` must be an analyzed query that outlives the result.
    pub(in crate::pg) unsafe fn needed_by(query: *mut Query) -> Vec<Self> {
        check_depth();
        // SAFETY: passed on from the caller.
        unsafe {
            if returns_nothing(query) {
                return Vec::new();
            }
            let (mut reads, mut subqueries) = (Vec::new(), nodes::subqueries(query));
            if has_false_filter(query) {
                let ranges = items::<pg_sys::RangeTblEntry>((*query).rtable);
                subqueries.retain(|sub| ranges.iter().all(|range| (**range).subquery != *sub));
            } else {
                reads.extend(Self::of(query));
            }
            reads.extend(subqueries.into_iter().flat_map(|query| Self::needed_by(query)));
            reads
        }
    }
}

/// # Safety
/// `query` must be an analyzed query.
unsafe fn returns_nothing(query: *mut Query) -> bool {
    // SAFETY: passed on from the caller. A limit is a bigint.
    unsafe {
        let source = &*query;
        // These can make a row of none.
        let has_total =
            source.hasAggs || !source.groupingSets.is_null() || !source.havingQual.is_null();
        source.commandType == pg_sys::CmdType::CMD_SELECT
            && !source.hasModifyingCTE
            && (folded(source.limitCount).is_some_and(|n| !n.constisnull && n.constvalue.is_null())
                || !has_total && has_false_filter(query))
    }
}

/// # Safety
/// As above.
unsafe fn has_false_filter(query: *mut Query) -> bool {
    // SAFETY: passed on from the caller. The datum of false is zero.
    unsafe {
        // MERGE keeps its ON there, and goes on with the rows that fail it.
        let is_select = (*query).commandType == pg_sys::CmdType::CMD_SELECT;
        let filter = is_select.then(|| folded((*(*query).jointree).quals)).flatten();
        filter.is_some_and(|filter| filter.constisnull || filter.constvalue.is_null())
    }
}

/// The expression's value, if the planner can work it out.
///
/// # Safety
/// `node` must be an expression or NULL.
pub(in crate::pg) unsafe fn folded(node: *mut Node) -> Option<pg_sys::Const> {
    // SAFETY: passed on from the caller, and the cast follows the tag.
    unsafe {
        let folded = pg_sys::eval_const_expressions(null_mut(), nodes::copy(node));
        is_a(folded, pg_sys::NodeTag::T_Const).then(|| *folded.cast())
    }
}
