//! States a problem as an integer program, or as its linear relaxation.
//!
//! Each gate has a variable, which may be 1 only if the gate holds. A private
//! leaf of an "all of" shares its parent's.

use std::time::Duration;

use super::problem::Problem;
use super::{Cost, Gate, Kind, Program, Solution};
use crate::pg::Result;

/// HiGHS works in doubles, with absolute tolerances. Larger costs are scaled down to this.
const LARGEST_COST: f64 = 1e9;

/// The share by which a bound may be off.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Copy)]
pub(super) enum Objective {
    Price,
    /// Among the solutions that cost no more than this price.
    Tiebreak(i128),
}

pub(super) struct Outcome {
    /// For each gate. They are all zero if no solution was found.
    values: Vec<f64>,
    /// For each gate, by how much the bound rises if it takes the other whole value.
    penalties: Vec<f64>,
    bound: f64,
    scale: Scale,
    pub is_late: bool,
}

/// How whole costs become coefficients.
#[derive(Clone, Copy)]
struct Scale {
    /// It divides every cost.
    step: i128,
    per_step: f64,
}

impl Scale {
    fn of(costs: impl Iterator<Item = i128> + Clone) -> Self {
        let step = costs.clone().fold(0, num_integer::gcd).max(1);
        let steps = (costs.max().unwrap_or(0) / step).max(1);
        Self { step, per_step: (LARGEST_COST / steps as f64).min(1.0) }
    }

    fn coefficient(self, cost: i128) -> f64 {
        (cost / self.step) as f64 * self.per_step
    }

    /// The least whole cost that is not below a bound.
    fn least_cost(self, bound: f64) -> i128 {
        let steps = ((bound * (1.0 - ROUNDING) - 1e-6) / self.per_step).ceil().max(0.0);
        (steps as i128).saturating_mul(self.step).min(Cost::ENDLESS.price)
    }
}

impl Outcome {
    pub fn bound(&self) -> i128 {
        self.scale.least_cost(self.bound)
    }

    /// The bound for solutions in which the gate differs from its value here, and whether that value is 1.
    pub fn bound_against(&self, gate: Gate) -> (i128, bool) {
        (self.scale.least_cost(self.bound + self.penalties[gate.index()]), self.values[gate.index()] > 0.5)
    }

    /// How far the gate's value is from a whole one.
    pub fn fraction(&self, gate: Gate) -> f64 {
        let value = self.values[gate.index()];
        Some(value.min(1.0 - value)).filter(|fraction| *fraction > 1e-6).unwrap_or(0.0)
    }

    /// A solution near the values, and just theirs if those are whole. Its cost is exact.
    pub fn rounded(&self, problem: &Problem) -> Solution {
        problem.greedy(|leaf| match self.values[leaf.index()] {
            value if self.fraction(leaf) > 0.0 => value,
            value => value.round(),
        })
    }
}

pub(super) fn solve(
    problem: &Problem,
    objective: Objective,
    is_integer: bool,
    time: Duration,
) -> Result<Outcome> {
    let circuit = &problem.circuit;
    let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
    let mut owners: Vec<Gate> = (0..circuit.len() as u32).map(Gate).collect();
    let mut costs = problem.costs.clone();
    let mut factors: Vec<Vec<(usize, f64)>> = vec![Vec::new(); circuit.len()];
    let mut rows = Vec::new();
    let mut at_least = |least: f64, terms: &mut dyn Iterator<Item = (Gate, f64)>| {
        terms.for_each(|(gate, factor)| factors[gate.index()].push((rows.len(), factor)));
        rows.push(least..=f64::INFINITY);
    };
    for gate in circuit.gates() {
        let mut children = circuit.children(gate).iter().map(|child| (*child, 1.0));
        match circuit.kind(gate) {
            Kind::Any if is_required[gate.index()] && parent_counts[gate.index()] == 0 => {
                at_least(1.0, &mut children);
                continue;
            }
            Kind::Any => at_least(0.0, &mut children.chain([(gate, -1.0)])),
            Kind::All => {
                let own =
                    problem.private_leaf(gate, &parent_counts).filter(|leaf| !is_required[leaf.index()]);
                if let Some(leaf) = own {
                    (owners[leaf.index()], costs[gate.index()]) = (gate, costs[leaf.index()]);
                }
                for child in children.filter(|(child, _)| Some(*child) != own) {
                    at_least(0.0, &mut [child, (gate, -1.0)].into_iter());
                }
            }
            Kind::Leaf => {}
        }
        if is_required[gate.index()] {
            at_least(1.0, &mut [(gate, 1.0)].into_iter());
        }
    }
    let variables: Vec<Gate> = circuit.gates().filter(|gate| !factors[gate.index()].is_empty()).collect();
    let prices = Scale::of(costs.iter().map(|cost| cost.price));
    let (scale, part): (Scale, fn(Cost) -> i128) = match objective {
        Objective::Price => (prices, |cost| cost.price),
        Objective::Tiebreak(price) => {
            for gate in variables.iter().filter(|gate| costs[gate.index()].price > 0) {
                factors[gate.index()].push((rows.len(), prices.coefficient(costs[gate.index()].price)));
            }
            rows.push(f64::NEG_INFINITY..=prices.coefficient(price));
            (Scale::of(costs.iter().map(|cost| cost.tiebreak)), |cost| cost.tiebreak)
        }
    };
    let mut program = Program::new(rows).integer(is_integer);
    for gate in &variables {
        program.add_variable(
            scale.coefficient(part(costs[gate.index()])),
            1.0,
            factors[gate.index()].drain(..),
        );
    }
    let progress = program.run(Some(time))?;
    let by_gate = |figures: &[f64]| {
        let mut spread = vec![0.0; circuit.len()];
        variables.iter().zip(figures).for_each(|(gate, figure)| spread[gate.index()] = figure.abs());
        owners.iter().map(|owner| spread[owner.index()]).collect()
    };
    Ok(Outcome {
        values: by_gate(&progress.values),
        penalties: by_gate(&progress.reduced_costs),
        bound: progress.bound,
        scale,
        is_late: progress.is_late,
    })
}
