//! Solves a problem as a minimum cut, where it is one.
//!
//! It is if every constraint ties two gates, may at most be bought off with a
//! private leaf, and the gates fall into two sides: "a needs b" within a side,
//! "a or b" across. A gate of the first side then holds if it is cut with the
//! source, and one of the second if it is cut with the sink.

use super::problem::Problem;
use super::{Cost, Gate, Kind, Solution};
use crate::pg::check_interrupts;

/// The two constants' numbers serve as the network's ends.
const SINK: usize = 0;
const SOURCE: usize = 1;

struct Constraint {
    /// `first` or `second` holds. Otherwise `first` needs `second`.
    is_clause: bool,
    first: Gate,
    second: Gate,
    waiver: Option<Gate>,
}

pub(super) fn solve(problem: &Problem) -> Option<Solution> {
    let constraints = constraints(problem)?;
    let is_first_side = sides(problem.circuit.len(), &constraints)?;
    let mut is_waiver = vec![false; problem.circuit.len()];
    // Each edge with the leaf that cutting it buys.
    let mut edges: Vec<(usize, usize, Option<Gate>)> = Vec::new();
    for Constraint { is_clause, first, second, waiver } in constraints {
        let (a, b) = (first.index(), second.index());
        let (from, to) = match (is_clause, is_first_side[a]) {
            (true, true) if second == Gate::FALSE => (SOURCE, a),
            (true, false) if second == Gate::FALSE => (a, SINK),
            (true, true) | (false, false) => (b, a),
            (true, false) | (false, true) => (a, b),
        };
        edges.push((from, to, waiver));
        waiver.inspect(|leaf| is_waiver[leaf.index()] = true);
    }
    for leaf in problem.circuit.gates().filter(|gate| problem.circuit.kind(*gate) == Kind::Leaf) {
        match is_first_side[leaf.index()] {
            _ if is_waiver[leaf.index()] => {}
            true => edges.push((leaf.index(), SINK, Some(leaf))),
            false => edges.push((SOURCE, leaf.index(), Some(leaf))),
        }
    }
    let capacity = |leaf: Option<Gate>| leaf.map_or(Cost::ENDLESS, |leaf| problem.costs[leaf.index()]);
    let network =
        Network::new(problem.circuit.len(), edges.iter().map(|&(from, to, leaf)| (from, to, capacity(leaf))));
    let is_with_source = network.minimum_cut();
    let cut = edges.iter().filter(|(from, to, _)| is_with_source[*from] && !is_with_source[*to]);
    Some(problem.solution(cut.map(|(_, _, leaf)| *leaf).collect::<Option<_>>()?))
}

/// None if some gate ties more than two.
fn constraints(problem: &Problem) -> Option<Vec<Constraint>> {
    let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
    let mut constraints = Vec::new();
    for gate in problem.circuit.gates() {
        let (kind, children) = (problem.circuit.kind(gate), problem.circuit.children(gate));
        let is_clause = is_required[gate.index()];
        if is_clause && (kind != Kind::Any || parent_counts[gate.index()] > 0) {
            constraints.push(Constraint { is_clause, first: gate, second: Gate::FALSE, waiver: None });
        }
        if kind != Kind::Any {
            let needs =
                |child: &Gate| Constraint { is_clause: false, first: gate, second: *child, waiver: None };
            constraints.extend(children.iter().map(needs));
            continue;
        }
        let waiver = problem.private_leaf(gate, &parent_counts).filter(|leaf| !is_required[leaf.index()]);
        let mut others = children.iter().copied().filter(|child| Some(*child) != waiver);
        let first = if is_clause { others.next()? } else { gate };
        constraints.push(Constraint {
            is_clause,
            first,
            second: others.next().unwrap_or(Gate::FALSE),
            waiver,
        });
        if others.next().is_some() {
            return None;
        }
    }
    Some(constraints)
}

/// None if an odd cycle of clauses leaves no two sides.
fn sides(count: usize, constraints: &[Constraint]) -> Option<Vec<bool>> {
    let pairs = constraints.iter().filter(|constraint| constraint.second != Gate::FALSE);
    let ends = pairs.flat_map(|c| [(c.first, c.second, c.is_clause), (c.second, c.first, c.is_clause)]);
    let neighbors = Lists::new(count, ends.map(|(from, to, flips)| (from.index(), (to.index(), flips))));
    let mut sides: Vec<Option<bool>> = vec![None; count];
    for start in 0..count {
        let mut waiting = if sides[start].is_none() { vec![(start, true)] } else { continue };
        while let Some((gate, side)) = waiting.pop() {
            match sides[gate].replace(side) {
                None => {
                    waiting.extend(neighbors.of(gate).iter().map(|&(other, flips)| (other, side != flips)))
                }
                Some(earlier) if earlier != side => return None,
                Some(_) => {}
            }
        }
    }
    sides.into_iter().collect()
}

/// A list for each of some numbers, in one allocation.
struct Lists<T> {
    starts: Vec<usize>,
    items: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    fn new(count: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 1];
        items.clone().for_each(|(owner, _)| starts[owner] += 1);
        (1..=count).for_each(|owner| starts[owner] += starts[owner - 1]);
        let mut lists = Self { items: vec![T::default(); starts[count]], starts };
        for (owner, item) in items {
            lists.starts[owner] -= 1;
            lists.items[lists.starts[owner]] = item;
        }
        lists
    }

    fn of(&self, owner: usize) -> &[T] {
        &self.items[self.starts[owner]..self.starts[owner + 1]]
    }
}

/// Dinic's algorithm. A library's would answer no cancel.
struct Network {
    /// The arcs that leave each node. Searches read these alone, so they are small and side by side.
    leaving: Lists<Arc>,
    /// For each arc, the place of the one that runs against it, and what it can still carry.
    opposites: Vec<u32>,
    rooms: Vec<Cost>,
}

#[derive(Clone, Copy, Default)]
struct Arc {
    head: u32,
    has_room: bool,
}

const UNREACHED: u32 = u32::MAX;

impl Network {
    fn new(count: usize, edges: impl Iterator<Item = (usize, usize, Cost)> + Clone) -> Self {
        let ends = edges.clone().flat_map(|(from, to, _)| [from, to]);
        let mut leaving = Lists::new(count, ends.map(|node| (node, Arc::default())));
        let (mut opposites, mut rooms) =
            (vec![0; leaving.items.len()], vec![Cost::ZERO; leaving.items.len()]);
        let mut free = leaving.starts.clone();
        for (from, to, most) in edges {
            let [forth, back] = [from, to].map(|node| {
                free[node] += 1;
                free[node] - 1
            });
            leaving.items[forth] = Arc { head: to as u32, has_room: most > Cost::ZERO };
            leaving.items[back].head = from as u32;
            (opposites[forth], opposites[back], rooms[forth]) = (back as u32, forth as u32, most);
        }
        Self { leaving, opposites, rooms }
    }

    /// For each node, whether it is on the source's side.
    fn minimum_cut(mut self) -> Vec<bool> {
        loop {
            let levels = self.levels();
            if levels[SINK] == UNREACHED {
                return levels.iter().map(|level| *level != UNREACHED).collect();
            }
            self.saturate(levels);
        }
    }

    fn levels(&self) -> Vec<u32> {
        let mut levels = vec![UNREACHED; self.leaving.starts.len() - 1];
        let mut waiting = std::collections::VecDeque::from([SOURCE]);
        levels[SOURCE] = 0;
        while let Some(node) = waiting.pop_front() {
            for arc in self.leaving.of(node).iter().filter(|arc| arc.has_room && node != SINK) {
                if levels[arc.head as usize] == UNREACHED {
                    levels[arc.head as usize] = levels[node] + 1;
                    waiting.push_back(arc.head as usize);
                }
            }
        }
        levels
    }

    /// Sends flow along paths that rise by levels until none has room. They may end at any level, which saves most rounds.
    fn saturate(&mut self, mut levels: Vec<u32>) {
        let (mut next, mut path) = (self.leaving.starts.clone(), Vec::<usize>::new());
        loop {
            check_interrupts();
            let node = path.last().map_or(SOURCE, |arc| self.leaving.items[*arc].head as usize);
            if node == SINK {
                let flow = path.iter().map(|arc| self.rooms[*arc]).min().unwrap_or_default();
                for &arc in &path {
                    let opposite = self.opposites[arc] as usize;
                    (self.rooms[arc], self.rooms[opposite]) =
                        (self.rooms[arc] - flow, self.rooms[opposite] + flow);
                    self.leaving.items[arc].has_room = self.rooms[arc] > Cost::ZERO;
                    self.leaving.items[opposite].has_room = true;
                }
                path.truncate(path.iter().take_while(|arc| self.leaving.items[**arc].has_room).count());
                continue;
            }
            let leads_on = |arc: &Arc| {
                arc.has_room && (arc.head as usize == SINK || levels[arc.head as usize] == levels[node] + 1)
            };
            match self.leaving.items[next[node]..self.leaving.starts[node + 1]].iter().position(leads_on) {
                Some(skipped) => {
                    next[node] += skipped;
                    path.push(next[node]);
                }
                None if path.pop().is_some() => levels[node] = UNREACHED,
                None => return,
            }
        }
    }
}
