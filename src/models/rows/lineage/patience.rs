//! Stops a trace that is far more work than its query.
//!
//! EXISTS stops at the first match, and its trace needs every one. If few rows match, that makes few
//! nodes, and `pricing.max_witnesses` would end it only after a long time. The planner's estimate
//! alone is too often wrong for a refusal, so a statement that it suspects gets a few seconds.

use std::time::Instant;

use super::source::SourceTable;
use crate::models::solving;
use crate::pg::{Sql, settings};
use crate::query::{LoweredQuery, Render, Tables};

/// About what the planner counts for passing over one row.
const COST_OF_A_ROW: f64 = 0.01;
/// A trace that costs up to so many runs of its query is the buyer's own wait.
const MOST_RUNS: f64 = 10.0;
/// Unless it costs more than so many scans of its tables: the planner overrates EXISTS itself.
const MOST_SCANS: f64 = 100.0;
/// A suspect gets one part in so many of `pricing.solver_time_limit`.
const PARTS_OF_TIME: u32 = 10;

#[derive(Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    /// For a statement that traces the query, and starts now. None if it may take its time.
    pub fn of(statement: &Sql, lowered: &LoweredQuery, sources: &[SourceTable]) -> Option<Self> {
        let cost_of = |query: &Sql| query.statement().estimate().cost;
        let scan =
            |own: &SourceTable| cost_of(&sql!("SELECT FROM {t}", t = own.member.table.rows()));
        let cost = cost_of(statement);
        let is_suspect = cost > settings::max_rerun_rows() * COST_OF_A_ROW
            && (cost > MOST_RUNS * cost_of(&Tables.whole_query(lowered, false))
                || cost > MOST_SCANS * sources.iter().map(scan).sum::<f64>());
        is_suspect.then(|| Self(Instant::now() + settings::solver_time_limit() / PARTS_OF_TIME))
    }

    pub fn check(self) {
        if Instant::now() >= self.0 {
            solving::too_much_rereading(
                "To find all rows behind its answer is far more work than the query.",
            )
            .raise();
        }
    }
}
