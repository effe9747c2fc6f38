//! The weights that earn most from buyers who each want one query, after Chawla, Deep, Koutris and
//! Teng, *Revenue Maximization for Query Pricing*.
//!
//! Once it is settled who is to be *served*, a linear program finds the weights: each served
//! buyer's price is at most their valuation, and the sum of those prices is as large as it can be.
//! The paper's LPIP serves all whose valuation reaches a threshold, and tries each threshold.
//!
//!     Ada would pay 30 for a and b      threshold 30    a + b = 30        earns 30 at least
//!     Bo would pay 20 for b and c       threshold 20    and b + c = 20    earns 50
//!     Cy would pay 1 for a, b and c     threshold 1     a + b + c = 1     earns 3

use std::collections::BTreeMap;

use itertools::Itertools;

use super::classes::{Class, Classes};
use crate::catalog::Amount;
use crate::models::solving;
use crate::pg::{Result, check_interrupts};
use crate::solver::{Program, TOLERANCE};

/// Of so few buyers every subset is tried, which finds the very best weights.
const FEW_BUYERS: usize = 10;
/// The entries that the programs of one round of thresholds may have together.
const ENTRIES_PER_ROUND: usize = 3_000_000;
/// A round with this many leaves a third of its range to the next.
const FEWEST_THRESHOLDS: usize = 5;
/// Serving just those who buy gains less each time.
const MOST_REPEATS: usize = 3;
/// What a price above its valuation costs, for each buyer served. The total and the price points
/// can put a query out of its buyer's reach, which must not make the others' program infeasible.
const PENALTY: f64 = 10.0;

pub struct Buyer {
    /// The index of their query's conflict set.
    pub query: usize,
    pub valuation: Amount,
}

pub struct Market<'a> {
    /// By the conflict sets of the price points, and then by those of the queries.
    pub classes: &'a Classes,
    pub set_count: usize,
    /// Of the price points, which some weights meet.
    pub prices: &'a [Amount],
    /// Above zero.
    pub total: Amount,
    pub min_price: Amount,
    /// Each would pay `min_price`.
    pub buyers: &'a [Buyer],
}

/// What some weights bring. All amounts are shares of the total.
pub struct Outcome {
    /// For each class.
    pub weights: Vec<f64>,
    /// For each buyer, whether they buy.
    pub buys: Vec<bool>,
    revenue: f64,
}

impl Outcome {
    /// Of two that earn the same the earlier stays, whatever the last digits say.
    fn take_if_better(&mut self, other: Self) -> bool {
        let is_better = other.revenue > self.revenue + TOLERANCE;
        if is_better {
            *self = other;
        }
        is_better
    }
}

impl Market<'_> {
    /// It earns no less than `even`, which has each class's weight without a fit.
    pub fn best(&self, even: &[Amount]) -> Result<Outcome> {
        let mut best = self.outcome(even.iter().map(|weight| self.share(*weight)).collect());
        if self.buyers.len() <= FEW_BUYERS {
            self.try_subsets(&mut best)?;
            return Ok(best);
        }
        self.try_thresholds(&mut best)?;
        // Some below the threshold buy by chance, and could pay more.
        for _ in 0..MOST_REPEATS {
            if !best.take_if_better(self.serve(&best.buys)?) {
                break;
            }
        }
        Ok(best)
    }

    fn try_subsets(&self, best: &mut Outcome) -> Result<()> {
        for subset in (1..1_usize << self.buyers.len()).rev() {
            let served = Vec::from_iter((0..self.buyers.len()).map(|bit| subset >> bit & 1 == 1));
            let most = self.served(&served).map(|buyer| buyer.valuation).sum();
            if self.share(most) > best.revenue + TOLERANCE {
                best.take_if_better(self.serve(&served)?);
            }
        }
        Ok(())
    }

    /// Where all would take too long, each round tries some, and the next those around its best.
    fn try_thresholds(&self, best: &mut Outcome) -> Result<()> {
        let thresholds =
            self.buyers.iter().map(|buyer| buyer.valuation).sorted().dedup().collect_vec();
        let entries: usize = self.classes.0.iter().map(|class| class.points.len() + 1).sum();
        let per_round = (ENTRIES_PER_ROUND / entries).max(FEWEST_THRESHOLDS);
        let mut revenues: BTreeMap<usize, f64> = BTreeMap::new();
        let mut range = 0..thresholds.len();
        loop {
            let step = range.len().div_ceil(per_round);
            for index in range.clone().step_by(step) {
                if revenues.contains_key(&index) {
                    continue;
                }
                let served = self.buyers.iter().map(|buyer| buyer.valuation >= thresholds[index]);
                let outcome = self.serve(&served.collect_vec())?;
                revenues.insert(index, outcome.revenue);
                best.take_if_better(outcome);
            }
            let top = revenues.iter().max_by(|a, b| a.1.total_cmp(b.1));
            let Some((&top, _)) = top.filter(|_| step > 1) else { return Ok(()) };
            range = (top + 1).saturating_sub(step)..thresholds.len().min(top + step);
        }
    }

    fn share(&self, amount: Amount) -> f64 {
        amount.units() / self.total.units()
    }

    fn served<'s>(&'s self, served: &'s [bool]) -> impl Iterator<Item = &'s Buyer> {
        self.buyers.iter().zip(served).filter(|(_, is_served)| **is_served).map(|(buyer, _)| buyer)
    }

    /// Solves the linear program for some of the buyers.
    fn serve(&self, served: &[bool]) -> Result<Outcome> {
        // For each set, the number of its buyers and the most that all of them pay.
        let (mut counts, mut caps) = (vec![0.0; self.set_count], vec![1.0_f64; self.set_count]);
        for buyer in self.served(served) {
            counts[buyer.query] += 1.0;
            caps[buyer.query] = caps[buyer.query].min(self.share(buyer.valuation));
        }
        let bound = |set: &usize| match self.prices.get(*set) {
            Some(price) => self.share(*price)..=self.share(*price),
            None => f64::NEG_INFINITY..=caps[*set],
        };
        let sets = (0..self.set_count).filter(|set| *set < self.prices.len() || counts[*set] > 0.0);
        let sets = sets.collect_vec();
        let (coarse, parents) = self.classes.coarsened(&sets);
        let mut program = Program::new(sets.iter().map(bound).chain([1.0..=1.0]));
        for class in &coarse.0 {
            check_interrupts();
            let rows = || class.points.iter().map(|row| *row as usize);
            let earnings: f64 = rows().map(|row| counts[sets[row]]).sum();
            program.add_variable(-earnings, 1.0, rows().chain([sets.len()]).map(|row| (row, 1.0)));
        }
        let penalty = PENALTY * counts.iter().sum::<f64>();
        for row in self.prices.len()..sets.len() {
            program.add_variable(penalty, 1.0, [(row, -1.0)]);
        }
        // The price points can be at odds within the tolerance of one solver and not of the other.
        let Some(weights) = solving::minimize(program)? else {
            return Ok(Outcome { weights: Vec::new(), buys: Vec::new(), revenue: -1.0 });
        };
        let part = |(class, parent): (&Class, &usize)| {
            weights[*parent].max(0.0) * class.mass / coarse.0[*parent].mass
        };
        Ok(self.outcome(self.classes.0.iter().zip(&parents).map(part).collect()))
    }

    fn outcome(&self, weights: Vec<f64>) -> Outcome {
        let mut prices = vec![0.0; self.set_count];
        for (class, weight) in self.classes.0.iter().zip(&weights) {
            class.points.iter().for_each(|set| prices[*set as usize] += weight);
        }
        let payment = |buyer: &Buyer| {
            let (price, most) = (prices[buyer.query], self.share(buyer.valuation));
            (price <= most + TOLERANCE).then(|| price.min(most).max(self.share(self.min_price)))
        };
        let payments = self.buyers.iter().map(payment).collect_vec();
        Outcome {
            weights,
            buys: payments.iter().map(Option::is_some).collect(),
            revenue: payments.iter().flatten().sum(),
        }
    }
}
