//! Foresees a wide delta of a join. A row of a small input is taken to meet its even share of the
//! rows of the largest, as an average does those of its group.

use std::rc::Rc;

use super::Rules;
use crate::models::support::delta::batch::{Outcome, Wide};
use crate::models::support::delta::rows::Delta;
use crate::models::support::delta::shapes::is_leaf;
use crate::pg::settings;
use crate::query::compare::Key;
use crate::query::*;

/// An input is small if each of its rows meets more than so many.
const FEWEST_PARTNERS: f64 = 4.0;

/// `deltas` are those of the join's `inputs`.
pub fn check(rules: &Rules, plan: &Plan, inputs: &[Plan], deltas: &[Rc<Delta>]) -> Outcome<()> {
    if inputs.len() < 2 || !rules.sliceable.contains(plan) {
        return Ok(());
    }
    let base = &rules.base;
    let sizes = inputs.iter().filter(|input| input.free.is_empty());
    let sizes: Vec<(&Plan, f64)> =
        sizes.map(|input| (input, base.expected_rows(|render| render.rows(input)))).collect();
    let Some(&(largest, size)) = sizes.iter().max_by(|a, b| a.1.total_cmp(&b.1)) else {
        return Ok(());
    };
    let partners = |input: &Plan| match sizes.iter().find(|(own, _)| *own == input) {
        // A neighbor may bring in rows that a filter keeps out.
        Some(_) if is_leaf(input) => size / base.largest_table(input),
        Some((_, own)) => size / own,
        None if input.free.iter().all(|column| largest.columns.contains(column)) => {
            let outer = Key::default().identical(input.free.clone());
            size / base.expected_rows(|render| outer.group([], &render.item(largest)))
        }
        None => 0.0,
    };
    let changed =
        inputs.iter().zip(deltas).filter(|(input, delta)| *input != largest && !delta.is_empty());
    let rows_of = |(input, delta): (&Plan, &Rc<Delta>)| {
        Some(partners(input))
            .filter(|each| *each > FEWEST_PARTNERS || settings::force_shortcuts())
            .map(|each| each * delta.len() as f64)
    };
    rules.check_width(Wide {
        plan: plan.clone(),
        input: largest.clone(),
        rows: changed.filter_map(rows_of).sum(),
    })
}
