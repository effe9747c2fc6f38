//! Monotone circuits: conditions made of "all of" and "any of" over things that can be bought.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use crate::pg::check_interrupts;

/// A node of a circuit. Its children have lower numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Gate(pub(super) u32);

impl Gate {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    Leaf,
    All,
    Any,
}

impl Kind {
    /// The gate of this kind that has no children.
    pub fn neutral(self) -> Gate {
        if self == Self::All { Gate::TRUE } else { Gate::FALSE }
    }

    pub fn dual(self) -> Self {
        if self == Self::All { Self::Any } else { Self::All }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Circuit {
    /// Each gate's kind, and where its children end.
    gates: Vec<(Kind, u32)>,
    children: Vec<Gate>,
    /// By a hash of their contents, so that equal gates are one.
    #[serde(skip)]
    known: FxHashMap<u64, Gate>,
}

impl Default for Circuit {
    fn default() -> Self {
        Self {
            gates: vec![(Kind::Any, 0), (Kind::All, 0)],
            children: Vec::new(),
            known: FxHashMap::default(),
        }
    }
}

impl Circuit {
    /// The number of gates.
    pub fn len(&self) -> usize {
        self.gates.len()
    }

    /// The number of gates and wires.
    pub fn size(&self) -> usize {
        self.gates.len() + self.children.len()
    }

    /// All but the two constants, children first.
    pub fn gates(&self) -> impl DoubleEndedIterator<Item = Gate> + use<> {
        (2..self.gates.len() as u32).map(Gate)
    }

    pub fn kind(&self, gate: Gate) -> Kind {
        self.gates[gate.index()].0
    }

    pub fn children(&self, gate: Gate) -> &[Gate] {
        let start = if gate.0 == 0 { 0 } else { self.gates[gate.index() - 1].1 };
        &self.children[start as usize..self.gates[gate.index()].1 as usize]
    }

    pub fn leaf(&mut self) -> Gate {
        self.push(Kind::Leaf, [])
    }

    /// Adds a gate just as it is given.
    pub fn push(&mut self, kind: Kind, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.children.extend(children);
        self.gates.push((kind, self.children.len() as u32));
        Gate(self.gates.len() as u32 - 1)
    }

    pub fn all(&mut self, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.combine(Kind::All, children)
    }

    pub fn any(&mut self, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.combine(Kind::Any, children)
    }

    pub fn combine(&mut self, kind: Kind, children: impl IntoIterator<Item = Gate>) -> Gate {
        check_interrupts();
        let start = self.children.len();
        self.children.extend(children.into_iter().filter(|child| *child != kind.neutral()));
        self.children[start..].sort_unstable();
        let mut end = start;
        for place in start..self.children.len() {
            if end == start || self.children[end - 1] != self.children[place] {
                self.children[end] = self.children[place];
                end += 1;
            }
        }
        self.children.truncate(end);
        let existing = match self.children[start..] {
            [] => kind.neutral(),
            [only] => only,
            [first, ..] if first == kind.dual().neutral() => first,
            _ => match self.known.entry(FxBuildHasher.hash_one((kind, &self.children[start..]))) {
                Entry::Occupied(known) => {
                    let known = *known.get();
                    if self.kind(known) != kind || *self.children(known) != self.children[start..] {
                        return self.push(kind, []);
                    }
                    known
                }
                Entry::Vacant(place) => {
                    place.insert(Gate(self.gates.len() as u32));
                    return self.push(kind, []);
                }
            },
        };
        self.children.truncate(start);
        existing
    }

    /// The gates that `root` rests on, itself included, children first.
    pub fn beneath(&self, root: Gate) -> Vec<Gate> {
        let mut is_found = roaring::RoaringBitmap::from_iter([0, 1]);
        let mut waiting = vec![root];
        while let Some(gate) = waiting.pop() {
            if is_found.insert(gate.0) {
                check_interrupts();
                waiting.extend(self.children(gate));
            }
        }
        is_found.iter().skip(2).map(Gate).collect()
    }

    /// Copies a gate of another circuit, with `leaf` to say what stands for each of its leaves.
    pub fn import(
        &mut self,
        from: &Circuit,
        root: Gate,
        mut leaf: impl FnMut(&mut Self, Gate) -> Gate,
    ) -> Gate {
        let mut copies = vec![Gate::FALSE; from.len()];
        copies[Gate::TRUE.index()] = Gate::TRUE;
        for gate in from.beneath(root) {
            copies[gate.index()] = match from.kind(gate) {
                Kind::Leaf => leaf(self, gate),
                kind => self.combine(kind, from.children(gate).iter().map(|child| copies[child.index()])),
            };
        }
        copies[root.index()]
    }

    /// A value for every gate, from those of the leaves.
    pub fn fold<T: Copy>(
        &self,
        mut value: impl FnMut(Gate, Kind, &mut dyn Iterator<Item = T>) -> T,
    ) -> Vec<T> {
        let mut values: Vec<T> = Vec::with_capacity(self.len());
        for gate in (0..self.len() as u32).map(Gate) {
            check_interrupts();
            let mut children = self.children(gate).iter().map(|child| values[child.index()]);
            let own = value(gate, self.kind(gate), &mut children);
            values.push(own);
        }
        values
    }

    /// The leaves that make the roots hold, if each "any of" takes its child of least weight.
    /// An "all of" weighs as much as its children together.
    pub fn lightest(&self, roots: &[Gate], weight: impl Fn(Gate) -> f64) -> Vec<Gate> {
        let weights = self.fold(|gate, kind, children| match kind {
            Kind::Leaf => weight(gate),
            Kind::All => children.sum(),
            Kind::Any => children.fold(f64::INFINITY, f64::min),
        });
        self.justify(roots, |a, b| weights[a.index()].total_cmp(&weights[b.index()]))
    }

    /// The leaves that make the roots hold, if each "any of" takes its first child in this order.
    pub fn justify(&self, roots: &[Gate], order: impl Fn(Gate, Gate) -> std::cmp::Ordering) -> Vec<Gate> {
        let mut is_needed = vec![false; self.len()];
        roots.iter().for_each(|root| is_needed[root.index()] = true);
        let mut leaves = Vec::new();
        for gate in self.gates().rev() {
            if !is_needed[gate.index()] {
                continue;
            }
            let children = self.children(gate).iter().copied();
            match self.kind(gate) {
                Kind::Leaf => leaves.push(gate),
                Kind::All => children.for_each(|child| is_needed[child.index()] = true),
                Kind::Any => {
                    children.min_by(|a, b| order(*a, *b)).inspect(|child| is_needed[child.index()] = true);
                }
            }
        }
        leaves.reverse();
        leaves
    }
}
