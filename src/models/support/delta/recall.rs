//! Lets the floor read the rows that a price has [computed](Computed).

use rustc_hash::FxHashMap;

use super::base::is_sealed;
use super::prepare;
use super::rows::Staged;
use crate::pg::Sql;
use crate::query::simplify::prune;
use crate::query::*;

/// An answer with a LIMIT up to this is stored, since its witness goes by its last row.
const MOST_ROWS_STORED: i64 = 1000;

/// Reads what was computed, from stages that it keeps alive.
struct Recalling<'a>(&'a Computed, Vec<Staged>);

impl Render for Recalling<'_> {
    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        self.1.push(Staged { stage: self.0.stage(plan)?.into(), columns: plan.columns.clone() });
        self.1.last().map(Staged::rows)
    }
}

/// Passes `run` a query for the answer that reads what its price has computed.
pub fn with_answer<T>(lowered: &LoweredQuery, run: impl FnOnce(&Sql) -> T) -> T {
    let mut recalling = Recalling(&lowered.computed, Vec::new());
    let is_short = matches!(&lowered.plan.op, Op::Top(Top { limit: Some(..=MOST_ROWS_STORED), partition, .. }) if partition.is_empty());
    if lowered.computed.is_empty() && !is_short {
        return run(&Tables.whole_query(lowered, lowered.is_sequence));
    }
    let prepared = prepare(lowered).plan;
    // Unless that reads what is stored, the query is best run as it was written.
    let mut rows = || {
        let known = recalling.1.len();
        let recalled = Plan::rendered(&recalling.rows(&prepared), prepared.columns.clone());
        if recalling.1.len() > known { recalled } else { lowered.plan.clone() }
    };
    if is_short && !lowered.computed.has(&prepared) {
        let query = Tables.rows(&rows().project(passed(prepared.columns.clone())));
        lowered.computed.keep(&prepared, &query, 0);
    }
    run(&Tables.whole_query(&LoweredQuery { plan: rows(), ..lowered.clone() }, lowered.is_sequence))
}

/// The query with each HAVING clause in an operator of its own, which is how a price stores it.
pub fn with_having_apart(lowered: &LoweredQuery) -> LoweredQuery {
    let plan = lowered.plan.rewrite(&mut |plan| {
        let Some(select) =
            plan.as_select().filter(|own| own.inputs.len() > 1 || !plan.free.is_empty())
        else {
            return plan;
        };
        let Select { mut inputs, mut filters, outputs } = select.clone();
        for input in inputs.iter_mut().filter(|own| matches!(own.op, Op::Aggregate(_))) {
            let is_own = |filter: &mut Expr| {
                filter.reads_any(&input.columns)
                    && filter.reads_only(&input.columns)
                    && !filter.reads_tables()
            };
            *input = input.clone().filter(filters.extract_if(.., is_own).collect());
        }
        Select { inputs, filters, outputs }.plan()
    });
    LoweredQuery { plan: prune(&plan, &lowered.needed()), ..lowered.clone() }
}

/// Passes `run` plans that read the stored rows of some of a query's operators.
pub fn with_stand_ins<T>(
    lowered: &LoweredQuery,
    run: impl FnOnce(FxHashMap<Plan, Plan>) -> T,
) -> T {
    let may_be_stored = |plan: &Plan| {
        let input = plan.as_select().and_then(|select| select.inputs.first()).unwrap_or(plan);
        is_sealed(input) && plan.free.is_empty() && !lowered.computed.is_empty()
    };
    let mut recalling = Recalling(&lowered.computed, Vec::new());
    let stand_in = |plan: Plan| {
        let columns = plan.columns.iter().map(|column| (String::new(), *column)).collect();
        let alone =
            LoweredQuery { plan: plan.clone(), columns, order: Vec::new(), ..lowered.clone() };
        let prepared = prepare(&alone).plan;
        let is_stored = |node: &Plan| lowered.computed.has(node);
        let is_scan = |node: &Plan| matches!(node.op, Op::Scan { .. });
        (!prepared.nodes(is_stored).iter().any(is_scan))
            .then(|| (plan, Plan::rendered(&recalling.rows(&prepared), prepared.columns.clone())))
    };
    run(lowered
        .plan
        .nodes(|_| false)
        .into_iter()
        .filter(may_be_stored)
        .filter_map(stand_in)
        .collect())
}
