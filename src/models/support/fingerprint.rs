//! Fingerprints of answers, which the batched and the general path compute alike.
//!
//! A bag's fingerprint is the sum of its rows' keyed hashes, so a change to it
//! needs only the rows that change. A sequence's is a polynomial in a secret
//! ratio, so it can be put together from those of its stretches.

use rustc_hash::FxHashMap;

use crate::catalog::neighbor::NeighborId;
use crate::pg::Hasher;

/// The neighbors that disagree. If the [`Goal`] has blocks, two have the same
/// number just when the answer is the same on both.
pub type Conflicts = FxHashMap<NeighborId, u128>;

/// What to find out besides which neighbors disagree.
#[derive(Clone, Copy)]
pub struct Goal {
    pub blocks: bool,
    /// Whether there is a *lookalike*: a neighbor on which the answer has the
    /// same numbers, but written otherwise, as `1.0` for `1.00`.
    pub lookalikes: bool,
}

#[derive(Default)]
pub struct Differences {
    pub conflicts: Conflicts,
    pub has_lookalike: bool,
}

/// How the answers of one query are hashed, to be compared.
#[derive(Clone, Copy)]
pub struct Hashing {
    pub hasher: Hasher,
    pub goal: Goal,
    /// Set if blocks go by the answer's [`Stretch`]. With a ratio of 1 the order does not count.
    pub ratio: Option<u64>,
}

pub fn add_copies(fingerprint: &mut u128, copies: i64, hash: u128) {
    *fingerprint = fingerprint.wrapping_add(hash.wrapping_mul(copies as i128 as u128));
}

/// A prime. Modulo a power of two, some pairs of sequences would collide for every ratio.
const MODULUS: u64 = (1 << 61) - 1;

pub fn residue(number: u128) -> u64 {
    let folded = |number: u128| (number & u128::from(MODULUS)) + (number >> 61);
    folded(folded(number)) as u64 % MODULUS
}

fn product(a: u64, b: u64) -> u64 {
    residue(u128::from(a) * u128::from(b))
}

/// Some consecutive rows: Σ hashᵢ × ratioⁿ⁻ⁱ, and ratioⁿ.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stretch {
    pub value: u64,
    power: u64,
}

impl Stretch {
    pub const EMPTY: Self = Self { value: 0, power: 1 };

    pub fn row(hash: u128, ratio: u64) -> Self {
        Self { value: residue(hash), power: ratio }
    }

    pub fn then(self, next: Self) -> Self {
        Self {
            value: (product(self.value, next.power) + next.value) % MODULUS,
            power: product(self.power, next.power),
        }
    }

    pub fn repeated(self, times: i64) -> Self {
        let bits = (0..i64::BITS - times.leading_zeros()).rev();
        bits.fold(Self::EMPTY, |half, bit| {
            if times >> bit & 1 == 1 { half.then(half).then(self) } else { half.then(half) }
        })
    }

    /// The `length` rows that lead from one prefix's value to a longer one's.
    pub fn between(shorter: u64, longer: u64, length: i64, ratio: u64) -> Self {
        let power = Self::row(0, ratio).repeated(length).power;
        Self { value: (longer + MODULUS - product(shorter, power)) % MODULUS, power }
    }
}
