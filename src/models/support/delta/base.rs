//! Reads operators on the base, the seller's own data.
//!
//! A join can look up a few rows of a scan, but gets the whole of an aggregate
//! or a window. Those are computed once, for all the rules that read them.

use std::ffi::CStr;
use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::rows::{Staged, delta_columns};
use super::rules::{order_statistics, window};
use super::shapes::is_leaf;
use super::shortcuts::each_value_once;
use crate::models::support::source::Source;
use crate::pg::log::as_rule;
use crate::pg::{Oid, Sql, Stage, Type, with_settings};
use crate::query::compare::Key;
use crate::query::*;

/// The planner overestimates the groups of a computed key.
/// It would then sort them, or shun workers.
const FOR_FEW_GROUPS: [(&CStr, &CStr); 2] =
    [(c"parallel_tuple_cost", c"0.01"), (c"enable_sort", c"off")];

pub struct Base<'a> {
    sources: &'a [&'a Source<'a>],
    computed: &'a Computed,
    /// The operators that several others read.
    pub shared: FxHashSet<Plan>,
    /// The operators that only hand their rows on to the answer, so that no rule reads their base.
    unread: FxHashSet<Plan>,
    /// The deltas that are being derived may settle all neighbors without the answer.
    pub may_need_none: bool,
    /// What is stored from now on are [partial sums](super::shortcuts::partial_sums).
    pub has_partial_sums: bool,
    /// Operators all of whose rows were read, though they are not stored.
    pub read_whole: Vec<Plan>,
    /// The queries that read an operator's rows from where they are stored.
    stored: FxHashMap<Plan, Sql>,
    /// Those that were computed as a part of the one above them.
    inlined: Vec<Plan>,
    /// An operator to write out, because the one above it is being stored.
    inline: Option<Plan>,
    results: FxHashMap<TypedQuery, Rc<Stage>>,
    /// Keeps alive what an earlier batch had computed.
    recalled: Vec<Rc<Stage>>,
}

#[derive(PartialEq, Eq, Hash)]
struct TypedQuery {
    text: Sql,
    types: Vec<Type>,
}

impl TypedQuery {
    fn of(query: &Sql, columns: &[Column]) -> Self {
        Self { text: query.renumbered(), types: columns.iter().map(|column| column.ty).collect() }
    }
}

impl<'a> Base<'a> {
    pub fn new(sources: &'a [&'a Source<'a>], computed: &'a Computed) -> Self {
        let (shared, unread, inlined, read_whole, stored, results, recalled) = Default::default();
        Self {
            sources,
            computed,
            shared,
            unread,
            may_need_none: false,
            has_partial_sums: false,
            read_whole,
            stored,
            inlined,
            inline: None,
            results,
            recalled,
        }
    }

    pub fn source(&self, table: Oid) -> Option<&'a Source<'a>> {
        self.sources.iter().copied().find(|source| source.table().oid == table)
    }

    /// The number of rows in the largest table that the plan reads.
    pub fn largest_table(&self, plan: &Plan) -> f64 {
        plan.tables
            .iter()
            .filter_map(|table| self.source(*table))
            .map(|source| source.row_count())
            .fold(1.0, f64::max)
    }

    /// Has the operator read from `rows`, unless it is stored already.
    pub fn provide(&mut self, plan: &Plan, rows: Sql) {
        self.stored.entry(plan.clone()).or_insert(rows);
    }

    /// The same, where `rows` reads them from a stage that may serve later batches too.
    pub fn provide_whole(&mut self, plan: &Plan, rows: Sql, stage: &Stage) {
        self.computed.keep(plan, &rows, stage.len());
        self.provide(plan, rows);
    }

    pub fn has(&self, plan: &Plan) -> bool {
        self.stored.contains_key(plan) || self.inlined.contains(plan) || self.computed.has(plan)
    }

    /// Whether the operator is likely to be needed whole.
    pub fn is_read(&self, plan: &Plan) -> bool {
        plan.free.is_empty() && !self.unread.contains(plan) && !self.may_need_none
    }

    /// Takes note of how the plan that is about to be decided on uses its operators.
    pub fn note_uses(&mut self, plan: &Plan) {
        let reads_its_inputs = |node: &Plan| match &node.op {
            Op::Select(select) => select.inputs.len() > 1 || select.exprs().any(Expr::reads_tables),
            op => !matches!(op, Op::Union { .. } | Op::Fence(_)),
        };
        self.unread.extend(plan.nodes(reads_its_inputs));
        let read = plan
            .nodes(|_| false)
            .into_iter()
            .flat_map(|node| Vec::from_iter(node.op.children().into_iter().cloned()));
        self.shared.extend(read.duplicates().filter(|node| node.free.is_empty() && !is_leaf(node)));
    }

    /// Has the operator read from `rows`, wherever it was read from before.
    pub fn replace(&mut self, plan: &Plan, rows: Sql) {
        self.stored.insert(plan.clone(), rows);
    }

    /// Computes the operator now, for all the rules that read it.
    pub fn store(&mut self, plan: &Plan) {
        let query = self.rows(plan);
        let rows = self.stage(&query, plan.columns.clone());
        self.replace(plan, rows.rows());
    }

    /// The rows that the planner expects of a query on the base. Nothing is computed for it.
    pub fn expected_rows(&self, query: impl FnOnce(&mut dyn Render) -> Sql) -> f64 {
        struct AsStored<'a>(&'a FxHashMap<Plan, Sql>);
        impl Render for AsStored<'_> {
            fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
                self.0.get(plan).cloned()
            }
        }
        query(&mut AsStored(&self.stored)).statement().estimate().rows
    }

    /// Stores a query's rows as they are. A view or a CTE that is read twice runs once.
    pub fn stage(&mut self, query: &Sql, columns: Vec<Column>) -> Staged {
        let stage = self.results.entry(TypedQuery::of(query, &columns)).or_insert_with(|| {
            let mut stage = Stage::new(columns.iter().map(|column| column.ty));
            query.statement().append_to(&mut stage);
            Rc::new(stage)
        });
        Staged { stage: stage.clone(), columns }
    }

    pub fn has_staged(&self, query: &Sql, columns: &[Column]) -> bool {
        self.results.contains_key(&TypedQuery::of(query, columns))
    }

    /// Notes a plan's rows as computed, if they are few and follow from what is stored.
    pub fn keep_if_known(&mut self, plan: &Plan) {
        // A table may be stored without the rows that join nothing.
        let is_stored = |node: &Plan| self.stored.contains_key(node) && !is_leaf(node);
        let is_cheap = |node: &Plan| {
            is_stored(node)
                || node.as_select().is_some_and(|own| own.inputs.len() == 1 && node.free.is_empty())
        };
        if !self.computed.has(plan) && plan.nodes(is_stored).iter().all(is_cheap) {
            self.computed.keep(plan, &self.rows(plan), 0);
        }
    }

    /// The base rows of `input` in the groups that `touched` has, with their outer columns.
    pub fn rows_in_groups(&mut self, input: &Plan, keys: &[Column], touched: &Staged) -> Sql {
        let group = Key::default().identical(input.free.clone()).equal(keys.to_vec());
        let columns = delta_columns(input).into_iter().map(Column::sql);
        if group.columns().is_empty() {
            return self.rows(input);
        }
        let groups = self.stage(&group.group([], &touched.item()), group.columns());
        let groups = groups.joined_on(&Key::default().equal(keys.to_vec()));
        select_from(columns, [groups.item, self.item(input)], [groups.condition])
    }
}

/// Whether the planner computes the whole operator, whatever is joined to it.
pub fn is_sealed(plan: &Plan) -> bool {
    matches!(
        plan.op,
        Op::Aggregate(_) | Op::Window(_) | Op::Top(_) | Op::Fence(_) | Op::Recursion { .. }
    )
}

impl Render for Base<'_> {
    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        if let Some(rows) = self.stored.get(plan) {
            return Some(rows.clone());
        }
        if self.inline.as_ref() == Some(plan) || !plan.free.is_empty() || !plan.reads_tables() {
            return None;
        }
        if let Some(rows) = each_value_once::on_the_base(self, plan) {
            self.provide_whole(plan, rows.rows(), &rows.stage);
            return Some(rows.rows());
        }
        // With its HAVING clause, an aggregate is often far smaller.
        let inline = match plan.as_select().map(|select| (&select.inputs[..], select)) {
            Some(([input], select))
                if is_sealed(input)
                    && !self.shared.contains(input)
                    && !select.exprs().any(Expr::reads_tables) =>
            {
                Some(input.clone())
            }
            _ if is_sealed(plan) => None,
            _ => return None,
        };
        if let Some(stage) = self.computed.stage(plan) {
            let rows = Staged { stage: Rc::new(stage), columns: plan.columns.clone() };
            self.recalled.push(rows.stage.clone());
            self.provide(plan, rows.rows());
            return Some(rows.rows());
        }
        self.inlined.extend(inline.clone());
        let outer_inline = std::mem::replace(&mut self.inline, inline);
        let query = self.operator(plan);
        self.inline = outer_inline;
        let settings: &[_] = if self.has_partial_sums { &FOR_FEW_GROUPS } else { &[] };
        let store = || self.stage(&query, plan.columns.clone());
        let rows = as_rule("base", || with_settings(settings, store));
        self.provide_whole(plan, rows.rows(), &rows.stage);
        Some(rows.rows())
    }
}

fn never_fails(measure: &Measure) -> bool {
    let Measure::Other(call) = measure else { return true };
    let collects = match call.builtin_name() {
        Some("array_agg") => call.args[0].ty.element().is_none(),
        name => matches!(name, Some("string_agg" | "json_agg" | "jsonb_agg")),
    };
    collects || order_statistics::Call::of(measure).is_some()
}

impl Base<'_> {
    /// Raises the error that the query has on the seller's data, if it can have one.
    /// The rules read only the rows that neighbors touch, and so could miss it.
    pub(super) fn raise_failure(&mut self, plan: &Plan) {
        let can_fail = |node: &Plan| {
            match &node.op {
                Op::Window(own) if let Some(calls) = window::Calls::of(own) => {
                    return calls.can_fail();
                }
                Op::Aggregate(own)
                    if own.measures.iter().all(|(_, measure)| never_fails(measure)) =>
                {
                    return false;
                }
                _ => {}
            }
            let may_have_many_rows = |part: &&Expr| matches!(part, Expr::Scalar(rows, _) if !super::shapes::has_one_row(rows));
            node.op.can_fail()
                || node
                    .op
                    .exprs()
                    .into_iter()
                    .any(|expr| expr.parts().iter().any(may_have_many_rows))
        };
        // A correlated subquery can only run as a part of the operator that it reads from.
        let is_suspect = |node: &Plan| {
            let correlated = |child: &Plan| child.nodes(|inner| inner.free.is_empty());
            let mut within = node
                .op
                .children()
                .into_iter()
                .flat_map(correlated)
                .filter(|inner| !inner.free.is_empty());
            node.free.is_empty() && (can_fail(node) || within.any(|inner| can_fail(&inner)))
        };
        // What has been computed whole would have failed then.
        let is_done =
            |node: &Plan| self.stored.contains_key(node) || self.read_whole.contains(node);
        let mut suspects = plan.nodes(|node| is_suspect(node) || is_done(node));
        suspects.retain(|node| is_suspect(node) && !is_done(node));
        for node in suspects {
            self.rows(&node).statement().for_each(|_| ());
        }
        // What is left to overflow is constant, and the planner works that out.
        let may_overflow = |node: &Plan| {
            node.op.exprs().iter().any(|expr| expr.has_form(|form| form.may_overflow))
        };
        if plan.nodes(is_suspect).iter().any(|node| !is_suspect(node) && may_overflow(node)) {
            Tables.rows(plan).statement().estimate();
        }
    }
}
