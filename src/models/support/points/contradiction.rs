//! Finds a smallest set of price points that no weights can meet.

use super::classes::Classes;
use crate::catalog::Amount;
use crate::models::solving;
use crate::pg::Result;
use crate::solver::Program;

/// Finding the smallest set is NP-hard, so only this many smaller ones are tried.
const MOST_SUBSETS: usize = 3000;

/// Whether some weights give the `points` with these indexes their prices.
pub fn is_feasible(
    classes: &Classes,
    prices: &[Amount],
    total: Amount,
    points: &[usize],
) -> Result<bool> {
    let shares = points.iter().map(|point| prices[*point].units() / total.units()).chain([1.0]);
    let mut program = Program::new(shares.map(|share| share..=share));
    for class in classes.restricted(points) {
        program.add_variable(
            0.0,
            1.0,
            class.into_iter().chain([points.len()]).map(|constraint| (constraint, 1.0)),
        );
    }
    Ok(solving::minimize(program)?.is_some())
}

/// The points cannot all hold. None of those returned can be left out.
pub fn smallest(classes: &Classes, prices: &[Amount], total: Amount) -> Result<Vec<usize>> {
    if let Some(point) = prices.iter().position(|price| *price > total) {
        return Ok(vec![point]);
    }
    let is_feasible = |points: &[usize]| is_feasible(classes, prices, total, points);
    // Leaves out as many as it can: halves first, then quarters, down to single points.
    let mut kept: Vec<usize> = (0..prices.len()).collect();
    let mut length = kept.len();
    while length > 1 {
        length = length.div_ceil(2);
        let mut start = 0;
        while start < kept.len() {
            let rest = [&kept[..start], &kept[(start + length).min(kept.len())..]].concat();
            if is_feasible(&rest)? { start += length } else { kept = rest }
        }
    }
    // The last point is the likeliest culprit, so each size tries the sets with it first.
    let mut tried = 0;
    for size in 1..kept.len() {
        let mut from_end: Vec<usize> = (0..size).collect();
        loop {
            let subset: Vec<usize> =
                from_end.iter().rev().map(|back| prices.len() - 1 - back).collect();
            tried += 1;
            if tried > MOST_SUBSETS {
                return Ok(kept);
            } else if !is_feasible(&subset)? {
                return Ok(subset);
            }
            let Some(place) =
                (0..size).rfind(|place| from_end[*place] < prices.len() - size + place)
            else {
                break;
            };
            let first = from_end[place] + 1;
            from_end.splice(place.., first..first + size - place);
        }
    }
    Ok(kept)
}
