//! Lower bounds from the linear relaxation, in which a leaf may be bought in part.
//!
//! HiGHS only suggests a multiplier for each row. The bound is worked out from those in whole
//! numbers, and any that are not negative give a true one, so its rounding cannot cost exactness.
//!
//! ```text
//! minimize 3a + 4b + 9c    where a + b >= 1 and b + c >= 1
//! multipliers 1 and 3      3a + 4b + 9c = 1(a + b) + 3(b + c) + 2a + 0b + 6c
//! bound                    1 + 3 = 4, less any of the reduced costs 2, 0 and 6 that is negative
//! and with c bought        4 + 6 = 10
//! ```
//!
//! Where costs have more digits than a double, the reduced costs are magnified and HiGHS solves
//! for a correction to the multipliers. This is known as iterative refinement.

use std::time::Instant;

use super::circuit::Gate;
use super::formulation::{Budget, Formulation, Objective, Point, Scale, bits, doubled, halved};
use super::problem::{Assumption, Cost, Precision, Problem, Solution};
use super::program::{Program, Progress};

/// HiGHS gets no cost above 2^30, where a double's last digit is as large as its tolerance.
/// Each refinement magnifies by as much.
const COEFFICIENT_BITS: u32 = 30;

/// A bound's error is well below 2^-10 for each variable, in the units that HiGHS was given.
/// A wider gap is real, and no refinement would close it.
const NOISE_BITS: u32 = 10;

/// A proof counts in 2^-30 of a step, so that rounding all multipliers loses less than a step.
const FRACTION_BITS: u32 = 30;

/// No number in a proof is above 2^93, so that an `i128` holds a sum over 2^31 entries.
const PROOF_BITS: u32 = 93;
const LARGEST: i128 = 1 << PROOF_BITS;

/// More than the share by which a product of doubles is off, with their conversions.
const PRODUCT_ERROR: f64 = 4.0 * f64::EPSILON;

pub(super) struct Relaxation {
    pub point: Point,
    /// A solution near the point.
    pub rounded: Solution,
    /// The objective is not below this in any solution.
    pub bound: i128,
    pub is_late: bool,
    formulation: Formulation,
    proof: Proof,
}

impl Relaxation {
    /// Solutions above the ceiling are of no interest. If HiGHS fails, the bound is zero.
    pub fn solve(
        problem: &Problem,
        objective: Objective,
        ceiling: Cost,
        precision: Precision,
        deadline: Instant,
    ) -> Self {
        let run = |program: Program| {
            program.run(Some(deadline), problem.circuit.check_interrupts).ok()?
        };
        let formulation = Formulation::new(problem, objective, ceiling);
        let mut halvings = halvings_for(&formulation.objective);
        let progress = run(relaxed_program(&formulation)).unwrap_or_default();
        let proof = Proof::trivial(&formulation).corrected(&formulation, &progress, halvings);
        let point = formulation.point(&progress.values);
        let mut relaxation = Self {
            rounded: point.rounded(problem),
            point,
            bound: proof.bound(&formulation.objective, 0),
            is_late: progress.is_late,
            formulation,
            proof,
        };
        if objective == Objective::Tiebreak || progress.is_late || progress.values.is_empty() {
            return relaxation;
        }
        let is_whole = problem.circuit.leaves().all(|leaf| relaxation.point.fraction(leaf) == 0.0);
        if precision == Precision::Double && is_whole {
            relaxation.bound = relaxation.rounded.cost.price.min(ceiling.price);
        }
        while halvings > 0 && !relaxation.is_late && relaxation.is_short_by_noise(ceiling, halvings)
        {
            halvings = halvings.saturating_sub(COEFFICIENT_BITS);
            let Some(progress) =
                run(relaxation.proof.correction(&relaxation.formulation, halvings))
            else {
                break;
            };
            relaxation.refine(problem, &progress, halvings);
        }
        relaxation
    }

    /// Whether the gap between the bound and the best price may be due to rounding alone.
    fn is_short_by_noise(&self, ceiling: Cost, halvings: u32) -> bool {
        let gap = self.rounded.cost.price.min(ceiling.price) - self.bound;
        let noise = halved(self.formulation.variables.len() as i128, NOISE_BITS);
        gap > 0 && halved(self.formulation.objective.steps_in(gap), halvings) <= noise
    }

    /// Takes from the solution of a correction whatever is better.
    fn refine(&mut self, problem: &Problem, progress: &Progress, halvings: u32) {
        self.is_late = progress.is_late;
        let proof = self.proof.corrected(&self.formulation, progress, halvings);
        if proof.total >= self.proof.total {
            self.bound = proof.bound(&self.formulation.objective, 0);
            self.proof = proof;
        }
        self.point = self.formulation.point(&progress.values);
        let rounded = self.point.rounded(problem);
        if rounded.cost < self.rounded.cost {
            self.rounded = rounded;
        }
    }

    /// What holds of the leaf in every solution below the ceiling, if its reduced cost shows that.
    pub fn settles(&self, leaf: Gate, ceiling: Cost) -> Option<Assumption> {
        let reduced_cost = self.proof.reduced_costs[self.formulation.place_of(leaf)?];
        let otherwise = self.proof.bound(&self.formulation.objective, reduced_cost.abs());
        (Cost::of(otherwise) >= ceiling)
            .then_some(Assumption { gate: leaf, holds: reduced_cost < 0 })
    }
}

fn dearest_bits(scale: &Scale) -> u32 {
    bits(scale.steps.iter().copied().max().unwrap_or(0))
}

/// How often to halve the steps for HiGHS.
fn halvings_for(scale: &Scale) -> u32 {
    dearest_bits(scale).saturating_sub(COEFFICIENT_BITS)
}

fn relaxed_program(formulation: &Formulation) -> Program {
    let coefficients = |scale: &Scale| -> Vec<f64> {
        let halvings = halvings_for(scale);
        scale.steps.iter().map(|steps| halved(*steps, halvings)).collect()
    };
    let budget = formulation.budget.as_ref().map(|scale| Budget {
        prices: coefficients(scale),
        most: halved(scale.ceiling_steps(), halvings_for(scale)),
    });
    formulation.program(coefficients(&formulation.objective).into_iter(), budget, false)
}

/// Multipliers, and the bound that they prove. All numbers are in fractions of a step.
struct Proof {
    fraction_bits: u32,
    /// For each row but the budget.
    multipliers: Vec<i128>,
    /// For each variable, its cost less the multipliers of its rows.
    reduced_costs: Vec<i128>,
    total: i128,
}

impl Proof {
    /// Multipliers of zero, for `corrected` to start from.
    fn trivial(formulation: &Formulation) -> Self {
        Self {
            fraction_bits: PROOF_BITS
                .saturating_sub(dearest_bits(&formulation.objective))
                .min(FRACTION_BITS),
            multipliers: vec![0; formulation.floors.len()],
            reduced_costs: Vec::new(),
            total: 0,
        }
    }

    /// The least cost that this proves, if a solution must also pay a penalty.
    fn bound(&self, scale: &Scale, penalty: i128) -> i128 {
        let rounded_up = -(-(self.total + penalty) >> self.fraction_bits);
        scale.least_cost(rounded_up)
    }

    /// The proof whose multipliers are these plus HiGHS's, which are for costs halved so often.
    fn corrected(&self, formulation: &Formulation, progress: &Progress, halvings: u32) -> Self {
        let suggested = |row: usize| {
            progress
                .multipliers
                .get(row)
                .map_or(0.0, |found| doubled(*found, halvings + self.fraction_bits))
        };
        let add = |(row, old): (usize, &i128)| {
            old.saturating_add(suggested(row) as i128).clamp(0, LARGEST)
        };
        let multipliers: Vec<i128> = self.multipliers.iter().enumerate().map(add).collect();

        // To count a cost as less than it is only weakens the bound.
        let in_fractions = |steps: &i128| (steps << self.fraction_bits).min(LARGEST);
        let mut reduced_costs: Vec<i128> =
            formulation.objective.steps.iter().map(in_fractions).collect();
        let mut total = 0;
        if let Some(budget) = &formulation.budget {
            let rate = -suggested(multipliers.len()) * halved(1, halvings_for(budget));
            total -= charge_for_prices(budget, rate, &mut reduced_costs);
        }
        for (multiplier, floor) in multipliers.iter().zip(&formulation.floors) {
            total += multiplier * i128::from(*floor);
        }
        for (cost, variable) in reduced_costs.iter_mut().zip(&formulation.variables) {
            for entry in &variable.entries {
                *cost -= multipliers[entry.row] * i128::from(entry.sign);
            }
            total += (*cost).min(0);
        }
        Self { fraction_bits: self.fraction_bits, multipliers, reduced_costs, total }
    }

    /// The same relaxation with what is proven taken out of its costs: a variable costs its reduced
    /// cost, and a row's surplus its multiplier. Those that are too large to matter are capped.
    fn correction(&self, formulation: &Formulation, halvings: u32) -> Program {
        let cap = doubled(1.0, COEFFICIENT_BITS);
        let coefficient =
            |cost: &i128| halved(*cost, halvings + self.fraction_bits).clamp(-cap, cap);
        let floors = formulation.floors.iter().map(|floor| f64::from(*floor));
        let mut program = Program::new(floors.map(|floor| floor..=floor));
        for (variable, cost) in formulation.variables.iter().zip(&self.reduced_costs) {
            program.add_variable(coefficient(cost), 1.0, variable.factors());
        }
        for (row, multiplier) in self.multipliers.iter().enumerate() {
            program.add_variable(coefficient(multiplier), f64::INFINITY, [(row, -1.0)]);
        }
        program
    }
}

/// Adds a rate for each step of price to the costs, and returns the most that this adds to a
/// solution within the budget. Each product is rounded to the side that weakens the bound.
fn charge_for_prices(budget: &Scale, rate: f64, costs: &mut [i128]) -> i128 {
    let most_steps = budget.ceiling_steps() as f64;
    let rate = rate.max(0.0).min(LARGEST as f64 / (most_steps + 1.0));
    for (cost, steps) in costs.iter_mut().zip(&budget.steps) {
        *cost += (rate * *steps as f64 * (1.0 - PRODUCT_ERROR)).floor() as i128;
    }
    (rate * most_steps * (1.0 + PRODUCT_ERROR)).ceil() as i128
}
