//! The online phase (section 5): looks for target graphs within the constraints that have a high
//! correlation.

mod chains;
mod estimate;
mod prices;
pub mod samples;
pub mod shortfall;
mod state;
mod trees;

use itertools::Itertools;

use self::estimate::Estimate;
pub use self::estimate::{Estimator, Measured};
pub use self::prices::Prices;
use self::state::Findings;
pub use self::state::{Ranked, Search};
use super::request::{Request, SearchMethod};
use crate::pg::{Result, SqlState};

/// An exhaustive search joins the samples of each target graph, so it refuses more than these.
const MOST_TARGETS: usize = 100_000;
/// So many doubtful target graphs are measured again, on larger samples, whatever that costs.
const FEWEST_REFINED: usize = 12;
/// More of them are until so many rows were joined, so that small tables get more of them.
const REFINING_ROWS: usize = 20_000_000;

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
            Some(targets) => {
                targets.iter().try_for_each(|target| self.feasible_correlation(target).map(drop))?
            }
            None => self.run_chains()?,
        }
        self.refine()?;
        Ok(if method == SearchMethod::Full {
            method
        } else {
            targets.map_or(SearchMethod::Mcmc, |_| SearchMethod::Exhaustive)
        })
    }

    /// Measures doubtful target graphs again, on larger samples. A selective join leaves few rows
    /// of the samples, and often has the strongest correlation.
    fn refine(&mut self) -> Result<()> {
        let bar = self.ranked()?.get(self.request.top - 1).map_or(0.0, |last| last.correlation);
        let (mut doubted, mut unknown) = (Vec::new(), Vec::new());
        for (target, findings) in &self.seen {
            match findings.estimate {
                Some(Estimate::Known(Measured { may_reach: Some(most), .. })) if most >= bar => {
                    doubted.push((most, target.clone()))
                }
                Some(Estimate::Unknown(rows)) => unknown.push((rows as f64, target.clone())),
                _ => {}
            }
        }
        let [doubted, unknown] = [doubted, unknown]
            .map(|targets| targets.into_iter().sorted_by(|a, b| b.0.total_cmp(&a.0)));
        for (refined, (_, target)) in doubted.interleave(unknown).enumerate() {
            if refined >= FEWEST_REFINED && self.finer.rows_joined >= REFINING_ROWS {
                break;
            }
            let estimate = match self.finer.correlation(&target) {
                Err(error) if error.state == SqlState::LimitExceeded => break,
                estimate => Some(estimate?),
            };
            self.seen.insert(target, Findings { estimate, quality: None, is_refined: true });
        }
        Ok(())
    }
}
