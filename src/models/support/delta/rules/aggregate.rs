//! Counts and sums: adjust the old state of each group that a neighbor touches.
//!
//!     SELECT city, sum(rent) FROM shop GROUP BY city      gives (Oslo, 30), (Turin, 5)
//!     neighbor 7 moves a rent of 10 from Oslo to Turin    -1 (Oslo, 10), +1 (Turin, 10)
//!
//!              old count, sum    change      new count, sum
//!     Oslo     2, 30             -1, -10     1, 20
//!     Turin    1, 5              +1, +10     2, 15
//!
//!     so its delta is    -1 (Oslo, 30), +1 (Oslo, 20), -1 (Turin, 5), +1 (Turin, 15)
//!
//! The count tells whether a group exists: one with no rows has no row in the result, unless the
//! aggregate has no keys. DISTINCT, INTERSECT and EXCEPT are lowered to such aggregates.
//! [`super::moments`] has the exact form of the state, and [`super::extremes`] adds min and max.

use std::rc::Rc;

use super::Rules;
use super::extremes::{self, Extremum};
use super::moments::Moments;
use super::state::State;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Delta, Tags};
use crate::models::support::delta::tally;
use crate::pg::Sql;
use crate::pg::log::as_rule;
use crate::query::*;

pub fn changes(rules: &mut Rules, plan: &Plan, aggregate: &Aggregate) -> Outcome<Vec<Change>> {
    let extrema = Extremum::all_of(aggregate);
    // A neighbor can move an extreme and leave the moments as they were.
    let input = if extrema.is_empty() { None } else { Some(rules.delta(&aggregate.input)?) };
    let MomentChanges { moments, delta } = moment_changes(rules, plan, aggregate)?;
    let touching = input.as_ref().unwrap_or(&delta);
    if touching.is_empty() {
        return Ok(Vec::new());
    }
    let (base, tags) = (&mut rules.base, rules.tags);
    let state = State::new(plan, aggregate, tags, moments, extrema);
    let old = as_rule("old state", || state.read_old(base, &touching.rows));
    if state.has_one_row_per_group() {
        return Ok(vec![Change::new(state.adjusted(&old, &delta))]);
    }

    let pair = state.moments.group.clone().equal([tags.neighbor]);
    let touched = base.stage(&pair.group([], &touching.rows.item()), pair.columns());
    let mut parts = vec![state.old_beside_new(&old, &touched, &delta)];
    let groups = extremes::Groups {
        aggregate,
        key: &state.moments.group,
        tags,
        touched: &touched,
        old: &old,
    };
    for extremum in &state.extrema {
        parts.extend(as_rule("extremes", || {
            extremes::candidates(base, &groups, extremum, touching)
        }));
    }
    Ok(vec![Change::new(state.old_and_new_rows(&parts))])
}

/// Before the base of a plan is read, computes its aggregates in a form that the rule can use too.
pub fn store_states(rules: &mut Rules, plan: &Plan) {
    for node in plan.nodes(|node| !node.free.is_empty()).iter().rev() {
        if let Op::Aggregate(aggregate) = &node.op
            && node.free.is_empty()
            && rules.can_change(node)
            && !aggregate.measures.iter().any(|(_, measure)| measure.is_other())
            && !extremes::are_quicker_looked_up(&rules.base, aggregate)
        {
            let (moments, extrema) =
                (Moments::of(&rules.base, node, aggregate), Extremum::all_of(aggregate));
            let state = State::new(node, aggregate, rules.tags, moments, extrema);
            as_rule("old state", || state.read_for_the_base(&mut rules.base));
        }
    }
}

/// What each neighbor adds to the moments. The delta's copies are the change to the count.
#[derive(Clone)]
pub struct MomentChanges {
    pub moments: Moments,
    pub delta: Rc<Delta>,
}

pub fn moment_changes(
    rules: &mut Rules,
    plan: &Plan,
    aggregate: &Aggregate,
) -> Outcome<MomentChanges> {
    if let Some(known) = rules.moments.get(plan) {
        return Ok(known.clone());
    }
    let moments = Moments::of(&rules.base, plan, aggregate);
    let changes = rules.changes(&aggregate.input)?;
    let delta = if changes.is_empty() {
        rules.consolidate(&[], moments.columns())?
    } else {
        let query = summed_changes(rules.tags, &moments, changes);
        let columns = rules.tags.before(&moments.columns());
        rules.keep(as_rule("moments", || tally::copy(query.statement(), columns, |_| true))?)
    };
    let changes = MomentChanges { moments, delta };
    if plan.free.is_empty() {
        rules.moments.insert(plan.clone(), changes.clone());
    }
    Ok(changes)
}

/// Adds up the changes to the input by neighbor, group and facet, and drops what comes to nothing.
fn summed_changes(Tags { neighbor, copies }: Tags, moments: &Moments, changes: Vec<Change>) -> Sql {
    let rows = moments.with_facets(&Sql::union_all(changes.into_iter().map(|change| change.query)));
    let count = copies.twin();
    let sums = [(count, sql!("sum({copies})::bigint", copies))]
        .into_iter()
        .chain(moments.summed(Some(copies)));
    let is_changed =
        [count].into_iter().chain(moments.sums()).map(|column| sql!("{column} <> 0", column));
    select_from(
        [neighbor, count].into_iter().chain(moments.columns()).map(Column::sql),
        [subquery(&moments.key().equal([neighbor]).group(sums, &rows))],
        [Sql::any(is_changed)],
    )
}
