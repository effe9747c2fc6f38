//! Joins: Δ(L ⋈ R) = ΔL ⋈ R + L ⋈ ΔR + ΔL ⋈ ΔR, where L and R are the inputs on the base.
//!
//!     SELECT name, mayor FROM shop JOIN town USING (city)
//!     shop has (Ada, Oslo), and town has (Oslo, Eva), (Turin, Ugo)
//!     neighbor 7 moves Ada to Turin    Δshop          -1 (Ada, Oslo), +1 (Ada, Turin)
//!     so its delta is                  Δshop ⋈ town   -1 (Ada, Eva), +1 (Ada, Ugo)
//!
//! A neighbor changes one table, so the last term matters only if both sides read that table.
//! It joins rows of the same neighbor, and multiplies their copies:
//!
//!     SELECT a.name, b.name FROM shop a JOIN shop b USING (city)     gives (Ada, Ada)
//!     ΔL ⋈ R     the old row meets the base's, the new one none      -1 (Ada, Ada)
//!     L ⋈ ΔR     the same                                            -1 (Ada, Ada)
//!     ΔL ⋈ ΔR    old meets old, -1 × -1, and new meets new           +2 (Ada, Ada)
//!     so its delta is nothing
//!
//! With more inputs, there is a term for each set of them that some neighbor changes together.
//!
//! This file lists the terms. [`super::term`] writes the SQL of each.
//! [`crate::models::support::delta`] defines the words and the notation.

use std::rc::Rc;

use super::term::{Changed, Term, correlated_delta};
use super::{Rules, width};
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Delta, Neighbors};
use crate::query::*;

/// One query for each term. `select` is the operator of `plan`: a join of its inputs under its
/// filters, and its outputs.
pub fn changes(rules: &mut Rules, plan: &Plan, select: &Select) -> Outcome<Vec<Change>> {
    let deltas = input_deltas(rules, select)?;
    let narrowed = width::narrowed(rules, plan, select, &deltas)?;
    let term = |set: &Vec<usize>| {
        let select = narrowed.as_ref().and_then(|own| own.for_term(set)).unwrap_or(select);
        term_of(rules, plan, select, &deltas, set)
    };
    Ok(changed_sets(&deltas).iter().map(term).collect())
}

pub fn input_deltas(rules: &mut Rules, select: &Select) -> Outcome<Vec<Rc<Delta>>> {
    match &select.inputs[..] {
        // LATERAL, which `prepare` has made the second of two inputs. A plan's `free` columns are
        // those that it reads from outside itself.
        [left, right] if right.free.iter().any(|column| left.columns.contains(column)) => {
            Ok(vec![rules.delta(left)?, correlated_delta(rules, left, right)?])
        }
        inputs => inputs.iter().map(|input| rules.delta(input)).collect(),
    }
}

/// The term that takes the inputs at the positions in `set` from their deltas.
pub fn term_of(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
    deltas: &[Rc<Delta>],
    set: &[usize],
) -> Change {
    let changed: Vec<Changed> =
        set.iter().map(|&i| Changed { input: &select.inputs[i], delta: &deltas[i] }).collect();
    let unchanged: Vec<&Plan> =
        (0..deltas.len()).filter(|i| !set.contains(i)).map(|i| &select.inputs[i]).collect();
    Term::new(rules, &plan.free, &changed, &unchanged, &select.filters).rows(rules, &select.outputs)
}

/// Every set of inputs that some neighbor changes together, by their positions.
pub fn changed_sets(deltas: &[Rc<Delta>]) -> Vec<Vec<usize>> {
    struct Set {
        positions: Vec<usize>,
        /// Those that change all of these inputs.
        neighbors: Neighbors,
    }
    let mut sets: Vec<Set> = Vec::new();
    for (i, delta) in deltas.iter().enumerate().filter(|(_, delta)| !delta.is_empty()) {
        let extend = |set: &Set| Set {
            positions: [&set.positions[..], &[i]].concat(),
            neighbors: &set.neighbors & &delta.neighbors,
        };
        let extended: Vec<Set> =
            sets.iter().map(extend).filter(|set| !set.neighbors.is_empty()).collect();
        sets.push(Set { positions: vec![i], neighbors: delta.neighbors.clone() });
        sets.extend(extended);
    }
    sets.into_iter().map(|set| set.positions).collect()
}
