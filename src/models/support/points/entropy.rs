//! Maximizes the entropy of the weights by Newton's method on the dual problem,
//! which has one unknown for each point and one for the total.
//!
//! At the optimum a neighbor has its even weight times exp(Σ λ), over the total and the points
//! whose conflict sets hold it.

use nalgebra::{Cholesky, DMatrix, DVector, Dyn};

use super::classes::{Class, Classes};
use super::{contradiction, rounding};
use crate::catalog::Amount;
use crate::pg::{Result, SqlState, check_interrupts};
use crate::solver::TOLERANCE;

/// As a share of the dataset's price. Sums of `f64` cannot come much closer.
const PRECISION: f64 = 1e-12;
/// Near the optimum each step doubles the correct digits, so this many mean that there is trouble.
const MOST_STEPS: usize = 200;
/// A step that is halved this often is as small as the precision.
const MOST_HALVINGS: usize = 40;
/// A step must gain this share of what its slope promises (Armijo's condition).
const LEAST_GAIN: f64 = 0.1;

/// The weight of each class, or None if no weights give these prices.
pub fn maximize(
    classes: &Classes,
    prices: &[Amount],
    total: Amount,
) -> Result<Option<Vec<Amount>>> {
    if prices.iter().any(|price| *price > total) {
        return Ok(None);
    }
    if total == Amount::ZERO {
        return Ok(Some(vec![Amount::ZERO; classes.len()]));
    }
    let dual = Dual::new(classes, prices, total);
    let best = dual.minimize();
    if best.error() > TOLERANCE {
        if !contradiction::is_feasible(
            classes,
            prices,
            total,
            &(0..prices.len()).collect::<Vec<_>>(),
        )? {
            return Ok(None);
        }
        if best.error() > 100.0 * TOLERANCE {
            return Err(SqlState::LimitExceeded
                .error(format!("the weights did not settle in {MOST_STEPS} steps")));
        }
    }
    let weights = best.weights.iter().map(|weight| Amount::from_units(weight * total.units()));
    Ok(Some(rounding::repair(classes, weights.collect(), prices, prices.len(), total)))
}

/// With all amounts as shares of the total, whose multiplier comes last.
struct Dual<'a> {
    classes: &'a [Class],
    /// Each class's weight when all multipliers are 0.
    priors: Vec<f64>,
    targets: DVector<f64>,
    /// No weights that meet the targets have an objective below this.
    floor: f64,
}

struct Iterate {
    multipliers: DVector<f64>,
    weights: Vec<f64>,
    objective: f64,
    /// By how much each price is missed.
    gradient: DVector<f64>,
}

impl Iterate {
    fn error(&self) -> f64 {
        self.gradient.amax()
    }
}

impl<'a> Dual<'a> {
    fn new(classes: &'a Classes, prices: &[Amount], total: Amount) -> Self {
        let mass: f64 = classes.0.iter().map(|class| class.mass).sum();
        let lightest =
            classes.0.iter().map(|class| class.mass / class.size as f64).fold(mass, f64::min);
        let takes_all = prices.iter().filter(|price| **price == total).count();
        // Newton's method would need a step for each digit of these zeros.
        let prior = |class: &Class| {
            let priced = |price: Amount| {
                class.points.iter().filter(|point| prices[**point as usize] == price).count()
            };
            if priced(Amount::ZERO) > 0 || priced(total) < takes_all {
                0.0
            } else {
                class.mass / mass
            }
        };
        Self {
            classes: &classes.0,
            priors: classes.0.iter().map(prior).collect(),
            targets: DVector::from_iterator(
                prices.len() + 1,
                prices.iter().chain([&total]).map(|price| price.units() / total.units()),
            ),
            floor: -(mass / lightest).ln(),
        }
    }

    fn at(&self, multipliers: DVector<f64>) -> Iterate {
        check_interrupts();
        let (lambda, last) = (multipliers.as_slice(), multipliers.len() - 1);
        let mut sums = vec![0.0; last + 1];
        let mut weigh = |(class, prior): (&Class, &f64)| {
            let exponent = lambda[last]
                + class.points.iter().map(|point| lambda[*point as usize]).sum::<f64>();
            let weight = if *prior == 0.0 { 0.0 } else { prior * exponent.exp() };
            class.points.iter().for_each(|point| sums[*point as usize] += weight);
            sums[last] += weight;
            weight
        };
        let weights = self.classes.iter().zip(&self.priors).map(&mut weigh).collect();
        Iterate {
            objective: sums[last] - self.targets.dot(&multipliers),
            gradient: DVector::from(sums) - &self.targets,
            weights,
            multipliers,
        }
    }

    fn hessian(&self, at: &Iterate) -> Option<Cholesky<f64, Dyn>> {
        let size = self.targets.len();
        // The factorization reads the lower triangle alone.
        let mut matrix = DMatrix::zeros(size, size);
        for (class, weight) in
            self.classes.iter().zip(&at.weights).filter(|(_, weight)| **weight > 0.0)
        {
            check_interrupts();
            for (place, point) in class.points.iter().enumerate() {
                let column = &mut matrix.as_mut_slice()[*point as usize * size..][..size];
                class.points[place..].iter().for_each(|other| column[*other as usize] += weight);
            }
        }
        matrix.set_row(size - 1, &(&at.gradient + &self.targets).transpose());
        // Points that follow from others make it singular. The least ridge that mends it is added.
        let ridges = std::iter::successors(Some(1e-4 * at.error()), |ridge| Some(ridge * 100.0));
        ridges
            .take(10)
            .find_map(|ridge| (&matrix + DMatrix::identity(size, size) * ridge).cholesky())
    }

    fn minimize(&self) -> Iterate {
        let mut current = self.at(DVector::zeros(self.targets.len()));
        // The Hessian is most of a step's cost, so it serves for as long as it halves the error.
        let mut reusable = None;
        for _ in 0..MOST_STEPS {
            if current.error() <= PRECISION || current.objective < self.floor {
                break;
            }
            let is_reused = reusable.is_some();
            let Some(hessian) = reusable.take().or_else(|| self.hessian(&current)) else { break };
            let step = hessian.solve(&current.gradient);
            let slope = step.dot(&current.gradient);
            // Close to the optimum the objective's gains drown in rounding, and the error decides.
            let is_better = |(length, next): &(f64, Iterate)| {
                next.objective < current.objective - LEAST_GAIN * length * slope
                    || (slope < 1e-12 && next.error() < current.error())
            };
            let lengths =
                std::iter::successors(Some(1.0), |length| Some(length / 2.0)).take(MOST_HALVINGS);
            match lengths
                .map(|length| (length, self.at(&current.multipliers - &step * length)))
                .find(is_better)
            {
                Some((_, next)) => {
                    reusable = (next.error() < current.error() / 2.0).then_some(hessian);
                    current = next;
                }
                None if is_reused => {}
                None => break,
            }
        }
        current
    }
}
