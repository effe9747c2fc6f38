//! The names of the pricing models, and of the ways in which they remember purchases.

use std::fmt;

#[derive(Clone, Copy, PartialEq)]
pub enum ModelName {
    Support,
    Views,
    Provenance,
    Tuples,
}

impl ModelName {
    const ALL: [(&str, Self); 4] = [
        ("support", Self::Support),
        ("views", Self::Views),
        ("provenance", Self::Provenance),
        ("tuples", Self::Tuples),
    ];

    pub(super) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|(known, _)| *known == name).map(|(_, model)| model)
    }

    pub(super) fn stored(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} pricing", self.stored().trim_end_matches('s'))
    }
}

/// What a dataset keeps of each buyer's purchases. The SQL interface calls it `history`.
#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    None,
    Neighbors,
    Views,
    Bundle,
    Rows,
    Bitmap,
    Coupons,
}

impl Memory {
    const ALL: [(&str, Self); 7] = [
        ("none", Self::None),
        ("neighbors", Self::Neighbors),
        ("views", Self::Views),
        ("bundle", Self::Bundle),
        ("rows", Self::Rows),
        ("bitmap", Self::Bitmap),
        ("coupons", Self::Coupons),
    ];

    /// Those that a seller may choose from.
    pub fn choices(model: ModelName) -> Vec<(&'static str, Self)> {
        let choices: &[Self] = match model {
            ModelName::Support => &[Self::Neighbors],
            ModelName::Views => &[Self::Views, Self::Bundle, Self::None],
            ModelName::Provenance => &[Self::Rows, Self::None],
            ModelName::Tuples => &[Self::Bitmap, Self::Coupons, Self::None],
        };
        choices.iter().map(|memory| Self::ALL[*memory as usize]).collect()
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|(known, _)| *known == name).map(|(_, memory)| memory)
    }

    pub(super) fn stored(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    /// Whether a purchase leaves digests of its query and its answer.
    pub fn keeps_receipts(self) -> bool {
        self != Self::None && self != Self::Coupons
    }

    /// Whether every update and delete gives a row another version.
    pub fn counts_changes(self) -> bool {
        self == Self::Bitmap || self == Self::Coupons
    }
}
