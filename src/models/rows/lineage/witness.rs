//! One witness of a query, for a caller who counts its rows and needs no polynomial.
//!
//!     SELECT city, sum(rent) FROM shop GROUP BY city ORDER BY 2 DESC LIMIT 3
//!
//! Every group is [kept](super::kept), so the three that are shown need no trace of their own. And
//! the rows of all groups are just those of `shop`. So one scan finds the witness, and it can stop as
//! soon as the caller has seen enough.

use std::fmt;
use std::ops::ControlFlow;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::chosen::Chosen;
use super::graph::LineageNode;
use super::kept::{Context, Kept};
use super::rewrite::{Traced, Tracer, tables_traced};
use super::{Lineage, Patience, SourceTable, cheaper_form, recorder};
use crate::models::answer::KeptAnswer;
use crate::pg::{Oid, Result, Role, Row, Sql, attempt_on_data, check_depth, log};
use crate::query::*;

/// The caller is asked again each time that the rows have grown by this share.
const GROWTH: f64 = 1.25;
/// A statement is first planned for its first rows, if the planner expects so many times as many.
const FEWEST_TIMES_TOO_MANY: f64 = 8.0;
/// Those are so many times the rows that would do if none of them came twice.
const REPEATS: usize = 4;
const MOST_IDS_LOGGED: usize = 100;

pub struct Witness {
    pub lineage: Lineage,
    /// Places among the lineage's rows.
    pub rows: Vec<u32>,
    /// For each source, whether the search stopped before it had all of its rows.
    pub is_partial: Vec<bool>,
}

/// A line for each table, with the ids of its first rows.
impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (place, source) in self.lineage.sources.iter().enumerate() {
            let rows = self.rows.iter().map(|row| &self.lineage.rows[*row as usize]);
            let mut ids = rows.filter(|row| row.source as usize == place).map(|row| row.id);
            let first = ids.by_ref().take(MOST_IDS_LOGGED).join(" ");
            let more = if self.is_partial[place] || ids.next().is_some() { " ..." } else { "" };
            writeln!(f, "{}: {first}{more}", source.member.table)?;
        }
        Ok(())
    }
}

pub struct WitnessSearch<'a> {
    pub sources: &'a [SourceTable],
    pub lowered: &'a LoweredQuery,
    /// Gets the query's rows, if it wants them.
    pub answer: Option<&'a KeptAnswer>,
    pub patience: &'a Patience<'a>,
    /// Stand-ins for operators whose rows are known.
    pub computed: &'a FxHashMap<Plan, Plan>,
    /// Given the rows found of each source, tells of each whether more would make no difference.
    pub has_enough: &'a dyn Fn(&[usize]) -> Vec<bool>,
}

impl WitnessSearch<'_> {
    pub fn run(&self, caller: Role) -> Result<Witness> {
        let (kept, covered) = Kept::with_covered(&self.lowered.plan);
        let mut run = Run {
            search: self,
            covered,
            chosen: Chosen::new(self.sources.len()),
            is_partial: vec![false; self.sources.len()],
        };
        let mut outcome = Ok(());
        let lineage = recorder::record(self.sources.to_vec(), caller, |_| outcome = run.all(kept));
        let (lineage, rows) = (outcome.and(lineage)?, run.chosen.rows);
        let witness = Witness { lineage, rows, is_partial: run.is_partial };
        log::note("witness", &witness);
        Ok(witness)
    }
}

struct Run<'a> {
    search: &'a WitnessSearch<'a>,
    /// The operators of which every row that matters is kept.
    covered: FxHashSet<Plan>,
    chosen: Chosen,
    is_partial: Vec<bool>,
}

impl Run<'_> {
    fn all(&mut self, mut parts: Vec<Kept>) -> Result<()> {
        let lowered = self.search.lowered;
        let answer = self.search.answer.and_then(|answer| answer.start_sorted(lowered));
        let has_answer = match answer {
            Some(answer) => self.unless_it_fails(|run| run.with_answer(answer))?,
            None => false,
        };
        parts.extend((!has_answer).then(|| Kept::Rows(lowered.plan.clone(), Context::default())));
        for part in self.without_repeats(parts) {
            if !self.unless_it_fails(|run| run.add(&part))? {
                // With more tables, the rows would depend on whether it stopped before it failed.
                let places = self.places_traced(&part);
                let mut feeding = part.fallback();
                feeding
                    .retain(|rows| self.places_traced(rows).iter().all(|own| places.contains(own)));
                feeding.iter().try_for_each(|rows| self.add(rows))?;
            }
        }
        Ok(())
    }

    /// Nothing of a failed statement counts, since the plan decides how far it gets.
    fn unless_it_fails(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<bool> {
        let before = self.chosen.rows.len();
        let outcome = attempt_on_data(|| work(self));
        if outcome.is_err() {
            recorder::with_current(|recorder| self.chosen.truncate(recorder.lineage(), before));
        }
        outcome.map_or(Ok(false), |outcome| outcome.map(|()| true))
    }

    /// The plans that are needed whole come first, and make those needed in part redundant.
    fn without_repeats(&self, parts: Vec<Kept>) -> Vec<Kept> {
        let (mut whole, mut others) = (Vec::new(), Vec::new());
        for part in parts {
            match &part {
                Kept::Rows(plan, context) if plan.free.is_empty() && context.takes_every_row() => {
                    self.add_sources_of(plan, &mut whole)
                }
                _ if others.iter_mut().any(|other: &mut Kept| other.take_in(&part)) => {}
                _ => others.push(part),
            }
        }
        others.retain(|part| !matches!(part, Kept::Rows(plan, _) if whole.contains(plan)));
        let all_rows = |plan| Kept::Rows(plan, Context::default());
        // The copies of a CTE may differ only in their names.
        let as_traced = |plan: &Plan| {
            let nodes = plan.nodes(|_| false);
            (signature(plan), Vec::from_iter(nodes.iter().map(|node| self.covered.contains(node))))
        };
        whole.into_iter().unique_by(as_traced).map(all_rows).chain(others).collect()
    }

    /// Goes down the operators whose rows together rest on just what their inputs' rows do.
    fn add_sources_of(&self, plan: &Plan, found: &mut Vec<Plan>) {
        check_depth();
        let needs_every_row = match &plan.op {
            _ if self.covered.contains(plan) => return,
            op if op.exprs().into_iter().any(Expr::reads_tables) => false,
            Op::Select(select) => select.inputs.len() == 1 && select.filters.is_empty(),
            Op::Aggregate(own) => !own.is_distinct() && !own.measures.is_empty(),
            Op::Fence(_) | Op::Union { .. } | Op::Window(_) => true,
            _ => false,
        };
        match needs_every_row {
            true => plan.op.inputs().into_iter().for_each(|own| self.add_sources_of(own, found)),
            false => found.push(plan.clone()),
        }
    }

    fn with_answer(&mut self, answer: &KeptAnswer) -> Result<()> {
        let lowered = self.search.lowered;
        let query = self.statement(&self.covered, |tracer| {
            Ok(self.recalling(tracer.trace(&lowered.plan)?).with_answer(lowered))
        })?;
        let _ = self.search.patience.scan(&query, |row| {
            self.choose(row);
            answer.push(row.cells(1..));
            ControlFlow::Continue(())
        });
        answer.finish();
        Ok(())
    }

    fn covered_for(&self, part: &Kept) -> FxHashSet<Plan> {
        // This may be the statement that covers it.
        let is_other = |plan: &&Plan| !matches!(part, Kept::Rows(own, _) if own == *plan);
        self.covered.iter().filter(is_other).cloned().collect()
    }

    /// Those of the sources that a part's statement traces.
    fn places_traced(&self, part: &Kept) -> Vec<usize> {
        let plans = match part {
            Kept::Rows(plan, _) => vec![plan],
            Kept::Behind(value, _) => value.subqueries(),
        };
        let covered = self.covered_for(part);
        let tables: Vec<Oid> =
            plans.iter().flat_map(|plan| tables_traced(plan, &covered)).collect();
        self.search.sources.iter().positions(|own| tables.contains(&own.member.table.oid)).collect()
    }

    fn add(&mut self, part: &Kept) -> Result<()> {
        let covered = self.covered_for(part);
        let mut progress = Progress {
            places: self.places_traced(part),
            may_ignore: matches!(part, Kept::Rows(plan, _) if !offers_choice(plan, &covered)),
            has_enough: self.search.has_enough,
            next_check: 0,
            partial: Vec::new(),
        };
        recorder::with_current(|recorder| recorder.ignored.clear());
        if progress.check(&self.chosen).is_continue() {
            let query =
                self.statement(&covered, |tracer| Ok(self.recalling(tracer.kept(part)?).nodes()))?;
            let first_rows = self.rows_that_may_do(&query, &progress.places);
            let mut count_rows = |query: &Sql| {
                let mut count = 0;
                let outcome = self.search.patience.scan(query, |row| {
                    count += 1;
                    self.choose(row);
                    progress.check(&self.chosen)
                });
                outcome.is_continue().then_some(count)
            };
            let may_have_more = first_rows.is_none_or(|rows| {
                count_rows(&sql!("{query} LIMIT {rows}", query, rows)) == Some(rows)
            });
            if may_have_more {
                count_rows(&query);
            }
        }
        progress.partial.iter().for_each(|place| self.is_partial[*place] = true);
        Ok(())
    }

    /// None unless a small part of a statement's rows may be enough.
    fn rows_that_may_do(&self, query: &Sql, places: &[usize]) -> Option<usize> {
        let would_do = |rows: &usize| {
            let mut counts = self.chosen.counts.clone();
            places.iter().for_each(|place| counts[*place] += rows);
            let has_enough = (self.search.has_enough)(&counts);
            places.iter().all(|place| has_enough[*place])
        };
        let rows = REPEATS * (0..u32::BITS).map(|power| 1 << power).find(would_do)?;
        (FEWEST_TIMES_TOO_MANY * rows as f64 <= query.statement().estimate().rows).then_some(rows)
    }

    fn choose(&mut self, row: Row) {
        let root = LineageNode(row.int(0) as u32);
        recorder::with_current(|recorder| self.chosen.add(recorder.lineage(), root));
    }

    fn statement(
        &self,
        covered: &FxHashSet<Plan>,
        render: impl Fn(&mut Tracer) -> Result<Sql>,
    ) -> Result<Sql> {
        let tracer = Tracer {
            covered: covered.clone(),
            cuts_tops: true,
            ..Tracer::new(self.search.sources, false)
        };
        cheaper_form(tracer, render)
    }

    fn recalling(&self, traced: Traced) -> Traced {
        let stand_ins: Vec<&Plan> = self.search.computed.values().collect();
        // As a constant, the last key under a LIMIT tells the planner how many rows come before it.
        let as_constant = |part: &Expr| match part {
            Expr::Scalar(rows, key)
                if matches!(&rows.op, Op::Top(Top { input, limit: Some(1), .. }) if stand_ins.contains(&input))
                    && key.ty.is_builtin() =>
            {
                let value = sql!("SELECT quote_nullable({value})", value = Tables.expr(part));
                Some(Expr::call(
                    key.ty,
                    key.ty.cast(&value.statement().only(|row| row.deparsed(0))),
                    [],
                ))
            }
            _ => None,
        };
        let plan = traced.plan.with_replacements(self.search.computed).rewrite(&mut |plan| {
            if plan.op.exprs().iter().all(|expr| expr.subqueries().is_empty()) {
                return plan;
            }
            plan.op.clone().map_exprs(&mut |expr| expr.replace(&mut &as_constant)).plan()
        });
        Traced { plan, ..traced }
    }
}

/// Asks from time to time whether a statement need go on.
struct Progress<'a> {
    /// Of the sources that it traces.
    places: Vec<usize>,
    /// It need not trace those that have enough while it goes on for the others.
    may_ignore: bool,
    has_enough: &'a dyn Fn(&[usize]) -> Vec<bool>,
    next_check: usize,
    /// Of the sources that it has not traced to the end.
    partial: Vec<usize>,
}

impl Progress<'_> {
    fn check(&mut self, chosen: &Chosen) -> ControlFlow<()> {
        if chosen.rows.len() < self.next_check {
            return ControlFlow::Continue(());
        }
        self.next_check = (chosen.rows.len() as f64 * GROWTH) as usize + 1;
        let has_enough = (self.has_enough)(&chosen.counts);
        let done: Vec<usize> = self.places.iter().copied().filter(|own| has_enough[*own]).collect();
        let is_all = done.len() == self.places.len();
        if is_all || self.may_ignore {
            recorder::with_current(|recorder| recorder.ignored.clone_from(&done));
            self.partial = done;
        }
        if is_all { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Whether a row can have several witnesses, among which those of all tables decide.
fn offers_choice(plan: &Plan, covered: &FxHashSet<Plan>) -> bool {
    plan.nodes(|node| covered.contains(node)).iter().any(|node| match &node.op {
        _ if covered.contains(node) => false,
        Op::Aggregate(aggregate) if aggregate.is_distinct() => true,
        op => matches!(op, Op::Top(_)) || op.exprs().into_iter().any(Expr::reads_tables),
    })
}
