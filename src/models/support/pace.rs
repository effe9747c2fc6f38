//! Keeps the batches of one query within `pricing.max_rerun_rows`, and tells early if they will not.
//!
//! No estimate of a join's size is good enough to refuse a query on. So once the batches have reread
//! a small part of the limit, an even sample of the neighbors gets a *trial*. If that rereads more
//! than its share of the limit, so would the others.

use super::catalog::neighbor::NeighborId;
use super::general::too_much_work;
use crate::pg::{Result, meter, settings};

/// A trial has one neighbor in so many.
const TRIAL_STRIDE: usize = 32;
/// A statement may pair each row of the tables so many times, and so many rows more, as the query's
/// own joins or those of a narrow delta do.
const OWN_PASSES: f64 = 2.0;
const OWN_ROWS: f64 = 1e6;

pub struct Pace {
    /// What the next batches may reread, until the next step.
    allowance: f64,
    own_work: f64,
    step: Step,
}

#[derive(PartialEq)]
enum Step {
    BeforeTrial,
    Trial,
    AfterTrial,
}

impl Pace {
    pub fn new(table_rows: f64) -> Self {
        Self {
            allowance: settings::max_rerun_rows() / TRIAL_STRIDE as f64,
            own_work: OWN_PASSES * table_rows + OWN_ROWS,
            step: Step::BeforeTrial,
        }
    }

    /// None if the batch was cut short, and is to be run [`Self::with_trial`].
    pub fn run<T>(&mut self, batch: impl FnOnce() -> T) -> Result<Option<T>> {
        let (outcome, left) = meter::allowing(self.allowance, self.own_work, batch);
        self.allowance = self.allowance.min(left);
        match (left < 0.0, &self.step) {
            (true, Step::BeforeTrial) => return Ok(None),
            (true, _) => {
                return Err(too_much_work(
                    "a join or a subquery that each neighbor changes in many rows",
                ));
            }
            (false, Step::Trial) => {
                (self.step, self.allowance) = (Step::AfterTrial, settings::max_rerun_rows())
            }
            (false, _) => {}
        }
        Ok(Some(outcome))
    }

    /// The neighbors in two batches. The last is to be run first.
    pub fn with_trial(
        &mut self,
        neighbors: &[NeighborId],
    ) -> impl Iterator<Item = Vec<NeighborId>> + use<> {
        let (trial, others): (Vec<_>, Vec<_>) =
            neighbors.iter().enumerate().partition(|(place, _)| place % TRIAL_STRIDE == 0);
        // Of a few neighbors, the trial has more than its usual share.
        self.allowance =
            settings::max_rerun_rows() * trial.len() as f64 / neighbors.len().max(1) as f64;
        self.step = Step::Trial;
        let parts = [others, trial].map(|part| Vec::from_iter(part.into_iter().map(|(_, id)| *id)));
        parts.into_iter().filter(|part| !part.is_empty())
    }
}
