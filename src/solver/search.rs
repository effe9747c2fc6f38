//! Branch and bound, over problems that are reduced and split again after every decision.

use std::time::{Duration, Instant};

use super::integer::{self, Objective, Outcome};
use super::problem::Problem;
use super::reduce::{Assumption, Reduction};
use super::{Circuit, Cost, Gate, Kind, Solution, cut};
use crate::pg::{Error, Result, SqlState, check_depth, settings};

/// Sizes count gates and wires. Up to this one, trying both cases is quicker than setting up HiGHS.
const SMALL: usize = 150;

/// Parts of HiGHS's own branch and cut answer no cancel, and they are brief only
/// up to this size. Past it HiGHS solves relaxations, and the branching is here.
const LARGEST_INTEGER_PROGRAM: usize = 8_000;

/// A gate with this share of a problem's wires is a hub: deciding it decides much else.
const HUB_SHARE: usize = 40;

/// How many times its own size a problem may spend on cases without a bound from HiGHS.
const PATIENCE: usize = 40;
const LEAST_PATIENCE: usize = 30_000;

const MORE_TIME: &str = "Ask for less, or have a superuser raise pricing.solver_time_limit.";

/// The hardest means that a solution needed.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Method {
    Forced,
    MinimumCut,
    Cases,
    Highs,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Forced => "forced",
            Self::MinimumCut => "min_cut",
            Self::Cases => "branching",
            Self::Highs => "highs",
        }
    }
}

pub enum Unsolved {
    /// What is for sale does not satisfy the circuit.
    Infeasible,
    /// The time ran out, with the least price known to lie between these.
    Late(i128, i128),
}

impl Unsolved {
    pub fn late(lower: impl std::fmt::Display, upper: impl std::fmt::Display) -> Error {
        SqlState::LimitExceeded
            .error(format!("the solver reached its time limit, with the price between {lower} and {upper}"))
            .hint(MORE_TIME)
    }
}

/// All of its solves share one time limit.
pub struct Solver {
    deadline: Instant,
    is_late: bool,
    /// The work left for cases without a bound, while a component is being searched.
    patience: Option<usize>,
    pub method: Method,
}

/// The best solution below a limit, and a price that no solution below that limit is under.
struct Found {
    best: Option<Solution>,
    bound: i128,
}

impl Found {
    fn optimal(solution: Solution, limit: Cost) -> Self {
        Self {
            bound: solution.cost.price.min(limit.price),
            best: Some(solution).filter(|best| best.cost < limit),
        }
    }

    fn limit(&self, limit: Cost) -> Cost {
        self.best.as_ref().map_or(limit, |best| best.cost)
    }

    fn consider(&mut self, solution: Option<Solution>, limit: Cost) {
        if let Some(solution) = solution.filter(|solution| solution.cost < self.limit(limit)) {
            self.best = Some(solution);
        }
    }
}

impl Solver {
    pub fn new() -> Self {
        let deadline = Instant::now() + settings::solver_time_limit();
        Self { deadline, is_late: false, patience: None, method: Method::Forced }
    }

    /// The cheapest leaves that make `goal` hold. A leaf without a cost is not for sale.
    pub fn cheapest(
        &mut self,
        circuit: &Circuit,
        goal: Gate,
        cost: impl Fn(Gate) -> Option<Cost>,
    ) -> Result<Result<Solution, Unsolved>> {
        let (gates, mut problem, mut unsold) = (circuit.beneath(goal), Problem::default(), Vec::new());
        let copy = |gate: &Gate| gates.binary_search(gate).map_or(*gate, |place| Gate(place as u32 + 2));
        for &gate in &gates {
            let kind = circuit.kind(gate);
            let cost = if kind == Kind::Leaf { cost(gate) } else { Some(Cost::ZERO) };
            let added = problem.push(kind, circuit.children(gate).iter().map(copy), cost.unwrap_or_default());
            unsold.extend(cost.is_none().then_some((added, false)));
        }
        problem.required.push(copy(&goal));
        let Found { best, bound } = self.search(&problem, &unsold, Cost::ENDLESS)?;
        Ok(match best {
            None => Err(Unsolved::Infeasible),
            Some(best) if self.is_late => Err(Unsolved::Late(bound, best.cost.price)),
            Some(Solution { leaves, cost }) => {
                Ok(Solution { leaves: leaves.iter().map(|leaf| gates[leaf.index() - 2]).collect(), cost })
            }
        })
    }

    /// For a caller with many small solves, none of which may look at the clock.
    pub fn check_time(&self) -> Result<()> {
        match self.time_left().is_zero() {
            true => Err(SqlState::LimitExceeded.error("the solver reached its time limit").hint(MORE_TIME)),
            false => Ok(()),
        }
    }

    fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    fn note(&mut self, method: Method) {
        if method > self.method {
            self.method = method;
        }
    }

    fn search(&mut self, problem: &Problem, assumptions: &[Assumption], limit: Cost) -> Result<Found> {
        check_depth();
        let size = problem.circuit.size();
        self.patience = self.patience.map(|left| left.saturating_sub(size));
        let Some(mut reduction) = Reduction::of(problem, assumptions) else {
            return Ok(Found { best: None, bound: limit.price });
        };
        let mut bound = reduction.forced.cost.price;
        for index in 0..reduction.components.len() {
            let left = limit - reduction.forced.cost;
            if left <= Cost::ZERO {
                break;
            }
            let component = reduction.component(index);
            // A required leaf is one that the reduction found worth buying.
            let has_more = component.circuit.size() < size - size / 8
                || component.required.iter().any(|gate| component.circuit.kind(*gate) != Kind::Any)
                    && (component.circuit.size() < size - size / 200 || size <= LARGEST_INTEGER_PROGRAM);
            let found =
                if has_more { self.search(&component, &[], left)? } else { self.attack(&component, left)? };
            bound += found.bound;
            match found.best {
                Some(solution) => reduction.take(index, solution),
                None => return Ok(Found { best: None, bound: bound.min(limit.price) }),
            }
        }
        let best = (reduction.forced.cost < limit).then(|| reduction.finish(problem));
        Ok(Found { best, bound: bound.min(limit.price) })
    }

    /// Solves a component that reductions leave much as it is.
    fn attack(&mut self, problem: &Problem, limit: Cost) -> Result<Found> {
        if let Some(solution) = cut::solve(problem) {
            self.note(Method::MinimumCut);
            return Ok(Found::optimal(solution, limit));
        }
        self.is_late |= self.time_left().is_zero();
        if self.is_late {
            return Ok(Found { bound: 0, ..Found::optimal(problem.greedy(|_| 0.0), limit) });
        }
        let (circuit, size) = (&problem.circuit, problem.circuit.size());
        let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
        let reach = |gate: Gate| {
            let below = if circuit.kind(gate) == Kind::All { circuit.children(gate).len() } else { 0 };
            parent_counts[gate.index()] as usize + below
        };
        let hub = circuit.gates().filter(|gate| !is_required[gate.index()]).max_by_key(|gate| reach(*gate));
        let (small, patient, largest) = match settings::force_shortcuts() {
            true => (0, 0, 30),
            false => (SMALL, LEAST_PATIENCE.max(size * PATIENCE), LARGEST_INTEGER_PROGRAM),
        };
        let outer = self.patience;
        let patience = *self.patience.get_or_insert(patient);
        let found = match hub {
            Some(hub) if size <= small || patience > 0 && reach(hub) * HUB_SHARE >= size => {
                self.note(Method::Cases);
                self.branch(problem, Vec::new(), hub, Found { best: None, bound: 0 }, limit)
            }
            _ if size <= largest => self.delegate(problem, limit),
            _ => self.relax(problem, limit),
        };
        self.patience = self.patience.filter(|_| outer.is_some());
        found
    }

    /// Improves on what was found, first with the gate and then without.
    fn branch(
        &mut self,
        problem: &Problem,
        mut assumptions: Vec<Assumption>,
        gate: Gate,
        mut found: Found,
        limit: Cost,
    ) -> Result<Found> {
        let mut bound = limit.price;
        for holds in [true, false] {
            assumptions.push((gate, holds));
            let case = self.search(problem, &assumptions, found.limit(limit))?;
            assumptions.pop();
            bound = bound.min(case.bound);
            found.consider(case.best, limit);
        }
        Ok(Found { bound: found.bound.max(bound), ..found })
    }

    fn highs(&mut self, problem: &Problem, objective: Objective, is_integer: bool) -> Result<Outcome> {
        self.note(Method::Highs);
        let outcome = integer::solve(problem, objective, is_integer, self.time_left())?;
        self.is_late |= outcome.is_late;
        Ok(outcome)
    }

    fn delegate(&mut self, problem: &Problem, limit: Cost) -> Result<Found> {
        let outcome = self.highs(problem, Objective::Price, true)?;
        let mut found = Found { best: None, bound: outcome.bound().min(limit.price) };
        let cheapest = outcome.rounded(problem);
        let Cost { price, tiebreak } = cheapest.cost;
        found.consider(Some(cheapest), limit);
        if tiebreak > 0 && price <= limit.price && !self.is_late {
            found.consider(
                Some(self.highs(problem, Objective::Tiebreak(price), true)?.rounded(problem)),
                limit,
            );
        }
        Ok(found)
    }

    fn relax(&mut self, problem: &Problem, limit: Cost) -> Result<Found> {
        let leaves = || problem.circuit.gates().filter(|gate| problem.circuit.kind(*gate) == Kind::Leaf);
        let is_whole = |outcome: &Outcome| leaves().all(|leaf| outcome.fraction(leaf) == 0.0);
        let priced = self.highs(problem, Objective::Price, false)?;
        let rounded = priced.rounded(problem);
        let mut least =
            Cost::of(if is_whole(&priced) && !self.is_late { rounded.cost.price } else { priced.bound() });
        let mut found = Found { best: None, bound: least.price.min(limit.price) };
        found.consider(Some(rounded), limit);
        let mut tied = None;
        if least.price == found.limit(limit).price && least < found.limit(limit) && !self.is_late {
            let outcome = tied.insert(self.highs(problem, Objective::Tiebreak(least.price), false)?);
            least.tiebreak = outcome.bound();
            found.consider(Some(outcome.rounded(problem)), limit);
        }
        let ceiling = found.limit(limit);
        if least >= ceiling || self.is_late {
            return Ok(found);
        }
        let fixed = |leaf: Gate| {
            let (bound, holds) = priced.bound_against(leaf);
            (Cost::of(bound) >= ceiling).then_some((leaf, holds))
        };
        let parent_counts = problem.parent_counts();
        let guide = tied.as_ref().unwrap_or(&priced);
        let doubt = |leaf: &Gate| (guide.fraction(*leaf) + 1e-9) * f64::from(parent_counts[leaf.index()]);
        let open =
            leaves().filter(|leaf| fixed(*leaf).is_none()).max_by(|a, b| doubt(a).total_cmp(&doubt(b)));
        match open {
            Some(leaf) => self.branch(problem, leaves().filter_map(fixed).collect(), leaf, found, limit),
            None => Ok(found),
        }
    }
}
