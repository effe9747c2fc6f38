//! Has HiGHS solve a problem outright, and says whether its answer proves the optimum.
//!
//! Its search drops every case that is not better by 10^-6 (`mip_feasibility_tolerance` and
//! `mip_abs_gap`). Its bounds may be off by 10^-7 a variable (`dual_feasibility_tolerance`), and by
//! about 10^-12 of their size. One step of cost must stay far above all three, which it does up to
//! 2^33 steps: about 8,600 if prices differ by millionths.
//!
//! Costs with more digits are rounded, and the solution is then put to a test:
//!
//! ```text
//! costs                     a 3.7, b 4.2, c 9.5    for any(all(a, b), c)
//! rounded down              a 3,   b 4,   c 9      HiGHS buys a and b
//! rounded against those     a 4,   b 5,   c 9      still nothing beats them, so they are cheapest
//! ```

use std::time::Instant;

use itertools::Itertools;

use super::formulation::{Budget, Formulation, Objective, bits, halved};
use super::problem::{Precision, Problem, Solution};
use super::program::Progress;

/// Up to 2^33 steps, 10^-12 of the objective is under a hundredth of a step.
const TRUSTED_BITS: u32 = 33;

/// The objective is halved to below 2^27, where a double is off by under a hundredth of 10^-6.
/// A trusted step is then still 2^-6 or more.
const SUM_BITS: u32 = 27;

/// If HiGHS sees that all costs are whole steps, it drops each case that is not better by a step
/// less 10^-6. That saves much work, but a bound's error is below 10^-6 only up to 2^17 steps.
const WHOLE_BITS: u32 = 17;

/// Larger objectives are multiplied by this, which is no simple fraction and so hides their steps.
const DISGUISE: f64 = std::f64::consts::FRAC_PI_4;

/// HiGHS takes 0.999999 for 1. In a row whose sum is below 2^18, that moves it by under half a
/// step.
const BUDGET_BITS: u32 = 18;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Proven,
    Unproven,
    Late,
}

pub(super) struct Attempt {
    /// It is no worse than the one that was known.
    pub solution: Solution,
    /// The objective is not below this in any solution.
    pub bound: i128,
    pub verdict: Verdict,
}

/// Improves on a known solution.
pub(super) fn solve(
    problem: &Problem,
    objective: Objective,
    known: Solution,
    precision: Precision,
    deadline: Instant,
) -> Attempt {
    let formulation = Formulation::new(problem, objective, known.cost);
    let highs = Highs { problem, formulation: &formulation, deadline };
    let scale = &formulation.objective;
    let progress = match precision {
        Precision::Exact if bits(scale.ceiling_steps()) > TRUSTED_BITS => highs.minimize_rounded(),
        _ => highs.minimize(&scale.steps, scale.ceiling_steps()),
    };
    let Some(Minimum { values, least_steps, is_late }) = progress else {
        return Attempt { solution: known, bound: 0, verdict: Verdict::Unproven };
    };
    // The solution's cost is added up anew, since it may be more than HiGHS believes.
    let found = formulation.point(&values).rounded(problem);
    let solution = if found.cost <= known.cost { found } else { known };
    let reached = match objective {
        Objective::Price => solution.cost.price,
        Objective::Tiebreak => solution.cost.tiebreak,
    };
    let bound = scale.least_cost(least_steps);
    let verdict = match precision {
        _ if is_late => Verdict::Late,
        Precision::Exact if bound != reached => Verdict::Unproven,
        _ => Verdict::Proven,
    };
    Attempt { solution, bound: bound.min(reached), verdict }
}

struct Highs<'a> {
    problem: &'a Problem,
    formulation: &'a Formulation,
    deadline: Instant,
}

struct Minimum {
    /// For each variable. Empty if no solution was found.
    values: Vec<f64>,
    /// No solution has fewer.
    least_steps: i128,
    is_late: bool,
}

impl Highs<'_> {
    /// `ceiling` is about the most that the optimum can be. None if HiGHS fails.
    fn minimize(&self, costs: &[i128], ceiling: i128) -> Option<Minimum> {
        let per_step = match bits(ceiling) {
            ..=WHOLE_BITS => 1.0,
            length => DISGUISE * halved(1, length.saturating_sub(SUM_BITS)),
        };
        // Rounding prices down only lets more solutions in.
        let budget = self.formulation.budget.as_ref().map(|budget| {
            let dropped = bits(budget.ceiling_steps()).saturating_sub(BUDGET_BITS);
            Budget {
                prices: budget.steps.iter().map(|steps| (steps >> dropped) as f64).collect(),
                most: (budget.ceiling_steps() >> dropped) as f64,
            }
        });
        let program = self.formulation.program(
            costs.iter().map(|cost| *cost as f64 * per_step),
            budget,
            true,
        );
        let Progress { values, bound, is_late, .. } =
            program.run(Some(self.deadline), self.problem.circuit.check_interrupts).ok()??;
        Some(Minimum { values, least_steps: (bound / per_step).round() as i128, is_late })
    }

    /// Minimizes the costs rounded down, and then once more with the chosen ones rounded up.
    /// None if ties are likely, since any solution as cheap as the chosen one fails the test.
    fn minimize_rounded(&self) -> Option<Minimum> {
        let scale = &self.formulation.objective;
        let dropped = bits(scale.ceiling_steps()) - TRUSTED_BITS;
        let ceiling = scale.ceiling_steps() >> dropped;
        let mut rounded: Vec<i128> = scale.steps.iter().map(|steps| steps >> dropped).collect();
        if mostly_repeat(&rounded) {
            return None;
        }
        let first = self.minimize(&rounded, ceiling)?;
        let first = Minimum { least_steps: first.least_steps << dropped, ..first };
        if first.is_late {
            return Some(first);
        }
        // No solution's cost grows by more than the sum of these.
        let mut added = 0;
        for ((cost, steps), value) in rounded.iter_mut().zip(&scale.steps).zip(&first.values) {
            if *value > 0.5 && *cost << dropped < *steps {
                *cost += 1;
                added += (*cost << dropped) - steps;
            }
        }
        let second = self.minimize(&rounded, ceiling)?;
        let least_steps = first.least_steps.max((second.least_steps << dropped) - added);
        Some(Minimum { values: first.values, least_steps, is_late: second.is_late })
    }
}

/// Whether the costs above zero have fewer than half as many values as there are of them.
fn mostly_repeat(costs: &[i128]) -> bool {
    let paid = costs.iter().filter(|cost| **cost > 0);
    paid.clone().unique().count() * 2 < paid.count()
}
