//! The two bounds on what an answer shows: its size, and the cells of its witness.
//! Each takes a run of the query, and is found only when it is asked for.

use std::cell::{Cell, OnceCell};
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::extremes;
use crate::catalog::{Dataset, Member};
use crate::models::answer::KeptAnswer;
use crate::models::rows::lineage::{Patience, RowId, SourceTable, Witness, WitnessSearch};
use crate::models::support::catalog::owned_cells::Mark;
use crate::models::support::{delta, lookup};
use crate::pg::log::as_rule;
use crate::pg::settings::ANSWER_SIZE;
use crate::pg::{self, Hasher, Result, Role, Row, attempt, cautiously};
use crate::query::{LoweredQuery, Op, Render, Tables};

pub struct Delivery<'a> {
    pub lowered: &'a LoweredQuery,
    caller: Role,
    /// Gets the rows of the first run that reaches their end.
    pub answer: Option<Rc<KeptAnswer>>,
    /// The tables that it reads, of all datasets.
    sources: Vec<SourceTable>,
    size: Cell<Size>,
    /// Set once it is known whole, or known to be out of reach.
    witness: OnceCell<Option<Rc<Witness>>>,
}

/// From tables with numbers of rows to the ids of some of them.
pub type HasEnough<'a> = &'a dyn Fn(&[(&Member, usize)]) -> Vec<i32>;

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub bytes: usize,
    /// Stands for this answer to this query. None if only the first bytes were read.
    /// It is two marks, since a buyer could try queries until one matches by chance.
    pub receipt: Option<[Mark; 2]>,
}

impl<'a> Delivery<'a> {
    pub fn new<'d>(
        lowered: &'a LoweredQuery,
        datasets: impl IntoIterator<Item = &'d Dataset>,
        caller: Role,
    ) -> Self {
        let mut sources = Vec::new();
        for (place, dataset) in datasets.into_iter().enumerate() {
            let is_read = |member: &&Member| lowered.plan.tables.contains(&member.table.oid);
            sources.extend(dataset.members.iter().filter(is_read).map(|member| {
                SourceTable::of_cells(place, member, lowered.plan.positions_read(&member.table))
            }));
        }
        Self {
            lowered,
            caller,
            answer: None,
            sources,
            size: Cell::default(),
            witness: OnceCell::new(),
        }
    }

    fn place_of(&self, member: &Member) -> Option<usize> {
        self.sources.iter().position(|source| source.member.id == member.id)
    }

    /// The positions of the columns that it reads of a table.
    pub fn columns(&self, member: &Member) -> &[usize] {
        self.place_of(member).map_or(&[], |place| &self.sources[place].cells)
    }

    /// The most rows that it can read of a table. None if no key bounds them.
    pub fn most_rows(&self, member: &Member) -> Option<usize> {
        lookup::most_rows(self.lowered, &member.table, &self.sources[self.place_of(member)?].key)
    }

    /// Whether it folds many rows into each of its own.
    pub fn is_total(&self) -> bool {
        self.lowered
            .plan
            .nodes(|_| false)
            .iter()
            .any(|plan| matches!(&plan.op, Op::Aggregate(aggregate) if !aggregate.is_distinct()))
    }

    /// Reads the answer to its end, or until it has `enough` bytes.
    pub fn size(&self, enough: usize) -> Size {
        let known = self.size.get();
        if known.receipt.is_some() || known.bytes > enough {
            return known;
        }
        let is_sequence = self.lowered.is_sequence;
        let query = Tables.whole_query(self.lowered, is_sequence);
        let hasher = Hasher::seeded(0).salted_with(query.renumbered().as_str());
        let is_total = self.is_total();
        let size_of_cell = |cell: &pg::Cell| match cell.as_integer().filter(|_| is_total) {
            Some(number) => cell.size().min(bytes_of(number)),
            None => cell.size(),
        };
        // That the answer ends where it does is a byte too.
        let (mut bytes, mut digest) = (1, hasher.finish());
        let answer = self.answer.as_deref().and_then(KeptAnswer::start);
        let add = |row: Row| {
            let cells = row.cells(0..);
            answer.inspect(|answer| answer.push(cells));
            bytes += cells.iter().map(size_of_cell).sum::<usize>().max(1);
            let place = if is_sequence { digest } else { 0 };
            digest = digest.wrapping_add(hasher.salted(place).hash_portably(cells));
            if bytes > enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let outcome = as_rule("floor size", || {
            delta::with_answer(self.lowered, |query| query.statement().scan(add))
        });
        answer.filter(|_| outcome.is_continue()).inspect(|answer| answer.finish());
        let mark = |half: u64| Mark::new((half >> 32) as i64, half as u32);
        let receipt =
            outcome.is_continue().then(|| [digest as u64, (digest >> 64) as u64].map(mark));
        self.size.set(Size { bytes, receipt });
        self.size.get()
    }

    /// Hands a purchase its answer, if the price has computed some of that.
    pub fn keep_answer(&self) {
        if !self.lowered.computed.is_empty()
            && self.answer.as_ref().is_some_and(|own| own.rows().is_none())
        {
            self.size(ANSWER_SIZE.get());
        }
    }

    /// None if the witness is past `pricing.max_witnesses`, or cannot be traced.
    ///
    /// `has_enough` gets the number of rows found of each table, and returns the tables of which
    /// more would make no difference.
    ///
    /// No price may rest on the clock. So a trace that takes too long is refused if it
    /// `can_move_price`, and is otherwise out of reach.
    pub fn witness(&self, has_enough: HasEnough, can_move_price: bool) -> Option<Rc<Witness>> {
        if let Some(known) = self.witness.get() {
            return known.clone();
        }
        let members = || self.sources.iter().map(|source| &source.member);
        let of_sources = |counts: &[usize]| {
            let enough = has_enough(&members().zip(counts.iter().copied()).collect::<Vec<_>>());
            members().map(|member| enough.contains(&member.id)).collect()
        };
        let query = &delta::with_having_apart(self.lowered);
        let lowered = &extremes::on_leading_rows(query);
        let patience = &Patience::new(lowered, &self.sources);
        let trace = || {
            delta::with_stand_ins(query, |mut computed| {
                let whole = computed.get(&query.plan).cloned();
                computed.extend(whole.map(|rows| (lowered.plan.clone(), rows)));
                let computed = &computed;
                let (sources, answer) = (&self.sources[..], self.answer.as_deref());
                WitnessSearch {
                    sources,
                    lowered,
                    answer,
                    patience,
                    computed,
                    has_enough: &of_sources,
                }
                .run(self.caller)
            })
        };
        let witness =
            as_rule("floor witness", || attempt(|| cautiously(trace))).flatten().ok().map(Rc::new);
        match patience.check() {
            Err(refusal) if can_move_price => refusal.raise(),
            Err(_) => return None,
            Ok(()) => {}
        }
        if witness.as_ref().is_none_or(|own| !own.is_partial.contains(&true)) {
            self.witness.get_or_init(|| witness.clone());
        }
        witness
    }

    /// Whether the witness lacks some of a table's rows.
    pub fn is_partial(&self, witness: &Witness, member: &Member) -> bool {
        self.place_of(member).is_some_and(|place| witness.is_partial[place])
    }

    /// The cells of a table's witness, for each of [`Self::columns`].
    pub fn cells(&self, witness: &Witness, member: &Member) -> Option<Vec<Vec<Mark>>> {
        let Some(place) = self.place_of(member) else { return Some(Vec::new()) };
        let (source, lineage) = (&self.sources[place], &witness.lineage);
        let is_own = |index: &&u32| lineage.rows[**index as usize].source as usize == place;
        let rows = || witness.rows.iter().filter(is_own);
        let id = |index: &u32| lineage.rows[*index as usize].id;
        let mut copies = FxHashMap::default();
        if source.key.is_empty() && rows().next().is_some() {
            copies.extend(rows().map(|index| (id(index), 0)));
            source.for_each_row(|id, _| _ = copies.entry(id).and_modify(|n| *n += 1)).ok()?;
        }
        let mut columns = vec![Vec::new(); source.cells.len()];
        for index in rows() {
            for copy in 0..copies.get(&id(index)).copied().unwrap_or(1) {
                for (marks, digest) in columns.iter_mut().zip(lineage.cells_of(*index)) {
                    marks.push(mark_of(id(index), copy, *digest));
                }
            }
        }
        Some(columns)
    }
}

/// A count rarely fills its `bigint`. It can be spelled out with a sign and seven bits to a byte,
/// whose eighth tells where it ends.
fn bytes_of(number: i64) -> usize {
    (number.unsigned_abs().checked_ilog2().map_or(0, |log| log + 1) + 1).div_ceil(7) as usize
}

/// The cells that a column has now.
pub fn all_cells(member: &Member, position: usize) -> Result<Vec<Mark>> {
    let source = SourceTable::of_cells(0, member, vec![position]);
    let (mut marks, mut copies) = (Vec::new(), FxHashMap::default());
    source.for_each_row(|id, digests| {
        let copy = match source.key.is_empty() {
            true => *copies.entry(id).and_modify(|n| *n += 1).or_default(),
            false => 0,
        };
        marks.push(mark_of(id, copy, digests[0]));
    })?;
    Ok(marks)
}

/// Equal rows are told apart by a number, from 0.
fn mark_of(row: RowId, copy: u64, digest: u32) -> Mark {
    Mark::new(row.wrapping_add_unsigned(copy), digest.wrapping_add(copy as u32))
}
