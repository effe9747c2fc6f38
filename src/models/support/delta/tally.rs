//! Stores a delta. It adds up the copies of identical rows, so that what cancels goes no further.

use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::batch::{Outcome, check_size};
use super::rows::{Delta, Neighbors, Staged};
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::fingerprint::add_copies;
use crate::pg::log::as_rule;
use crate::pg::{Cell, Hasher, Likeness, Row, Stage, Statement, with_settings};
use crate::query::Column;

/// An odd constant that spreads a neighbor's id over all 128 bits of a row's hash.
const SPREAD: u128 = 0x9E37_79B9_7F4A_7C15_F39C_C060_5CED_C835;

pub struct Tally {
    columns: Vec<Column>,
    hasher: Hasher,
    /// The first of each set of identical rows, and the sum of the set's copies.
    rows: Stage,
    totals: Vec<i64>,
    /// Some row's total may differ from the copies that it was stored with.
    has_repeats: bool,
    /// Two words, which pack tighter than a `u128`.
    index: FxHashMap<[u64; 2], u32>,
    /// For each neighbor, the sum of copies × hash.
    pub fingerprints: FxHashMap<NeighborId, u128>,
}

impl Tally {
    pub fn new(columns: Vec<Column>, hasher: Hasher) -> Self {
        let rows = Stage::new(columns.iter().map(|column| column.ty));
        Self {
            columns,
            hasher,
            rows,
            totals: Vec::new(),
            has_repeats: false,
            index: FxHashMap::default(),
            fingerprints: FxHashMap::default(),
        }
    }

    pub fn add(&mut self, changes: Statement) -> Outcome<()> {
        until_stopped(changes, |row| {
            let (neighbor, copies) = (NeighborId::in_row(row, 0), row.bigint(1));
            let hash = self.hasher.hash(row.cells(2..), Likeness::Identical);
            add_copies(self.fingerprints.entry(neighbor).or_default(), copies, hash);
            let key = hash.wrapping_add(SPREAD.wrapping_mul(neighbor.get() as u128));
            let next = self.totals.len() as u32;
            let index = *self.index.entry([key as u64, (key >> 64) as u64]).or_insert(next);
            self.has_repeats |= index != next || copies == 0;
            if index == next {
                self.rows.push(row.cells(0..).iter().copied());
                self.totals.push(0);
            }
            self.totals[index as usize] += copies;
            check_size(self.totals.len() as f64)
        })
    }

    /// The rows that did not cancel, of the neighbors that `keep` accepts.
    pub fn finish(self, keep: impl Fn(NeighborId) -> bool) -> Delta {
        drop(self.index);
        if !self.has_repeats && self.fingerprints.keys().all(|neighbor| keep(*neighbor)) {
            let rows = Staged { stage: Rc::new(self.rows), columns: self.columns };
            return Delta { rows, neighbors: self.fingerprints.into_keys().collect() };
        }
        let mut stage = Stage::new(self.rows.types().iter().copied());
        let mut neighbors = Neighbors::default();
        let mut totals = self.totals.into_iter();
        if !self.rows.is_empty() {
            let keep_row = |row: Row| {
                let (neighbor, copies) = (NeighborId::in_row(row, 0), totals.next().unwrap_or(0));
                if copies != 0 && keep(neighbor) {
                    neighbors.insert(neighbor);
                    stage.push(
                        [row.cell(0), Cell::bigint(copies)]
                            .into_iter()
                            .chain(row.cells(2..).iter().copied()),
                    );
                }
            };
            let rows = sql!("SELECT * FROM {rows}", rows = self.rows.name());
            as_rule("tally", || rows.statement().for_each(keep_row));
        }
        Delta { rows: Staged { stage: Rc::new(stage), columns: self.columns }, neighbors }
    }
}

/// Stores the rows of the neighbors that `keep` accepts, without adding any up.
pub fn copy(
    rows: Statement,
    columns: Vec<Column>,
    keep: impl Fn(NeighborId) -> bool,
) -> Outcome<Delta> {
    let mut stage = Stage::new(columns.iter().map(|column| column.ty));
    let mut neighbors = Neighbors::default();
    until_stopped(rows, |row| {
        let neighbor = NeighborId::in_row(row, 0);
        if keep(neighbor) {
            neighbors.insert(neighbor);
            stage.push(row.cells(0..).iter().copied());
        }
        check_size(stage.len() as f64)
    })?;
    Ok(Delta { rows: Staged { stage: Rc::new(stage), columns }, neighbors })
}

/// A delta joins few rows, the same ones at every call, so their pages are likely to be cached.
/// A random page then costs about as much as the next one in sequence, which is 1.
pub fn favoring_lookups<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[(c"random_page_cost", c"1.1")], work)
}

pub fn until_stopped(rows: Statement, mut visit: impl FnMut(Row) -> Outcome<()>) -> Outcome<()> {
    favoring_lookups(|| {
        rows.metered().scan(|row| visit(row).map_or_else(ControlFlow::Break, ControlFlow::Continue))
    })
    .break_value()
    .map_or(Ok(()), Err)
}
