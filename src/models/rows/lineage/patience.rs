//! Stops a trace that is far more work than its query.
//!
//! EXISTS stops at the first match, and its trace needs every one. If few rows match, that makes few
//! nodes, and `pricing.max_witnesses` would end it only after a long time. The planner's estimate
//! alone is too often wrong for a refusal, so a statement that it suspects gets a few seconds.

use std::cell::{Cell, OnceCell};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::source::SourceTable;
use crate::models::solving;
use crate::pg::meter::{self, Alarm};
use crate::pg::{Error, Result, Row, Sql, settings};
use crate::query::{LoweredQuery, Op, Plan, Render, Tables};

/// About what the planner counts for passing over one row.
const COST_OF_A_ROW: f64 = 0.01;
/// A trace that costs up to so many runs of its query is the buyer's own wait.
const MOST_RUNS: f64 = 10.0;
/// Unless it costs more than so many scans of its tables: the planner overrates EXISTS itself.
const MOST_SCANS: f64 = 100.0;
/// A suspect gets the time of those runs, and one part in so many of `pricing.solver_time_limit`.
const PARTS_OF_TIME: u32 = 10;

/// Runs the statements that trace one query.
pub struct Patience<'a> {
    lowered: &'a LoweredQuery,
    sources: &'a [SourceTable],
    /// The time that the query takes, which is measured for the first suspect.
    one_run: OnceCell<Duration>,
    /// Of a statement that has not come to its end.
    alarm: Cell<Option<Alarm>>,
}

impl<'a> Patience<'a> {
    pub fn new(lowered: &'a LoweredQuery, sources: &'a [SourceTable]) -> Self {
        Self { lowered, sources, one_run: OnceCell::new(), alarm: Cell::new(None) }
    }

    pub fn scan(
        &self,
        statement: &Sql,
        visit: impl FnMut(Row) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.alarm.set(None);
        if !self.suspects(statement) {
            return statement.statement().scan(visit);
        }
        let one_run = self.one_run.get_or_init(|| {
            let (query, start) = (Tables.whole_query(self.lowered, false), Instant::now());
            query.statement().for_each(|_| ());
            start.elapsed()
        });
        let time = settings::solver_time_limit() / PARTS_OF_TIME + one_run.mul_f64(MOST_RUNS);
        let alarm = Alarm(Instant::now() + time, refusal);
        self.alarm.set(Some(alarm));
        let outcome = meter::with_alarm(alarm, || statement.statement().metered().scan(visit));
        self.alarm.set(None);
        outcome
    }

    /// For a caller who recovers from errors, tells whether the last statement ran out of time.
    pub fn check(&self) -> Result<()> {
        match self.alarm.get() {
            Some(Alarm(time, error)) if Instant::now() >= time => Err(error()),
            _ => Ok(()),
        }
    }

    fn suspects(&self, statement: &Sql) -> bool {
        // Without these, every step beyond the query's own makes a node.
        let may_exceed_query = |plan: &Plan| {
            matches!(plan.op, Op::OuterJoin { .. } | Op::Recursion { .. })
                || plan.op.exprs().into_iter().any(|expr| !expr.subqueries().is_empty())
        };
        if !self.lowered.plan.nodes(|_| false).iter().any(may_exceed_query) {
            return false;
        }
        let cost_of = |query: &Sql| query.statement().estimate().cost;
        let scan =
            |own: &SourceTable| cost_of(&sql!("SELECT FROM {t}", t = own.member.table.rows()));
        let cost = cost_of(statement);
        cost > settings::max_rerun_rows() * COST_OF_A_ROW
            && (cost > MOST_RUNS * cost_of(&Tables.whole_query(self.lowered, false))
                || cost > MOST_SCANS * self.sources.iter().map(scan).sum::<f64>())
    }
}

fn refusal() -> Error {
    solving::too_much_rereading(
        "To find all rows behind its answer is far more work than the query.",
    )
}
