//! Monotone circuits: conditions made of "all of" and "any of" over things that can be bought.

use std::collections::hash_map::Entry;
use std::fmt;
use std::hash::BuildHasher;

use itertools::Itertools;
use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use super::settings::Check;

/// A node of a circuit. Its children have lower numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Gate(pub(super) u32);

impl Gate {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);

    /// Every circuit starts with those two.
    const CONSTANTS: u32 = 2;

    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// The gate at this place among [`Circuit::gates`].
    pub(super) fn at(place: usize) -> Self {
        Self(place as u32 + Self::CONSTANTS)
    }

    /// Its place among [`Circuit::gates`].
    pub(super) fn place(self) -> usize {
        (self.0 - Self::CONSTANTS) as usize
    }
}

impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::FALSE => f.write_str("false"),
            Self::TRUE => f.write_str("true"),
            Self(number) => write!(f, "g{number}"),
        }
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

/// Buyers' histories hold circuits, so the order of the serialized fields is a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Circuit {
    gates: Vec<Header>,
    /// The children of all gates, one gate's after another's.
    children: Vec<Gate>,
    /// By a hash of their contents, so that equal gates are one.
    #[serde(skip)]
    known: FxHashMap<u64, Gate>,
    /// A deserialized circuit has none, so [`Circuit::import`] it before any long work.
    #[serde(skip, default = "never_interrupted")]
    pub(super) check_interrupts: Check,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Header {
    kind: Kind,
    children_end: u32,
}

fn never_interrupted() -> Check {
    || ()
}

/// A line for each gate, such as `g4 = any(g2, g3)`.
impl fmt::Display for Circuit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.gates().try_for_each(|gate| {
            let children = self.children(gate).iter().format(", ");
            match self.kind(gate) {
                Kind::Leaf => writeln!(f, "{gate} = leaf"),
                Kind::All => writeln!(f, "{gate} = all({children})"),
                Kind::Any => writeln!(f, "{gate} = any({children})"),
            }
        })
    }
}

impl Circuit {
    /// A circuit of the two constants, whose long operations call `check_interrupts`.
    pub fn new(check_interrupts: Check) -> Self {
        let gates = [Kind::Any, Kind::All].map(|kind| Header { kind, children_end: 0 }).into();
        Self { gates, children: Vec::new(), known: FxHashMap::default(), check_interrupts }
    }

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
        (Gate::CONSTANTS..self.gates.len() as u32).map(Gate)
    }

    pub(super) fn leaves(&self) -> impl Iterator<Item = Gate> {
        self.gates().filter(|gate| self.kind(*gate) == Kind::Leaf)
    }

    pub fn kind(&self, gate: Gate) -> Kind {
        self.gates[gate.index()].kind
    }

    pub fn children(&self, gate: Gate) -> &[Gate] {
        let start = if gate.0 == 0 { 0 } else { self.gates[gate.index() - 1].children_end };
        &self.children[start as usize..self.gates[gate.index()].children_end as usize]
    }

    pub fn leaf(&mut self) -> Gate {
        self.push(Kind::Leaf, [])
    }

    /// Adds a gate just as it is given.
    pub fn push(&mut self, kind: Kind, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.children.extend(children);
        self.gates.push(Header { kind, children_end: self.children.len() as u32 });
        Gate(self.gates.len() as u32 - 1)
    }

    pub fn all(&mut self, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.combine(Kind::All, children)
    }

    pub fn any(&mut self, children: impl IntoIterator<Item = Gate>) -> Gate {
        self.combine(Kind::Any, children)
    }

    /// A gate that means as much as this one would. It is new only if the circuit has none such.
    pub fn combine(&mut self, kind: Kind, children: impl IntoIterator<Item = Gate>) -> Gate {
        (self.check_interrupts)();
        // The children wait where a new gate's would go, which saves an allocation.
        let start = self.children.len();
        self.children.extend(children.into_iter().filter(|child| *child != kind.neutral()));
        self.sort_and_deduplicate_from(start);
        let existing = match self.children[start..] {
            [] => Some(kind.neutral()),
            [only] => Some(only),
            [first, ..] if first == kind.dual().neutral() => Some(first),
            _ => self.find_or_reserve(kind, start),
        };
        let Some(existing) = existing else { return self.push(kind, []) };
        self.children.truncate(start);
        existing
    }

    fn sort_and_deduplicate_from(&mut self, start: usize) {
        self.children[start..].sort_unstable();
        let mut end = start;
        for place in start..self.children.len() {
            if end == start || self.children[end - 1] != self.children[place] {
                self.children[end] = self.children[place];
                end += 1;
            }
        }
        self.children.truncate(end);
    }

    /// The gate that has the children waiting from `start`. If None, the caller must add it next.
    fn find_or_reserve(&mut self, kind: Kind, start: usize) -> Option<Gate> {
        let children = &self.children[start..];
        match self.known.entry(FxBuildHasher.hash_one((kind, children))) {
            Entry::Occupied(entry) => Some(*entry.get())
                .filter(|gate| self.kind(*gate) == kind && self.children(*gate) == children),
            Entry::Vacant(entry) => {
                entry.insert(Gate(self.gates.len() as u32));
                None
            }
        }
    }

    /// The gates that `root` rests on, itself included, children first.
    pub fn beneath(&self, root: Gate) -> Vec<Gate> {
        self.walk(root, self.check_interrupts)
    }

    fn walk(&self, root: Gate, check_interrupts: Check) -> Vec<Gate> {
        let mut is_found = roaring::RoaringBitmap::from_iter(0..Gate::CONSTANTS);
        let mut waiting = vec![root];
        while let Some(gate) = waiting.pop() {
            if is_found.insert(gate.0) {
                check_interrupts();
                waiting.extend(self.children(gate));
            }
        }
        is_found.iter().skip(Gate::CONSTANTS as usize).map(Gate).collect()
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
        for gate in from.walk(root, self.check_interrupts) {
            copies[gate.index()] = match from.kind(gate) {
                Kind::Leaf => leaf(self, gate),
                kind => self
                    .combine(kind, from.children(gate).iter().map(|child| copies[child.index()])),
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
            (self.check_interrupts)();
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
    pub fn justify(
        &self,
        roots: &[Gate],
        order: impl Fn(Gate, Gate) -> std::cmp::Ordering,
    ) -> Vec<Gate> {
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
                    children
                        .min_by(|a, b| order(*a, *b))
                        .inspect(|child| is_needed[child.index()] = true);
                }
            }
        }
        leaves.reverse();
        leaves
    }
}
