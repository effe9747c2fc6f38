//! The batched path: a query's answer on all neighbors at once.
//!
//! The seller's data is the *base*, and a *neighbor* is the base with one small change. An
//! operator's *delta* has rows `(neighbor, copies, columns)`: on that neighbor, its result has
//! `copies` more of the row than on the base. Examples leave out the neighbor, and write a row as
//! `-1 (Oslo, 10)`. To *stage* a query is to run it and store its rows for later statements.
//!
//! - [`prepare`] puts the plan into the shape that the rules expect.
//! - [`rules`] derive each operator's delta from those of its inputs, from the tables up.
//! - [`verdict`] reads from the last delta which neighbors disagree.
//! - [`shortcuts`] save time, and change no verdict.

mod base;
mod batch;
mod prepare;
mod rows;
mod rules;
mod shapes;
mod shortcuts;
mod tally;
mod verdict;

use self::batch::Outcome;
pub use self::batch::{Batch, Stop};
pub use self::prepare::{construct_without_rule, prepare};
use self::rules::{Rules, leaf};
pub use self::shapes::row_conditions;
use self::shortcuts::screens::Screens;
use self::shortcuts::small_tables::{self, SetAside};
use self::shortcuts::{leaders, one_pass, partial_sums, slices};
pub use self::verdict::compares_bags;
use self::verdict::{Verdict, final_limit};
use super::fingerprint::{Conflicts, Differences, Hashing};
use super::source::Source;
use crate::pg::log::{self, as_rule};
use crate::query::LoweredQuery;

/// How a [`prepare`]d answer differs on the neighbors of the batch.
pub fn differences(
    lowered: &LoweredQuery,
    sources: &[&Source],
    batch: &mut Batch,
    hashing: Hashing,
) -> Outcome<Differences> {
    let is_whole_support = batch.neighbors.is_none();
    let mut rules = Rules::new(sources, hashing.hasher, shortcuts::for_subquery);
    let mut screens = Screens::new(hashing, batch.is_alone);
    let mut verdict = Verdict::new(hashing);

    let leaves = as_rule("leaf", || leaf::read_all(&rules, &lowered.plan, batch))?;
    let leaders = leaders::choose(&leaves, batch);
    leaf::store(&mut rules, leaves, &leaders);
    as_rule("one pass", || one_pass::reduce_facts(&mut rules, &lowered.plan))?;

    let conflicts = decide_small_tables_last(&mut rules, &mut screens, &mut verdict, lowered)?;
    if is_whole_support {
        as_rule("failure check", || rules.base.raise_failure(&lowered.plan));
    }
    Ok(Differences { has_lookalike: verdict.has_lookalike_outside(&conflicts), conflicts })
}

fn decide_small_tables_last(
    rules: &mut Rules,
    screens: &mut Screens,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
) -> Outcome<Conflicts> {
    let small = small_tables::find(rules, &lowered.plan);
    if small.is_empty() {
        return decide(rules, screens, verdict, lowered);
    }
    screens.expect_several_rounds();
    let set_aside = SetAside::new(rules, small)?;
    let mut conflicts = decide(rules, screens, verdict, lowered)?;

    set_aside.take_up(rules)?;
    let summed =
        LoweredQuery { plan: partial_sums::rewrite(rules, &lowered.plan), ..lowered.clone() };
    if screens.are_usable() {
        conflicts.extend(as_rule("slices", || slices::screen(rules, verdict, lowered, &summed))?);
    }
    let needs_sums = !small_tables::find(rules, &lowered.plan).is_empty();
    if needs_sums && summed.plan != lowered.plan {
        log::note("partial sums", &summed.plan);
    }
    rules.base.has_partial_sums = needs_sums;
    conflicts.extend(decide(rules, screens, verdict, if needs_sums { &summed } else { lowered })?);
    Ok(conflicts)
}

/// Decides on the neighbors that the rules still hold: by a screen where one settles it.
fn decide(
    rules: &mut Rules,
    screens: &Screens,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
) -> Outcome<Conflicts> {
    let mut conflicts = Conflicts::default();
    if rules.undecided().is_empty() {
        return Ok(conflicts);
    }
    // A LIMIT may hide the change that a screen would find.
    if final_limit(lowered).is_none() {
        conflicts = as_rule("screens", || screens.screen(rules, verdict, lowered))?;
        rules.drop_decided(&conflicts)?;
    }
    conflicts.extend(as_rule("verdict", || verdict.decide(rules, lowered))?);
    Ok(conflicts)
}
