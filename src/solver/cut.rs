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
    /// Each arc's head and what it can still carry. Arc `2i + 1` runs against arc `2i`.
    arcs: Vec<(usize, Cost)>,
    leaving: Lists<usize>,
}

impl Network {
    fn new(count: usize, edges: impl Iterator<Item = (usize, usize, Cost)>) -> Self {
        let arcs: Vec<(usize, Cost)> =
            edges.flat_map(|(from, to, most)| [(to, most), (from, Cost::ZERO)]).collect();
        Self { leaving: Lists::new(count, (0..arcs.len()).map(|arc| (arcs[arc ^ 1].0, arc))), arcs }
    }

    /// For each node, whether it is on the source's side.
    fn minimum_cut(mut self) -> Vec<bool> {
        loop {
            let levels = self.levels();
            if levels[SINK].is_none() {
                return levels.iter().map(Option::is_some).collect();
            }
            self.saturate(&levels);
        }
    }

    fn levels(&self) -> Vec<Option<u32>> {
        let mut levels = vec![None; self.leaving.starts.len() - 1];
        let mut waiting = std::collections::VecDeque::from([(SOURCE, 0)]);
        levels[SOURCE] = Some(0);
        while let Some((node, level)) = waiting.pop_front() {
            for (head, room) in self.leaving.of(node).iter().map(|arc| self.arcs[*arc]) {
                if room > Cost::ZERO && levels[head].is_none() {
                    levels[head] = Some(level + 1);
                    waiting.push_back((head, level + 1));
                }
            }
        }
        levels
    }

    /// Sends flow along shortest paths until none has room.
    fn saturate(&mut self, levels: &[Option<u32>]) {
        let (mut tried, mut path) = (vec![0; levels.len()], Vec::<usize>::new());
        loop {
            check_interrupts();
            let node = path.last().map_or(SOURCE, |arc| self.arcs[*arc].0);
            if node == SINK {
                let flow = path.iter().map(|arc| self.arcs[*arc].1).min().unwrap_or_default();
                for arc in &path {
                    self.arcs[*arc].1 = self.arcs[*arc].1 - flow;
                    self.arcs[arc ^ 1].1 = self.arcs[arc ^ 1].1 + flow;
                }
                path.truncate(path.iter().take_while(|arc| self.arcs[**arc].1 > Cost::ZERO).count());
                continue;
            }
            match self.leaving.of(node).get(tried[node]).map(|arc| (*arc, self.arcs[*arc])) {
                Some((arc, (head, room)))
                    if room > Cost::ZERO && levels[head] == levels[node].map(|level| level + 1) =>
                {
                    path.push(arc);
                }
                Some(_) => tried[node] += 1,
                None => match path.pop() {
                    Some(arc) => tried[self.arcs[arc ^ 1].0] += 1,
                    None => return,
                },
            }
        }
    }
}
