//! A circuit whose leaves have costs, and some of whose gates must hold.

use std::iter::Sum;
use std::ops::{Add, Sub};

use super::circuit::{Circuit, Gate, Kind};
use super::settings::Check;

/// A price, and what decides between equal prices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost {
    pub price: i128,
    pub tiebreak: i128,
}

impl Cost {
    pub const ZERO: Self = Self::of(0);
    /// Above every real cost, and yet safe to add to another.
    pub(super) const ENDLESS: Self = Self::of(i128::MAX / 4);

    pub const fn of(price: i128) -> Self {
        Self { price, tiebreak: 0 }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { price: self.price + other.price, tiebreak: self.tiebreak + other.tiebreak }
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { price: self.price - other.price, tiebreak: self.tiebreak - other.tiebreak }
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::ZERO, Add::add)
    }
}

/// How much of a cost means something.
#[derive(Clone, Copy, PartialEq)]
pub enum Precision {
    /// Every digit.
    Exact,
    /// It was rounded from a double, so solutions that agree to about 12 digits are as good.
    Double,
}

/// A gate is taken to hold, or is not to be counted on.
#[derive(Clone, Copy)]
pub(super) struct Assumption {
    pub gate: Gate,
    pub holds: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Solution {
    /// The leaves to buy. Those that cost nothing may be left out.
    pub leaves: Vec<Gate>,
    pub cost: Cost,
}

pub(super) struct Problem {
    pub circuit: Circuit,
    /// For each gate. Only a leaf has one above zero.
    pub costs: Vec<Cost>,
    pub required: Vec<Gate>,
}

impl Problem {
    pub fn new(check_interrupts: Check) -> Self {
        let circuit = Circuit::new(check_interrupts);
        Self { costs: vec![Cost::ZERO; circuit.len()], circuit, required: Vec::new() }
    }

    pub fn push(
        &mut self,
        kind: Kind,
        children: impl IntoIterator<Item = Gate>,
        cost: Cost,
    ) -> Gate {
        self.costs.push(cost);
        self.circuit.push(kind, children)
    }

    pub fn solution(&self, leaves: Vec<Gate>) -> Solution {
        Solution { cost: leaves.iter().map(|leaf| self.costs[leaf.index()]).sum(), leaves }
    }

    /// A solution, though seldom the cheapest. `discount` is the share of a price to overlook.
    pub fn greedy(&self, discount: impl Fn(Gate) -> f64) -> Solution {
        let weight =
            |leaf: Gate| self.costs[leaf.index()].price as f64 * (1.0 - discount(leaf)).max(0.0);
        self.solution(self.circuit.lightest(&self.required, weight))
    }

    /// For each gate, how many others have it as a child.
    pub fn parent_counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.circuit.len()];
        for gate in self.circuit.gates() {
            self.circuit.children(gate).iter().for_each(|child| counts[child.index()] += 1);
        }
        counts
    }

    /// For each gate, whether it is required.
    pub fn requirements(&self) -> Vec<bool> {
        let mut is_required = vec![false; self.circuit.len()];
        self.required.iter().for_each(|gate| is_required[gate.index()] = true);
        is_required
    }

    /// The child of a gate that is a leaf and nobody else's.
    pub fn private_leaf(&self, gate: Gate, parent_counts: &[u32]) -> Option<Gate> {
        let is_private = |child: &Gate| {
            self.circuit.kind(*child) == Kind::Leaf && parent_counts[child.index()] == 1
        };
        self.circuit.children(gate).iter().copied().find(is_private)
    }
}
