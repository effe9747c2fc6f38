//! Keeps the answer that a price has computed on its way, so that a purchase need not run the
//! query again.

use std::cell::{Cell as Shared, RefCell};

use crate::pg::settings::ANSWER_SIZE;
use crate::pg::{Cell, Sql, Stage, Type};
use crate::query::{LoweredQuery, Render, Tables};

/// What a row counts as at least, which is about what it takes in a temporary file.
pub const LEAST_ROW_BYTES: usize = 32;

pub fn least_size(row: &[Cell]) -> usize {
    LEAST_ROW_BYTES + row.iter().map(|cell| cell.bytes().len()).sum::<usize>()
}

/// Whether the planner expects more rows than an answer may have.
pub fn seems_too_large(lowered: &LoweredQuery) -> bool {
    let rows = Tables.whole_query(lowered, false).statement().estimate().rows;
    rows > (ANSWER_SIZE.get() / LEAST_ROW_BYTES) as f64
}

/// It is made outside of any attempt, whose end would close its file.
pub struct KeptAnswer {
    /// Each row after the number of its run, since a run may stop early or fail.
    stage: RefCell<Stage>,
    runs: Shared<i32>,
    /// Of all runs together.
    size: Shared<usize>,
    is_complete: Shared<bool>,
}

impl KeptAnswer {
    pub fn new(lowered: &LoweredQuery) -> Self {
        let types = lowered.outputs().into_iter().map(|column| column.ty);
        Self {
            stage: Stage::new([Type::INT].into_iter().chain(types)).into(),
            runs: 0.into(),
            size: 0.into(),
            is_complete: false.into(),
        }
    }

    /// Starts a run, unless none is needed. It must give the rows in the answer's order.
    pub fn start(&self) -> Option<&Self> {
        let is_needed = !self.is_complete.get() && self.fits();
        is_needed.then_some(self).inspect(|_| self.runs.set(self.runs.get() + 1))
    }

    /// The same for a run that sorts more than the answer, which would hold all rows before their
    /// size is known.
    pub fn start_sorted(&self, lowered: &LoweredQuery) -> Option<&Self> {
        self.start().filter(|_| !lowered.is_sequence || !seems_too_large(lowered))
    }

    pub fn push(&self, row: &[Cell]) {
        self.size.set(self.size.get() + least_size(row));
        if self.fits() {
            let cells = [Cell::int(self.runs.get())].into_iter().chain(row.iter().copied());
            self.stage.borrow_mut().push(cells);
        }
    }

    /// The run has come to its end.
    pub fn finish(&self) {
        self.is_complete.set(self.fits());
    }

    fn fits(&self) -> bool {
        self.size.get() <= ANSWER_SIZE.get()
    }

    /// A query for the answer's rows in their order, if a run has given them all.
    pub fn rows(&self) -> Option<Sql> {
        let stage = self.stage.borrow();
        let columns = Sql::list((2..=stage.types().len()).map(|n: usize| sql!("f{n}", n)));
        let (name, run) = (stage.name(), self.runs.get());
        self.is_complete
            .get()
            .then(|| sql!("SELECT {columns} FROM {name} WHERE f1 = {run}", columns, name, run))
    }
}
