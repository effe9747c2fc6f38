//! The batched path: every operator's result on all neighbors at once.
//!
//! An operator's *delta* has rows `(neighbor, weight, columns)`: on that
//! neighbor the result has `weight` more copies of the row than on the seller's
//! data, the *base*. Each rule states an operator's delta as SQL over the deltas
//! and bases of its inputs. Below a correlated subquery, a delta also has the
//! outer columns that the operator reads.

mod aggregate;
mod base;
mod extremes;
mod fold;
mod heavy;
mod leaves;
mod moments;
mod prepare;
mod recompute;
mod reduce;
mod screens;
mod select;
mod sequence;
mod tally;
mod term;
mod threshold;
mod verdict;

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

pub use self::leaves::row_conditions;
pub use self::prepare::{construct_without_rule, prepare};
use self::tally::Tally;
use self::term::Outer;
pub use self::verdict::compares_bags;
use super::fingerprint::{Conflicts, Differences, Scheme};
use super::source::Source;
use crate::pg::{Error, Oid, Sql, Stage, Type, check_depth, settings};
use crate::query::compare::Key;
use crate::query::*;

/// The neighbors to decide on. The engine narrows them as it learns more, so
/// that after a failure only those that matter are tried again.
#[derive(Default)]
pub struct Batch {
    /// None stands for all.
    pub neighbors: Option<Vec<i32>>,
    /// Pairs of a neighbor and another that was dropped for having the same effect.
    pub followers: Vec<(i32, i32)>,
    /// The table of each neighbor that has an effect.
    pub tables: Vec<(i32, Oid)>,
    /// No neighbor outside the batch can disagree, so its blocks may have any numbers.
    pub is_alone: bool,
}

impl Batch {
    pub fn of(neighbors: &[i32]) -> Self {
        Self { neighbors: Some(neighbors.to_vec()), ..Self::default() }
    }
}

/// Why a batch was given up.
pub enum Stop {
    /// It needs too much memory, and should be split.
    TooLarge {
        parts: usize,
    },
    TooMuchWork(Error),
}

type Outcome<T> = Result<T, Stop>;
type Neighbors = FxHashSet<i32>;

/// How a [`prepare`]d answer differs on the neighbors of the batch.
pub fn differences(
    answer: &Answer,
    sources: &[&Source],
    batch: &mut Batch,
    scheme: Scheme,
) -> Outcome<Differences> {
    let mut engine = Engine {
        sources,
        changing: sources.iter().map(|source| source.table().oid).collect(),
        scheme,
        may_screen: batch.is_alone || !scheme.goal.blocks,
        lookalikes: Neighbors::default(),
        neighbor: Column::new(Type::INT),
        weight: Column::new(Type::BIGINT),
        is_whole_support: batch.neighbors.is_none(),
        deltas: FxHashMap::default(),
        moments: FxHashMap::default(),
        outers: Vec::new(),
        bases: base::Bases::default(),
        head: None,
        results: FxHashMap::default(),
        stages: Vec::new(),
    };
    engine.read_leaves(&answer.plan, batch)?;
    engine.reduce_facts(&answer.plan)?;
    let conflicts = engine.decide_by_weight(answer)?;
    if engine.is_whole_support {
        engine.raise_failure(&answer.plan);
    }
    Ok(Differences {
        has_lookalike: engine.lookalikes.iter().any(|id| !conflicts.contains_key(id)),
        conflicts,
    })
}

struct Engine<'a> {
    sources: &'a [&'a Source<'a>],
    /// The tables whose neighbors are being decided. All others are constant.
    changing: Vec<Oid>,
    scheme: Scheme,
    /// A screen tells blocks apart only among neighbors that all pass through it.
    may_screen: bool,
    /// Neighbors that change how some number is written, and perhaps more.
    lookalikes: Neighbors,
    neighbor: Column,
    weight: Column,
    is_whole_support: bool,
    /// By operator and, for a correlated one, by the outer rows that it was computed for.
    deltas: FxHashMap<(Plan, Option<Column>), Rc<Delta>>,
    /// The changes to the moments of uncorrelated aggregates.
    moments: FxHashMap<Plan, aggregate::MomentChanges>,
    /// The rows that the subqueries around the current operator are evaluated for.
    outers: Vec<Outer>,
    bases: base::Bases,
    /// The first rows of the answer under its LIMIT, and whether there are more.
    head: Option<(Staged, bool)>,
    /// By their queries and types.
    results: FxHashMap<(Sql, Vec<Type>), Rc<Stage>>,
    /// Keeps alive the deltas that the generated SQL names.
    stages: Vec<Rc<Stage>>,
}

/// Stored rows, and the columns that SQL reads them as.
#[derive(Clone)]
struct Staged {
    stage: Rc<Stage>,
    columns: Vec<Column>,
}

impl Staged {
    fn item(&self) -> Sql {
        self.item_as(&self.columns)
    }

    fn item_as(&self, names: &[Column]) -> Sql {
        let alias = Sql::alias(sql!("t{alias}", alias = Column::new(Type::RECORD)), names);
        sql!("{stage} AS {alias}", stage = self.stage.name(), alias)
    }

    fn rows(&self) -> Sql {
        sql!("SELECT * FROM {item}", item = self.item())
    }

    fn has_null(&self, column: Column) -> bool {
        self.columns.iter().position(|c| *c == column).is_none_or(|index| self.stage.has_null(index))
    }

    /// The rows as a FROM item to join with others that have the key's columns.
    /// Its own copies of them get new names, which the condition matches up.
    fn joined_on(&self, key: &Key) -> (Sql, Sql) {
        let key_columns = key.columns();
        let twins: Vec<Column> = key_columns.iter().map(|column| column.twin()).collect();
        let rename =
            |column: &Column| key_columns.iter().position(|c| c == column).map_or(*column, |i| twins[i]);
        let names: Vec<Column> = self.columns.iter().map(rename).collect();
        (self.item_as(&names), key.matches(&twins, |column| self.has_null(column)))
    }
}

/// Rows of the neighbor, the weight and then `columns`.
struct Delta {
    rows: Staged,
    neighbors: Neighbors,
}

impl Delta {
    fn is_empty(&self) -> bool {
        self.neighbors.is_empty()
    }

    fn len(&self) -> usize {
        self.rows.stage.len()
    }

    fn columns(&self) -> &[Column] {
        &self.rows.columns[2..]
    }
}

/// The columns of an operator's delta, after the neighbor and the weight.
fn delta_columns(plan: &Plan) -> Vec<Column> {
    [&plan.free[..], &plan.columns[..]].concat()
}

impl<'a> Engine<'a> {
    fn source(&self, table: Oid) -> Option<&'a Source<'a>> {
        self.sources.iter().copied().find(|source| source.table().oid == table)
    }

    fn can_change(&self, plan: &Plan) -> bool {
        plan.tables.iter().any(|table| self.changing.contains(table))
    }

    fn memo_key(&self, plan: &Plan) -> (Plan, Option<Column>) {
        (plan.clone(), self.outers.last().filter(|_| !plan.free.is_empty()).map(|outer| outer.name))
    }

    /// The operator's delta, with one row for each neighbor and distinct row.
    fn delta(&mut self, plan: &Plan) -> Outcome<Rc<Delta>> {
        let key = self.memo_key(plan);
        if let Some(delta) = self.deltas.get(&key) {
            return Ok(delta.clone());
        }
        let changes = self.changes(plan)?;
        let delta = self.consolidate(&changes, delta_columns(plan))?;
        self.deltas.insert(key, delta.clone());
        Ok(delta)
    }

    fn consolidate(&mut self, changes: &[Sql], columns: Vec<Column>) -> Outcome<Rc<Delta>> {
        let mut tally = Tally::new(self.with_signs(&columns), self.scheme.hasher);
        for query in changes {
            tally.add(query.statement())?;
        }
        Ok(self.keep(tally.finish(|_| true)))
    }

    fn keep(&mut self, delta: Delta) -> Rc<Delta> {
        self.stages.push(delta.rows.stage.clone());
        Rc::new(delta)
    }

    /// Queries whose rows add up to the operator's delta. Some may cancel.
    fn changes(&mut self, plan: &Plan) -> Outcome<Vec<Sql>> {
        check_depth();
        if let Some(delta) = self.deltas.get(&self.memo_key(plan)) {
            return Ok(if delta.is_empty() { Vec::new() } else { vec![delta.rows.rows()] });
        }
        if !self.can_change(plan) {
            return Ok(Vec::new());
        }
        match &plan.op {
            Op::Select(select) => self.select_changes(plan, select),
            Op::Unnest { input, outputs } => {
                self.mapped_changes(plan, input, &[passed(input.columns.clone()), outputs.clone()].concat())
            }
            Op::Fence(input) => self.mapped_changes(plan, input, &passed(input.columns.clone())),
            Op::Union { branches, columns } => {
                let outputs = passed(columns.clone());
                let changes: Outcome<Vec<Vec<Sql>>> =
                    branches.iter().map(|b| self.mapped_changes(plan, b, &outputs)).collect();
                Ok(changes?.concat())
            }
            Op::OuterJoin { full, left, right, on } => {
                self.equivalent_changes(plan, &prepare::matched_and_unmatched(*full, left, right, on))
            }
            Op::Aggregate(aggregate) if aggregate.measures.iter().any(|(_, measure)| measure.is_other()) => {
                self.recomputed_aggregate(plan, aggregate)
            }
            Op::Aggregate(aggregate) => self.aggregate_changes(plan, aggregate),
            Op::Window(window) => self.window_changes(plan, window, None),
            Op::Top(top) => self.top_changes(plan, top),
            Op::Scan { .. } | Op::Generator { .. } | Op::Recursion { .. } | Op::WorkTable { .. } => {
                unreachable!("scans are read first, and the general path takes the tables of a recursion")
            }
        }
    }

    /// The changes of another plan with the same result, as those of `plan`.
    fn equivalent_changes(&mut self, plan: &Plan, equivalent: &Plan) -> Outcome<Vec<Sql>> {
        let columns = Sql::list(self.with_signs(&delta_columns(plan)));
        let reorder = |query: Sql| sql!("SELECT {columns} FROM {query}", columns, query = subquery(&query));
        Ok(self.changes(equivalent)?.into_iter().map(reorder).collect())
    }

    fn with_signs(&self, columns: &[Column]) -> Vec<Column> {
        [&[self.neighbor, self.weight], columns].concat()
    }

    /// Stores a query's rows as they are. A view or a CTE that is read twice runs once.
    fn stage(&mut self, query: &Sql, columns: Vec<Column>) -> Staged {
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        let stage = self.results.entry((query.renumbered(), types.clone())).or_insert_with(|| {
            let mut stage = Stage::new(types);
            query.statement().append_to(&mut stage);
            Rc::new(stage)
        });
        Staged { stage: stage.clone(), columns }
    }

    /// Stores rows that start with a neighbor and a weight, as they are.
    fn stage_delta(&mut self, query: &Sql, columns: &[Column]) -> Outcome<Rc<Delta>> {
        let delta = tally::copy(query.statement(), self.with_signs(columns), |_| true)?;
        Ok(self.keep(delta))
    }

    /// The neighbors that are still to be decided.
    fn undecided(&self) -> Neighbors {
        self.deltas.values().flat_map(|delta| &delta.neighbors).copied().collect()
    }

    fn drop_decided(&mut self, conflicts: &Conflicts) -> Outcome<()> {
        if conflicts.is_empty() {
            return Ok(());
        }
        self.narrow(&self.undecided().into_iter().filter(|id| !conflicts.contains_key(id)).collect())
    }

    /// Forgets all neighbors but these, once the others are decided.
    fn narrow(&mut self, undecided: &Neighbors) -> Outcome<()> {
        for delta in
            self.deltas.values_mut().chain(self.moments.values_mut().map(|changes| &mut changes.delta))
        {
            if !delta.neighbors.is_subset(undecided) {
                let is_wanted = !delta.neighbors.is_disjoint(undecided);
                let rows = sql!("{rows} WHERE {is_wanted}", rows = delta.rows.rows(), is_wanted);
                *delta = Rc::new(tally::copy(rows.statement(), delta.rows.columns.clone(), |n| {
                    undecided.contains(&n)
                })?);
            }
        }
        Ok(())
    }
}

/// Whether so many rows justify extra statements that avoid them.
fn is_worth_avoiding(rows: f64) -> bool {
    rows > 40_000.0 || settings::force_shortcuts()
}

/// Gives up a batch that is about to hold `rows` rows, if they are too many.
fn check_size(rows: f64) -> Outcome<()> {
    let limit = settings::DELTA_ROWS.get() as f64;
    if rows <= limit {
        Ok(())
    } else {
        Err(Stop::TooLarge { parts: (2.0 * rows / limit).ceil().max(4.0) as usize })
    }
}
