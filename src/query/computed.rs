//! The rows of a query's operators that its price has computed, for whatever needs them next in the
//! same call: another batch of neighbors, or the floor. They are on the heap, since a stage does
//! not outlive the subtransaction that made it.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;

use super::{Plan, Render, Tables};
use crate::pg::{Sql, Stage, Value};

/// No more is kept for one query.
const MOST_BYTES: usize = 32 << 20;
/// The levels of a recursion can double in size, as SQL.
const MOST_OPERATORS: usize = 2000;

#[derive(Default)]
pub struct Computed {
    /// By the operator's SQL, which is the same for each copy of it.
    rows: RefCell<FxHashMap<Sql, Vec<Vec<Value>>>>,
    bytes: Cell<usize>,
    /// They are still needed once the conflicts are found.
    pub is_wanted: Cell<bool>,
}

/// The same for two operators that differ only in the numbers of their columns.
pub fn signature(plan: &Plan) -> Sql {
    Tables.rows(plan).renumbered()
}

impl Computed {
    /// Of one operator.
    pub const MOST_ROWS: usize = 30_000;

    /// `query` reads the operator's rows from a stage with no fewer than `count`.
    pub fn keep(&self, plan: &Plan, query: &Sql, count: usize) {
        if count <= Self::MOST_ROWS && plan.size <= MOST_OPERATORS && self.bytes.get() <= MOST_BYTES
        {
            self.rows.borrow_mut().entry(signature(plan)).or_insert_with(|| {
                let rows = query.statement().map(|row| row.values(0..));
                self.bytes
                    .set(self.bytes.get() + rows.iter().flatten().map(Value::size).sum::<usize>());
                rows
            });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.borrow().is_empty()
    }

    pub fn has(&self, plan: &Plan) -> bool {
        !self.is_empty()
            && plan.size <= MOST_OPERATORS
            && self.rows.borrow().contains_key(&signature(plan))
    }

    pub fn stage(&self, plan: &Plan) -> Option<Stage> {
        let all = Some(self.rows.borrow())
            .filter(|all| !all.is_empty() && plan.free.is_empty() && plan.size <= MOST_OPERATORS)?;
        let rows = all.get(&signature(plan))?;
        let mut stage = Stage::new(plan.columns.iter().map(|column| column.ty));
        rows.iter().for_each(|row| stage.push(row.iter().map(Value::cell)));
        Some(stage)
    }

    pub fn release(&self) {
        if !self.is_wanted.get() {
            self.rows.take();
            self.bytes.take();
        }
    }
}
