//! Tells the planner what it cannot know of a stage, and keeps it from betting on few rows.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::census::{self, Census};
use super::workers;
use crate::pg::memory::items;
use crate::pg::scoped::with_value;
use crate::pg::{nodes, with_settings};

/// With fewer rows on one side, a nested loop that rereads the other side looks cheaper than a hash.
const FEWEST_ROWS_EXPECTED: f64 = 10.0;

#[derive(Clone, Copy, Default)]
struct Previous {
    statistics: pg_sys::get_relation_stats_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    joins: pg_sys::set_join_pathlist_hook_type,
}

thread_local! {
    static PREVIOUS: Cell<Previous> = Cell::default();
    /// The stages that the statement being planned may name.
    static ENVIRONMENT: Cell<*mut pg_sys::QueryEnvironment> = const { Cell::new(std::ptr::null_mut()) };
    static IS_CAUTIOUS: Cell<bool> = const { Cell::new(false) };
}

pub fn install() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    unsafe {
        PREVIOUS.set(Previous {
            statistics: (&raw mut pg_sys::get_relation_stats_hook).replace(Some(on_statistics)),
            paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_paths)),
            joins: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(on_join)),
        });
    }
    workers::install();
}

/// Plans one of our statements.
pub fn with_environment<T>(
    environment: *mut pg_sys::QueryEnvironment,
    plan: impl FnOnce() -> T,
) -> T {
    with_value(&ENVIRONMENT, environment, plan)
}

/// The planner multiplies the selectivities of conditions that go together, and soon expects one
/// row where there are thousands. Within `work`, it expects some more of any join, and
/// may give stages to parallel workers.
pub fn cautiously<T>(work: impl FnOnce() -> T) -> T {
    // A join of a dozen tables is planned for each of them, which would take longer than the runs.
    with_settings(&[(c"geqo_effort", c"2")], || with_value(&IS_CAUTIOUS, true, work))
}

pub(super) fn is_cautious() -> bool {
    IS_CAUTIOUS.get()
}

/// # Safety
/// `range` must be one of the query that is being planned.
unsafe fn stage_of(range: &RangeTblEntry) -> Option<pg_sys::EphemeralNamedRelation> {
    let environment = ENVIRONMENT.get();
    let is_named = range.rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE && !environment.is_null();
    // SAFETY: a range of that kind has a name.
    is_named
        .then(|| unsafe { pg_sys::get_ENR(environment, range.enrname) })
        .filter(|own| !own.is_null())
}

/// Runs our part of a hook, if the statement is ours.
fn if_ours<T: Default>(work: impl FnOnce() -> T) -> T {
    if ENVIRONMENT.get().is_null() {
        return T::default();
    }
    // SAFETY: this is what `#[pg_guard]` does. The callers hold nothing that has a destructor.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(work) }
}

/// Without the number of its values, a column is taken to have 200. A join on it then looks huge,
/// and a hash table slow.
unsafe extern "C-unwind" fn on_statistics(
    planner: *mut PlannerInfo,
    range: *mut RangeTblEntry,
    column: pg_sys::AttrNumber,
    found: *mut pg_sys::VariableStatData,
) -> bool {
    unsafe extern "C-unwind" {
        fn heap_freetuple(tuple: pg_sys::HeapTuple);
    }
    // SAFETY: all get PostgreSQL's arguments.
    unsafe {
        let describe = || {
            let stage = stage_of(&*range).filter(|_| column > 0)?;
            let census =
                Some(census::of(stage, column as usize - 1)).filter(|own| own.rows > 0.0)?;
            (*found).statsTuple = statistics(census);
            (*found).freefunc = Some(heap_freetuple);
            Some(())
        };
        if_ours(describe).is_some()
            || PREVIOUS
                .get()
                .statistics
                .is_some_and(|previous| previous(planner, range, column, found))
    }
}

/// As a row of `pg_statistic`.
fn statistics(census: Census) -> pg_sys::HeapTuple {
    let (nulls, values) = ((census.nulls / census.rows) as f32, census.values.max(1) as f32);
    const COLUMNS: usize = pg_sys::Natts_pg_statistic as usize;
    let mut datums = [Datum::null(); COLUMNS];
    datums[pg_sys::Anum_pg_statistic_stanullfrac as usize - 1] = nulls.to_bits().into();
    datums[pg_sys::Anum_pg_statistic_stadistinct as usize - 1] = values.to_bits().into();
    let first_array = pg_sys::Anum_pg_statistic_stanumbers1 as usize - 1;
    let mut is_null: [bool; COLUMNS] = std::array::from_fn(|place| place >= first_array);
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the columns before the arrays are passed by value, and 0 marks a slot as unused.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        let row =
            pg_sys::heap_form_tuple((*catalog).rd_att, datums.as_mut_ptr(), is_null.as_mut_ptr());
        pg_sys::table_close(catalog, lock);
        row
    }
}

unsafe extern "C-unwind" fn on_paths(
    planner: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    index: pg_sys::Index,
    range: *mut RangeTblEntry,
) {
    // SAFETY: all get PostgreSQL's arguments.
    unsafe {
        if let Some(previous) = PREVIOUS.get().paths {
            previous(planner, relation, index, range);
        }
        if_ours(|| {
            let (stage, relation) = (stage_of(&*range), &mut *relation);
            if stage.is_some_and(|stage| workers::can_have(stage)) {
                allow_in_workers(planner, relation);
            }
            expect_few_matches(&*planner);
            let is_filtered_stage = stage.is_some() && !relation.baserestrictinfo.is_null();
            if is_filtered_stage
                || (*range).rtekind == pg_sys::RTEKind::RTE_SUBQUERY && relation.tuples > 1.0
            {
                expect_some_rows(relation);
            }
        });
    }
}

/// An EXISTS can be hashed once, or run for each row. The planner expects each run to find its match
/// soon, but one that finds none reads all that it can.
///
/// # Safety
/// The planner must have made the plans of its subqueries.
unsafe fn expect_few_matches(planner: &PlannerInfo) {
    if !is_cautious() || !planner.hasAlternativeSubPlans {
        return;
    }
    // SAFETY: each cast follows the node's tag, and a subplan's number is its place from 1.
    unsafe {
        let plans = items::<pg_sys::Plan>((*planner.glob).subplans);
        let mut correct = |node: *mut pg_sys::Node| {
            if pgrx::is_a(node, pg_sys::NodeTag::T_SubPlan)
                && let run = &mut *node.cast::<pg_sys::SubPlan>()
                && run.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK
            {
                run.per_call_cost =
                    run.per_call_cost.max((*plans[run.plan_id as usize - 1]).total_cost);
            }
        };
        nodes::for_each_node((*planner.parse).jointree.cast(), &mut correct);
        nodes::for_each_node((*planner.parse).targetList.cast(), &mut correct);
    }
}

/// These are the tests that PostgreSQL makes of a table, in `set_rel_consider_parallel`.
///
/// # Safety
/// The two must be the planner's, for a stage.
unsafe fn allow_in_workers(planner: *mut PlannerInfo, relation: &mut RelOptInfo) {
    // SAFETY: passed on from the caller.
    unsafe {
        if (*(*planner).glob).parallelModeOK
            && pg_sys::is_parallel_safe(planner, relation.baserestrictinfo.cast())
            && pg_sys::is_parallel_safe(planner, (*relation.reltarget).exprs.cast())
        {
            relation.consider_parallel = true;
            items::<pg_sys::Path>(relation.pathlist)
                .into_iter()
                .for_each(|path| (*path).parallel_safe = true);
        }
    }
}

unsafe extern "C-unwind" fn on_join(
    planner: *mut PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: both get PostgreSQL's arguments.
    unsafe {
        if let Some(previous) = PREVIOUS.get().joins {
            previous(planner, join, outer, inner, kind, extra);
        }
        if_ours(|| expect_some_rows(&mut *join));
    }
}

/// # Safety
/// `relation` must be the planner's.
unsafe fn expect_some_rows(relation: &mut RelOptInfo) {
    // One that is known to be empty has 0.
    if is_cautious() && (1.0..FEWEST_ROWS_EXPECTED).contains(&relation.rows) {
        relation.rows = FEWEST_ROWS_EXPECTED;
        for list in [relation.pathlist, relation.partial_pathlist] {
            // SAFETY: those are lists of paths.
            for path in unsafe { items::<pg_sys::Path>(list).into_iter().map(|path| &mut *path) } {
                if path.param_info.is_null() {
                    path.rows = FEWEST_ROWS_EXPECTED;
                }
            }
        }
    }
}
