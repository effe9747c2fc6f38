//! From the delta of a query's last operator to the neighbors that disagree.
//!
//! Where the answer is a bag, a neighbor disagrees unless its changes cancel. Under ORDER BY or
//! LIMIT, its changes are sorted into the base's rows, to see whether they alter those shown:
//!
//!     SELECT rent FROM shop ORDER BY rent LIMIT 2    shows 5, 10 of the rents 5, 10, 20
//!     neighbor 7 has -1 (20), +1 (30)                5, 10, 30: it agrees
//!     neighbor 8 has -1 (5), +1 (30)                 10, 20, 30: it disagrees

mod edits;
mod head;
mod proofs;

use std::ops::Range;

use rustc_hash::FxHashMap;

use self::edits::{Edit, Sequence};
use self::head::{Head, positions};
use super::base::Base;
use super::batch::Outcome;
use super::rows::{Change, Delta, Neighbors, Tags};
use super::rules::{Rules, aggregate};
use super::shapes::is_leaf;
use super::tally::until_stopped;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::fingerprint::{Conflicts, Hashing, add_copies};
use crate::pg::log::as_rule;
use crate::pg::{Likeness, Row, Sql, Type, check_interrupts};
use crate::query::simplify::merge_inputs;
use crate::query::*;

/// The answer's LIMIT or OFFSET, if the rows that it leaves can be compared as a sequence.
pub fn final_limit(lowered: &LoweredQuery) -> Option<&Top> {
    let Op::Top(top) = &lowered.plan.op else { return None };
    (top.partition.is_empty() && (lowered.is_sequence || shows(&lowered.outputs(), &top.order)))
        .then_some(top)
}

/// Sorted by what they show, two bags are the same just when the sequences are.
pub fn shows(outputs: &[Column], order: &[SortKey]) -> bool {
    sort_columns(order).all(|column| outputs.contains(&column))
}

/// Whether the changes to the answer's rows say all, without sorting them into the others.
pub fn compares_bags(lowered: &LoweredQuery) -> bool {
    final_limit(lowered).is_none() && shows(&lowered.outputs(), &lowered.order)
}

pub struct Verdict {
    pub hashing: Hashing,
    conflicts: Conflicts,
    /// Blocks may have any numbers, since all neighbors that can disagree are decided together.
    sees_all_neighbors: bool,
    /// Neighbors that change how some number is written, and perhaps more.
    lookalikes: Neighbors,
    head: Option<Head>,
}

/// Sorted base rows, and each neighbor's edits to them.
#[derive(Default)]
struct Edited {
    base: Sequence,
    edits: FxHashMap<NeighborId, Vec<Edit>>,
}

impl Verdict {
    pub fn new(hashing: Hashing, sees_all_neighbors: bool) -> Self {
        let (conflicts, lookalikes, head) = Default::default();
        Self { hashing, conflicts, sees_all_neighbors, lookalikes, head }
    }

    /// The rows whose changes it needs. Under a LIMIT, a window or a join with an aggregate is told
    /// to leave out those past the head.
    pub fn rows_that_matter(&mut self, rules: &mut Rules, lowered: &LoweredQuery) -> Plan {
        let Some(top) = final_limit(lowered) else { return lowered.plan.clone() };
        let inputs = top.input.as_select().map_or(&[][..], |select| &select.inputs);
        let may_be_wide = |input: &Plan| match input.op {
            Op::Window(_) => true,
            _ => inputs.len() > 1 && !is_leaf(input),
        };
        match (top.limit.is_some() && inputs.iter().any(may_be_wide))
            .then(|| {
                aggregate::store_states(rules, &top.input);
                self.is_near(&mut rules.base, top)
            })
            .flatten()
        {
            Some(is_near) => {
                merge_inputs(&Select::join(vec![top.input.clone()], vec![is_near])).plan()
            }
            None => top.input.clone(),
        }
    }

    /// Decides on all neighbors that the rules hold. `rows` are [those that
    /// matter](Self::rows_that_matter).
    pub fn decide(
        &mut self,
        rules: &mut Rules,
        lowered: &LoweredQuery,
        rows: &Plan,
    ) -> Outcome<()> {
        let outputs = lowered.outputs();
        if let Some(top) = final_limit(lowered) {
            return self.changed_heads(rules, top, rows, &outputs);
        }
        if compares_bags(lowered) {
            let changes = rules.changes(rows)?;
            let found = self.changed_bags(rules.tags, &changes, &outputs)?;
            self.conflicts.extend(found);
            return Ok(());
        }
        if !self.hashing.goal.blocks {
            // Another bag is another sequence, and needs no sort.
            let changes = [Change::new(rules.delta(rows)?.rows.rows())];
            let found = self.changed_bags(rules.tags, &changes, &outputs)?;
            self.settle(rules, found)?;
        }
        let all = Top {
            input: rows.clone(),
            partition: Vec::new(),
            order: lowered.order.clone(),
            offset: 0,
            limit: None,
        };
        self.changed_sequences(rules, &all, &outputs)
    }

    /// The ways in which rows are hashed: by value, and if lookalikes matter also as written.
    fn likenesses(&self) -> &'static [Likeness] {
        if self.hashing.goal.lookalikes {
            &[Likeness::ByValue, Likeness::Identical]
        } else {
            &[Likeness::ByValue]
        }
    }

    /// A neighbor's fingerprint is the sum of copies × hash over its changes: zero if they cancel.
    pub fn changed_bags(
        &mut self,
        tags: Tags,
        changes: &[Change],
        outputs: &[Column],
    ) -> Outcome<Conflicts> {
        // One sum for each likeness.
        let mut fingerprints: FxHashMap<NeighborId, [u128; 2]> = FxHashMap::default();
        let mut add_row = |row: Row| {
            let sums = fingerprints.entry(NeighborId::in_row(row, 0)).or_default();
            for (sum, likeness) in sums.iter_mut().zip(self.likenesses()) {
                add_copies(sum, row.bigint(1), self.hashing.hasher.hash(row.cells(2..), *likeness));
            }
            Ok(())
        };
        for change in changes {
            let rows = change.select(tags.before(outputs).into_iter().map(Column::sql), []).query;
            as_rule(change.rule, || until_stopped(rows.statement(), &mut add_row))?;
        }
        let mut conflicts = Conflicts::default();
        for (id, [by_value, as_written]) in fingerprints {
            if by_value != 0 {
                conflicts.insert(id, by_value);
            } else if as_written != 0 {
                self.lookalikes.insert(id);
            }
        }
        Ok(conflicts)
    }

    /// The base's first rows, with some to spare. They are read once.
    pub fn head(&mut self, base: &mut Base, top: &Top) -> Head {
        self.head.get_or_insert_with(|| Head::read(base, top)).clone()
    }

    /// Notes the answer as computed, if the head has it.
    pub fn keep_answer(&self, lowered: &LoweredQuery) {
        if let Some((head, top)) = self.head.as_ref().zip(final_limit(lowered)) {
            let input = Plan::rendered(&head.rows.rows(), head.rows.columns.clone());
            let shown = Op::Top(Top { input, ..top.clone() })
                .plan()
                .project(passed(lowered.plan.columns.clone()));
            lowered.computed.keep(&lowered.plan, &Tables.rows(&shown), head.rows.stage.len());
        }
    }

    /// The condition that a row may be in the head, unless all are.
    fn is_near(&mut self, base: &mut Base, top: &Top) -> Option<Expr> {
        let head = Some(self.head(base, top)).filter(|head| head.is_cut)?;
        head.is_before(top, head.len(), false)
    }

    /// Under a LIMIT, changes that sort after the head are never computed. That
    /// settles every neighbor but those that remove most of the head.
    fn changed_heads(
        &mut self,
        rules: &mut Rules,
        top: &Top,
        rows: &Plan,
        outputs: &[Column],
    ) -> Outcome<()> {
        if top.limit.is_none() {
            return self.changed_sequences(rules, top, outputs);
        }
        let mut changes = rules.changes(rows)?;
        if changes.is_empty() {
            return Ok(());
        }
        let head = self.head(&mut rules.base, top);
        if let Some(is_near) = self.is_near(&mut rules.base, top) {
            changes = changes.iter().map(|change| change.filter(&Tables.expr(&is_near))).collect();
        }
        let delta = rules.consolidate(&changes, top.input.columns.clone())?;
        let edited = self.merge(rules.tags, &head.rows.rows(), &delta, top, outputs);
        let undecided = self.compare(edited, positions(top), head.is_cut);
        if undecided.is_empty() {
            return Ok(());
        }
        rules.narrow(&undecided)?;
        self.changed_sequences(rules, top, outputs)
    }

    /// Compares what each neighbor makes of as much of the base as any can need.
    fn changed_sequences(
        &mut self,
        rules: &mut Rules,
        top: &Top,
        outputs: &[Column],
    ) -> Outcome<()> {
        let delta = rules.delta(&top.input)?;
        if delta.is_empty() {
            return Ok(());
        }
        let limit = top
            .limit
            .map(|_| positions(top).end.saturating_add(rules.tags.most_removed(&delta.rows, &[])));
        let head = rules.base.operator(&Op::Top(Top { offset: 0, limit, ..top.clone() }).plan());
        let edited = self.merge(rules.tags, &head, &delta, top, outputs);
        self.compare(edited, positions(top), false);
        Ok(())
    }

    /// Notes the neighbors that change the `window` of a sequence, as far as it was read. Returns
    /// those that remove so many rows that more of it must be.
    fn compare(&mut self, edited: Vec<Edited>, window: Range<i64>, is_cut: bool) -> Neighbors {
        let mut undecided = Neighbors::default();
        for (Edited { base, edits }, likeness) in edited.into_iter().zip(self.likenesses()) {
            let is_by_value = *likeness == Likeness::ByValue;
            let prefixes = self
                .hashing
                .ratio
                .filter(|_| self.hashing.goal.blocks && is_by_value)
                .map(|ratio| base.prefixes(ratio));
            for (neighbor, mut edits) in edits {
                check_interrupts();
                let end =
                    if is_cut { base.known_length(&mut edits).min(window.end) } else { window.end };
                let differs = base.differs(&edits, window.start..end.max(window.start));
                if !is_by_value {
                    self.lookalikes.extend(differs.then_some(neighbor));
                } else if end < window.end && (!differs || prefixes.is_some()) {
                    undecided.insert(neighbor);
                } else if differs {
                    self.conflicts.insert(
                        neighbor,
                        prefixes.as_ref().map_or(0, |p| p.edited(&edits, &window).value.into()),
                    );
                }
            }
        }
        undecided
    }

    /// Sorts a delta into base rows, and hashes them in each of the [`Self::likenesses`].
    fn merge(
        &self,
        tags: Tags,
        rows: &Sql,
        delta: &Delta,
        top: &Top,
        outputs: &[Column],
    ) -> Vec<Edited> {
        let first = sql!(
            "dense_rank() OVER w, {neighbor}, {copies}",
            neighbor = tags.neighbor,
            copies = tags.copies
        );
        let base_rows = select_from([Type::INT.null(), sql!("1"), sql!("*")], [subquery(rows)], []);
        let sorted = sql!(
            "SELECT {list} FROM {both} WINDOW w AS ({order}){order}",
            list = Sql::list([first].into_iter().chain(outputs.iter().map(|column| column.sql()))),
            both = subquery(&Sql::union_all([delta.rows.rows(), base_rows])),
            order = order_by(&top.order),
        );
        // Rows of one rank are identical in what they show, so a change joins or leaves their run.
        let mut edited: Vec<Edited> = self.likenesses().iter().map(|_| Edited::default()).collect();
        let (mut rank, mut start) = (0, 0);
        sorted.statement().for_each(|row| {
            if row.bigint(0) != rank {
                (rank, start) = (row.bigint(0), edited[0].base.len());
            }
            for (Edited { base, edits }, likeness) in edited.iter_mut().zip(self.likenesses()) {
                let hash = self.hashing.hasher.hash(row.cells(3..), *likeness);
                if row.cell(1).is_null() {
                    base.push(hash);
                    continue;
                }
                let edits = edits.entry(NeighborId::in_row(row, 1)).or_default();
                match edits.last_mut() {
                    Some(edit) if edit.rank == rank => edit.copies += row.bigint(2),
                    _ => edits.push(Edit { rank, position: start, hash, copies: row.bigint(2) }),
                }
            }
        });
        edited
    }
}
