//! Lets the floor read the rows that a price has [computed](Computed).

use rustc_hash::FxHashMap;

use super::base::is_sealed;
use super::prepare;
use super::rows::Staged;
use crate::pg::{Sql, Stage};
use crate::query::*;

/// An answer with a LIMIT up to this is stored, since its witness goes by its last row.
const MOST_ROWS_STORED: i64 = 1000;

/// Passes `run` a query for the answer that reads what its price has computed.
pub fn with_answer<T>(lowered: &LoweredQuery, run: impl FnOnce(&Sql) -> T) -> T {
    struct Recalling<'a>(&'a Computed, Vec<Staged>);
    impl Render for Recalling<'_> {
        fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
            self.1
                .push(Staged { stage: self.0.stage(plan)?.into(), columns: plan.columns.clone() });
            self.1.last().map(Staged::rows)
        }
    }
    let mut recalling = Recalling(&lowered.computed, Vec::new());
    let is_short = matches!(&lowered.plan.op, Op::Top(Top { limit: Some(..=MOST_ROWS_STORED), partition, .. }) if partition.is_empty());
    if lowered.computed.is_empty() && !is_short {
        return run(&Tables.whole_query(lowered, lowered.is_sequence));
    }
    let prepared = prepare(lowered).plan;
    let query = recalling.rows(&prepared);
    let (mut query, columns) = match recalling.1.is_empty() {
        true => (Tables.rows(&lowered.plan), lowered.plan.columns.clone()),
        false => (query, prepared.columns.clone()),
    };
    if is_short {
        let mut stage = Stage::new(columns.iter().map(|column| column.ty));
        query.statement().append_to(&mut stage);
        let rows = recalling.1.push_mut(Staged { stage: stage.into(), columns: columns.clone() });
        query = rows.rows();
        let same = select_from(prepared.columns.iter().map(|own| own.sql()), [rows.item()], []);
        lowered.computed.keep(&prepared, &same, rows.stage.len());
    }
    let stored = LoweredQuery { plan: Plan::rendered(&query, columns), ..lowered.clone() };
    run(&Tables.whole_query(&stored, lowered.is_sequence))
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
    let stored = |plan: Plan| {
        let columns = plan.columns.iter().map(|column| (String::new(), *column)).collect();
        let alone =
            LoweredQuery { plan: plan.clone(), columns, order: Vec::new(), ..lowered.clone() };
        let prepared = prepare(&alone).plan;
        let stage = lowered.computed.stage(&prepared)?;
        Some((plan, Staged { stage: stage.into(), columns: prepared.columns.clone() }))
    };
    let stages: Vec<(Plan, Staged)> = lowered
        .plan
        .nodes(|_| false)
        .into_iter()
        .filter(may_be_stored)
        .filter_map(stored)
        .collect();
    let stand_in = |(plan, rows): &(Plan, Staged)| {
        (plan.clone(), Plan::rendered(&rows.rows(), rows.columns.clone()))
    };
    run(stages.iter().map(stand_in).collect())
}
