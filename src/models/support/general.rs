//! The general path: runs the query once for each neighbor, reading the table
//! less the neighbor's old rows plus its new ones.

use std::ops::ControlFlow;

use super::fingerprint::{Differences, Scheme, Stretch};
use super::source::Source;
use crate::catalog::support_rows::value_column;
use crate::pg::{Likeness, Param, Prepared, Result, Sql, SqlState, Type, attempt};
use crate::query::{Answer, Column, Op, Plan, Render, Tables, select_from, subquery};

/// The block of the neighbors on which the query fails.
const FAILURE: u128 = u128::MAX;

/// A neighbor can close a cycle, and a recursion on it then never ends. It is taken
/// to fail once it has this many times the rows that suffice on the seller's data.
const RECURSION_GROWTH: i64 = 10;
const FEWEST_SUFFICIENT_ROWS: i64 = 100;

/// The fingerprints of one run.
#[derive(Clone, Copy)]
pub struct Prints {
    by_value: u128,
    as_written: u128,
    bag: u128,
    stretch: Stretch,
}

/// Compares runs of a query with its run on the seller's data.
pub struct Rerun<'a> {
    pub answer: &'a Answer,
    pub scheme: Scheme,
    /// The size of the tables that the query reads.
    pub table_rows: f64,
    /// None if the query fails there.
    pub expected: Option<Prints>,
}

impl Rerun<'_> {
    /// Runs the query on the seller's data, and so raises any error that it has there.
    pub fn expect_answer(&mut self) {
        if self.expected.is_none() {
            self.expected =
                Some(self.run(&Tables.answer(self.answer, self.answer.is_sequence).statement().plan(), &[]));
        }
    }

    pub fn on_neighbors(&self, source: &Source, neighbors: &[i32]) -> Result<Differences> {
        // Under one snapshot a row stays where it is, and copies of it are interchangeable.
        let pairing = source.pairing();
        let locate = sql!(
            "SELECT neighbor, array_agg(partition)::text, array_agg(tid)::text
             FROM (SELECT DISTINCT ON (neighbor, place) neighbor, partition, tid
                   FROM {old} JOIN {live} ON {same} WHERE neighbor = ANY ($1)) located
             GROUP BY neighbor",
            old = pairing.old,
            live = pairing.live,
            same = pairing.is_same_row,
        );
        let located =
            locate.with(&[Param::Ints(neighbors)]).map(|row| (row.int(0), row.text(1), row.text(2)));
        if located.len() < neighbors.len() {
            return Err(SqlState::WrongState
                .error(format!("{} was written to past its trigger", source.table()))
                .hint("Its seller can draw a new support set with pricing.use_support_pricing."));
        }

        let query = self.query(World::Neighbor(source), self.most_recursive_rows());
        let plan = query.with(&[Param::Int(0), Param::Null, Param::Null]).plan();
        let mut found = Differences::default();
        for (id, partitions, tids) in &located {
            self.compare(
                &plan,
                *id,
                &[Param::Int(*id), Param::Text(partitions), Param::Text(tids)],
                &mut found,
            );
        }
        Ok(found)
    }

    /// For whole databases, whose rows take the place of all the sources' tables.
    pub fn on_databases(&self, sources: &[Source], databases: &[i32]) -> Differences {
        let query = self.query(World::Database(sources), self.most_recursive_rows());
        let plan = query.with(&[Param::Int(0)]).plan();
        let mut found = Differences::default();
        databases.iter().for_each(|id| self.compare(&plan, *id, &[Param::Int(*id)], &mut found));
        found
    }

    fn query(&self, world: World, most_recursive_rows: i64) -> Sql {
        Reading { world, most_recursive_rows }.answer(self.answer, self.answer.is_sequence)
    }

    /// It leaves room for a walk over every row of the tables too.
    fn most_recursive_rows(&self) -> i64 {
        let is_measurable =
            self.expected.is_some() && self.answer.plan.nodes(|_| false).iter().any(may_not_end);
        let suffice = |rows: &i64| {
            !is_measurable || attempt(|| self.query(World::Real, *rows).statement().for_each(|_| ())).is_ok()
        };
        let mut doublings = (0..40).map(|count| FEWEST_SUFFICIENT_ROWS << count);
        doublings.find(suffice).map_or(i64::MAX, |rows| RECURSION_GROWTH * (rows + self.table_rows as i64))
    }

    fn compare(&self, plan: &Prepared, id: i32, params: &[Param], found: &mut Differences) {
        let block = match (attempt(|| self.run(plan, params)), self.expected) {
            (Err(_), None) => return,
            (Err(_), Some(_)) => FAILURE,
            (Ok(prints), Some(expected)) if prints.by_value == expected.by_value => {
                found.has_lookalike |= prints.as_written != expected.as_written;
                return;
            }
            (Ok(prints), _) if self.scheme.ratio.is_some() => prints.stretch.value.into(),
            (Ok(prints), expected) => prints.bag.wrapping_sub(expected.map_or(0, |expected| expected.bag)),
        };
        found.conflicts.insert(id, block);
    }

    fn run(&self, plan: &Prepared, params: &[Param]) -> Prints {
        let Scheme { hasher, goal, ratio } = self.scheme;
        let mut prints = Prints { by_value: 0, as_written: 0, bag: 0, stretch: Stretch::EMPTY };
        let mut position = 0;
        let _ = plan.scan::<()>(params, |row| {
            position += u128::from(self.answer.is_sequence);
            let in_place = |likeness| hasher.salted(position).hash(row.cells(0..), likeness);
            prints.by_value = prints.by_value.wrapping_add(in_place(Likeness::ByValue));
            if goal.looks {
                prints.as_written = prints.as_written.wrapping_add(in_place(Likeness::Identical));
            }
            if goal.blocks {
                let hash = hasher.hash(row.cells(0..), Likeness::ByValue);
                prints.bag = prints.bag.wrapping_add(hash);
                prints.stretch = prints.stretch.then(Stretch::row(hash, ratio.unwrap_or(1)));
            }
            ControlFlow::Continue(())
        });
        prints
    }
}

/// The rows that neighbor `$1` puts in.
fn new_rows(source: &Source, columns: &[(Column, usize)]) -> Sql {
    select_from(
        columns
            .iter()
            .map(|(column, position)| sql!("{value} AS {column}", value = value_column(*position), column)),
        [sql!("{rows} s", rows = source.rows())],
        [sql!("neighbor = $1 AND sign > 0")],
    )
}

fn may_not_end(plan: &Plan) -> bool {
    matches!(plan.op, Op::Recursion { .. }) && (plan.reads_tables() || !plan.free.is_empty())
}

enum World<'a> {
    Real,
    /// Neighbor `$1`, whose old rows are in partitions `$2` at `$3`.
    Neighbor(&'a Source<'a>),
    /// Uniform database `$1`.
    Database(&'a [Source<'a>]),
}

struct Reading<'a> {
    world: World<'a>,
    most_recursive_rows: i64,
}

impl Render for Reading<'_> {
    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        if may_not_end(plan) {
            // PostgreSQL recurses only as far as its rows are read.
            let number = Column::new(Type::BIGINT);
            let numbered = sql!(
                "SELECT *, row_number() OVER () AS {number} FROM {rows}",
                number,
                rows = subquery(&self.operator(plan))
            );
            let fails_past_limit =
                sql!("1 / ({number} <= {most})::int = 1", number, most = self.most_recursive_rows);
            let rows = select_from(
                plan.columns.iter().map(|column| column.sql()),
                [subquery(&numbered)],
                [fails_past_limit],
            );
            return Some(sql!("{rows} OFFSET 0", rows));
        }
        let Op::Scan { table, columns } = &plan.op else { return None };
        match self.world {
            World::Neighbor(source) if source.table().oid == table.oid => {
                // As subqueries the parameters are read once a run, and not once a row.
                let is_old = [1, 2].map(|i: i32| {
                    sql!("ctid = (SELECT ($3::tid[])[{i}]) AND tableoid = (SELECT ($2::oid[])[{i}])", i)
                });
                let kept = sql!(
                    "{scan} WHERE ({is_old}) IS NOT TRUE",
                    scan = Tables.rows(plan),
                    is_old = Sql::any(is_old)
                );
                Some(Sql::union_all([kept, new_rows(source, columns)]))
            }
            World::Database(sources) => {
                Some(new_rows(sources.iter().find(|source| source.table().oid == table.oid)?, columns))
            }
            _ => None,
        }
    }
}
