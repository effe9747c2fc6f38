//! The cheapest minimal provenance (Definition 13). The paper lists every
//! combination of witnesses; here they are a circuit for the solver.
//!
//!     the answer's rows rest on    u * a + u * b,  a + c
//!     forced                       u, which every witness of the first has
//!     left to the solver           all(any(a, b), any(a, c))
//!
//! The least p-norm has the least sum of p-th powers, so those are the solver's costs.

use rustc_hash::{FxHashMap, FxHashSet};

use super::norm::Norm;
use super::search::ProvenanceSearch;
use crate::catalog::Amount;
use crate::models::rows::lineage::Formulas;
use crate::models::solving;
use crate::pg::{Result, check_interrupts, log, mix};
use crate::solver::{Circuit, Cost, Gate, Kind, Precision, Solver, Unsolved};

/// Powers become whole costs, with this for those of some known provenance together. A double
/// holds whole numbers up to 2^53, so sums of a few such costs stay exact.
const RESOLUTION: f64 = (1_u64 << 50) as f64;

/// The choices that are left once the forced rows are bought.
struct Choices {
    circuit: Circuit,
    goal: Gate,
    /// For each gate that is a leaf, its base row.
    rows: Vec<u32>,
}

/// Orders gates by what they are made of, children first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Signature {
    height: u32,
    digest: u64,
}

impl ProvenanceSearch<'_> {
    /// The cheapest rows that make all of the roots hold.
    pub(super) fn cheapest(
        &self,
        formulas: &Formulas,
        roots: &[Gate],
        solver: &mut Solver,
    ) -> Result<Vec<u32>> {
        let (mut required, mut waiting) = (FxHashSet::default(), roots.to_vec());
        let (mut rows, mut clauses) = (Vec::new(), Vec::new());
        while let Some(gate) = waiting.pop() {
            check_interrupts();
            match formulas.circuit.kind(gate) {
                _ if !required.insert(gate) => {}
                Kind::Leaf => rows.push(formulas.row(gate)),
                Kind::All => waiting.extend(formulas.circuit.children(gate)),
                Kind::Any => {
                    clauses.push(gate);
                    waiting.extend(common_factors(&formulas.circuit, gate));
                }
            }
        }
        let choices = self.choices(formulas, clauses, &required);
        let leaves = self.solve(&choices, solver).map_err(|bounds| {
            let forced = self.price(&rows).units();
            let [lower, upper] =
                bounds.map(|bound| Amount::from_units(self.norm.join(forced, bound)));
            solving::late(lower.round_down(), upper.round_up())
        })?;
        rows.extend(leaves.into_iter().map(|leaf| choices.rows[leaf.index()]));
        Ok(rows)
    }

    /// The gates beneath some clauses that are not settled yet, in an order that the plan cannot
    /// sway. It decides among equal prices.
    fn open_gates(
        &self,
        formulas: &Formulas,
        clauses: &[Gate],
        required: &FxHashSet<Gate>,
    ) -> Vec<Gate> {
        let from = &formulas.circuit;
        let is_settled = |gate: Gate| {
            gate == Gate::TRUE || from.kind(gate) != Kind::Any && required.contains(&gate)
        };
        let (mut signatures, mut waiting) =
            (FxHashMap::<Gate, Signature>::default(), clauses.to_vec());
        while let Some(gate) = waiting.pop() {
            check_interrupts();
            if !is_settled(gate) && signatures.insert(gate, Signature::default()).is_none() {
                waiting.extend(from.children(gate));
            }
        }
        let mut gates: Vec<Gate> = signatures.keys().copied().collect();
        gates.sort_unstable();
        let mut order = Vec::with_capacity(gates.len());
        for gate in gates {
            let children = from.children(gate).iter().filter_map(|child| signatures.get(child));
            let signature = match from.kind(gate) {
                Kind::Leaf => {
                    Signature { height: 0, digest: self.lineage.digest(formulas.row(gate)) }
                }
                kind => {
                    children.fold(Signature { height: 1, digest: kind as u64 }, |own, child| {
                        Signature {
                            height: own.height.max(child.height + 1),
                            digest: own.digest.wrapping_add(mix(child.digest)),
                        }
                    })
                }
            };
            signatures.insert(gate, signature);
            order.push((signature, gate));
        }
        order.sort_unstable();
        order.into_iter().map(|(_, gate)| gate).collect()
    }

    /// Copies the open gates into a circuit of their own. The settled ones hold.
    fn choices(
        &self,
        formulas: &Formulas,
        clauses: Vec<Gate>,
        required: &FxHashSet<Gate>,
    ) -> Choices {
        let from = &formulas.circuit;
        let (mut circuit, mut rows, mut copies) =
            (solving::circuit(), vec![0; 2], FxHashMap::default());
        let copy =
            |copies: &FxHashMap<Gate, Gate>, gate: &Gate| *copies.get(gate).unwrap_or(&Gate::TRUE);
        for gate in self.open_gates(formulas, &clauses, required) {
            let made = match from.kind(gate) {
                Kind::Leaf => {
                    rows.push(formulas.row(gate));
                    circuit.leaf()
                }
                kind => circuit
                    .combine(kind, from.children(gate).iter().map(|child| copy(&copies, child))),
            };
            copies.insert(gate, made);
        }
        Choices {
            goal: circuit.all(clauses.iter().map(|clause| copy(&copies, clause))),
            circuit,
            rows,
        }
    }

    /// The leaves to buy or, if the time runs out, bounds on their norm.
    fn solve(
        &self,
        Choices { circuit, goal, rows }: &Choices,
        solver: &mut Solver,
    ) -> Result<Vec<Gate>, [f64; 2]> {
        let price = |leaf: Gate| self.prices[rows[leaf.index()] as usize];
        // Every provenance has a row at least this dear, and some provenance has none dearer.
        let bottleneck = circuit.fold(|gate, kind, children| match kind {
            Kind::Leaf => price(gate),
            Kind::All => children.max().unwrap_or_default(),
            Kind::Any => children.min().unwrap_or_default(),
        })[goal.index()];
        let within = circuit.lightest(&[*goal], |leaf| {
            if price(leaf) <= bottleneck { price(leaf).units() } else { f64::INFINITY }
        });
        if self.norm.0.is_infinite() || bottleneck == Amount::ZERO {
            return Ok(within);
        }
        let power = |leaf: Gate| self.norm.power(price(leaf).units() / bottleneck.units());
        let known: f64 = within.iter().map(|leaf| power(*leaf)).sum();
        let whole = |leaf: Gate| match self.norm {
            Norm::SUM => Some(price(leaf).trillionths()),
            _ => (power(leaf) <= known).then(|| (power(leaf) / known * RESOLUTION).ceil() as i128),
        };
        let mut costs: Vec<Option<i128>> =
            circuit.fold(|gate, kind, _| (kind == Kind::Leaf).then(|| whole(gate)).flatten());
        let unavoidable = take_unavoidable(circuit, *goal, &mut costs);
        let cost = |leaf: Gate| costs[leaf.index()].map(Cost::of);
        let norm = |cost: i128| match self.norm {
            Norm::SUM => cost as f64,
            norm => bottleneck.units() * norm.root(cost as f64 / RESOLUTION * known),
        };
        log::note("circuit", circuit);
        let precision = if self.norm == Norm::SUM { Precision::Exact } else { Precision::Double };
        match solver.cheapest_within(precision, circuit, *goal, cost) {
            // The solver leaves out the free rows that it counts on, and the buyer is to own those
            // too.
            Ok(solution) => {
                let is_held = |leaf: Gate| {
                    cost(leaf) == Some(Cost::ZERO) || solution.leaves.binary_search(&leaf).is_ok()
                };
                Ok(circuit.lightest(&[*goal], |leaf| {
                    if is_held(leaf) { price(leaf).units() } else { f64::INFINITY }
                }))
            }
            Err(Unsolved::Late(lower, upper)) => {
                Err([lower, upper].map(|bound| norm(bound + unavoidable)))
            }
            Err(Unsolved::Infeasible) => {
                unreachable!("the rows within the bottleneck are for sale")
            }
        }
    }
}

/// Where each witness of an answer row has a row of its own, one of those is paid whichever is
/// chosen. Taking the least of their costs off them all frees some, and the solver then has fewer
/// gates to weigh.
fn take_unavoidable(circuit: &Circuit, goal: Gate, costs: &mut [Option<i128>]) -> i128 {
    let mut parents = vec![0_u32; circuit.len()];
    circuit
        .gates()
        .flat_map(|gate| circuit.children(gate))
        .for_each(|child| parents[child.index()] += 1);
    let is_own_leaf = |gate: &Gate| parents[gate.index()] == 1 && circuit.kind(*gate) == Kind::Leaf;
    let own_leaf = |witness: &Gate| match circuit.kind(*witness) {
        Kind::All if parents[witness.index()] == 1 => {
            circuit.children(*witness).iter().copied().find(is_own_leaf)
        }
        _ => Some(*witness).filter(is_own_leaf),
    };
    let clauses = if circuit.kind(goal) == Kind::All { circuit.children(goal) } else { &[goal] };
    let mut total = 0;
    for clause in clauses.iter().filter(|clause| circuit.kind(**clause) == Kind::Any) {
        let leaves: Vec<Gate> = circuit
            .children(*clause)
            .iter()
            .map(own_leaf)
            .collect::<Option<_>>()
            .unwrap_or_default();
        let least = leaves.iter().filter_map(|leaf| costs[leaf.index()]).min().unwrap_or(0);
        leaves
            .iter()
            .for_each(|leaf| costs[leaf.index()] = costs[leaf.index()].map(|cost| cost - least));
        total += least;
    }
    total
}

/// What all of a clause's witnesses have, such as the one user behind several ratings.
fn common_factors(circuit: &Circuit, clause: Gate) -> impl Iterator<Item = Gate> {
    let factors = |witness: &'_ Gate| {
        if circuit.kind(*witness) == Kind::All { circuit.children(*witness) } else { &[] }
    };
    let witnesses = circuit.children(clause);
    let is_common = move |factor: &Gate| {
        witnesses.iter().all(|witness| factors(witness).binary_search(factor).is_ok())
    };
    witnesses.first().map_or(&[][..], factors).iter().copied().filter(is_common)
}
