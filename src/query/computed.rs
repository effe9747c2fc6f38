//! The rows of a query's operators that its price has computed, for whatever needs them next in the
//! same call: another batch of neighbors, or the floor. They are on the heap, since a stage does
//! not outlive the subtransaction that made it.

use std::cell::{Cell, RefCell};
use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::{Plan, Render, Tables};
use crate::pg::{Sql, Stage, Value};

/// No more is kept for one query, or of one operator.
const MOST_BYTES: usize = 32 << 20;
const MOST_ROWS: usize = 30_000;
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
    /// Keeps the rows that `query` gives for the operator, unless they are too many or too large.
    /// `count` is their number, or else 0.
    pub fn keep(&self, plan: &Plan, query: &Sql, count: usize) {
        if count > MOST_ROWS || plan.size > MOST_OPERATORS || self.has(plan) {
            return;
        }
        let (mut rows, mut bytes) = (Vec::new(), self.bytes.get());
        let outcome = query.statement().scan(|row| {
            bytes += rows.push_mut(row.values(0..)).iter().map(Value::size).sum::<usize>();
            let fits = rows.len() <= MOST_ROWS && bytes <= MOST_BYTES;
            if fits { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        if outcome.is_continue() {
            self.rows.borrow_mut().insert(signature(plan), rows);
            self.bytes.set(bytes);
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
