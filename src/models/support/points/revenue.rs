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
//!
//! No threshold leaves out a buyer who would pay much, but for so much data that their valuation
//! holds down the prices of many others. So we also let the program choose whom to lose, and then
//! try what changing our mind about each single buyer brings.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use itertools::Itertools;

use super::classes::{Class, Classes};
use crate::catalog::Amount;
use crate::models::solving;
use crate::pg::{Result, check_interrupts};
use crate::solver::{Program, TOLERANCE};

/// Of so few buyers every subset is tried, which finds the very best weights.
const FEW_BUYERS: usize = 10;
/// The entries that the programs of one round may have together.
const ENTRIES_PER_ROUND: usize = 3_000_000;
/// A round with this many leaves a third of its range to the next.
const FEWEST_THRESHOLDS: usize = 5;
/// Serving just those who buy gains less each time.
const MOST_REPEATS: usize = 3;
/// What a price above its valuation costs, for each buyer served. The total and the price points
/// can put a query out of its buyer's reach, which must not make the others' program infeasible.
const PENALTY: f64 = 10.0;
/// At these penalties a program loses a buyer who holds down the prices of a few others.
const MILD_PENALTIES: [f64; 3] = [1.5, 2.0, 3.0];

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
#[derive(Default)]
pub struct Outcome {
    /// For each class.
    pub weights: Vec<f64>,
    /// For each buyer, whether they buy.
    pub buys: Vec<bool>,
    /// For each conflict set.
    prices: Vec<f64>,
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
        for penalty in MILD_PENALTIES {
            let rough = self.solve(&vec![true; self.buyers.len()], penalty)?;
            best.take_if_better(self.serve(&rough.buys)?);
        }
        self.try_each_buyer(&mut best)?;
        // Some who were not served buy by chance, and could pay more.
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
        let per_round = self.programs_per_round().max(FEWEST_THRESHOLDS);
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

    /// For one round, serves a buyer who does not buy, or gives up one who pays their valuation.
    /// Giving up any other would raise no price.
    fn try_each_buyer(&self, best: &mut Outcome) -> Result<()> {
        let mut programs_left = self.programs_per_round();
        let buyers = self.buyers.iter().enumerate();
        for (index, buyer) in buyers.sorted_by_key(|(_, buyer)| Reverse(buyer.valuation)) {
            if programs_left > 0
                && best.prices[buyer.query] >= self.share(buyer.valuation) - TOLERANCE
            {
                let mut served = best.buys.clone();
                served[index] = !served[index];
                best.take_if_better(self.serve(&served)?);
                programs_left -= 1;
            }
        }
        Ok(())
    }

    fn programs_per_round(&self) -> usize {
        let entries: usize = self.classes.0.iter().map(|class| class.points.len() + 1).sum();
        ENTRIES_PER_ROUND / (entries + self.buyers.len())
    }

    fn share(&self, amount: Amount) -> f64 {
        amount.units() / self.total.units()
    }

    fn served<'s>(&'s self, served: &'s [bool]) -> impl Iterator<Item = &'s Buyer> {
        self.buyers.iter().zip(served).filter(|(_, is_served)| **is_served).map(|(buyer, _)| buyer)
    }

    /// The best weights under which these buyers all buy, as far as any weights let them.
    fn serve(&self, served: &[bool]) -> Result<Outcome> {
        self.solve(served, PENALTY * self.served(served).count() as f64)
    }

    /// Maximizes the sum of some buyers' prices, less `penalty` times what each is above its
    /// valuation.
    fn solve(&self, served: &[bool], penalty: f64) -> Result<Outcome> {
        // For each set, its buyers' valuations in ascending order.
        let mut caps = vec![Vec::new(); self.set_count];
        for buyer in self.served(served).sorted_by_key(|buyer| buyer.valuation) {
            caps[buyer.query].push(self.share(buyer.valuation).min(1.0));
        }
        let bound = |set: &usize| match self.prices.get(*set) {
            Some(price) => self.share(*price)..=self.share(*price),
            None => f64::NEG_INFINITY..=caps[*set][0],
        };
        let sets =
            (0..self.set_count).filter(|set| *set < self.prices.len() || !caps[*set].is_empty());
        let sets = sets.collect_vec();
        let (coarse, parents) = self.classes.coarsened(&sets);
        let mut program = Program::new(sets.iter().map(bound).chain([1.0..=1.0]));
        for class in &coarse.0 {
            check_interrupts();
            let rows = || class.points.iter().map(|row| *row as usize);
            let earnings: f64 = rows().map(|row| caps[sets[row]].len() as f64).sum();
            program.add_variable(-earnings, 1.0, rows().chain([sets.len()]).map(|row| (row, 1.0)));
        }
        for (row, set) in sets.iter().enumerate().skip(self.prices.len()) {
            // From one valuation to the next, the price is too high for one more buyer.
            let stretches = caps[*set].iter().chain([&1.0]).tuple_windows();
            for (lost, (from, to)) in (1..).zip(stretches) {
                program.add_variable(penalty * f64::from(lost), to - from, [(row, -1.0)]);
            }
        }
        // The price points can be at odds within the tolerance of one solver and not of the other.
        let Some(weights) = solving::minimize(program)? else {
            return Ok(Outcome { revenue: -1.0, ..Outcome::default() });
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
            prices,
            revenue: payments.iter().flatten().sum(),
        }
    }
}
