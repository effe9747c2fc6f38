//! The general path: runs the query once for each neighbor, reading the table
//! less the neighbor's old rows plus its new ones.

use std::ops::ControlFlow;

use super::fingerprint::{Differences, Hashing, Stretch};
use super::source::Source;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::support_rows::value_column;
use crate::pg::log::{self, as_rule};
use crate::pg::{Error, Likeness, Param, Prepared, Result, Sql, SqlState, Type, attempt, settings};
use crate::query::{Column, LoweredQuery, Op, Plan, Render, Tables, select_from, subquery};

/// Its label in the log.
const RULE: &str = "general path";

/// The block of the neighbors on which the query fails.
const FAILURE: u128 = u128::MAX;

/// A neighbor can close a cycle, and a recursion on it then never ends. It is taken
/// to fail once it has this many times the rows that suffice on the seller's data.
const RECURSION_GROWTH: i64 = 10;
/// The search for the rows that suffice starts here, and doubles.
const FEWEST_SUFFICIENT_ROWS: i64 = 100;

/// The fingerprints of one run.
#[derive(Clone, Copy)]
pub struct Fingerprints {
    /// Of the rows in their places, with `1.0` the same as `1.00`.
    by_value: u128,
    /// The same, with those two told apart.
    as_written: u128,
    /// These two number a block as the batched path would.
    bag: u128,
    stretch: Stretch,
}

/// Where a neighbor's old rows are, as array literals.
struct Location {
    neighbor: NeighborId,
    partitions: String,
    tids: String,
}

/// Compares runs of a query with its run on the seller's data.
pub struct GeneralPath<'a> {
    pub lowered: &'a LoweredQuery,
    pub hashing: Hashing,
    /// The size of the tables that the query reads.
    pub table_rows: f64,
    /// None if the query fails there.
    pub expected: Option<Fingerprints>,
}

impl GeneralPath<'_> {
    /// Runs the query on the seller's data, and so raises any error that it has there.
    pub fn expect_answer(&mut self) {
        if self.expected.is_none() {
            let query = Tables.whole_query(self.lowered, self.lowered.is_sequence);
            self.expected =
                Some(logged(&query, |rows| self.run(&query.statement().plan(), &[], rows)));
        }
    }

    pub fn on_neighbors(&self, source: &Source, neighbors: &[NeighborId]) -> Result<Differences> {
        let locations = as_rule(RULE, || locate(source, neighbors))?;
        let query = self.query(World::Neighbor(source), self.most_recursive_rows());
        let plan = query.with(&[Param::Int(0), Param::Null, Param::Null]).plan();
        let mut found = Differences::default();
        logged(&query, |rows| {
            for Location { neighbor, partitions, tids } in &locations {
                let params =
                    [Param::Int(neighbor.get()), Param::Text(partitions), Param::Text(tids)];
                self.compare(*neighbor, attempt(|| self.run(&plan, &params, rows)), &mut found);
            }
        });
        Ok(found)
    }

    /// For whole databases, whose rows take the place of all the sources' tables.
    pub fn on_databases(&self, sources: &[Source], databases: &[NeighborId]) -> Differences {
        let query = self.query(World::Database(sources), self.most_recursive_rows());
        let plan = query.with(&[Param::Int(0)]).plan();
        let mut found = Differences::default();
        logged(&query, |rows| {
            for id in databases {
                self.compare(
                    *id,
                    attempt(|| self.run(&plan, &[Param::Int(id.get())], rows)),
                    &mut found,
                );
            }
        });
        found
    }

    fn query(&self, world: World, most_recursive_rows: i64) -> Sql {
        Reading { world, most_recursive_rows }.whole_query(self.lowered, self.lowered.is_sequence)
    }

    /// It leaves room for a walk over every row of the tables too.
    fn most_recursive_rows(&self) -> i64 {
        let is_measurable =
            self.expected.is_some() && self.lowered.plan.nodes(|_| false).iter().any(may_not_end);
        let suffice = |rows: &i64| {
            !is_measurable
                || attempt(|| self.query(World::Real, *rows).statement().for_each(|_| ())).is_ok()
        };
        let mut doublings = (0..40).map(|count| FEWEST_SUFFICIENT_ROWS << count);
        doublings
            .find(suffice)
            .map_or(i64::MAX, |rows| RECURSION_GROWTH * (rows + self.table_rows as i64))
    }

    fn compare(&self, id: NeighborId, outcome: Result<Fingerprints>, found: &mut Differences) {
        let block = match (outcome, self.expected) {
            (Err(_), None) => return,
            (Err(_), Some(_)) => FAILURE,
            (Ok(run), Some(expected)) if run.by_value == expected.by_value => {
                found.has_lookalike |= run.as_written != expected.as_written;
                return;
            }
            (Ok(run), _) if self.hashing.ratio.is_some() => run.stretch.value.into(),
            (Ok(run), expected) => {
                run.bag.wrapping_sub(expected.map_or(0, |expected| expected.bag))
            }
        };
        found.conflicts.insert(id, block);
    }

    /// Adds the number of its rows to `rows`.
    fn run(&self, plan: &Prepared, params: &[Param], rows: &mut u64) -> Fingerprints {
        let Hashing { hasher, goal, ratio } = self.hashing;
        let mut found =
            Fingerprints { by_value: 0, as_written: 0, bag: 0, stretch: Stretch::EMPTY };
        let mut position = 0;
        let _ = plan.scan::<()>(params, |row| {
            *rows += 1;
            position += u128::from(self.lowered.is_sequence);
            let in_place = |likeness| hasher.salted(position).hash(row.cells(0..), likeness);
            found.by_value = found.by_value.wrapping_add(in_place(Likeness::ByValue));
            if goal.lookalikes {
                found.as_written = found.as_written.wrapping_add(in_place(Likeness::Identical));
            }
            if goal.blocks {
                let hash = hasher.hash(row.cells(0..), Likeness::ByValue);
                found.bag = found.bag.wrapping_add(hash);
                found.stretch = found.stretch.then(Stretch::row(hash, ratio.unwrap_or(1)));
            }
            ControlFlow::Continue(())
        });
        found
    }
}

/// Logs all the runs of a query as one.
fn logged<T>(query: &Sql, runs: impl FnOnce(&mut u64) -> T) -> T {
    as_rule(RULE, || log::statement(query, runs))
}

fn locate(source: &Source, neighbors: &[NeighborId]) -> Result<Vec<Location>> {
    // Under one snapshot a row stays where it is, and copies of it are interchangeable.
    let pairing = source.pairing();
    let query = sql!(
        "SELECT neighbor, array_agg(partition)::text, array_agg(tid)::text
             FROM (SELECT DISTINCT ON (neighbor, place) neighbor, partition, tid
                   FROM {old} JOIN {live} ON {same} WHERE neighbor = ANY ($1)) located
             GROUP BY neighbor",
        old = pairing.old,
        live = pairing.live,
        same = pairing.is_same_row,
    );
    let located = query.with(&[Param::Ints(&NeighborId::numbers(neighbors))]).map(|row| Location {
        neighbor: NeighborId::in_row(row, 0),
        partitions: row.text(1),
        tids: row.text(2),
    });
    if located.len() < neighbors.len() {
        return Err(SqlState::WrongState
            .error(format!("{} was written to past its trigger", source.table()))
            .hint("Its seller can draw a new support set with pricing.use_support_pricing."));
    }
    Ok(located)
}

/// Refuses work that would reread too many rows, neighbor by neighbor.
pub fn check_work(rows: f64, cause: &str) -> Result<()> {
    if rows <= settings::max_rerun_rows() { Ok(()) } else { Err(too_much_work(cause)) }
}

pub fn too_much_work(cause: &str) -> Error {
    let limit = settings::max_rerun_rows();
    SqlState::LimitExceeded
        .error(format!("too much work to price {cause}"))
        .detail(format!("It would reread more rows, neighbor by neighbor, than pricing.max_rerun_rows allows ({limit})."))
        .hint("Read fewer rows or columns. A superuser can raise the limit, and a smaller support set needs less.")
}

/// The rows that neighbor `$1` puts in.
fn new_rows(source: &Source, columns: &[(Column, usize)]) -> Sql {
    select_from(
        columns.iter().map(|(column, position)| {
            sql!("{value} AS {column}", value = value_column(*position), column)
        }),
        [sql!("{rows} s", rows = source.rows())],
        [sql!("neighbor = $1 AND sign > 0")],
    )
}

fn may_not_end(plan: &Plan) -> bool {
    matches!(plan.op, Op::Recursion { .. }) && (plan.reads_tables() || !plan.free.is_empty())
}

/// The database that a run reads.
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
                    sql!(
                        "ctid = (SELECT ($3::tid[])[{i}]) AND tableoid = (SELECT ($2::oid[])[{i}])",
                        i
                    )
                });
                let kept = sql!(
                    "{scan} WHERE ({is_old}) IS NOT TRUE",
                    scan = Tables.rows(plan),
                    is_old = Sql::any(is_old)
                );
                Some(Sql::union_all([kept, new_rows(source, columns)]))
            }
            World::Database(sources) => Some(new_rows(
                sources.iter().find(|source| source.table().oid == table.oid)?,
                columns,
            )),
            _ => None,
        }
    }
}
