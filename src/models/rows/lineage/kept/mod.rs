//! The rows that keep something out of an answer.
//!
//!     SELECT name FROM student s
//!     WHERE id < 9 AND NOT EXISTS (SELECT FROM exam WHERE student = s.id)
//!
//!     the answer rests on    the students that it shows
//!     and must keep          one exam of each other student below 9
//!
//! On the rows that an answer rests on, a query gives that answer or more. The kept rows rule out
//! the more. They are found by statements of their own, so nothing that later happens to an
//! operator's output can lose them.
//!
//! Take any part of the database that has the kept rows. The walk down the plan sees to it that
//! each operator gives there only rows that it gives on the whole, as far as the rows matter (a
//! [`Context`]) and in the columns that decide anything (a [`Reliance`]). At the top no column
//! does: the answer's own rows are all there, so it is enough that there are no more of them.

mod context;
mod groups;
mod joins;
mod monotone;

use rustc_hash::{FxHashMap, FxHashSet};

pub use self::context::Context;
pub use self::groups::contenders_of;
use crate::pg::analyze::tree::Shape;
use crate::pg::check_depth;
use crate::query::simplify::implied_on;
use crate::query::*;

/// Bounds the operators that are visited and written out for one query. Past it, all rows that
/// feed the query are kept.
const MOST_WORK: usize = 50_000;

pub enum Kept {
    /// A witness of each row of a plan that matters.
    Rows(Plan, Context),
    /// The rows that a value needs, wherever it is evaluated.
    Behind(Expr, Context),
}

impl Kept {
    pub fn for_query(plan: &Plan) -> Vec<Self> {
        Self::with_covered(plan).0
    }

    /// Also returns the aggregates and windows that they [cover](Walk::covered).
    pub fn with_covered(plan: &Plan) -> (Vec<Self>, FxHashSet<Plan>) {
        let mut walk = Walk::default();
        walk.visit(plan, &Context::default(), &Reliance::default());
        if walk.work > MOST_WORK {
            return (Self::feeding(plan), FxHashSet::default());
        }
        walk.covered.retain(|_, is_kept| *is_kept);
        (walk.kept, walk.covered.into_keys().collect())
    }

    pub fn feeding(plan: &Plan) -> Vec<Self> {
        feeding_rows(plan).into_iter().map(|rows| Self::Rows(rows, Context::default())).collect()
    }

    /// Has one statement find the rows of both, if it can. Grouping sets read the same plan.
    pub fn take_in(&mut self, other: &Self) -> bool {
        match (self, other) {
            (Self::Rows(plan, own), Self::Rows(same, other)) if plan == same => own.take_in(other),
            _ => false,
        }
    }

    /// What to keep if its statement fails, as it can on rows that the query never looks at.
    pub fn fallback(&self) -> Vec<Self> {
        match self {
            Self::Rows(plan, _) => Self::feeding(plan),
            Self::Behind(value, _) => {
                value.subqueries().into_iter().flat_map(Self::feeding).collect()
            }
        }
    }
}

/// For each scan of a plan, its rows short of those that fail a test of their own columns. They are
/// a witness of any plan and have every other, and evaluate nothing that could fail.
pub fn feeding_rows(plan: &Plan) -> Vec<Plan> {
    let can_fail = |part: &&Expr| match part {
        _ if part.columns().is_empty() => false,
        Expr::Call(form, _) if form.shape.compares() || form.shape == Shape::Among => false,
        Expr::Call(form, _) => form.fallible || form.may_overflow,
        _ => part.as_subquery().is_some(),
    };
    let mut rows = Vec::new();
    for parent in Op::Fence(plan.clone()).plan().nodes(|_| false) {
        let filters = parent.as_select().map_or(&[][..], |select| &select.filters);
        let children = parent.op.children();
        for scan in children.into_iter().filter(|child| matches!(child.op, Op::Scan { .. })) {
            let own_part = |filter: &Expr| match filter.reads_only(&scan.columns) {
                true => Some(filter.clone()),
                false => implied_on(filter, &scan.columns),
            };
            let is_safe = |test: &Expr| !test.reads_tables() && !test.parts().iter().any(can_fail);
            rows.push(
                scan.clone().filter(filters.iter().filter_map(own_part).filter(is_safe).collect()),
            );
        }
    }
    rows
}

/// The columns of an operator that decide which rows the query has.
#[derive(Clone, Default)]
struct Reliance {
    /// They must not change.
    exact: Vec<Column>,
    /// Counts and extremes that only have to reach a threshold. They may fall short of their value.
    reached: Vec<Column>,
}

impl Reliance {
    fn on(exact: impl IntoIterator<Item = Column>) -> Self {
        Self { exact: unique(exact), reached: Vec::new() }
    }

    fn and(&self, columns: impl IntoIterator<Item = Column>) -> Self {
        let exact = unique(self.exact.iter().copied().chain(columns));
        Self { exact, reached: self.reached.clone() }
    }

    /// Those of some columns that must not change.
    fn among(&self, columns: impl IntoIterator<Item = Column>) -> Vec<Column> {
        columns.into_iter().filter(|column| self.exact.contains(column)).collect()
    }
}

#[derive(Default)]
struct Walk {
    kept: Vec<Kept>,
    /// Whether each has a witness kept for all of its rows that matter, wherever it is read.
    covered: FxHashMap<Plan, bool>,
    /// The recursions whose steps are being visited. Their rows are taken care of.
    settled: Vec<Column>,
    work: usize,
}

impl Walk {
    fn keep(&mut self, plan: &Plan, context: &Context) {
        if plan.reads_tables() {
            self.work += plan.size + context.size();
            self.kept.push(Kept::Rows(plan.clone(), context.clone()));
        }
    }

    fn cover(&mut self, plan: &Plan, is_kept: bool) {
        *self.covered.entry(plan.clone()).or_insert(plan.free.is_empty()) &= is_kept;
    }

    fn keep_behind(&mut self, value: &Expr, context: &Context) {
        let size: usize = value.subqueries().iter().map(|plan| plan.size).sum();
        self.work += size + context.size();
        self.kept.push(Kept::Behind(value.clone(), context.clone()));
    }

    /// Whether it only filters, joins and unites rows, and so has nothing to keep.
    fn is_plain(&self, plan: &Plan) -> bool {
        check_depth();
        match &plan.op {
            _ if !plan.reads_tables() => true,
            Op::Recursion { name, .. } => self.settled.contains(name),
            Op::OuterJoin { .. } | Op::Aggregate(_) | Op::Window(_) | Op::Top(_) => false,
            op => {
                !op.exprs().into_iter().any(Expr::reads_tables)
                    && op.inputs().into_iter().all(|input| self.is_plain(input))
            }
        }
    }

    fn visit(&mut self, plan: &Plan, context: &Context, reliance: &Reliance) {
        check_depth();
        self.work += 1;
        if self.work > MOST_WORK || self.is_plain(plan) {
            return;
        }
        if let Op::Aggregate(_) | Op::Window(_) = plan.op {
            let subqueries = plan.op.exprs().into_iter().flat_map(Expr::subqueries);
            self.kept.extend(subqueries.flat_map(Kept::feeding));
        }
        match &plan.op {
            Op::Scan { .. } | Op::Generator { .. } | Op::WorkTable { .. } => {}
            Op::Fence(_) | Op::Union { .. } => {
                plan.op.inputs().into_iter().for_each(|input| self.visit(input, context, reliance))
            }
            Op::Select(select) => self.select(select, context, reliance),
            Op::OuterJoin { full, left, right, on } => {
                self.outer_join(*full, [left, right], on, context, reliance)
            }
            Op::Unnest { input, outputs } => {
                let mut context = context.without(&Vec::from_iter(defined(outputs)));
                let read = outputs.iter().flat_map(|(_, set)| set.columns());
                self.visit(input, &context, &reliance.and(read));
                let renaming = context.give(input);
                outputs.iter().for_each(|(_, set)| self.fix(&set.substitute(&renaming), &context));
            }
            Op::Aggregate(aggregate) => self.aggregate(plan, aggregate, context, reliance),
            Op::Window(window) => self.window(plan, window, context, reliance),
            Op::Top(top) => self.top(plan, top, context, reliance),
            Op::Recursion { name, seed, step, .. } => {
                self.recursion(plan, *name, [seed, step], &context.without(&plan.columns))
            }
        }
    }

    /// Keeps the subqueries of a value from gaining rows.
    fn visit_subqueries(&mut self, value: &Expr, context: &Context) {
        for plan in value.subqueries() {
            self.visit(plan, context, &Reliance::default());
        }
    }

    /// Keeps a value from changing.
    fn fix(&mut self, value: &Expr, context: &Context) {
        if value.reads_tables() {
            self.visit_subqueries(value, context);
            self.keep_behind(value, context);
        }
    }

    /// Keeps the seed, and what the step makes of every row that is reached.
    fn recursion(
        &mut self,
        plan: &Plan,
        name: Column,
        [seed, step]: [&Plan; 2],
        context: &Context,
    ) {
        if !monotone::goes_row_by_row(step, name) {
            return self.kept.extend(Kept::feeding(plan));
        }
        let from_all_rows = step.rewrite(&mut |node| match &node.op {
            Op::WorkTable { name: own, columns } if *own == name => {
                let values = plan.columns.iter().map(|column| Expr::from(*column));
                plan.clone().project(columns.iter().copied().zip(values).collect())
            }
            _ => node,
        });
        self.settled.push(name);
        for rows in [seed, &from_all_rows] {
            self.visit(rows, context, &Reliance::default());
            self.keep(rows, context);
        }
        self.settled.pop();
    }
}
