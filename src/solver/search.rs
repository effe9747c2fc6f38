//! Branch and bound, over problems that are reduced and split again after every decision.

use std::time::Instant;

use super::circuit::{Circuit, Gate, Kind};
use super::cut;
use super::formulation::{Objective, Point};
use super::integer::{self, Attempt, Verdict};
use super::problem::{Assumption, Cost, Precision, Problem, Solution};
use super::reduce::Reduction;
use super::relaxation::Relaxation;
use super::settings::{Settings, Thresholds};

/// A gate with one in so many of a problem's wires is a hub: deciding it decides much else.
const HUB_SHARE: usize = 40;

/// A reduction that takes off one part in so many is repeated, as one step often opens another.
/// The sizes then fall geometrically, so all repeats together cost 8 times the first at most.
const GOOD_SHRINKAGE: usize = 8;

/// One that finds leaves worth buying is repeated for a far smaller gain. Below this, a long chain
/// of such finds would take quadratic time.
const LEAST_SHRINKAGE: usize = 200;

/// Counts as the fraction of a whole value, so that its leaf's parents still rank it.
const LEAST_FRACTION: f64 = 1e-9;

/// How a component was solved, from the easiest way to the hardest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Technique {
    Forced,
    MinimumCut,
    Branching,
    IntegerProgram,
    Relaxation,
}

impl Technique {
    pub fn name(self) -> &'static str {
        match self {
            Self::Forced => "forced",
            Self::MinimumCut => "min_cut",
            Self::Branching => "branching",
            Self::IntegerProgram | Self::Relaxation => "highs",
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Unsolved {
    /// What is for sale does not satisfy the circuit.
    Infeasible,
    /// The time ran out, with the least price known to lie between these.
    Late(i128, i128),
}

/// All of its solves share one time limit.
pub struct Solver {
    settings: Settings,
    deadline: Instant,
    is_late: bool,
    /// That of the current solve's costs.
    precision: Precision,
    /// The work left for branching without a bound, while a component is being searched.
    patience: Option<usize>,
    /// An integer program proved nothing for the component at hand, so none is tried on its cases.
    is_past_integer_programs: bool,
    /// The hardest technique that any solve needed.
    pub method: Technique,
}

/// What is known of the solutions that cost less than a limit.
struct Found {
    limit: Cost,
    best: Option<Solution>,
    /// None of them has a lower price.
    bound: i128,
}

impl Found {
    fn new(limit: Cost, bound: i128, solution: Option<Solution>) -> Self {
        let mut found = Self { limit, best: None, bound: bound.min(limit.price) };
        found.consider(solution);
        found
    }

    /// What a solution must be below to be of use.
    fn ceiling(&self) -> Cost {
        self.best.as_ref().map_or(self.limit, |best| best.cost)
    }

    fn consider(&mut self, solution: Option<Solution>) {
        if let Some(solution) = solution.filter(|solution| solution.cost < self.ceiling()) {
            self.best = Some(solution);
        }
    }
}

impl Solver {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            deadline: Instant::now() + settings.time_limit,
            is_late: false,
            precision: Precision::Exact,
            patience: None,
            is_past_integer_programs: false,
            method: Technique::Forced,
        }
    }

    /// The cheapest leaves that make `goal` hold, in order. A leaf without a cost is not for sale.
    pub fn cheapest(
        &mut self,
        circuit: &Circuit,
        goal: Gate,
        cost: impl Fn(Gate) -> Option<Cost>,
    ) -> Result<Solution, Unsolved> {
        self.cheapest_within(Precision::Exact, circuit, goal, cost)
    }

    /// The same, for costs that have only this precision.
    pub fn cheapest_within(
        &mut self,
        precision: Precision,
        circuit: &Circuit,
        goal: Gate,
        cost: impl Fn(Gate) -> Option<Cost>,
    ) -> Result<Solution, Unsolved> {
        self.precision = precision;
        let gates = circuit.beneath(goal);
        let copy = |gate: &Gate| gates.binary_search(gate).map_or(*gate, Gate::at);
        let (mut problem, mut unsold) = (Problem::new(self.settings.check_interrupts), Vec::new());
        for &gate in &gates {
            let kind = circuit.kind(gate);
            let cost = if kind == Kind::Leaf { cost(gate) } else { Some(Cost::ZERO) };
            let added = problem.push(
                kind,
                circuit.children(gate).iter().map(copy),
                cost.unwrap_or_default(),
            );
            unsold.extend(cost.is_none().then_some(Assumption { gate: added, holds: false }));
        }
        problem.required.push(copy(&goal));
        let Found { best, bound, .. } = self.search(&problem, &unsold, Cost::ENDLESS);
        let Solution { leaves, cost } = best.ok_or(Unsolved::Infeasible)?;
        if self.is_late {
            return Err(Unsolved::Late(bound, cost.price));
        }
        Ok(Solution { leaves: leaves.iter().map(|leaf| gates[leaf.place()]).collect(), cost })
    }

    pub fn is_out_of_time(&self) -> bool {
        Instant::now() >= self.deadline
    }

    fn note(&mut self, technique: Technique) {
        self.method = self.method.max(technique);
    }

    /// The cheapest solution below the limit that meets the assumptions.
    fn search(&mut self, problem: &Problem, assumptions: &[Assumption], limit: Cost) -> Found {
        (self.settings.check_depth)();
        let size = problem.circuit.size();
        self.patience = self.patience.map(|left| left.saturating_sub(size));
        let Some(mut reduction) = Reduction::of(problem, assumptions) else {
            return Found::new(limit, limit.price, None);
        };
        let mut bound = reduction.cost.price;
        for index in 0..reduction.component_count() {
            let left = limit - reduction.cost;
            if left <= Cost::ZERO {
                break;
            }
            let component = reduction.component(index);
            let found = if may_reduce_further(&component, size) {
                self.search(&component, &[], left)
            } else {
                self.solve_component(&component, left)
            };
            bound += found.bound;
            match found.best {
                Some(solution) => reduction.take(index, solution),
                None => return Found::new(limit, bound, None),
            }
        }
        Found::new(limit, bound, (reduction.cost < limit).then(|| reduction.finish(problem)))
    }

    /// Chooses the technique for a component that reductions leave much as it is.
    fn solve_component(&mut self, problem: &Problem, limit: Cost) -> Found {
        if let Some(solution) = cut::solve(problem) {
            self.note(Technique::MinimumCut);
            return Found::new(limit, solution.cost.price, Some(solution));
        }
        self.is_late |= self.is_out_of_time();
        if self.is_late {
            return Found::new(limit, 0, Some(problem.greedy(|_| 0.0)));
        }
        let (size, thresholds) = (problem.circuit.size(), self.settings.thresholds);
        let is_outermost = self.patience.is_none();
        let patience =
            *self.patience.get_or_insert(thresholds.least_patience.max(size * thresholds.patience));
        let found = match Busiest::of(problem) {
            Some(Busiest { gate, wires })
                if size <= thresholds.small || patience > 0 && wires * HUB_SHARE >= size =>
            {
                self.note(Technique::Branching);
                self.branch(problem, Vec::new(), gate, Found::new(limit, 0, None))
            }
            _ => self.solve_with_highs(problem, limit),
        };
        if is_outermost {
            self.patience = None;
        }
        found
    }

    /// Improves on what was found, first with the gate and then without.
    fn branch(
        &mut self,
        problem: &Problem,
        mut assumptions: Vec<Assumption>,
        gate: Gate,
        mut found: Found,
    ) -> Found {
        let mut bound = found.limit.price;
        for holds in [true, false] {
            assumptions.push(Assumption { gate, holds });
            let case = self.search(problem, &assumptions, found.ceiling());
            assumptions.pop();
            bound = bound.min(case.bound);
            found.consider(case.best);
        }
        Found { bound: found.bound.max(bound), ..found }
    }

    /// Tries an integer program if the size allows, and otherwise or after that, relaxations.
    fn solve_with_highs(&mut self, problem: &Problem, limit: Cost) -> Found {
        let greedy = problem.greedy(|_| 0.0);
        let is_too_large =
            problem.circuit.size() > self.settings.thresholds.largest_integer_program;
        if is_too_large || self.is_past_integer_programs {
            return self.branch_on_relaxation(problem, greedy, limit);
        }
        let Attempt { solution, bound, verdict } =
            self.attempt_integer_program(problem, greedy, limit);
        self.is_late |= verdict == Verdict::Late;
        if verdict != Verdict::Unproven || bound > limit.price {
            return Found::new(limit, bound, Some(solution));
        }
        self.is_past_integer_programs = true;
        let found = self.branch_on_relaxation(problem, solution, limit);
        self.is_past_integer_programs = false;
        Found { bound: found.bound.max(bound), ..found }
    }

    /// Seeks the least price, and then the least tiebreak at that price. The bound is on the price.
    fn attempt_integer_program(
        &mut self,
        problem: &Problem,
        known: Solution,
        limit: Cost,
    ) -> Attempt {
        self.note(Technique::IntegerProgram);
        let solve = |objective, known| {
            integer::solve(problem, objective, known, self.precision, self.deadline)
        };
        let by_price = solve(Objective::Price, known);
        let Cost { price, tiebreak } = by_price.solution.cost;
        if by_price.verdict != Verdict::Proven || tiebreak == 0 || price > limit.price {
            return by_price;
        }
        Attempt { bound: by_price.bound, ..solve(Objective::Tiebreak, by_price.solution) }
    }

    fn relax(&mut self, problem: &Problem, objective: Objective, ceiling: Cost) -> Relaxation {
        let relaxation =
            Relaxation::solve(problem, objective, ceiling, self.precision, self.deadline);
        self.is_late |= relaxation.is_late;
        relaxation
    }

    /// Stops if the relaxation shows that nothing better is left. Otherwise it assumes what the
    /// relaxation settles, and branches on a leaf that it leaves in doubt.
    fn branch_on_relaxation(&mut self, problem: &Problem, known: Solution, limit: Cost) -> Found {
        self.note(Technique::Relaxation);
        let by_price = self.relax(problem, Objective::Price, known.cost.min(limit));
        let mut least = Cost::of(by_price.bound);
        let mut found = Found::new(limit, least.price, Some(by_price.rounded.clone()));
        found.consider(Some(known));
        let mut tied_point = None;
        if least.price == found.ceiling().price && least < found.ceiling() && !self.is_late {
            let tied = self.relax(problem, Objective::Tiebreak, found.ceiling());
            least.tiebreak = tied.bound;
            found.consider(Some(tied.rounded));
            tied_point = Some(tied.point);
        }
        let ceiling = found.ceiling();
        if least >= ceiling || self.is_late {
            return found;
        }
        let settled: Vec<Assumption> =
            problem.circuit.leaves().filter_map(|leaf| by_price.settles(leaf, ceiling)).collect();
        let open =
            problem.circuit.leaves().filter(|leaf| by_price.settles(*leaf, ceiling).is_none());
        match most_doubtful(problem, open, tied_point.as_ref().unwrap_or(&by_price.point)) {
            Some(leaf) => self.branch(problem, settled, leaf, found),
            None => {
                found.consider(self.search(problem, &settled, ceiling).best);
                found
            }
        }
    }
}

/// Whether another reduction is likely to pay, for a component of a problem of this size.
fn may_reduce_further(component: &Problem, whole: usize) -> bool {
    let has_shrunk_by = |part: usize| component.circuit.size() < whole - whole / part;
    // Anything but a clause is required only since the reduction found that it must be bought.
    let has_purchases =
        || component.required.iter().any(|gate| component.circuit.kind(*gate) != Kind::Any);
    let is_quick = whole <= Thresholds::USUAL.largest_integer_program;
    has_shrunk_by(GOOD_SHRINKAGE) || has_purchases() && (has_shrunk_by(LEAST_SHRINKAGE) || is_quick)
}

/// The open gate whose value bears on the most wires.
struct Busiest {
    gate: Gate,
    wires: usize,
}

impl Busiest {
    fn of(problem: &Problem) -> Option<Self> {
        let circuit = &problem.circuit;
        let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
        let candidate = |gate: Gate| {
            let below =
                if circuit.kind(gate) == Kind::All { circuit.children(gate).len() } else { 0 };
            Self { gate, wires: parent_counts[gate.index()] as usize + below }
        };
        let open = circuit.gates().filter(|gate| !is_required[gate.index()]);
        open.map(candidate).max_by_key(|candidate| candidate.wires)
    }
}

/// The leaf that is furthest from a whole value, weighted by its parents.
fn most_doubtful(
    problem: &Problem,
    leaves: impl Iterator<Item = Gate>,
    point: &Point,
) -> Option<Gate> {
    let parent_counts = problem.parent_counts();
    let doubt = |leaf: &Gate| {
        (point.fraction(*leaf) + LEAST_FRACTION) * f64::from(parent_counts[leaf.index()])
    };
    leaves.max_by(|a, b| doubt(a).total_cmp(&doubt(b)))
}
