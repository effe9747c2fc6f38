//! Solves a problem as a minimum cut, where it is one.
//!
//! ```text
//! required   any(a, x), any(b, x), any(b, y)      a costs 1, b 5, x 3 and y 1
//! sides      a and b are first, x and y second    each clause has one of each
//! network    source --3--> x ----> a --1--> sink
//!                          x ----> b
//!            source --1--> y ----> b --5--> sink  an edge without a cost cannot be cut
//! cut        source -> x and source -> y          so x and y are bought, for 4
//! ```
//!
//! Each clause is a path from the source to the sink, so a cut buys one of its leaves.
//!
//! In general, every constraint must tie two gates, and the gates must fall into two sides:
//! "a needs b" within a side, "a or b" across. A gate of the first side holds if the cut leaves it
//! with the source, and one of the second if with the sink. A constraint may also have a waiver:
//! a leaf that satisfies it and nothing else, whose cost goes on the constraint's own edge.

use super::circuit::{Gate, Kind};
use super::flow::{Edge, Network, SINK, SOURCE};
use super::lists::Lists;
use super::problem::{Cost, Problem, Solution};

#[derive(Clone, Copy, PartialEq)]
enum Tie {
    /// The first gate or the second holds.
    Either,
    /// The first gate holds only if the second does.
    Needs,
}

struct Constraint {
    tie: Tie,
    first: Gate,
    /// `Gate::FALSE` if the constraint is on one gate alone.
    second: Gate,
    waiver: Option<Gate>,
}

/// An edge of the network. A gate's node has the gate's number, and the constants' are the ends.
struct Link {
    from: usize,
    to: usize,
    /// The leaf that cutting it buys. Without one it cannot be cut.
    leaf: Option<Gate>,
}

/// None if the problem is not a cut.
pub(super) fn solve(problem: &Problem) -> Option<Solution> {
    let constraints = constraints(problem)?;
    let is_first_side = sides(problem.circuit.len(), &constraints)?;
    let links = links(problem, &constraints, &is_first_side);
    let edges = links.iter().map(|&Link { from, to, leaf }| Edge {
        from,
        to,
        capacity: leaf.map_or(Cost::ENDLESS, |leaf| problem.costs[leaf.index()]),
    });
    let network = Network::new(problem.circuit.len(), edges);
    let is_with_source = network.minimum_cut(problem.circuit.check_interrupts);
    let cut = links.iter().filter(|link| is_with_source[link.from] && !is_with_source[link.to]);
    Some(problem.solution(cut.map(|link| link.leaf).collect::<Option<_>>()?))
}

/// None if some gate ties more than two.
fn constraints(problem: &Problem) -> Option<Vec<Constraint>> {
    let (parent_counts, is_required) = (problem.parent_counts(), problem.requirements());
    let mut constraints = Vec::new();
    for gate in problem.circuit.gates() {
        let (kind, children) = (problem.circuit.kind(gate), problem.circuit.children(gate));
        let on_gate = |tie, second| Constraint { tie, first: gate, second, waiver: None };
        if is_required[gate.index()] && (kind != Kind::Any || parent_counts[gate.index()] > 0) {
            constraints.push(on_gate(Tie::Either, Gate::FALSE));
        }
        if kind != Kind::Any {
            constraints.extend(children.iter().map(|child| on_gate(Tie::Needs, *child)));
            continue;
        }
        let waiver =
            problem.private_leaf(gate, &parent_counts).filter(|leaf| !is_required[leaf.index()]);
        let mut others = children.iter().copied().filter(|child| Some(*child) != waiver);
        let (tie, first) = if is_required[gate.index()] {
            (Tie::Either, others.next()?)
        } else {
            (Tie::Needs, gate)
        };
        constraints.push(Constraint {
            tie,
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

/// For each gate, whether it is on the first side. None if an odd cycle leaves no two sides.
fn sides(gates: usize, constraints: &[Constraint]) -> Option<Vec<bool>> {
    #[derive(Clone, Copy, Default)]
    struct Partner {
        gate: usize,
        is_across: bool,
    }
    let pairs = constraints.iter().filter(|constraint| constraint.second != Gate::FALSE);
    let both_ways = pairs.flat_map(|&Constraint { tie, first, second, .. }| {
        let partner = |gate: Gate| Partner { gate: gate.index(), is_across: tie == Tie::Either };
        [(first.index(), partner(second)), (second.index(), partner(first))]
    });
    let partners = Lists::new(gates, both_ways);
    let mut sides: Vec<Option<bool>> = vec![None; gates];
    for start in 0..gates {
        let mut waiting = if sides[start].is_none() { vec![(start, true)] } else { continue };
        while let Some((gate, side)) = waiting.pop() {
            let placed =
                partners.of(gate).iter().map(|other| (other.gate, side != other.is_across));
            match sides[gate].replace(side) {
                None => waiting.extend(placed),
                Some(earlier) if earlier != side => return None,
                Some(_) => {}
            }
        }
    }
    sides.into_iter().collect()
}

/// A link for each constraint, which is cut if the constraint is broken, and one for each leaf
/// that is no waiver, which is cut if the leaf holds.
fn links(problem: &Problem, constraints: &[Constraint], is_first_side: &[bool]) -> Vec<Link> {
    let mut is_waiver = vec![false; problem.circuit.len()];
    let mut links = Vec::new();
    for &Constraint { tie, first, second, waiver } in constraints {
        let (a, b) = (first.index(), second.index());
        let (from, to) = match (tie, is_first_side[a]) {
            (Tie::Either, true) if second == Gate::FALSE => (SOURCE, a),
            (Tie::Either, false) if second == Gate::FALSE => (a, SINK),
            (Tie::Either, true) | (Tie::Needs, false) => (b, a),
            (Tie::Either, false) | (Tie::Needs, true) => (a, b),
        };
        links.push(Link { from, to, leaf: waiver });
        waiver.inspect(|leaf| is_waiver[leaf.index()] = true);
    }
    for leaf in problem.circuit.leaves().filter(|leaf| !is_waiver[leaf.index()]) {
        let node = leaf.index();
        let (from, to) = if is_first_side[node] { (node, SINK) } else { (SOURCE, node) };
        links.push(Link { from, to, leaf: Some(leaf) });
    }
    links
}
