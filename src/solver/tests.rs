//! The solver against brute force, on seeded random circuits.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::circuit::{Circuit, Gate, Kind};
use super::formulation::Objective;
use super::problem::{Cost, Precision, Problem, Solution};
use super::relaxation::Relaxation;
use super::search::{Solver, Technique, Unsolved};
use super::settings::{Settings, Thresholds};
use super::{cut, integer};

const SEEDS: u64 = 24;
const LEAVES: usize = 11;
const AMPLE_TIME: Duration = Duration::from_secs(3600);

const BRANCHING: Thresholds = Thresholds { small: usize::MAX, ..Thresholds::USUAL };
const INTEGER: Thresholds =
    Thresholds { largest_integer_program: usize::MAX, ..Thresholds::FOR_TESTING };
const RELAXED: Thresholds = Thresholds { largest_integer_program: 0, ..Thresholds::FOR_TESTING };

/// Draws the price of a leaf.
type Prices = fn(&mut ChaCha8Rng) -> i128;

/// HiGHS can tell all sums of these apart.
const ORDINARY: [Prices; 6] = [
    |_| 1,
    |random| random.random_range(0..4),
    |random| random.random_range(1..100_000_000),
    |random| 100_000_000 + random.random_range(0..4),
    |random| 10_i128.pow(26) * random.random_range(1..4),
    |random| 1 << random.random_range(0..29),
];

/// These have more digits than it can, but their first digits nearly always decide.
const LONG: [Prices; 2] = [
    |random| random.random_range(1..10_i128.pow(13)),
    |random| random.random_range(1..10_i128.pow(27)),
];

/// With these the last digits decide.
const EXTREME: [Prices; 6] = [
    |random| 10_i128.pow(12) + random.random_range(0..4),
    |random| (10_i128.pow(12) * random.random_range(1..6) + 1) / 3,
    |random| 10_i128.pow(19) + random.random_range(0..50),
    |random| 10_i128.pow(27) + random.random_range(0..3),
    |random| 10_i128.pow(21) * random.random_range(0..3) + random.random_range(1..5),
    |random| 10_i128.pow(random.random_range(0..28)) + random.random_range(0..3),
];

/// Builds a goal over some leaves.
type Shape = fn(&mut Circuit, &[Gate], &mut ChaCha8Rng) -> Gate;

fn some_of(gates: &[Gate], count: usize, random: &mut ChaCha8Rng) -> Vec<Gate> {
    sample(random, gates.len(), count).iter().map(|place| gates[place]).collect()
}

/// A formula in which no gate is shared.
fn tree(circuit: &mut Circuit, leaves: &[Gate], random: &mut ChaCha8Rng) -> Gate {
    if let [leaf] = leaves {
        return *leaf;
    }
    let (left, right) = leaves.split_at(random.random_range(1..leaves.len()));
    let children = [tree(circuit, left, random), tree(circuit, right, random)];
    circuit.combine(if random.random() { Kind::All } else { Kind::Any }, children)
}

/// A vertex cover of a bipartite graph, with two edges for each vertex.
fn two_sided(circuit: &mut Circuit, leaves: &[Gate], random: &mut ChaCha8Rng) -> Gate {
    let (left, right) = leaves.split_at(leaves.len() / 2);
    let edge = |_| circuit.any([left, right].map(|side| side[random.random_range(0..side.len())]));
    let edges: Vec<Gate> = (0..2 * leaves.len()).map(edge).collect();
    circuit.all(edges)
}

/// One of each of many triples must be bought.
fn triples(circuit: &mut Circuit, leaves: &[Gate], random: &mut ChaCha8Rng) -> Gate {
    let clauses: Vec<Gate> =
        (0..3 * leaves.len()).map(|_| circuit.any(some_of(leaves, 3, random))).collect();
    circuit.all(clauses)
}

/// Clauses over gates of both kinds, which share their children at any depth.
fn nested(circuit: &mut Circuit, leaves: &[Gate], random: &mut ChaCha8Rng) -> Gate {
    let mut gates = leaves.to_vec();
    for _ in 0..2 * leaves.len() {
        let kind = if random.random_ratio(2, 3) { Kind::All } else { Kind::Any };
        gates.push(circuit.combine(kind, some_of(&gates, 2, random)));
    }
    let clauses: Vec<Gate> =
        leaves.iter().map(|_| circuit.any(some_of(&gates, 3, random))).collect();
    circuit.all(clauses)
}

struct Case {
    seed: u64,
    circuit: Circuit,
    goal: Gate,
    /// For each leaf. They are the circuit's first gates.
    costs: Vec<Option<Cost>>,
}

impl Case {
    /// Odd seeds have tiebreaks, and every fifth has leaves that are not for sale.
    fn new(seed: u64, leaves: usize, shape: Shape, prices: Prices) -> Self {
        let (mut random, mut circuit) = (ChaCha8Rng::seed_from_u64(seed), Circuit::new(|| ()));
        let leaves: Vec<Gate> = (0..leaves).map(|_| circuit.leaf()).collect();
        let goal = shape(&mut circuit, &leaves, &mut random);
        let cost = |_| {
            let price = prices(&mut random);
            let tiebreaks = [0, price, prices(&mut random)];
            let tiebreak = if seed % 2 == 1 { tiebreaks[random.random_range(0..3)] } else { 0 };
            (seed % 5 != 4 || random.random_ratio(4, 5)).then_some(Cost { price, tiebreak })
        };
        Self { seed, costs: leaves.iter().map(cost).collect(), circuit, goal }
    }

    fn is_satisfied(&self, is_bought: impl Fn(Gate) -> bool) -> bool {
        let mut holds = vec![false, true];
        for gate in self.circuit.gates() {
            let mut children = self.circuit.children(gate).iter().map(|child| holds[child.index()]);
            let value = match self.circuit.kind(gate) {
                Kind::Leaf => is_bought(gate),
                Kind::All => children.all(|child| child),
                Kind::Any => children.any(|child| child),
            };
            holds.push(value);
        }
        holds[self.goal.index()]
    }

    /// The least cost over all sets of leaves.
    fn brute_force(&self) -> Option<Cost> {
        let cost_of = |set: u32| {
            let members = (0..self.costs.len()).filter(|place| set >> place & 1 == 1);
            members.map(|place| self.costs[place]).sum::<Option<Cost>>()
        };
        let is_enough = |set: &u32| self.is_satisfied(|leaf| set >> leaf.place() & 1 == 1);
        (0..1 << self.costs.len()).filter(is_enough).filter_map(cost_of).min()
    }

    fn solve(&self, solver: &mut Solver) -> Result<Solution, Unsolved> {
        solver.cheapest(&self.circuit, self.goal, |leaf| self.costs[leaf.place()])
    }

    /// Compares the solver with brute force, and returns the hardest technique that it used.
    fn check(&self, thresholds: Thresholds) -> Technique {
        let mut solver = Solver::new(settings(thresholds));
        let solution = self.solve(&mut solver);
        let context = || format!("seed {}, costs {:?}\n{}", self.seed, self.costs, self.circuit);
        let cost = solution.as_ref().map(|solution| solution.cost);
        assert_eq!(cost, self.brute_force().ok_or(&Unsolved::Infeasible), "{}", context());
        if let Ok(Solution { leaves, cost }) = solution {
            let is_held =
                |leaf: Gate| leaves.contains(&leaf) || self.costs[leaf.place()] == Some(Cost::ZERO);
            assert!(self.is_satisfied(is_held) && leaves.is_sorted(), "{}", context());
            let paid: Option<Cost> = leaves.iter().map(|leaf| self.costs[leaf.place()]).sum();
            assert_eq!(paid, Some(cost), "{}", context());
        }
        solver.method
    }

    /// The case as it is, without reductions. Its goal must be an "all of".
    fn problem(&self) -> Problem {
        let mut problem = Problem::new(|| ());
        for gate in self.circuit.gates().filter(|gate| *gate != self.goal) {
            let cost = self
                .costs
                .get(gate.place())
                .map_or(Cost::ZERO, |cost| cost.expect("all is for sale"));
            problem.push(
                self.circuit.kind(gate),
                self.circuit.children(gate).iter().copied(),
                cost,
            );
        }
        problem.required = self.circuit.children(self.goal).to_vec();
        problem
    }
}

fn settings(thresholds: Thresholds) -> Settings {
    Settings { time_limit: AMPLE_TIME, thresholds, check_interrupts: || (), check_depth: || () }
}

/// Checks each kind of prices on each shape, and that the technique solved a share of every kind.
fn check_technique(
    technique: Technique,
    thresholds: Thresholds,
    shapes: &[Shape],
    kinds: &[Prices],
) {
    for (kind, prices) in kinds.iter().enumerate() {
        let cases = shapes
            .iter()
            .flat_map(|shape| (0..SEEDS).map(|seed| Case::new(seed, LEAVES, *shape, *prices)));
        let uses = cases.filter(|case| case.check(thresholds) == technique).count() as u64;
        assert!(uses >= SEEDS / 8, "{technique:?} solved {uses} cases with prices of kind {kind}");
    }
}

fn all_prices() -> Vec<Prices> {
    ORDINARY.into_iter().chain(LONG).chain(EXTREME).collect()
}

#[test]
fn reductions_alone_solve_what_shares_nothing() {
    for prices in all_prices() {
        for seed in 0..SEEDS {
            assert_eq!(
                Case::new(seed, LEAVES, tree, prices).check(Thresholds::USUAL),
                Technique::Forced
            );
        }
    }
}

#[test]
fn a_cut_is_the_cheapest() {
    check_technique(Technique::MinimumCut, Thresholds::USUAL, &[two_sided], &all_prices());
}

#[test]
fn branching_finds_the_cheapest() {
    check_technique(Technique::Branching, BRANCHING, &[triples, nested], &all_prices());
}

#[test]
fn an_integer_program_finds_the_cheapest() {
    check_technique(Technique::IntegerProgram, INTEGER, &[triples, nested], &ORDINARY);
}

#[test]
fn an_integer_program_on_rounded_prices_proves_the_cheapest() {
    check_technique(Technique::IntegerProgram, INTEGER, &[triples, nested], &LONG);
}

#[test]
fn relaxations_find_the_cheapest() {
    check_technique(Technique::Relaxation, RELAXED, &[triples, nested], &all_prices());
}

#[test]
fn relaxations_settle_what_an_integer_program_leaves_unproven() {
    check_technique(Technique::Relaxation, INTEGER, &[triples, nested], &EXTREME);
}

/// If HiGHS sees the steps of these costs, it misses the optimum by one.
#[test]
fn an_integer_program_keeps_a_case_that_is_better_by_one_step() {
    let (mut random, mut circuit) = (ChaCha8Rng::seed_from_u64(47), Circuit::new(|| ()));
    let leaves = [(); 20].map(|()| circuit.leaf());
    let clauses = [(); 25].map(|()| {
        let pairs =
            [(); 3].map(|()| circuit.all([(); 2].map(|()| leaves[random.random_range(0..20)])));
        circuit.any(pairs)
    });
    let costs = leaves.map(|_| {
        let price = 100_000_000 + random.random_range(0..3);
        Some(Cost { price, tiebreak: if random.random() { price } else { 0 } })
    });
    let case = Case { seed: 47, goal: circuit.all(clauses), circuit, costs: costs.into() };
    let least = |thresholds| case.solve(&mut Solver::new(settings(thresholds))).unwrap().cost;
    assert_eq!(least(INTEGER), least(BRANCHING));
}

#[test]
fn a_prohibitive_price_leaves_the_rest_to_an_integer_program() {
    let mut case = Case::new(0, LEAVES, triples, ORDINARY[2]);
    case.costs[0] = Some(Cost::of(10_i128.pow(27) + 1));
    assert_eq!(case.check(INTEGER), Technique::IntegerProgram);
}

#[test]
fn the_thresholds_in_use_mix_techniques_soundly() {
    let mut used = BTreeSet::new();
    for (seed, prices) in (0..4 * SEEDS).zip(all_prices().into_iter().cycle()) {
        for shape in [two_sided, triples, nested] {
            let case = Case::new(seed, LEAVES, shape, prices);
            used.extend(
                [Thresholds::USUAL, Thresholds::FOR_TESTING]
                    .map(|thresholds| case.check(thresholds)),
            );
        }
    }
    assert_eq!(used.len(), 5, "{used:?}");
}

/// The relaxation of a bipartite cover has a whole optimum, so any gap here is rounding.
#[test]
fn a_relaxation_proves_a_whole_optimum_to_the_last_digit() {
    for (kind, prices) in all_prices().into_iter().enumerate() {
        let problem = Case::new(0, 400, two_sided, prices).problem();
        let least = cut::solve(&problem).expect("it is a cut").cost.price;
        let (known, deadline) = (problem.greedy(|_| 0.0).cost, Instant::now() + AMPLE_TIME);
        let relaxation =
            Relaxation::solve(&problem, Objective::Price, known, Precision::Exact, deadline);
        assert_eq!(
            (relaxation.bound, relaxation.rounded.cost.price),
            (least, least),
            "kind {kind}"
        );
    }
}

#[test]
fn costs_from_doubles_are_the_cheapest_to_a_doubles_precision() {
    for (thresholds, technique) in
        [(INTEGER, Technique::IntegerProgram), (RELAXED, Technique::Relaxation)]
    {
        for seed in (0..SEEDS).step_by(10) {
            let case =
                Case::new(seed, LEAVES, triples, |random| random.random_range(1 << 46..1 << 48));
            let mut solver = Solver::new(settings(thresholds));
            let cost = |leaf: Gate| case.costs[leaf.place()];
            let found = solver.cheapest_within(Precision::Double, &case.circuit, case.goal, cost);
            let excess = found.unwrap().cost.price - case.brute_force().unwrap().price;
            assert!((0..16).contains(&excess), "seed {seed}: {excess}");
            assert_eq!(solver.method, technique);
        }
    }
}

#[test]
fn a_late_search_brackets_the_least_price() {
    for prices in all_prices() {
        let case = Case::new(0, LEAVES, triples, prices);
        let least = case.brute_force().unwrap().price;
        match case
            .solve(&mut Solver::new(Settings { time_limit: Duration::ZERO, ..settings(RELAXED) }))
        {
            Err(Unsolved::Late(lower, upper)) => assert!((lower..=upper).contains(&least)),
            // Free leaves can leave nothing to search.
            outcome => {
                assert!(
                    case.costs.contains(&Some(Cost::ZERO)) && outcome.unwrap().cost.price == least
                )
            }
        }
    }
}

#[test]
fn an_interrupt_stops_highs_and_unwinds_once_it_has_returned() {
    struct Cancel;
    thread_local!(static CHECKS: Cell<u32> = const { Cell::new(0) });
    // Outside of HiGHS's callback, a solve checks only after HiGHS has returned.
    fn cancel_at_the_third_check() {
        CHECKS.set(CHECKS.get() + 1);
        if CHECKS.get() == 3 {
            resume_unwind(Box::new(Cancel));
        }
    }
    let mut problem = Case::new(0, 600, triples, |_| 1).problem();
    let (known, deadline) = (problem.greedy(|_| 0.0), Instant::now() + AMPLE_TIME);
    problem.circuit.check_interrupts = cancel_at_the_third_check;
    let solves: [&dyn Fn(); 2] = [
        &|| {
            drop(integer::solve(
                &problem,
                Objective::Price,
                known.clone(),
                Precision::Exact,
                deadline,
            ))
        },
        &|| {
            drop(Relaxation::solve(
                &problem,
                Objective::Price,
                known.cost,
                Precision::Exact,
                deadline,
            ))
        },
    ];
    for solve in solves {
        CHECKS.set(0);
        assert!(catch_unwind(AssertUnwindSafe(solve)).unwrap_err().is::<Cancel>());
        assert_eq!(CHECKS.get(), 3);
    }
}

fn small_circuit() -> Circuit {
    let mut circuit = Circuit::new(|| ());
    let [a, b, c] = [(); 3].map(|()| circuit.leaf());
    let both = circuit.all([b, a, Gate::TRUE]);
    circuit.any([both, c, c]);
    circuit
}

#[test]
fn a_circuit_prints_a_line_for_each_gate() {
    let printed = "g2 = leaf\ng3 = leaf\ng4 = leaf\ng5 = all(g2, g3)\ng6 = any(g4, g5)\n";
    assert_eq!(small_circuit().to_string(), printed);
    assert_eq!(format!("{} {}", Gate::FALSE, Gate::TRUE), "false true");
}

#[test]
fn a_circuit_is_stored_as_its_gates_and_then_their_children() {
    let stored = [7, 2, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 2, 2, 4, 4, 2, 3, 4, 5];
    assert_eq!(postcard::to_stdvec(&small_circuit()).unwrap(), stored);
    assert_eq!(
        postcard::from_bytes::<Circuit>(&stored).unwrap().to_string(),
        small_circuit().to_string()
    );
}
