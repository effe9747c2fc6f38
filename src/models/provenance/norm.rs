//! The p-norm (Definition 6), for any p from 1 to infinity. Every power is taken of a ratio to the
//! largest term, so none overflows.

use crate::catalog::Amount;

/// A norm this close above a price is that price: 3 and 4 make 5, and not 5.000001.
const ROUNDING: f64 = 1e-14;

#[derive(Clone, Copy, PartialEq)]
pub struct Norm(pub f64);

impl Norm {
    pub const SUM: Self = Self(1.0);

    /// Rounded up to a price.
    pub fn of(self, prices: impl Iterator<Item = Amount>) -> Amount {
        if self == Self::SUM {
            return prices.sum::<Amount>().round_up();
        }
        let mut prices: Vec<Amount> = prices.filter(|price| *price > Amount::ZERO).collect();
        prices.sort_unstable();
        let Some(&largest) = prices.last() else { return Amount::ZERO };
        let powers = prices
            .chunk_by(Amount::eq)
            .map(|equal| equal.len() as f64 * self.power(equal[0].units() / largest.units()));
        let norm = Amount::from_units(largest.units() * self.root(powers.sum()) * (1.0 - ROUNDING));
        norm.clamp(largest, prices.into_iter().sum()).round_up()
    }

    /// The norm of two sets that share no row, from their own.
    pub fn join(self, a: f64, b: f64) -> f64 {
        if self == Self::SUM || a == 0.0 || b == 0.0 {
            return a + b;
        }
        a.max(b) * self.root(1.0 + self.power(a.min(b) / a.max(b)))
    }

    pub fn power(self, ratio: f64) -> f64 {
        ratio.powf(self.0)
    }

    pub fn root(self, sum: f64) -> f64 {
        sum.powf(1.0 / self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn norm(p: f64, prices: &[&str]) -> String {
        Norm(p).of(prices.iter().map(|price| Amount::parse(price).unwrap())).to_string()
    }

    #[test]
    fn round_norms_stay_round() {
        assert_eq!(norm(2.0, &["3", "4"]), "5.000000");
        assert_eq!(norm(2.0, &["0.05", "0.12", "0"]), "0.130000");
        assert_eq!(norm(3.0, &["3", "4", "5"]), "6.000000");
        assert_eq!(norm(2.0, &["1", "1"]), "1.414214");
        assert_eq!(norm(2.0, &[]), "0.000000");
    }

    #[test]
    fn no_power_overflows() {
        let most = "999999999999999.999999";
        for p in [1e3, 1e300, f64::INFINITY] {
            assert_eq!(norm(p, &[most, "0.000001", "7"]), most);
        }
        assert_eq!(norm(f64::INFINITY, &["2", "2", "1"]), "2.000000");
    }
}
