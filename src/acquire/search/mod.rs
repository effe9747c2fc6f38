//! The online phase (section 5): looks for target graphs within the constraints that have a high
//! score.

mod chains;
mod estimate;
mod outline;
mod prices;
pub mod samples;
mod score;
pub mod shortfall;
mod state;
mod trees;

use itertools::Itertools;

use self::estimate::Estimate;
pub use self::estimate::{Estimator, Measured};
pub use self::outline::Outline;
pub use self::prices::Prices;
use self::state::Findings;
pub use self::state::{Ranked, Search};
use super::graph::TargetGraph;
use super::request::{Request, SearchMethod};
use crate::pg::{Result, SqlState};

/// An exhaustive search joins the samples of each target graph, so it refuses more than these.
const MOST_TARGETS: usize = 100_000;
/// It measures at least so many before it asks again whether the rest can be among the best.
const FEWEST_IN_BATCH: usize = 8;
/// So many doubtful target graphs are measured again, on larger samples, whatever that costs.
const FEWEST_REFINED: usize = 12;
/// More of them are until so many rows were joined, so that small tables get more of them.
const REFINING_ROWS: usize = 20_000_000;

/// Whether two scores are equal but for rounding.
pub fn is_tie(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.max(b)
}

impl Search<'_, '_> {
    /// Returns the method that it used.
    pub fn run(&mut self) -> Result<SearchMethod> {
        let Request { method, max_tables, steps, .. } = *self.request;
        let all = |most: usize| trees::all_targets(self.graph, max_tables, most);
        let targets = match method {
            SearchMethod::Mcmc => None,
            SearchMethod::Auto => all(steps),
            SearchMethod::Exhaustive | SearchMethod::Full => {
                Some(all(MOST_TARGETS).ok_or_else(|| {
                    SqlState::LimitExceeded
                        .error(format!(
                            "there are too many ways to join the tables for an \
                         exhaustive search, which takes {MOST_TARGETS}"
                        ))
                        .hint("Lower max_tables, name fewer datasets, or say search => 'mcmc'.")
                })?)
            }
        };
        match &targets {
            Some(targets) => self.run_through(targets)?,
            None => self.run_chains()?,
        }
        self.refine()?;
        Ok(if method == SearchMethod::Full {
            method
        } else {
            targets.map_or(SearchMethod::Mcmc, |_| SearchMethod::Exhaustive)
        })
    }

    /// Measures the target graphs with the highest ceilings first, until no other can be among the
    /// best.
    fn run_through(&mut self, targets: &[TargetGraph]) -> Result<()> {
        let mut open = Vec::new();
        for target in targets {
            match self.is_feasible(target)? {
                true => open.push((self.estimator.ceiling(target)?, target)),
                false => drop(self.seen.entry(target.clone()).or_default()),
            }
        }
        open.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut next_check = FEWEST_IN_BATCH;
        for (done, (ceiling, target)) in open.into_iter().enumerate() {
            if done == next_check && ceiling.is_finite() {
                let bar = self.bar()?;
                if ceiling < bar && !is_tie(ceiling, bar) {
                    break;
                }
                next_check += FEWEST_IN_BATCH.max(done / 4);
            }
            self.measured(target)?;
        }
        Ok(())
    }

    /// Measures doubtful target graphs again, on larger samples. A selective join leaves few rows
    /// of the samples, and often has the strongest correlation.
    fn refine(&mut self) -> Result<()> {
        let bar = self.bar()?;
        let (mut doubted, mut unknown) = (Vec::new(), Vec::new());
        for (target, findings) in &self.seen {
            match findings.estimate {
                Some(Estimate::Known(Measured { may_reach: Some(most), .. })) if most >= bar => {
                    doubted.push((most, target.clone()))
                }
                Some(Estimate::Unknown { rows, may_reach }) if may_reach >= bar => {
                    unknown.push((rows as f64, target.clone()))
                }
                _ => {}
            }
        }
        let [doubted, unknown] = [doubted, unknown]
            .map(|targets| targets.into_iter().sorted_by(|a, b| b.0.total_cmp(&a.0)));
        for (refined, (_, target)) in doubted.interleave(unknown).enumerate() {
            if refined >= FEWEST_REFINED && self.finer.rows_joined >= REFINING_ROWS {
                break;
            }
            let estimate = match self.finer.estimate(&target) {
                Err(error) if error.state == SqlState::LimitExceeded => break,
                estimate => Some(estimate?),
            };
            self.seen.insert(target, Findings { estimate, quality: None, is_refined: true });
        }
        Ok(())
    }
}
