//! Moves the last digits of the weights so that the prices come out exactly.
//! Prices are rounded up, so the least excess would show as a millionth.

use super::classes::Classes;
use crate::catalog::Amount;
use crate::models::solving;
use crate::solver::Program;

/// Only the heaviest classes are moved, which keeps the program small.
const MOST_CLASSES: usize = 3000;
/// Where no whole numbers hit the prices, aim this many units below them.
const MARGIN: f64 = 1000.0;

/// The first `fixed` prices are to be met. The others are only not to be exceeded.
pub fn repair(
    classes: &Classes,
    mut weights: Vec<Amount>,
    prices: &[Amount],
    fixed: usize,
    total: Amount,
) -> Vec<Amount> {
    let mut heaviest: Vec<usize> = (0..weights.len()).collect();
    heaviest.sort_by_key(|index| std::cmp::Reverse(weights[*index]));
    heaviest.truncate(MOST_CLASSES);
    // The total is exact, whatever else is.
    let settle_total = |weights: &mut [Amount]| {
        weights[heaviest[0]] = weights[heaviest[0]] + total - weights.iter().copied().sum()
    };
    settle_total(&mut weights);

    for margin in [0.0, MARGIN] {
        let present = classes.prices(&weights, prices.len());
        let is_met = |point: usize| match point < fixed {
            true => present[point] == prices[point],
            false => present[point] <= prices[point],
        };
        if (0..prices.len()).all(is_met) {
            break;
        }
        let bounds = prices.iter().enumerate().map(|(point, price)| {
            let shortfall = (*price - present[point]).units();
            let margin = if (Amount::ZERO == *price) || *price == total { 0.0 } else { margin };
            let least = if point < fixed { shortfall - 2.0 * margin } else { f64::NEG_INFINITY };
            least..=shortfall - margin
        });
        let mut program = Program::new(bounds.chain([0.0..=0.0]));
        for &index in &heaviest {
            let constraints =
                classes.0[index].points.iter().map(|point| *point as usize).chain([prices.len()]);
            program.add_variable(
                1.0,
                f64::INFINITY,
                constraints.clone().map(|constraint| (constraint, 1.0)),
            );
            program.add_variable(
                1.0,
                weights[index].units(),
                constraints.map(|constraint| (constraint, -1.0)),
            );
        }
        // The weights are already within the promised precision, so a failure here loses nothing.
        let Ok(Some(moves)) = solving::minimize(program) else { continue };
        for (index, [up, down]) in heaviest.iter().zip(moves.as_chunks().0) {
            weights[*index] = (weights[*index] + Amount::from_units(up - down)).max(Amount::ZERO);
        }
        settle_total(&mut weights);
    }
    weights
}
