//! States a problem as a program in whole numbers, for `integer` and `relaxation` to solve.
//!
//! Each gate has a variable from 0 to 1, which may be 1 only if the gate holds:
//!
//! ```text
//! g = any(a, b)        a + b - g >= 0
//! g = all(a, b)        a - g >= 0  and  b - g >= 0
//! g is required        g >= 1
//! ```
//!
//! A required "any of" without a parent needs no variable, and a private leaf of an "all of"
//! shares its parent's.

use super::circuit::{Gate, Kind};
use super::problem::{Cost, Problem, Solution};
use super::program::Program;

/// HiGHS takes a value this near a whole one for whole: its `mip_feasibility_tolerance`.
const NEARLY_WHOLE: f64 = 1e-6;

/// What to minimize.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Objective {
    Price,
    /// Among the solutions whose price is not above the ceiling's.
    Tiebreak,
}

pub(super) struct Formulation {
    /// For each row, the least that its sum may be.
    pub floors: Vec<i8>,
    pub variables: Vec<Variable>,
    /// The costs to minimize.
    pub objective: Scale,
    /// The prices, where they are limited and not minimized.
    pub budget: Option<Scale>,
    /// For each gate, the place of its variable.
    places: Vec<Option<u32>>,
}

#[derive(Clone, Default)]
pub(super) struct Variable {
    cost: Cost,
    pub entries: Vec<Entry>,
}

/// A variable's part in a row.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub row: usize,
    pub sign: i8,
}

/// The limit on the price, as HiGHS gets it.
pub(super) struct Budget {
    /// For each variable.
    pub prices: Vec<f64>,
    pub most: f64,
}

/// Costs as the smallest whole numbers that keep the order of all solutions up to a ceiling.
pub(super) struct Scale {
    ceiling: i128,
    /// It divides every cost up to the ceiling.
    step: i128,
    /// For each variable. A cost above the ceiling is only just above it here.
    pub steps: Vec<i128>,
}

impl Scale {
    fn new(costs: impl Iterator<Item = i128> + Clone, ceiling: i128) -> Self {
        let step = costs.clone().filter(|cost| *cost <= ceiling).fold(0, num_integer::gcd).max(1);
        let steps =
            costs.map(|cost| if cost <= ceiling { cost / step } else { ceiling / step + 1 });
        Self { ceiling, step, steps: steps.collect() }
    }

    pub fn ceiling_steps(&self) -> i128 {
        self.ceiling / self.step
    }

    /// The least that a solution of at least so many steps can cost.
    pub fn least_cost(&self, steps: i128) -> i128 {
        steps.saturating_mul(self.step).clamp(0, self.ceiling + 1)
    }

    /// The steps that a cost spans.
    pub fn steps_in(&self, cost: i128) -> i128 {
        cost / self.step
    }
}

/// The length in binary of a number that is not negative.
pub(super) fn bits(number: i128) -> u32 {
    i128::BITS - number.leading_zeros()
}

pub(super) fn halved(number: i128, halvings: u32) -> f64 {
    number as f64 / doubled(1.0, halvings)
}

pub(super) fn doubled(number: f64, doublings: u32) -> f64 {
    number * (1_u128 << doublings) as f64
}

impl Formulation {
    /// Solutions above the ceiling are of no interest.
    pub fn new(problem: &Problem, objective: Objective, ceiling: Cost) -> Self {
        let Rows { floors, by_gate, owners } = Rows::of(problem);
        let (mut variables, mut places) = (Vec::new(), vec![None; by_gate.len()]);
        for (place, variable) in places.iter_mut().zip(by_gate) {
            if !variable.entries.is_empty() {
                *place = Some(variables.len() as u32);
                variables.push(variable);
            }
        }
        let places = owners.iter().map(|owner| places[owner.index()]).collect();
        let costs = variables.iter().map(|variable| variable.cost);
        let prices = Scale::new(costs.clone().map(|cost| cost.price), ceiling.price);
        let (objective, budget) = match objective {
            Objective::Price => (prices, None),
            Objective::Tiebreak => {
                (Scale::new(costs.map(|cost| cost.tiebreak), ceiling.tiebreak), Some(prices))
            }
        };
        Self { floors, variables, objective, budget, places }
    }

    pub fn place_of(&self, gate: Gate) -> Option<usize> {
        self.places[gate.index()].map(|place| place as usize)
    }

    /// The program in doubles, with these costs for the variables. A budget is its last row.
    pub fn program(
        &self,
        costs: impl Iterator<Item = f64>,
        budget: Option<Budget>,
        is_integer: bool,
    ) -> Program {
        let rows = self.floors.iter().map(|floor| f64::from(*floor)..=f64::INFINITY);
        let budget_row = budget.as_ref().map(|budget| f64::NEG_INFINITY..=budget.most);
        let mut program = Program::new(rows.chain(budget_row)).integer(is_integer);
        for (place, (variable, cost)) in self.variables.iter().zip(costs).enumerate() {
            let price =
                budget.as_ref().map(|budget| budget.prices[place]).filter(|price| *price > 0.0);
            let in_budget = price.map(|price| (self.floors.len(), price));
            program.add_variable(cost, 1.0, variable.factors().chain(in_budget));
        }
        program
    }

    /// HiGHS's values by gate. They are all zero if it has none.
    pub fn point(&self, values: &[f64]) -> Point {
        let value = |place: &Option<u32>| values.get((*place)? as usize).map(|value| value.abs());
        Point(self.places.iter().map(|place| value(place).unwrap_or(0.0)).collect())
    }
}

impl Variable {
    pub fn factors(&self) -> impl Iterator<Item = (usize, f64)> {
        self.entries.iter().map(|entry| (entry.row, f64::from(entry.sign)))
    }
}

/// The rows as they are being written.
struct Rows {
    floors: Vec<i8>,
    by_gate: Vec<Variable>,
    /// For each gate, the one whose variable it uses.
    owners: Vec<Gate>,
}

impl Rows {
    fn of(problem: &Problem) -> Self {
        let circuit = &problem.circuit;
        let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
        let mut rows = Self {
            floors: Vec::new(),
            by_gate: problem
                .costs
                .iter()
                .map(|&cost| Variable { cost, entries: Vec::new() })
                .collect(),
            owners: (0..circuit.len() as u32).map(Gate).collect(),
        };
        for gate in circuit.gates() {
            let children = circuit.children(gate);
            match circuit.kind(gate) {
                Kind::Any if is_required[gate.index()] && parent_counts[gate.index()] == 0 => {
                    rows.require_one_of(children, None);
                    continue;
                }
                Kind::Any => rows.require_one_of(children, Some(gate)),
                Kind::All => {
                    let own = problem
                        .private_leaf(gate, &parent_counts)
                        .filter(|leaf| !is_required[leaf.index()]);
                    if let Some(leaf) = own {
                        rows.owners[leaf.index()] = gate;
                        rows.by_gate[gate.index()].cost = problem.costs[leaf.index()];
                    }
                    for child in children.iter().filter(|child| Some(**child) != own) {
                        rows.require_one_of(&[*child], Some(gate));
                    }
                }
                Kind::Leaf => {}
            }
            if is_required[gate.index()] {
                rows.require_one_of(&[gate], None);
            }
        }
        rows
    }

    /// One of the gates must hold: always, or whenever the condition does.
    fn require_one_of(&mut self, gates: &[Gate], condition: Option<Gate>) {
        let row = self.floors.len();
        for gate in gates {
            self.by_gate[gate.index()].entries.push(Entry { row, sign: 1 });
        }
        if let Some(gate) = condition {
            self.by_gate[gate.index()].entries.push(Entry { row, sign: -1 });
        }
        self.floors.push(condition.is_none().into());
    }
}

/// A value from 0 to 1 for each gate.
pub(super) struct Point(Vec<f64>);

impl Point {
    /// How far the gate's value is from a whole one.
    pub fn fraction(&self, gate: Gate) -> f64 {
        let value = self.0[gate.index()];
        Some(value.min(1.0 - value)).filter(|fraction| *fraction > NEARLY_WHOLE).unwrap_or(0.0)
    }

    /// A solution near the values, and just theirs if those are whole. Its cost is exact.
    pub fn rounded(&self, problem: &Problem) -> Solution {
        problem.greedy(|leaf| match self.0[leaf.index()] {
            value if self.fraction(leaf) > 0.0 => value,
            value => value.round(),
        })
    }
}
