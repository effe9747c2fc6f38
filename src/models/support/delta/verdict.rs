//! From the delta of a query's last operator to the neighbors that disagree.

use rustc_hash::FxHashMap;

use super::sequence::{Edit, Sequence};
use super::tally::add_weighted;
use super::{Engine, Neighbors, Outcome};
use crate::pg::{Likeness, Sql, check_interrupts};
use crate::query::*;

impl Engine<'_> {
    pub(super) fn decide(&mut self, answer: &Answer) -> Outcome<Neighbors> {
        let outputs = answer.outputs();
        let is_shown = |order: &[SortKey]| sort_columns(order).all(|column| outputs.contains(&column));
        // Sorted by what they show, two bags are the same just when the sequences are.
        if let Op::Top(top) = &answer.plan.op
            && top.partition.is_empty()
            && (answer.is_sequence || is_shown(&top.order))
        {
            return self.changed_sequences(&top.input, &top.order, &outputs, top.offset, top.limit);
        }
        let mut conflicts = self.screen(&answer.plan, &outputs)?;
        self.drop_decided(&conflicts)?;
        if is_shown(&answer.order) {
            let changes = self.changes(&answer.plan)?;
            conflicts.extend(self.changed_bags(&changes, &outputs));
            return Ok(conflicts);
        }
        let changes = [self.delta(&answer.plan)?.rows.rows()];
        conflicts.extend(self.changed_bags(&changes, &outputs));
        self.drop_decided(&conflicts)?;
        conflicts.extend(self.changed_sequences(&answer.plan, &answer.order, &outputs, 0, None)?);
        Ok(conflicts)
    }

    fn drop_decided(&mut self, conflicts: &Neighbors) -> Outcome<()> {
        if conflicts.is_empty() {
            return Ok(());
        }
        let all = self.deltas.values().flat_map(|delta| &delta.neighbors);
        let undecided: Neighbors = all.filter(|neighbor| !conflicts.contains(neighbor)).copied().collect();
        self.narrow(&undecided)
    }

    /// A neighbor's fingerprint is the sum of weight × hash over its changes: zero if they cancel.
    pub(super) fn changed_bags(&mut self, changes: &[Sql], outputs: &[Column]) -> Neighbors {
        let mut fingerprints: FxHashMap<i32, u128> = FxHashMap::default();
        for query in changes {
            select_from(self.with_signs(outputs).into_iter().map(Column::sql), [subquery(query)], [])
                .statement()
                .for_each(|row| {
                    let hash = self.hasher.hash(row.cells(2..), Likeness::ByValue);
                    add_weighted(fingerprints.entry(row.int(0)).or_default(), row.bigint(1), hash);
                });
        }
        fingerprints
            .into_iter()
            .filter(|(_, fingerprint)| *fingerprint != 0)
            .map(|(neighbor, _)| neighbor)
            .collect()
    }

    /// Sorts the delta into the head of the base, and compares what each neighbor makes of it.
    fn changed_sequences(
        &mut self,
        plan: &Plan,
        order: &[SortKey],
        outputs: &[Column],
        offset: i64,
        limit: Option<i64>,
    ) -> Outcome<Neighbors> {
        let delta = self.delta(plan)?;
        if delta.is_empty() {
            return Ok(Neighbors::default());
        }
        let end = limit.map_or(i64::MAX, |limit| offset.saturating_add(limit));
        let (neighbor, weight) = (self.neighbor, self.weight);
        let mut head = select_from(
            [sql!("NULL::int, 1::bigint")].into_iter().chain(plan.columns.iter().map(|c| c.sql())),
            [self.item(plan)],
            [],
        );
        if limit.is_some() {
            let depth = end.saturating_add(self.most_removed(&delta.rows, &[]));
            head = sql!("{head}{order} LIMIT {depth}", head, order = order_by(order), depth);
        }
        let sorted = sql!(
            "SELECT {list} FROM {both} WINDOW w AS ({order}){order}",
            list = Sql::list(
                [sql!("dense_rank() OVER w, {neighbor}, {weight}", neighbor, weight)]
                    .into_iter()
                    .chain(outputs.iter().map(|c| c.sql()))
            ),
            both = subquery(&Sql::union_all([delta.rows.rows(), head])),
            order = order_by(order),
        );

        // Rows of one rank are identical in what they show, so a change joins or leaves their run.
        let mut base = Sequence::default();
        let mut edits: FxHashMap<i32, Vec<Edit>> = FxHashMap::default();
        let (mut rank, mut start) = (0, 0);
        sorted.statement().for_each(|row| {
            if row.bigint(0) != rank {
                (rank, start) = (row.bigint(0), base.len());
            }
            let hash = self.hasher.hash(row.cells(3..), Likeness::ByValue);
            if row.cell(1).is_null() {
                return base.push(hash);
            }
            let edits = edits.entry(row.int(1)).or_default();
            match edits.last_mut() {
                Some(edit) if edit.rank == rank => edit.copies += row.bigint(2),
                _ => edits.push(Edit { rank, position: start, hash, copies: row.bigint(2) }),
            }
        });
        let differs = |(_, edits): &(i32, Vec<Edit>)| {
            check_interrupts();
            base.differs(edits, offset..end)
        };
        Ok(edits.into_iter().filter(differs).map(|(neighbor, _)| neighbor).collect())
    }
}
