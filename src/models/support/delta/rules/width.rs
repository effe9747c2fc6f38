//! Foresees a wide delta of a join, and narrows it where it can. A row of a small input is taken to
//! meet its even share of the rows of the largest, as an average does those of its group.

use std::rc::Rc;

use super::Rules;
use super::steady::Test;
use crate::models::support::delta::batch::{Outcome, Wide};
use crate::models::support::delta::rows::Delta;
use crate::models::support::delta::shapes::is_leaf;
use crate::pg::log::as_rule;
use crate::pg::settings;
use crate::query::compare::Key;
use crate::query::*;

/// An input is small if each of its rows meets more than so many.
const FEWEST_PARTNERS: f64 = 4.0;
/// A table needs more, since the join's other filters drop most of the rows that it meets.
const FEWEST_PARTNERS_OF_A_TABLE: f64 = 100.0;

/// The join for the terms that read its largest input from the base.
pub struct Narrowed {
    pub largest: usize,
    pub select: Select,
}

/// `deltas` are those of the join's inputs.
pub fn narrowed(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
    deltas: &[Rc<Delta>],
) -> Outcome<Option<Narrowed>> {
    let inputs = &select.inputs;
    let is_derived = |(input, delta): (&Plan, &Rc<Delta>)| !is_leaf(input) && !delta.is_empty();
    let may_be_steady = plan.free.is_empty() && inputs.iter().zip(deltas).any(is_derived);
    if inputs.len() < 2 || !may_be_steady && !rules.sliceable.contains(plan) {
        return Ok(None);
    }
    let Some(Sizes { largest, size, mut rows }) = Sizes::of(rules, inputs, deltas) else {
        return Ok(None);
    };
    let changed = inputs
        .iter()
        .zip(deltas)
        .enumerate()
        .filter(|(place, (_, delta))| *place != largest && !delta.is_empty());
    let moving: Vec<(&Plan, &Delta)> =
        changed.map(|(_, (input, delta))| (input, &**delta)).collect();
    let test = (may_be_steady && rules.is_wide(rows)).then(|| Test::of(select, &moving)).flatten();
    // Neighbors only ever drop out, so a row that was steady stays so.
    let candidates = rules.unsteady.get(plan).unwrap_or(&inputs[largest]).clone();
    let unsteady = test
        .and_then(|test| as_rule("steady", || test.unsteady(rules, &inputs[largest], &candidates)));
    let narrowed = unsteady.map(|unsteady| {
        rows *= unsteady.stage.len() as f64 / size;
        let mut select = select.clone();
        select.inputs[largest] = Plan::rendered(&unsteady.rows(), unsteady.columns);
        rules.unsteady.insert(plan.clone(), select.inputs[largest].clone());
        Narrowed { largest, select }
    });
    rules.check_width(Wide { plan: plan.clone(), input: inputs[largest].clone(), rows })?;
    Ok(narrowed)
}

/// For an outer join, which has no steady rows.
pub fn check(rules: &Rules, plan: &Plan, inputs: &[Plan], deltas: &[Rc<Delta>]) -> Outcome<()> {
    let Some(Sizes { largest, rows, .. }) = Sizes::of(rules, inputs, deltas) else { return Ok(()) };
    rules.check_width(Wide { plan: plan.clone(), input: inputs[largest].clone(), rows })
}

struct Sizes {
    /// The position of the largest input, and its rows.
    largest: usize,
    size: f64,
    /// Those that changes to the small inputs meet.
    rows: f64,
}

impl Sizes {
    fn of(rules: &Rules, inputs: &[Plan], deltas: &[Rc<Delta>]) -> Option<Self> {
        let base = &rules.base;
        let size_of = |input: &Plan| {
            input.free.is_empty().then(|| base.expected_rows(|render| render.rows(input)))
        };
        let sizes: Vec<Option<f64>> = inputs.iter().map(size_of).collect();
        let known =
            sizes.iter().enumerate().rev().filter_map(|(place, size)| Some((place, (*size)?)));
        let (largest, size) = known.max_by(|a, b| a.1.total_cmp(&b.1))?;
        let partners = |place: usize| match (&inputs[place], sizes[place]) {
            // The neighbors of small tables have had their slices.
            (input, _) if is_leaf(input) && base.has_partial_sums => 0.0,
            // A neighbor may bring in rows that a filter keeps out.
            (input, Some(_)) if is_leaf(input) => size / base.largest_table(input),
            (_, Some(own)) => size / own,
            (input, None)
                if input.free.iter().all(|outer| inputs[largest].columns.contains(outer)) =>
            {
                let outer = Key::default().identical(input.free.clone());
                size / base.expected_rows(|render| outer.group([], &render.item(&inputs[largest])))
            }
            _ => 0.0,
        };
        let rows_of = |place: usize| {
            let fewest =
                if is_leaf(&inputs[place]) { FEWEST_PARTNERS_OF_A_TABLE } else { FEWEST_PARTNERS };
            let each =
                Some(partners(place)).filter(|each| *each > fewest || settings::force_shortcuts());
            each.map(|each| each * deltas[place].len() as f64)
        };
        let changed =
            (0..inputs.len()).filter(|place| *place != largest && !deltas[*place].is_empty());
        Some(Self { largest, size, rows: changed.filter_map(rows_of).sum() })
    }
}

impl Narrowed {
    /// The join for the term that takes the inputs at these positions from their deltas.
    pub fn for_term(&self, changed: &[usize]) -> Option<&Select> {
        (!changed.contains(&self.largest)).then_some(&self.select)
    }
}
