//! From the delta of a query's last operator to the neighbors that disagree.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::sequence::{Edit, Sequence};

use super::tally::favoring_lookups;
use super::{Delta, Engine, Neighbors, Outcome, Staged};
use crate::models::support::fingerprint::{Conflicts, add_weighted};
use crate::pg::{Likeness, Sql, Type, check_interrupts, settings};
use crate::query::*;

/// Rows read past a LIMIT, so that few neighbors remove more than there are to move up.
const SPARE_ROWS: i64 = 100;

/// The answer's LIMIT or OFFSET, if the rows that it leaves can be compared as a sequence.
pub fn final_limit(answer: &Answer) -> Option<&Top> {
    let Op::Top(top) = &answer.plan.op else { return None };
    (top.partition.is_empty() && (answer.is_sequence || shows(answer, &top.order))).then_some(top)
}

/// Sorted by what they show, two bags are the same just when the sequences are.
pub fn shows(answer: &Answer, order: &[SortKey]) -> bool {
    sort_columns(order).all(|column| answer.outputs().contains(&column))
}

/// Whether the changes to the answer's rows say all, without sorting them into the others.
pub fn compares_bags(answer: &Answer) -> bool {
    final_limit(answer).is_none() && shows(answer, &answer.order)
}

/// Sorted base rows, and each neighbor's edits to them.
type Edited = (Sequence, FxHashMap<i32, Vec<Edit>>);

impl Engine<'_> {
    pub(super) fn decide(&mut self, answer: &Answer) -> Outcome<Conflicts> {
        let outputs = answer.outputs();
        if self.undecided().is_empty() {
            return Ok(Conflicts::default());
        }
        if let Some(top) = final_limit(answer) {
            return self.changed_heads(top, &outputs);
        }
        let mut conflicts = self.screen(&answer.plan, &outputs)?;
        self.drop_decided(&conflicts)?;
        if compares_bags(answer) {
            let changes = self.changes(&answer.plan)?;
            conflicts.extend(self.changed_bags(&changes, &outputs));
            return Ok(conflicts);
        }
        if !self.scheme.goal.blocks {
            let changes = [self.delta(&answer.plan)?.rows.rows()];
            conflicts.extend(self.changed_bags(&changes, &outputs));
            self.drop_decided(&conflicts)?;
        }
        let all = Top {
            input: answer.plan.clone(),
            partition: Vec::new(),
            order: answer.order.clone(),
            offset: 0,
            limit: None,
        };
        conflicts.extend(self.changed_sequences(&all, &outputs)?);
        Ok(conflicts)
    }

    /// The ways in which rows are hashed: by value, and if lookalikes matter also as written.
    fn likenesses(&self) -> &'static [Likeness] {
        if self.scheme.goal.looks { &[Likeness::ByValue, Likeness::Identical] } else { &[Likeness::ByValue] }
    }

    /// A neighbor's fingerprint is the sum of weight × hash over its changes: zero if they cancel.
    pub(super) fn changed_bags(&mut self, changes: &[Sql], outputs: &[Column]) -> Conflicts {
        let mut fingerprints: FxHashMap<i32, [u128; 2]> = FxHashMap::default();
        for query in changes {
            let rows =
                select_from(self.with_signs(outputs).into_iter().map(Column::sql), [subquery(query)], []);
            favoring_lookups(|| {
                rows.statement().for_each(|row| {
                    for (sum, likeness) in
                        fingerprints.entry(row.int(0)).or_default().iter_mut().zip(self.likenesses())
                    {
                        add_weighted(sum, row.bigint(1), self.scheme.hasher.hash(row.cells(2..), *likeness));
                    }
                })
            });
        }
        self.lookalikes
            .extend(fingerprints.iter().filter(|(_, sums)| sums[0] == 0 && sums[1] != 0).map(|(id, _)| id));
        fingerprints.into_iter().filter(|(_, sums)| sums[0] != 0).map(|(id, sums)| (id, sums[0])).collect()
    }

    /// The base's first rows, with some to spare, and whether there are more.
    pub(super) fn head(&mut self, top: &Top) -> (Staged, bool) {
        let depth =
            positions(top).end.saturating_add(if settings::force_shortcuts() { 1 } else { SPARE_ROWS });
        if let Some(known) = &self.head {
            return known.clone();
        }
        let first = Op::Top(Top { offset: 0, limit: Some(depth), ..top.clone() }).plan();
        let query = self.operator(&first);
        let head = self.stage(&query, first.columns.clone());
        let is_cut = head.stage.len() as i64 == depth;
        self.head.insert((head, is_cut)).clone()
    }

    /// The condition that a row's first sort key comes before that of row `number`
    /// of the head or, unless `strictly`, ties with it.
    pub(super) fn ahead_of(&self, top: &Top, head: &Staged, number: i64, strictly: bool) -> Option<Sql> {
        let SortKey { column, by: SortBy::Value(direction) } = top.order.first()? else { return None };
        let edge = sql!(
            "(SELECT {key} FROM {head} OFFSET {skipped} LIMIT 1)",
            key = column.as_base_type(),
            head = head.item(),
            skipped = number - 1
        );
        let (key, before) = (column.as_base_type(), &direction.operator);
        let test = match strictly {
            true => sql!("{key} {before} {edge}", key, before, edge),
            false => sql!("NOT ({edge} {before} {key})", key, before, edge),
        };
        (!head.has_null(*column))
            .then(|| sql!("coalesce({test}, {nulls_first})", test, nulls_first = direction.nulls_first))
    }

    /// Under a LIMIT, changes that sort after the head are never computed. That
    /// settles every neighbor but those that remove most of the head.
    fn changed_heads(&mut self, top: &Top, outputs: &[Column]) -> Outcome<Conflicts> {
        if top.limit.is_none() {
            return self.changed_sequences(top, outputs);
        }
        let mut changes = self.changes(&top.input)?;
        if changes.is_empty() {
            return Ok(Conflicts::default());
        }
        let (head, is_cut) = self.head(top);
        if let Some(is_near) = self.ahead_of(top, &head, head.stage.len() as i64, false).filter(|_| is_cut) {
            changes = changes
                .iter()
                .map(|query| select_from([sql!("*")], [subquery(query)], [is_near.clone()]))
                .collect();
        }
        let delta = self.consolidate(&changes, top.input.columns.clone())?;
        let edited = self.merge(&head.rows(), &delta, top, outputs);
        let (mut conflicts, short) = self.compare(edited, positions(top), is_cut);
        if !short.is_empty() {
            self.narrow(&short)?;
            conflicts.extend(self.changed_sequences(top, outputs)?);
        }
        Ok(conflicts)
    }

    /// Compares what each neighbor makes of as much of the base as any can need.
    fn changed_sequences(&mut self, top: &Top, outputs: &[Column]) -> Outcome<Conflicts> {
        let delta = self.delta(&top.input)?;
        if delta.is_empty() {
            return Ok(Conflicts::default());
        }
        let limit = top.limit.map(|_| positions(top).end.saturating_add(self.most_removed(&delta.rows, &[])));
        let head = self.operator(&Op::Top(Top { offset: 0, limit, ..top.clone() }).plan());
        let edited = self.merge(&head, &delta, top, outputs);
        Ok(self.compare(edited, positions(top), false).0)
    }

    /// The neighbors that change the `window` of a sequence and, if that was cut off, those that need more of it.
    fn compare(&mut self, edited: Vec<Edited>, window: Range<i64>, is_cut: bool) -> (Conflicts, Neighbors) {
        let (mut conflicts, mut short) = (Conflicts::default(), Neighbors::default());
        for ((base, edits), likeness) in edited.into_iter().zip(self.likenesses()) {
            let is_by_value = *likeness == Likeness::ByValue;
            let prefixes = self
                .scheme
                .ratio
                .filter(|_| self.scheme.goal.blocks && is_by_value)
                .map(|ratio| base.prefixes(ratio));
            for (neighbor, mut edits) in edits {
                check_interrupts();
                let end = if is_cut { base.known_length(&mut edits).min(window.end) } else { window.end };
                let differs = base.differs(&edits, window.start..end.max(window.start));
                if !is_by_value {
                    self.lookalikes.extend(differs.then_some(neighbor));
                } else if end < window.end && (!differs || prefixes.is_some()) {
                    short.insert(neighbor);
                } else if differs {
                    conflicts.insert(
                        neighbor,
                        prefixes.as_ref().map_or(0, |p| p.edited(&edits, &window).value.into()),
                    );
                }
            }
        }
        (conflicts, short)
    }

    /// Sorts a delta into base rows, and hashes them in each of the [`Self::likenesses`].
    fn merge(&mut self, rows: &Sql, delta: &Delta, top: &Top, outputs: &[Column]) -> Vec<Edited> {
        let signs =
            sql!("dense_rank() OVER w, {neighbor}, {weight}", neighbor = self.neighbor, weight = self.weight);
        let base_rows = select_from([Type::INT.null(), sql!("1"), sql!("*")], [subquery(rows)], []);
        let sorted = sql!(
            "SELECT {list} FROM {both} WINDOW w AS ({order}){order}",
            list = Sql::list([signs].into_iter().chain(outputs.iter().map(|column| column.sql()))),
            both = subquery(&Sql::union_all([delta.rows.rows(), base_rows])),
            order = order_by(&top.order),
        );
        // Rows of one rank are identical in what they show, so a change joins or leaves their run.
        let mut edited: Vec<Edited> = self.likenesses().iter().map(|_| Edited::default()).collect();
        let (mut rank, mut start) = (0, 0);
        sorted.statement().for_each(|row| {
            if row.bigint(0) != rank {
                (rank, start) = (row.bigint(0), edited[0].0.len());
            }
            for ((base, edits), likeness) in edited.iter_mut().zip(self.likenesses()) {
                let hash = self.scheme.hasher.hash(row.cells(3..), *likeness);
                if row.cell(1).is_null() {
                    base.push(hash);
                    continue;
                }
                let edits = edits.entry(row.int(1)).or_default();
                match edits.last_mut() {
                    Some(edit) if edit.rank == rank => edit.copies += row.bigint(2),
                    _ => edits.push(Edit { rank, position: start, hash, copies: row.bigint(2) }),
                }
            }
        });
        edited
    }
}

fn positions(top: &Top) -> Range<i64> {
    top.offset..top.limit.map_or(i64::MAX, |limit| top.offset.saturating_add(limit))
}
