//! Takes what is forced, drops what is dominated, and splits the rest into independent components.
//!
//! A leaf or gate is *private* if it has one parent. Private leaves of one gate
//! become a single leaf, so a part that shares nothing is solved on the way.

use std::ops::Range;

use super::problem::Problem;
use super::{Cost, Gate, Kind, Solution};
use crate::pg::check_interrupts;

/// A gate, and whether it is taken to hold.
pub(super) type Assumption = (Gate, bool);

pub(super) struct Reduction {
    /// What is bought in any case.
    pub forced: Solution,
    /// Each component's gates, in runs of one component, children first.
    gates: Vec<Gate>,
    pub components: Vec<Range<usize>>,
    draft: Draft,
}

/// The gates of a problem under their own numbers, as they are being rewritten.
struct Draft {
    slots: Vec<Slot>,
    children: Vec<Gate>,
    costs: Vec<Cost>,
}

#[derive(Clone, Copy)]
struct Slot {
    kind: Kind,
    value: Option<bool>,
    is_required: bool,
    /// Too many once a parent has dropped it, which only delays a reduction.
    parents: u32,
    /// What stands for a gate, or the leaf that a leaf is bought with.
    alias: Gate,
    children: (u32, u32),
}

impl Reduction {
    /// None if the assumptions leave no solution.
    pub fn of(problem: &Problem, assumptions: &[Assumption]) -> Option<Self> {
        let mut draft = Draft::new(problem);
        let forced = problem.solution(draft.propagate(problem, assumptions)?);
        let clauses = draft.count_parents(problem);
        let roots = draft.rewrite(problem, &clauses);
        let (gates, components) = draft.split(&roots);
        Some(Self { forced, gates, components, draft })
    }

    /// A component as a problem of its own.
    pub fn component(&mut self, index: usize) -> Problem {
        let mut problem = Problem::default();
        for &gate in &self.gates[self.components[index].clone()] {
            let (draft, slot) = (&self.draft, self.draft.slots[gate.index()]);
            // The counts have served, and their place holds the new numbers.
            let children = draft.children(gate).iter().map(|child| Gate(draft.slots[child.index()].parents));
            let copy = problem.push(slot.kind, children, draft.costs[gate.index()]);
            self.draft.slots[gate.index()].parents = copy.0;
            if slot.is_required {
                problem.required.push(copy);
            }
        }
        problem
    }

    pub fn take(&mut self, component: usize, solution: Solution) {
        let gates = &self.gates[self.components[component].clone()];
        for leaf in solution.leaves {
            self.draft.slots[gates[leaf.index() - 2].index()].value = Some(true);
        }
        self.forced.cost = self.forced.cost + solution.cost;
    }

    /// The solution to the whole, once every component's has been taken.
    pub fn finish(mut self, problem: &Problem) -> Solution {
        let leaves = problem.circuit.gates().filter(|gate| problem.circuit.kind(*gate) == Kind::Leaf);
        let is_bought = |leaf: &Gate| {
            let with = self.draft.bought_with(*leaf);
            self.draft.slots[with.index()].value == Some(true)
        };
        Solution { leaves: leaves.filter(is_bought).collect(), cost: self.forced.cost }
    }
}

impl Draft {
    fn new(problem: &Problem) -> Self {
        let slot = |gate: Gate| Slot {
            kind: problem.circuit.kind(gate),
            value: (gate <= Gate::TRUE).then_some(gate == Gate::TRUE),
            is_required: false,
            parents: 0,
            alias: gate,
            children: (0, 0),
        };
        let slots = (0..problem.circuit.len() as u32).map(Gate).map(slot).collect();
        Self { slots, children: Vec::new(), costs: problem.costs.clone() }
    }

    fn children(&self, gate: Gate) -> &[Gate] {
        let (start, end) = self.slots[gate.index()].children;
        &self.children[start as usize..end as usize]
    }

    fn bought_with(&mut self, leaf: Gate) -> Gate {
        find(leaf, |gate| self.slots[gate.index()].alias, |_, _| ())
    }

    /// What a gate's parents may count on.
    fn known(&self, gate: Gate) -> Option<bool> {
        let slot = self.slots[gate.index()];
        if slot.is_required { Some(true) } else { slot.value }
    }

    fn evaluate(&mut self, problem: &Problem) {
        for gate in problem.circuit.gates() {
            let Slot { kind, value: None, .. } = self.slots[gate.index()] else { continue };
            let known = || problem.circuit.children(gate).iter().map(|child| self.known(*child));
            let decisive = kind == Kind::Any;
            self.slots[gate.index()].value = match kind {
                Kind::Leaf => (self.costs[gate.index()] == Cost::ZERO).then_some(true),
                _ if known().any(|value| value == Some(decisive)) => Some(decisive),
                _ => known().all(|value| value.is_some()).then_some(!decisive),
            };
        }
        check_interrupts();
    }

    /// Settles every gate that has no choice, and returns the leaves that this buys.
    fn propagate(&mut self, problem: &Problem, assumptions: &[Assumption]) -> Option<Vec<Gate>> {
        let circuit = &problem.circuit;
        for (gate, _) in assumptions.iter().filter(|(_, holds)| !holds) {
            self.slots[gate.index()].value = Some(false);
        }
        for gate in circuit.gates().rev() {
            if let Slot { kind: Kind::Any, value: Some(false), .. } = self.slots[gate.index()] {
                circuit.children(gate).iter().for_each(|child| self.slots[child.index()].value = Some(false));
            }
        }
        self.evaluate(problem);
        let assumed = assumptions.iter().filter(|(_, holds)| *holds).map(|(gate, _)| gate);
        for gate in problem.required.iter().chain(assumed) {
            self.slots[gate.index()].is_required = true;
        }
        let mut bought = Vec::new();
        for gate in circuit.gates().rev().chain([Gate::FALSE]) {
            let Slot { kind, value, is_required: true, .. } = self.slots[gate.index()] else { continue };
            let is_open = |child: &Gate, draft: &Self| draft.slots[child.index()].value.is_none();
            let children = circuit.children(gate);
            match (value, kind) {
                (Some(false), _) => return None,
                (Some(true), _) => continue,
                (None, Kind::Any) if children.iter().filter(|child| is_open(child, self)).count() > 1 => {
                    continue;
                }
                (None, Kind::Leaf) => bought.push(gate),
                (None, _) => {}
            }
            for child in children {
                self.slots[child.index()].is_required |= is_open(child, self);
            }
            self.slots[gate.index()].value = Some(true);
        }
        self.evaluate(problem);
        Some(bought)
    }

    /// Returns the required gates that still have a choice.
    fn count_parents(&mut self, problem: &Problem) -> Vec<Gate> {
        let mut clauses = Vec::new();
        for gate in problem.circuit.gates().rev() {
            let slot = self.slots[gate.index()];
            if slot.value.is_some() || !slot.is_required && slot.parents == 0 {
                continue;
            }
            if slot.is_required {
                clauses.push(gate);
            }
            for child in problem.circuit.children(gate) {
                self.slots[child.index()].parents += u32::from(self.known(*child).is_none());
            }
        }
        clauses
    }

    fn is_private(&self, gate: Gate, kind: Kind) -> bool {
        self.slots[gate.index()].parents == 1 && self.slots[gate.index()].kind == kind
    }

    /// What it costs to satisfy the gate, beyond anything that another parent could need.
    fn private_cost(&self, gate: Gate) -> Cost {
        match self.children(gate).last() {
            _ if self.is_private(gate, Kind::Leaf) => self.costs[gate.index()],
            Some(last) if self.is_private(gate, Kind::All) && self.is_private(*last, Kind::Leaf) => {
                self.costs[last.index()]
            }
            _ => Cost::ZERO,
        }
    }

    /// Rewrites the open gates, and returns those that are required now.
    /// From here on a gate's cost is that of one way to satisfy it.
    fn rewrite(&mut self, problem: &Problem, clauses: &[Gate]) -> Vec<Gate> {
        let mut list: Vec<Gate> = Vec::new();
        for gate in problem.circuit.gates() {
            let Slot { kind, value: None, is_required, parents, .. } = self.slots[gate.index()] else {
                continue;
            };
            if kind == Kind::Leaf || parents == 0 && !is_required {
                continue;
            }
            check_interrupts();
            list.clear();
            for child in problem.circuit.children(gate).iter().filter(|child| self.known(**child).is_none()) {
                match self.slots[child.index()].alias {
                    child if self.is_private(child, kind) => list.extend(self.children(child)),
                    child => list.push(child),
                }
            }
            list.sort_unstable();
            list.dedup();
            match kind {
                Kind::All => self.merge_private_leaves(&mut list),
                _ => self.drop_dominated(&mut list),
            }
            if let [only] = list[..] {
                self.slots[gate.index()].alias = only;
                self.slots[only.index()].parents += parents.saturating_sub(1);
                continue;
            }
            let costs = list.iter().map(|child| self.costs[child.index()]);
            self.costs[gate.index()] = match kind {
                Kind::All => costs.fold(Cost::ZERO, |sum, cost| (sum + cost).min(Cost::ENDLESS)),
                _ => costs.min().unwrap_or_default(),
            };
            let start = self.children.len() as u32;
            self.children.extend(&list);
            self.slots[gate.index()].children = (start, self.children.len() as u32);
        }
        let mut roots: Vec<Gate> = clauses.iter().map(|clause| self.slots[clause.index()].alias).collect();
        roots.extend(self.worth_buying(clauses));
        roots
    }

    /// The merged leaf comes last.
    fn merge_private_leaves(&mut self, list: &mut Vec<Gate>) {
        let Some(first) = list.iter().copied().find(|child| self.is_private(*child, Kind::Leaf)) else {
            return;
        };
        list.retain(|&child| {
            let is_private = self.is_private(child, Kind::Leaf);
            if is_private && child != first {
                self.costs[first.index()] = self.costs[first.index()] + self.costs[child.index()];
                self.slots[child.index()].alias = first;
            }
            !is_private
        });
        list.push(first);
    }

    /// Drops each choice whose private part alone costs as much as the whole of the cheapest.
    fn drop_dominated(&self, list: &mut Vec<Gate>) {
        let Some(cheapest) = list.iter().copied().min_by_key(|child| self.costs[child.index()]) else {
            return;
        };
        list.retain(|child| *child == cheapest || self.private_cost(*child) < self.costs[cheapest.index()]);
    }

    /// The leaves that save at least their cost, in the clauses where they open the cheapest choice.
    fn worth_buying(&self, clauses: &[Gate]) -> Vec<Gate> {
        let mut savings: Vec<(Gate, Cost)> = Vec::new();
        for clause in clauses {
            let choices = self.children(*clause).iter().copied();
            let Some(best) = choices.clone().min_by_key(|choice| self.private_cost(*choice)) else {
                continue;
            };
            let shared = match *self.children(best) {
                [] => best,
                [shared, _] if self.private_cost(best) > Cost::ZERO => shared,
                _ => continue,
            };
            let others = choices.filter(|choice| *choice != best).map(|choice| self.private_cost(choice));
            let saving = others.min().unwrap_or_default() - self.private_cost(best);
            if saving > Cost::ZERO
                && self.slots[shared.index()].kind == Kind::Leaf
                && !self.is_private(shared, Kind::Leaf)
            {
                savings.push((shared, saving));
            }
        }
        savings.sort_unstable();
        let pays = |run: &&[(Gate, Cost)]| {
            run.iter().map(|(_, saving)| *saving).sum::<Cost>() >= self.costs[run[0].0.index()]
        };
        savings.chunk_by(|a, b| a.0 == b.0).filter(pays).map(|run| run[0].0).collect()
    }

    /// The gates beneath the roots, sorted into the sets that share no gate.
    fn split(&mut self, roots: &[Gate]) -> (Vec<Gate>, Vec<Range<usize>>) {
        const UNREACHED: Gate = Gate::FALSE;
        self.slots.iter_mut().for_each(|slot| slot.is_required = false);
        let leaders = vec![std::cell::Cell::new(UNREACHED); self.slots.len()];
        let leader =
            |gate| find(gate, |gate| leaders[gate.index()].get(), |gate, to| leaders[gate.index()].set(to));
        for root in roots {
            self.slots[root.index()].is_required = true;
            leaders[root.index()].set(*root);
        }
        let mut gates = Vec::new();
        for gate in (2..self.slots.len() as u32).rev().map(Gate) {
            if leaders[gate.index()].get() == UNREACHED {
                continue;
            }
            gates.push(gate);
            if self.slots[gate.index()].kind != Kind::Leaf {
                self.costs[gate.index()] = Cost::ZERO;
            }
            for &child in self.children(gate) {
                let other = if leaders[child.index()].get() == UNREACHED { child } else { leader(child) };
                leaders[other.index()].set(leader(gate));
            }
        }
        check_interrupts();
        let mut keyed: Vec<(Gate, Gate)> = gates.into_iter().map(|gate| (leader(gate), gate)).collect();
        keyed.sort_unstable();
        let mut end = 0;
        let components = keyed.chunk_by(|a, b| a.0 == b.0).map(|run| {
            end += run.len();
            end - run.len()..end
        });
        let mut components: Vec<Range<usize>> = components.collect();
        // The largest last, when most is known of what it may cost.
        components.sort_by_key(Range::len);
        (keyed.into_iter().map(|(_, gate)| gate).collect(), components)
    }
}

/// Follows `next` to the gate that leads to itself, and offers shortcuts on the way.
fn find(mut gate: Gate, next: impl Fn(Gate) -> Gate, shorten: impl Fn(Gate, Gate)) -> Gate {
    while next(gate) != gate {
        shorten(gate, next(next(gate)));
        gate = next(gate);
    }
    gate
}
