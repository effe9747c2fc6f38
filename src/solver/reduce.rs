//! Takes what is forced, drops what is dominated, and splits the rest into independent components.
//!
//! ```text
//! required   a, any(a, b), any(c, all(d, e)), any(x, y), any(y, z), any(z, x)
//! costs      c 5, and each other leaf 2
//!
//! propagate  a is bought, so any(a, b) holds
//! merge      d and e serve all(d, e) alone, so they become one leaf de, of cost 4
//! dominate   c serves one clause and costs more than de, so that clause is just de
//! split      into de, and any(x, y), any(y, z), any(z, x)
//! ```
//!
//! A *clause* is a required "any of". A leaf or gate is *private* if it has one parent. Private
//! leaves of one gate become a single leaf, so a part that shares nothing is solved on the way.

use std::cell::Cell;
use std::ops::Range;

use super::circuit::{Gate, Kind};
use super::problem::{Assumption, Cost, Problem, Solution};
use super::settings::Check;

pub(super) struct Reduction {
    /// That of the forced leaves, and of the components' solutions that were taken so far.
    pub cost: Cost,
    components: Components,
    draft: Draft,
}

/// Sets of gates that share none.
struct Components {
    /// In runs of one component, children first.
    gates: Vec<Gate>,
    /// The largest is last, when most is known of what it may cost.
    runs: Vec<Range<usize>>,
}

impl Components {
    fn gates_of(&self, index: usize) -> &[Gate] {
        &self.gates[self.runs[index].clone()]
    }
}

/// The gates of a problem under their own numbers, as they are being rewritten.
struct Draft {
    slots: Vec<Slot>,
    /// The new children of all rewritten gates.
    children: Vec<Gate>,
    costs: Vec<Cost>,
    check_interrupts: Check,
}

/// What is known of one gate.
#[derive(Clone, Copy)]
struct Slot {
    kind: Kind,
    /// None while the gate is open.
    value: Option<bool>,
    is_required: bool,
    /// Too many once a parent has dropped it, which only delays a reduction.
    parents: u32,
    /// What stands for a gate, or the leaf that a leaf is bought with.
    alias: Gate,
    /// Its number in its component.
    copy: Gate,
    children_start: u32,
    children_end: u32,
}

/// What a clause saves if a shared leaf is bought anyway.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Saving {
    leaf: Gate,
    amount: Cost,
}

impl Reduction {
    /// None if the assumptions leave no solution.
    pub fn of(problem: &Problem, assumptions: &[Assumption]) -> Option<Self> {
        let mut draft = Draft::new(problem);
        let forced = problem.solution(draft.propagate(problem, assumptions)?);
        let clauses = draft.count_parents(problem);
        let roots = draft.rewrite(problem, &clauses);
        let components = draft.split(&roots);
        Some(Self { cost: forced.cost, components, draft })
    }

    pub fn component_count(&self) -> usize {
        self.components.runs.len()
    }

    /// A component as a problem of its own.
    pub fn component(&mut self, index: usize) -> Problem {
        let mut problem = Problem::new(self.draft.check_interrupts);
        for &gate in self.components.gates_of(index) {
            let (draft, slot) = (&self.draft, self.draft.slots[gate.index()]);
            let children = draft.children(gate).iter().map(|child| draft.slots[child.index()].copy);
            let cost = if slot.kind == Kind::Leaf { draft.costs[gate.index()] } else { Cost::ZERO };
            let copy = problem.push(slot.kind, children, cost);
            self.draft.slots[gate.index()].copy = copy;
            if slot.is_required {
                problem.required.push(copy);
            }
        }
        problem
    }

    /// Buys the solution of a component.
    pub fn take(&mut self, index: usize, solution: Solution) {
        let gates = self.components.gates_of(index);
        for leaf in solution.leaves {
            self.draft.slots[gates[leaf.place()].index()].value = Some(true);
        }
        self.cost = self.cost + solution.cost;
    }

    /// The solution to the whole, once every component's has been taken.
    pub fn finish(self, problem: &Problem) -> Solution {
        let is_bought = |leaf: &Gate| {
            self.draft.slots[self.draft.bought_with(*leaf).index()].value == Some(true)
        };
        Solution { leaves: problem.circuit.leaves().filter(is_bought).collect(), cost: self.cost }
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
            copy: gate,
            children_start: 0,
            children_end: 0,
        };
        let slots = (0..problem.circuit.len() as u32).map(Gate).map(slot).collect();
        let check_interrupts = problem.circuit.check_interrupts;
        Self { slots, children: Vec::new(), costs: problem.costs.clone(), check_interrupts }
    }

    fn children(&self, gate: Gate) -> &[Gate] {
        let slot = &self.slots[gate.index()];
        &self.children[slot.children_start as usize..slot.children_end as usize]
    }

    fn bought_with(&self, mut leaf: Gate) -> Gate {
        while self.slots[leaf.index()].alias != leaf {
            leaf = self.slots[leaf.index()].alias;
        }
        leaf
    }

    fn is_open(&self, gate: Gate) -> bool {
        self.slots[gate.index()].value.is_none()
    }

    /// What a gate's parents may count on.
    fn known(&self, gate: Gate) -> Option<bool> {
        let slot = self.slots[gate.index()];
        if slot.is_required { Some(true) } else { slot.value }
    }

    /// Gives a value to each free leaf, and to each gate that its children decide.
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
        (self.check_interrupts)();
    }

    /// Settles every gate that has no choice, and returns the leaves that this buys.
    fn propagate(&mut self, problem: &Problem, assumptions: &[Assumption]) -> Option<Vec<Gate>> {
        let assumed = |holds: bool| {
            assumptions
                .iter()
                .filter(move |assumption| assumption.holds == holds)
                .map(|assumption| assumption.gate)
        };
        self.rule_out(problem, assumed(false));
        self.evaluate(problem);
        let bought =
            self.require(problem, problem.required.iter().copied().chain(assumed(true)))?;
        self.evaluate(problem);
        Some(bought)
    }

    /// Makes the gates false, and the children of each false "any of".
    fn rule_out(&mut self, problem: &Problem, gates: impl Iterator<Item = Gate>) {
        gates.for_each(|gate| self.slots[gate.index()].value = Some(false));
        for gate in problem.circuit.gates().rev() {
            if let Slot { kind: Kind::Any, value: Some(false), .. } = self.slots[gate.index()] {
                for child in problem.circuit.children(gate) {
                    self.slots[child.index()].value = Some(false);
                }
            }
        }
    }

    /// Requires the gates, and what they cannot hold without. Returns the leaves among those,
    /// or None if one of the gates is false.
    fn require(
        &mut self,
        problem: &Problem,
        gates: impl Iterator<Item = Gate>,
    ) -> Option<Vec<Gate>> {
        gates.for_each(|gate| self.slots[gate.index()].is_required = true);
        let mut bought = Vec::new();
        for gate in problem.circuit.gates().rev().chain([Gate::FALSE]) {
            let Slot { kind, value, is_required: true, .. } = self.slots[gate.index()] else {
                continue;
            };
            let children = problem.circuit.children(gate);
            let has_choice = || children.iter().filter(|child| self.is_open(**child)).count() > 1;
            match (value, kind) {
                (Some(false), _) => return None,
                (Some(true), _) => continue,
                (None, Kind::Any) if has_choice() => continue,
                (None, Kind::Leaf) => bought.push(gate),
                (None, _) => {}
            }
            for &child in children {
                self.slots[child.index()].is_required |= self.is_open(child);
            }
            self.slots[gate.index()].value = Some(true);
        }
        Some(bought)
    }

    /// Counts the open parents of each gate that still matters, and returns the open clauses.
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
            Some(last)
                if self.is_private(gate, Kind::All) && self.is_private(*last, Kind::Leaf) =>
            {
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
            let Slot { kind, value: None, is_required, parents, .. } = self.slots[gate.index()]
            else {
                continue;
            };
            if kind == Kind::Leaf || parents == 0 && !is_required {
                continue;
            }
            (self.check_interrupts)();
            self.list_open_children(problem, gate, &mut list);
            match kind {
                Kind::All => self.merge_private_leaves(&mut list),
                _ => self.drop_dominated(&mut list),
            }
            self.set_children(gate, &list);
        }
        let mut roots: Vec<Gate> =
            clauses.iter().map(|clause| self.slots[clause.index()].alias).collect();
        roots.extend(self.worth_buying(clauses));
        roots
    }

    /// A private child of the gate's own kind gives way to its children.
    fn list_open_children(&self, problem: &Problem, gate: Gate, list: &mut Vec<Gate>) {
        let kind = problem.circuit.kind(gate);
        list.clear();
        for child in
            problem.circuit.children(gate).iter().filter(|child| self.known(**child).is_none())
        {
            match self.slots[child.index()].alias {
                child if self.is_private(child, kind) => list.extend(self.children(child)),
                child => list.push(child),
            }
        }
        list.sort_unstable();
        list.dedup();
    }

    /// An only child stands for the gate from here on.
    fn set_children(&mut self, gate: Gate, list: &[Gate]) {
        let Slot { kind, parents, .. } = self.slots[gate.index()];
        if let [only] = *list {
            self.slots[gate.index()].alias = only;
            self.slots[only.index()].parents += parents.saturating_sub(1);
            return;
        }
        let costs = list.iter().map(|child| self.costs[child.index()]);
        self.costs[gate.index()] = match kind {
            Kind::All => costs.fold(Cost::ZERO, |sum, cost| (sum + cost).min(Cost::ENDLESS)),
            _ => costs.min().unwrap_or_default(),
        };
        self.slots[gate.index()].children_start = self.children.len() as u32;
        self.children.extend(list);
        self.slots[gate.index()].children_end = self.children.len() as u32;
    }

    /// Makes one leaf of those that are bought together or not at all. It comes last.
    fn merge_private_leaves(&mut self, list: &mut Vec<Gate>) {
        let Some(first) = list.iter().copied().find(|child| self.is_private(*child, Kind::Leaf))
        else {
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
        let Some(cheapest) = list.iter().copied().min_by_key(|child| self.costs[child.index()])
        else {
            return;
        };
        list.retain(|child| {
            *child == cheapest || self.private_cost(*child) < self.costs[cheapest.index()]
        });
    }

    /// The leaves that save at least their cost, in the clauses whose cheapest choice they open.
    fn worth_buying(&self, clauses: &[Gate]) -> Vec<Gate> {
        let mut savings: Vec<Saving> =
            clauses.iter().filter_map(|clause| self.saving(*clause)).collect();
        savings.sort_unstable();
        let pays = |run: &&[Saving]| {
            run.iter().map(|saving| saving.amount).sum::<Cost>() >= self.costs[run[0].leaf.index()]
        };
        savings.chunk_by(|a, b| a.leaf == b.leaf).filter(pays).map(|run| run[0].leaf).collect()
    }

    /// None unless the choice with the least private cost needs just one shared leaf.
    fn saving(&self, clause: Gate) -> Option<Saving> {
        let choices = self.children(clause).iter().copied();
        let best = choices.clone().min_by_key(|choice| self.private_cost(*choice))?;
        let leaf = match *self.children(best) {
            [] => best,
            [shared, _] if self.private_cost(best) > Cost::ZERO => shared,
            _ => return None,
        };
        let others =
            choices.filter(|choice| *choice != best).map(|choice| self.private_cost(choice));
        let amount = others.min().unwrap_or_default() - self.private_cost(best);
        let is_shared_leaf =
            self.slots[leaf.index()].kind == Kind::Leaf && !self.is_private(leaf, Kind::Leaf);
        (amount > Cost::ZERO && is_shared_leaf).then_some(Saving { leaf, amount })
    }

    /// Requires just the roots, and sorts the gates beneath them into components.
    fn split(&mut self, roots: &[Gate]) -> Components {
        self.slots.iter_mut().for_each(|slot| slot.is_required = false);
        let sets = DisjointSets::new(self.slots.len());
        for &root in roots {
            self.slots[root.index()].is_required = true;
            sets.insert(root);
        }
        let mut gates = Vec::new();
        for gate in (0..self.slots.len() as u32).rev().map(Gate).filter(|gate| sets.contains(*gate))
        {
            gates.push(gate);
            for &child in self.children(gate) {
                sets.insert(child);
                sets.join(child, gate);
            }
        }
        (self.check_interrupts)();
        sets.components(gates)
    }
}

/// Union-find over gates. Each points towards the leader of its set.
struct DisjointSets(Vec<Cell<Gate>>);

impl DisjointSets {
    /// What a gate points to while it is in no set.
    const ABSENT: Gate = Gate::FALSE;

    fn new(gates: usize) -> Self {
        Self(vec![Cell::new(Self::ABSENT); gates])
    }

    fn next(&self, gate: Gate) -> Gate {
        self.0[gate.index()].get()
    }

    fn contains(&self, gate: Gate) -> bool {
        self.next(gate) != Self::ABSENT
    }

    fn insert(&self, gate: Gate) {
        if !self.contains(gate) {
            self.0[gate.index()].set(gate);
        }
    }

    fn leader(&self, mut gate: Gate) -> Gate {
        while self.next(gate) != gate {
            self.0[gate.index()].set(self.next(self.next(gate)));
            gate = self.next(gate);
        }
        gate
    }

    fn join(&self, gate: Gate, to: Gate) {
        self.0[self.leader(gate).index()].set(self.leader(to));
    }

    fn components(&self, gates: Vec<Gate>) -> Components {
        let mut by_leader: Vec<_> =
            gates.into_iter().map(|gate| (self.leader(gate), gate)).collect();
        by_leader.sort_unstable();
        let (mut runs, mut start) = (Vec::new(), 0);
        for run in by_leader.chunk_by(|(a, _), (b, _)| a == b) {
            runs.push(start..start + run.len());
            start += run.len();
        }
        runs.sort_by_key(Range::len);
        Components { gates: by_leader.into_iter().map(|(_, gate)| gate).collect(), runs }
    }
}
