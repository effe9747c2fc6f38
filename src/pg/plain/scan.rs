//! The plan node that buys a query when its first row is needed, and then scans the answer.
//!
//! Planning, preparing, describing and declaring a cursor therefore buy nothing.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, CustomScanState, NodeTag, Query, RangeTblEntry, TupleTableSlot};

use super::{records, statement};
use crate::pg::analyze::parsed_type_of;
use crate::pg::memory::items;
use crate::pg::row::Layout;
use crate::pg::user_query::parameters;
use crate::pg::{Cell, ResultSet, Type, UserQuery, entry, market, nodes, text};

const NAME: &CStr = c"Purchase";
/// Marks our ranges. No trigger's transition table can have a name this long.
const RANGE_NAME: &CStr =
    c"the answer of a query that pg_pricing buys when its first row is needed";

/// PostgreSQL wants pointers to tables of functions, and never writes to them.
struct Methods<T>(T);
// SAFETY: as said.
unsafe impl<T> Sync for Methods<T> {}

// SAFETY: in each of the three, a method that is not set is NULL.
static PATH: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});
static SCAN: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(create_state),
});
static EXECUTION: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    ExplainCustomScan: Some(explain),
    // SAFETY: a method that is not set is NULL.
    ..unsafe { std::mem::zeroed() }
});

pub(super) fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&SCAN.0) }
}

/// Makes a SELECT read its own answer from a range that holds it, and the statement's text.
///
/// # Safety
/// `query` must be a rewritten SELECT that may be changed, and that refers to none around it.
pub(super) unsafe fn stand_in_for(query: *mut Query, text: &CStr) {
    // SAFETY: passed on from the caller.
    unsafe {
        let outputs = nodes::outputs(query);
        let column = |output: &*mut pg_sys::TargetEntry| {
            (nodes::name_of(*output), parsed_type_of((**output).expr.cast()))
        };
        let columns: Vec<(&CStr, Type)> = outputs.iter().map(column).collect();
        let range = nodes::range(pg_sys::RTEKind::RTE_NAMEDTUPLESTORE, &columns);
        ((*range).enrname, (*range).enrtuples) = (pg_sys::pstrdup(RANGE_NAME.as_ptr()), -1.0);
        // The planner copies this field, and does not look into it for this kind of range.
        (*range).values_lists = nodes::list::<pg_sys::Node>([
            nodes::allocate(*query).cast(),
            pg_sys::makeString(pg_sys::pstrdup(text.as_ptr())).cast(),
        ]);
        // Drivers go by the table and the column that an output comes from.
        let target = |(index, output): (usize, &*mut pg_sys::TargetEntry)| {
            let expr = nodes::column(1, index + 1, columns[index].1).cast();
            nodes::allocate(pg_sys::TargetEntry { expr, ressortgroupref: 0, ..**output })
        };
        *query = Query {
            // OFFSET 0 keeps the query around it, and its conditions, out.
            limitOffset: nodes::constant(Type::BIGINT, Some(Cell::bigint(0))),
            limitOption: pg_sys::LimitOption::LIMIT_OPTION_COUNT,
            querySource: (*query).querySource,
            queryId: (*query).queryId,
            canSetTag: (*query).canSetTag,
            stmt_location: (*query).stmt_location,
            stmt_len: (*query).stmt_len,
            ..*nodes::select(outputs.iter().enumerate().map(target), Some(range))
        };
    }
}

/// # Safety
/// `range` must be one of a query that is being planned.
pub(super) unsafe fn is_purchase(range: &RangeTblEntry) -> bool {
    // SAFETY: a range of that kind has a name.
    range.rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE
        && unsafe { CStr::from_ptr(range.enrname) } == RANGE_NAME
}

/// Puts our node in the place of the scan of a tuplestore, with its made-up costs.
///
/// # Safety
/// `relation` must be the planner's for a range that [`is_purchase`].
pub(super) unsafe fn set_path(relation: *mut pg_sys::RelOptInfo, range: &RangeTblEntry) {
    // SAFETY: the planner has given it one path.
    unsafe {
        let path = nodes::allocate(pg_sys::CustomPath {
            path: pg_sys::Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                ..*items::<pg_sys::Path>((*relation).pathlist)[0]
            },
            flags: pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN,
            custom_private: range.values_lists,
            methods: &PATH.0,
            ..Default::default()
        });
        (*relation).pathlist = nodes::list([path]);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn plan(
    _planner: *mut pg_sys::PlannerInfo,
    relation: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut pg_sys::List,
    conditions: *mut pg_sys::List,
    _children: *mut pg_sys::List,
) -> *mut pg_sys::Plan {
    // SAFETY: the path is one that `set_path` made.
    unsafe {
        let query: *mut Query = items((*path).custom_private)[0];
        let column = |(index, output): (usize, *mut pg_sys::TargetEntry)| {
            let ty = parsed_type_of((*output).expr.cast());
            let column = nodes::column((*relation).relid as usize, index + 1, ty);
            nodes::target(index, nodes::name_of(output), column)
        };
        let mut scan = pg_sys::CustomScan {
            flags: (*path).flags,
            custom_exprs: nodes::copy(nodes::list(parameters(query))),
            custom_private: (*path).custom_private,
            custom_scan_tlist: nodes::list(
                nodes::outputs(query).into_iter().enumerate().map(column),
            ),
            methods: &SCAN.0,
            ..Default::default()
        };
        scan.scan.plan.type_ = NodeTag::T_CustomScan;
        scan.scan.plan.targetlist = targets;
        scan.scan.plan.qual = pg_sys::extract_actual_clauses(conditions, false);
        nodes::allocate(scan).cast()
    }
}

/// All of it lives in the executor's memory, so an error leaves nothing behind.
#[repr(C)]
struct State {
    node: CustomScanState,
    /// The states of the expressions that give the parameters.
    params: *mut pg_sys::List,
    /// NULL until the query has been bought.
    answer: *mut pg_sys::Tuplestorestate,
    row: *mut TupleTableSlot,
    is_dry_run: bool,
    may_go_back: bool,
}

impl State {
    /// # Safety
    /// The executor must have begun the node.
    unsafe fn plan(&self) -> &pg_sys::CustomScan {
        // SAFETY: passed on from the caller.
        unsafe { &*self.node.ss.ps.plan.cast() }
    }

    /// # Safety
    /// As above.
    unsafe fn query(&self) -> UserQuery {
        // SAFETY: passed on from the caller. The plan has what `stand_in_for` and `plan` put there.
        unsafe {
            let value = |(param, state): (*mut pg_sys::Param, *mut pg_sys::ExprState)| {
                let (context, mut is_null) = (self.node.ss.ps.ps_ExprContext, false);
                let datum = pg_sys::ExecEvalExpr(state, context, &mut is_null);
                let cell = Cell::new(Layout::of((*param).paramtype), (!is_null).then_some(datum));
                ((*param).paramid as usize, cell)
            };
            let params = items(self.plan().custom_exprs).into_iter().zip(items(self.params));
            let held = items::<pg_sys::Node>(self.plan().custom_private);
            let text = text::from_server((*held[1].cast::<pg_sys::String>()).sval);
            let snapshot = (*self.node.ss.ps.state).es_snapshot;
            UserQuery::bound(held[0].cast(), text, &params.map(value).collect::<Vec<_>>(), snapshot)
        }
    }

    /// # Safety
    /// As above.
    unsafe fn buy(&mut self) {
        // SAFETY: passed on from the caller. The store is made in the executor's memory.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*self.node.ss.ps.state).es_query_cxt);
            let answer = pg_sys::tuplestore_begin_heap(self.may_go_back, false, pg_sys::work_mem);
            pg_sys::MemoryContextSwitchTo(outer);
            entry(|| {
                let query = self.query();
                if query.returns_nothing() {
                    return Ok(());
                }
                statement::check_may_buy()?;
                let types = records::readable_types(query.tree)?;
                let mut rows = ResultSet::new(answer, (*self.row).tts_tupleDescriptor, types);
                market().buy(query, &mut rows)
            });
            self.answer = answer;
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn create_state(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut node = CustomScanState { methods: &EXECUTION.0, ..Default::default() };
    node.ss.ps.type_ = NodeTag::T_CustomScanState;
    let (params, answer, row) = (null_mut(), null_mut(), null_mut());
    nodes::allocate(State { node, params, answer, row, is_dry_run: false, may_go_back: false })
        .cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(
    node: *mut CustomScanState,
    executor: *mut pg_sys::EState,
    flags: c_int,
) {
    // SAFETY: the node is a `State`, and has its scan slot by now.
    unsafe {
        let state = &mut *node.cast::<State>();
        let columns = (*state.node.ss.ss_ScanTupleSlot).tts_tupleDescriptor;
        state.params = pg_sys::ExecInitExprList(state.plan().custom_exprs, node.cast());
        state.row = pg_sys::ExecInitExtraTupleSlot(
            executor,
            columns,
            &raw const pg_sys::TTSOpsMinimalTuple,
        );
        state.is_dry_run = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0;
        state.may_go_back = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
        true
    }
    // SAFETY: the node is a `State`.
    unsafe {
        if (*node.cast::<State>()).answer.is_null() {
            (*node.cast::<State>()).buy();
        }
        pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn next_row(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
    // SAFETY: the node is a `State` with its answer. The two slots have one descriptor, and the
    // values stay until the next row is fetched.
    unsafe {
        let State { answer, row, .. } = *node.cast::<State>();
        let slot = pg_sys::ExecClearTuple((*node).ss_ScanTupleSlot);
        let is_forward =
            (*(*node).ps.state).es_direction != pg_sys::ScanDirection::BackwardScanDirection;
        if pg_sys::tuplestore_gettupleslot(answer, is_forward, false, row) {
            pg_sys::slot_getallattrs(row);
            let count = (*(*row).tts_tupleDescriptor).natts as usize;
            (*slot).tts_values.copy_from_nonoverlapping((*row).tts_values, count);
            (*slot).tts_isnull.copy_from_nonoverlapping((*row).tts_isnull, count);
            pg_sys::ExecStoreVirtualTuple(slot);
        }
        slot
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node is a `State`. Its parameters are the statement's, so its answer stands.
    unsafe {
        pg_sys::ExecScanReScan(node.cast());
        if let Some(answer) = (*node.cast::<State>()).answer.as_mut() {
            pg_sys::tuplestore_rescan(answer);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node is a `State`.
    unsafe {
        if let Some(answer) = (*node.cast::<State>()).answer.as_mut() {
            pg_sys::tuplestore_end(answer);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node is a `State` that has been begun.
    unsafe {
        let state = &*node.cast::<State>();
        // auto_explain comes after the purchase, and GENERIC_PLAN has no values.
        let lacks_values =
            !state.params.is_null() && (*state.node.ss.ps.state).es_param_list_info.is_null();
        if !state.is_dry_run || lacks_values {
            return;
        }
        for (label, amount) in entry(|| market().quote(state.query())) {
            pg_sys::ExplainPropertyText(label.as_ptr(), text::to_server(&amount), output);
        }
    }
}
