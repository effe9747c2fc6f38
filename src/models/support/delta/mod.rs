//! The batched path: a query's answer on all neighbors at once.
//!
//! The seller's data is the *base*, and a *neighbor* is the base with one small change. An
//! operator's *delta* has rows `(neighbor, copies, columns)`: on that neighbor, its result has
//! `copies` more of the row than on the base. Examples leave out the neighbor, and write a row as
//! `-1 (Oslo, 10)`. To *stage* a query is to run it and store its rows for later statements.
//!
//! - [`prepare`] puts the plan into the shape that the rules expect.
//! - [`rules`] derive each operator's delta from those of its inputs, from the tables up.
//! - [`sorted`] groups make look-ups of the rules for windows, limits and percentiles.
//! - [`verdict`] reads from the last delta which neighbors disagree.
//! - [`shortcuts`] save time, and change no verdict.

mod base;
mod batch;
mod numbers;
mod prepare;
mod recall;
mod rows;
mod rules;
mod shapes;
mod shortcuts;
mod sorted;
mod tally;
mod verdict;

use itertools::Itertools;

use self::base::Base;
use self::batch::Outcome;
pub use self::batch::{Batch, Stop};
pub use self::prepare::{construct_without_rule, prepare};
pub use self::recall::{with_answer, with_having_apart, with_stand_ins};
use self::rules::{Rules, each_row, leaf, recursion};
pub use self::shapes::row_conditions;
use self::shortcuts::slices::{self, Shown};
use self::shortcuts::small_tables::{self, SetAside};
use self::shortcuts::{collections, leaders, one_pass, partial_sums, ranges, simpler, totals};
pub use self::verdict::compares_bags;
use self::verdict::{Verdict, final_limit};
use super::fingerprint::{Differences, Hashing};
use super::source::Source;
use crate::pg::log::{self, as_rule};
use crate::query::*;

/// How a [`prepare`]d answer differs on the neighbors of the batch.
pub fn differences(
    lowered: &LoweredQuery,
    sources: &[&Source],
    batch: &mut Batch,
    hashing: Hashing,
) -> Outcome<Differences> {
    let is_whole_support = batch.neighbors.is_none();
    let mut rules = Rules::new(
        Base::new(sources, &lowered.computed),
        sources.iter().map(|source| source.table().oid).collect(),
        hashing.hasher,
        shortcuts::for_subquery,
    );
    let may_defer = lowered
        .plan
        .nodes(|_| false)
        .iter()
        .any(|node| node.reads_tables() && recursion::has_rule(node));
    let mut verdict = Verdict::new(hashing, batch.is_alone && !may_defer);

    let leaves = as_rule("leaf", || leaf::read_all(&rules, &lowered.plan, batch))?;
    let leaders = leaders::choose(&leaves, batch);
    leaf::store(&mut rules, leaves, &leaders);
    as_rule("one pass", || one_pass::reduce_facts(&mut rules, &lowered.plan))?;

    decide_small_tables_last(&mut rules, &mut verdict, lowered)?;
    if is_whole_support {
        as_rule("failure check", || rules.base.raise_failure(&lowered.plan));
    }
    if lowered.computed.is_wanted.get() {
        verdict.keep_answer(lowered);
        rules.base.keep_if_known(&lowered.plan);
    }
    batch.deferred = rules.deferred.iter().copied().sorted().collect();
    Ok(verdict.without(&rules.deferred))
}

fn decide_small_tables_last(
    rules: &mut Rules,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
) -> Outcome<()> {
    let small = small_tables::find(rules, &lowered.plan);
    if small.is_empty() {
        return decide(rules, verdict, lowered);
    }
    // Only among all neighbors can a slice show that one is alone in its block.
    if verdict.hashing.goal.blocks {
        as_rule("ranges", || ranges::screen(rules, verdict, &small, lowered, lowered))?;
    }
    verdict.expect_several_rounds();
    let set_aside = SetAside::new(rules, small.clone())?;
    decide(rules, verdict, lowered)?;

    set_aside.take_up(rules)?;
    let summed =
        LoweredQuery { plan: partial_sums::rewrite(rules, &lowered.plan), ..lowered.clone() };
    as_rule("ranges", || ranges::screen(rules, verdict, &small, &summed, lowered))?;
    let needs_sums = !small_tables::find(rules, &lowered.plan).is_empty();
    if needs_sums && summed.plan != lowered.plan {
        log::note("partial sums", &summed.plan);
    }
    rules.base.has_partial_sums = needs_sums;
    decide(rules, verdict, if needs_sums { &summed } else { lowered })
}

/// Decides on the neighbors that the rules still hold, by the least that shows a difference.
fn decide(rules: &mut Rules, verdict: &mut Verdict, lowered: &LoweredQuery) -> Outcome<()> {
    rules.base.note_uses(&lowered.plan);
    // A LIMIT may hide the change to a simpler answer.
    if final_limit(lowered).is_none() && verdict.takes_proofs() {
        try_simpler_answers(rules, verdict, lowered)?;
    }
    if rules.undecided().is_empty()
        || as_rule("collections", || collections::decide(rules, verdict, lowered))?
    {
        return Ok(());
    }
    let (columns, limit) = (&lowered.outputs(), final_limit(lowered));
    let rows = &verdict.rows_that_matter(rules, lowered);
    slices::narrowing(rules, verdict, &Shown { rows, columns, limit }, |rules, verdict| {
        as_rule("verdict", || verdict.decide(rules, lowered, rows))
    })
}

fn try_simpler_answers(
    rules: &mut Rules,
    verdict: &mut Verdict,
    lowered: &LoweredQuery,
) -> Outcome<()> {
    let answers = simpler::answers(lowered);
    for (place, answer) in answers.iter().enumerate() {
        let is_all = place + 1 == answers.len();
        if rules.undecided().is_empty()
            || as_rule("totals", || totals::screen(rules, verdict, answer, is_all))?
            || is_all
        {
            continue;
        }
        let rows = &answer.core.clone().project(answer.shown.clone());
        let shown = Shown { rows, columns: &rows.columns, limit: None };
        let found = slices::narrowing(rules, verdict, &shown, |rules, verdict| {
            // Stored, the core's delta serves the next answer too.
            let changes = as_rule("simpler", || {
                each_row::changes(rules, &answer.core, &answer.core, &answer.shown)
            })?;
            verdict.changed_bags(rules.tags, &changes, shown.columns)
        })?;
        verdict.prove(rules, found, None)?;
    }
    Ok(())
}
