//! The delta rules. Each states an operator's delta as SQL over the deltas and the bases of its
//! inputs, and has a file that opens with an example. [`Rules::changes`] chooses among them.

pub mod aggregate;
mod correlation;
pub mod each_row;
mod extremes;
mod first_rows;
pub mod join;
pub mod leaf;
mod moments;
pub mod order_statistics;
mod outer_join;
mod recompute;
pub mod recursion;
mod state;
mod steady;
pub mod subquery;
mod term;
mod width;
pub mod window;

use std::rc::Rc;

use rustc_hash::FxHashMap;

use self::aggregate::MomentChanges;
use self::correlation::Outers;
use super::base::Base;
use super::batch::{Outcome, Stop, Wide};
use super::rows::{Change, Delta, Neighbors, Staged, Tags, delta_columns};
use super::shapes::{is_leaf, table_subqueries};
use super::sorted::Sorted;
use super::tally::{self, Tally};
use crate::models::support::fingerprint::Conflicts;
use crate::pg::log::as_rule;
use crate::pg::{Hasher, Oid, Stage, check_depth, settings};
use crate::query::*;

/// A delta is *wide* if it has this many rows, and so many more for each neighbor.
const FEWEST_WIDE_ROWS: f64 = 10_000.0;
const ROWS_PER_NEIGHBOR: f64 = 8.0;

/// Derives deltas for the neighbors that are still undecided, and remembers them.
pub struct Rules<'a> {
    pub base: Base<'a>,
    pub tags: Tags,
    /// The tables whose neighbors are being decided. All others are constant.
    pub changing: Vec<Oid>,
    /// The changes to the moments of uncorrelated aggregates.
    pub moments: FxHashMap<Plan, MomentChanges>,
    /// The operators that stop with [`Stop::TooWide`], since a slice of them would do.
    pub sliceable: Vec<Plan>,
    /// No rule can decide on these, and their rows in the deltas mean nothing.
    pub deferred: Neighbors,
    pub hasher: Hasher,
    deltas: KnownDeltas,
    /// Those of the sliceable windows, which are read once for each slice.
    sorted: FxHashMap<Plan, Rc<Sorted>>,
    /// For a join, the rows of its largest input that are not known to be [steady](steady).
    unsteady: FxHashMap<Plan, Plan>,
    outers: Outers,
    subquery_shortcut: subquery::Shortcut,
    /// Keeps alive the deltas that the generated SQL names.
    stages: Vec<Rc<Stage>>,
}

pub type KnownDeltas = FxHashMap<DeltaKey, Rc<Delta>>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DeltaKey {
    plan: Plan,
    /// For a correlated operator, names the outer rows that the delta was computed for.
    outer: Option<Column>,
}

impl<'a> Rules<'a> {
    pub fn new(
        base: Base<'a>,
        changing: Vec<Oid>,
        hasher: Hasher,
        subquery_shortcut: subquery::Shortcut,
    ) -> Self {
        Self {
            base,
            tags: Tags::new(),
            changing,
            moments: FxHashMap::default(),
            sliceable: Vec::new(),
            deferred: Neighbors::default(),
            deltas: KnownDeltas::default(),
            sorted: FxHashMap::default(),
            unsteady: FxHashMap::default(),
            outers: Outers::default(),
            hasher,
            subquery_shortcut,
            stages: Vec::new(),
        }
    }

    /// Queries whose rows add up to the operator's delta.
    pub fn changes(&mut self, plan: &Plan) -> Outcome<Vec<Change>> {
        if self.base.shared.contains(plan) {
            self.delta(plan)?;
        }
        self.own_changes(plan)
    }

    fn own_changes(&mut self, plan: &Plan) -> Outcome<Vec<Change>> {
        check_depth();
        if let Some(delta) = self.known_delta(plan) {
            return Ok(if delta.is_empty() {
                Vec::new()
            } else {
                vec![Change::new(delta.rows.rows())]
            });
        }
        if !self.can_change(plan) {
            return Ok(Vec::new());
        }
        match &plan.op {
            Op::Select(select) => self.select_changes(plan, select),
            Op::Unnest { input, outputs } => {
                let outputs = [passed(input.columns.clone()), outputs.clone()].concat();
                as_rule("each row", || each_row::changes(self, plan, input, &outputs))
            }
            Op::Fence(input) => as_rule("each row", || {
                each_row::changes(self, plan, input, &passed(input.columns.clone()))
            }),
            Op::Union { branches, .. } => {
                as_rule("union", || each_row::union_changes(self, plan, branches))
            }
            Op::OuterJoin { full, left, right, on } => {
                if self.sliceable.contains(plan) && right.free.is_empty() {
                    let deltas = [self.delta(left)?, self.delta(right)?];
                    width::check(self, plan, &[left.clone(), right.clone()], &deltas)?;
                }
                let union = outer_join::matched_and_unmatched(*full, left, right, on);
                as_rule("outer join", || outer_join::changes(self, plan, &union))
            }
            Op::Aggregate(aggregate)
                if aggregate.measures.iter().any(|(_, measure)| measure.is_other()) =>
            {
                match order_statistics::Calls::of(aggregate) {
                    Some(calls) => as_rule("order statistics", || calls.changes(self, aggregate)),
                    None => {
                        as_rule("recompute", || recompute::aggregate_changes(self, plan, aggregate))
                    }
                }
            }
            Op::Aggregate(aggregate)
                if extremes::are_quicker_looked_up(&self.base, aggregate)
                    && let Some(calls) = order_statistics::Calls::of(aggregate) =>
            {
                as_rule("order statistics", || calls.changes(self, aggregate))
            }
            Op::Aggregate(aggregate) => {
                as_rule("aggregate", || aggregate::changes(self, plan, aggregate))
            }
            Op::Window(window) => match window::Calls::of(window) {
                Some(calls) => as_rule("window", || calls.changes(self, plan, &[], None)),
                None => as_rule("recompute", || recompute::window_changes(self, plan, window)),
            },
            Op::Top(top) => as_rule("top", || first_rows::top_changes(self, plan, top)),
            Op::Recursion { .. } => as_rule("recursion", || recursion::changes(self, plan)),
            Op::Scan { .. } | Op::Generator { .. } | Op::WorkTable { .. } => {
                unreachable!("scans are read first, and the others read no table")
            }
        }
    }

    fn select_changes(&mut self, plan: &Plan, select: &Select) -> Outcome<Vec<Change>> {
        if let Some(subquery) = table_subqueries(select.exprs()).first() {
            return as_rule("subquery", || subquery::changes(self, plan, select, subquery));
        }
        if let Some(changes) = as_rule("window", || window::filtered_changes(self, plan, select))? {
            return Ok(changes);
        }
        if let Some(changes) =
            as_rule("each row", || each_row::unstored_changes(self, plan, select))?
        {
            return Ok(changes);
        }
        as_rule("join", || join::changes(self, plan, select))
    }

    /// The operator's delta, with one row for each neighbor and distinct row.
    pub fn delta(&mut self, plan: &Plan) -> Outcome<Rc<Delta>> {
        if let Some(delta) = self.known_delta(plan) {
            return Ok(delta.clone());
        }
        let changes = self.own_changes(plan)?;
        let delta = self.consolidate(&changes, delta_columns(plan))?;
        self.deltas.insert(self.key_of(plan), delta.clone());
        Ok(delta)
    }

    /// Runs the changes, and stores what does not cancel.
    pub fn consolidate(&mut self, changes: &[Change], columns: Vec<Column>) -> Outcome<Rc<Delta>> {
        let mut tally = Tally::new(self.tags.before(&columns), self.hasher);
        for change in changes {
            as_rule(change.rule, || tally.add(change.query.statement()))?;
        }
        Ok(self.keep(tally.finish(|_| true)))
    }

    fn keep(&mut self, delta: Delta) -> Rc<Delta> {
        self.stages.push(delta.rows.stage.clone());
        Rc::new(delta)
    }

    pub fn keep_alive<'s>(&mut self, rows: impl IntoIterator<Item = &'s Staged>) {
        self.stages.extend(rows.into_iter().map(|rows| rows.stage.clone()));
    }

    /// About how many rows of a delta are worth deriving before a slice has been tried.
    pub fn narrow_rows(&self) -> f64 {
        FEWEST_WIDE_ROWS + ROWS_PER_NEIGHBOR * self.undecided().len() as f64
    }

    fn is_wide(&self, rows: f64) -> bool {
        rows > if settings::force_shortcuts() { 0.0 } else { self.narrow_rows() }
    }

    /// Stops before a wide delta, if a slice would do.
    fn check_width(&self, wide: Wide) -> Outcome<()> {
        let is_too_wide = self.sliceable.contains(&wide.plan) && self.is_wide(wide.rows);
        if is_too_wide { Err(Stop::TooWide(wide)) } else { Ok(()) }
    }

    pub fn forget_sorts(&mut self) {
        self.sorted.clear();
    }

    pub fn can_change(&self, plan: &Plan) -> bool {
        plan.tables.iter().any(|table| self.changing.contains(table))
    }

    fn key_of(&self, plan: &Plan) -> DeltaKey {
        DeltaKey {
            plan: plan.clone(),
            outer: self.outers.innermost().filter(|_| !plan.free.is_empty()),
        }
    }

    pub fn known_delta(&self, plan: &Plan) -> Option<&Rc<Delta>> {
        self.deltas.get(&self.key_of(plan))
    }

    pub fn leaf_deltas(&self) -> impl Iterator<Item = (&Plan, &Delta)> {
        self.deltas
            .iter()
            .filter(|(key, _)| is_leaf(&key.plan))
            .map(|(key, delta)| (&key.plan, &**delta))
    }

    pub fn known_deltas(&self) -> KnownDeltas {
        self.deltas.clone()
    }

    /// Forgets all that was derived since [`Self::known_deltas`] returned these.
    pub fn go_back_to(&mut self, deltas: KnownDeltas) {
        self.deltas = deltas;
        self.moments.clear();
        self.unsteady.clear();
    }

    /// The neighbors that are still to be decided.
    pub fn undecided(&self) -> Neighbors {
        self.deltas.values().flat_map(|delta| &delta.neighbors).copied().collect()
    }

    pub fn drop_decided(&mut self, conflicts: &Conflicts) -> Outcome<()> {
        if conflicts.is_empty() {
            return Ok(());
        }
        self.narrow(
            &self.undecided().into_iter().filter(|id| !conflicts.contains_key(id)).collect(),
        )
    }

    /// Forgets all neighbors but these.
    pub fn narrow(&mut self, undecided: &Neighbors) -> Outcome<()> {
        let of_moments = self.moments.values_mut().map(|changes| &mut changes.delta);
        for delta in self.deltas.values_mut().chain(of_moments) {
            if !delta.neighbors.is_subset(undecided) {
                let is_wanted = !delta.neighbors.is_disjoint(undecided);
                let rows = sql!("{rows} WHERE {is_wanted}", rows = delta.rows.rows(), is_wanted);
                let columns = delta.rows.columns.clone();
                let copy = || tally::copy(rows.statement(), columns, |id| undecided.contains(&id));
                *delta = Rc::new(as_rule("tally", copy)?);
            }
        }
        Ok(())
    }
}
