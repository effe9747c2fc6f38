//! Correlation (Definition 2.5), the quality of one dependency (2.2) and join informativeness
//! (2.4). Also the strength of a correlation, which the paper does not have.

use crate::pg::code::Code;
use crate::pg::mix;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    /// Measured by Shannon entropy.
    #[default]
    Categorical,
    /// Measured by cumulative entropy.
    Numeric,
}

impl Kind {
    pub const NAMES: [(&str, Self); 2] =
        [("categorical", Self::Categorical), ("numeric", Self::Numeric)];
}

/// How often a pair of values occurs.
#[derive(Clone, Copy)]
pub struct Tally {
    /// A code or, for a numeric attribute, the result of [`ordered`].
    pub x: u64,
    pub y: Code,
    /// For each step of the sampling, a bit that says which half of it the rows are in.
    pub halves: u64,
    pub count: f64,
}

/// A finite number as an integer that sorts as it does.
pub fn ordered(number: f64) -> Option<u64> {
    let bits = (number + 0.0).to_bits();
    number.is_finite().then_some(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits })
}

fn number(ordered: u64) -> f64 {
    f64::from_bits(if ordered >> 63 == 1 { ordered & !(1 << 63) } else { !ordered })
}

/// The Shannon entropy of some classes, in bits.
#[derive(Clone, Copy, Default)]
pub struct Entropy {
    total: f64,
    /// The sum of size × log₂ size.
    size_logs: f64,
}

impl Entropy {
    /// Adds as many classes of one size as `copies` says.
    pub fn add(&mut self, size: f64, copies: f64) {
        if size > 0.0 {
            self.total += copies * size;
            self.size_logs += if size == 1.0 { 0.0 } else { copies * size * size.log2() };
        }
    }

    fn of(sizes: impl Iterator<Item = f64>) -> Self {
        let mut entropy = Self::default();
        sizes.for_each(|size| entropy.add(size, 1.0));
        entropy
    }

    fn bits(self) -> f64 {
        if self.total == 0.0 { 0.0 } else { self.total.log2() - self.size_logs / self.total }
    }
}

/// (H − I) / H, from the entropies of the pair and of each side. Without any entropy it is 0.
pub fn informativeness(joint: Entropy, sides: [Entropy; 2]) -> f64 {
    let joint = joint.bits();
    match 2.0 * joint - sides[0].bits() - sides[1].bits() {
        unshared if unshared < ROUNDING * (1.0 + joint) => 0.0,
        unshared => (unshared / joint).min(1.0),
    }
}

/// A difference of entropies that is this much smaller than they are is rounding error.
const ROUNDING: f64 = 1e-12;

/// The joint distribution of X and Y. The order of its tallies changes no measure.
pub struct Distribution {
    by_x: Vec<Tally>,
    by_y: Vec<Tally>,
}

impl Distribution {
    pub fn new(tallies: Vec<Tally>) -> Self {
        let mut by_x = tallies;
        by_x.sort_unstable_by_key(|tally| (tally.x, tally.y, tally.halves));
        by_x.dedup_by(|next, kept| {
            let is_same = (next.x, next.y, next.halves) == (kept.x, kept.y, kept.halves);
            kept.count += if is_same { next.count } else { 0.0 };
            is_same
        });
        let mut by_y = by_x.clone();
        by_y.sort_by_key(|tally| tally.y);
        Self { by_x, by_y }
    }

    /// H(X) − H(X|Y), or h(X) − h(X|Y), among the tallies that count. None if there are none.
    pub fn correlation(&self, kind: Kind, counts: impl Fn(&Tally) -> bool + Copy) -> Option<f64> {
        let (total, whole) = size_and_entropy(kind, &self.by_x, counts);
        let given_y =
            self.by_y.chunk_by(|a, b| a.y == b.y).filter(|class| class.len() > 1).map(|class| {
                let (size, entropy) = size_and_entropy(kind, class, counts);
                size / total * entropy
            });
        let explained = whole - given_y.sum::<f64>();
        let noise = ROUNDING * if kind == Kind::Numeric { whole } else { 1.0 + whole };
        (total > 0.0).then_some(if explained < noise { 0.0 } else { explained })
    }

    /// The share of X's spread that Y explains, beyond what chance would among so many independent
    /// `rows`. Unless X is numeric, that share is Goodman and Kruskal's τ.
    ///
    /// It goes by spread and not by entropy, since chance then has a closed form: k classes drawn
    /// at random from n rows explain (k − 1) / (n − 1) on average, whatever X is.
    pub fn strength(&self, kind: Kind, rows: f64) -> f64 {
        let (total, whole) = (self.size(), spread(kind, &self.by_x));
        let (mut classes, mut within) = (0.0, 0.0);
        for class in self.by_y.chunk_by(|a, b| a.y == b.y) {
            classes += 1.0;
            within += size(class) / total * spread(kind, class);
        }
        let rows = rows.min(total);
        if whole == 0.0 || rows <= classes {
            return 0.0;
        }
        (1.0 - within / whole - (classes - 1.0) / (rows - 1.0)).max(0.0)
    }

    pub fn size(&self) -> f64 {
        size(&self.by_x)
    }

    /// The same for two distributions that have each pair of values equally often.
    pub fn digest(&self) -> u64 {
        let hash = |tally: &Tally| mix(mix(tally.x) ^ tally.y).wrapping_mul(tally.count as u64);
        self.by_x.iter().map(hash).fold(0, u64::wrapping_add)
    }

    /// The share of rows that have the commonest Y of their X.
    pub fn dependency_quality(&self) -> f64 {
        let largest = |class: &[Tally]| class.iter().map(|tally| tally.count).fold(0.0, f64::max);
        self.by_x.chunk_by(|a, b| a.x == b.x).map(largest).sum::<f64>() / size(&self.by_x)
    }

    /// Of a full outer join whose two keys are X and Y.
    pub fn informativeness(&self) -> f64 {
        let sides = [
            Entropy::of(self.by_x.chunk_by(|a, b| a.x == b.x).map(size)),
            Entropy::of(self.by_y.chunk_by(|a, b| a.y == b.y).map(size)),
        ];
        informativeness(Entropy::of(self.by_x.iter().map(|tally| tally.count)), sides)
    }
}

fn size(tallies: &[Tally]) -> f64 {
    tallies.iter().map(|tally| tally.count).sum()
}

/// In proportion to the mean distance between the X of two rows. Unequal categories are 1 apart.
/// The tallies ascend in X.
fn spread(kind: Kind, tallies: &[Tally]) -> f64 {
    let (total, mut below, mut previous, mut sum) = (size(tallies), 0.0, 0.0, 0.0);
    for same in tallies.chunk_by(|a, b| a.x == b.x) {
        let own = size(same);
        sum += match kind {
            Kind::Categorical => own / total * ((total - own) / total),
            // A gap lies between each row below it and each above. Halves keep its width finite.
            Kind::Numeric => {
                let half = number(same[0].x) / 2.0;
                let gap = half - std::mem::replace(&mut previous, half);
                gap * (below / total) * ((total - below) / total)
            }
        };
        below += own;
    }
    sum
}

/// The number of rows that count, and the entropy of their X. The tallies ascend in X.
fn size_and_entropy(
    kind: Kind,
    tallies: &[Tally],
    counts: impl Fn(&Tally) -> bool + Copy,
) -> (f64, f64) {
    let size = |tallies: &[Tally]| {
        tallies.iter().filter(|tally| counts(tally)).map(|tally| tally.count).sum::<f64>()
    };
    let (total, values) = (size(tallies), tallies.chunk_by(|a, b| a.x == b.x));
    if kind == Kind::Categorical {
        return (total, Entropy::of(values.map(size)).bits());
    }
    // The distribution function is a step function. Halves keep the widths of its steps finite.
    let (mut below, mut previous, mut integral) = (0.0, 0.0, 0.0);
    for (half, size) in
        values.map(|same| (number(same[0].x) / 2.0, size(same))).filter(|(_, size)| *size > 0.0)
    {
        if below > 0.0 {
            let share: f64 = below / total;
            integral -= (half - previous) * share * share.log2();
        }
        (below, previous) = (below + size, half);
    }
    (total, 2.0 * integral)
}
