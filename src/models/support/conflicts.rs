//! Finds a query's conflict set: in batches where delta rules apply, and
//! neighbor by neighbor where they do not.
//!
//! An error in a batch proves nothing, since a delta may pair rows that no one
//! database holds. The batch is split until the neighbors behind the error are
//! few, and the general path decides on those.

use rustc_hash::FxHashMap;

use super::delta::{self, Batch, Stop};
use super::general;
use super::source::Source;
use crate::pg::{Error, Hasher, Oid, Result, SqlState, attempt, settings};
use crate::query::Answer;

/// Rereading this many rows takes about as long as splitting a batch again.
const ROWS_WORTH_A_SPLIT: f64 = 100_000.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    Batched,
    PerNeighbor,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Batched => "batched",
            Self::PerNeighbor => "per_neighbor",
        }
    }
}

/// The conflicts that one method found among one table's neighbors.
pub struct Verdicts {
    pub table: Oid,
    pub method: Method,
    pub conflicts: Vec<i32>,
}

pub fn find(answer: &Answer, sources: &[Source]) -> Result<Vec<Verdicts>> {
    let read: Vec<&Source> =
        sources.iter().filter(|source| answer.plan.tables.contains(&source.table().oid)).collect();
    let mut search = Search {
        answer,
        hasher: Hasher::random()?,
        rows_per_run: read.iter().map(|source| source.row_count()).sum::<f64>().max(1.0),
        expected: None,
        followers: FxHashMap::default(),
        to_rerun: Vec::new(),
    };
    let mut batched = Vec::new();
    for &source in &read {
        match delta::construct_without_rule(&answer.plan, source.table().oid) {
            Some(construct) => search.plan_rerun(source.neighbors_affecting(&answer.plan), construct)?,
            None => batched.push(source),
        }
    }
    let conflicts = search.in_batches(&batched)?;
    let conflicts = search.with_followers(conflicts);

    let mut verdicts = Vec::new();
    for source in batched {
        let conflicts = if read.len() == 1 { conflicts.clone() } else { source.among(&conflicts) };
        verdicts.push(Verdicts { table: source.table().oid, method: Method::Batched, conflicts });
    }
    for source in read {
        let neighbors = if search.to_rerun.is_empty() { Vec::new() } else { source.among(&search.to_rerun) };
        if !neighbors.is_empty() {
            let conflicts = general::conflicts(answer, source, &neighbors, search.hasher, search.expected());
            let conflicts = search.with_followers(conflicts);
            verdicts.push(Verdicts { table: source.table().oid, method: Method::PerNeighbor, conflicts });
        }
    }
    Ok(verdicts)
}

struct Search<'a> {
    answer: &'a Answer,
    hasher: Hasher,
    rows_per_run: f64,
    /// The fingerprint of the true answer, once it is needed.
    expected: Option<u128>,
    /// Neighbors that the query cannot tell from the one they are filed under.
    followers: FxHashMap<i32, Vec<i32>>,
    to_rerun: Vec<i32>,
}

impl Search<'_> {
    fn expected(&mut self) -> u128 {
        *self.expected.get_or_insert_with(|| general::fingerprint(self.answer, self.hasher))
    }

    fn in_batches(&mut self, sources: &[&Source]) -> Result<Vec<i32>> {
        if sources.is_empty() {
            return Ok(Vec::new());
        }
        let prepared = delta::prepare(self.answer);
        let mut conflicts = Vec::new();
        let mut pending = vec![Batch::default()];
        while let Some(mut batch) = pending.pop() {
            let outcome = attempt(|| delta::conflicts(&prepared, sources, &mut batch, self.hasher));
            for (leader, follower) in batch.followers {
                self.followers.entry(leader).or_default().push(follower);
            }
            let failed = outcome.is_err();
            let (parts, cause) = match outcome {
                Ok(Ok(found)) => {
                    conflicts.extend(found);
                    continue;
                }
                Ok(Err(Stop::TooMuchWork(error))) => return Err(error),
                Ok(Err(Stop::TooLarge { parts })) => {
                    (parts, "neighbors that each change a large part of a result")
                }
                Err(_) => {
                    // A query that fails on the seller's own data has no price.
                    self.expected();
                    (4, "neighbors on which the query may fail")
                }
            };
            let neighbors = batch.neighbors.unwrap_or_else(|| {
                sources.iter().flat_map(|source| source.neighbors_affecting(&self.answer.plan)).collect()
            });
            let is_cheap = failed && neighbors.len() as f64 * self.rows_per_run <= ROWS_WORTH_A_SPLIT;
            if neighbors.len() <= 1 || is_cheap {
                self.plan_rerun(neighbors, cause)?;
            } else {
                pending.extend(neighbors.chunks(neighbors.len().div_ceil(parts)).map(Batch::of));
            }
        }
        Ok(conflicts)
    }

    fn plan_rerun(&mut self, neighbors: Vec<i32>, cause: &str) -> Result<()> {
        self.to_rerun.extend(neighbors);
        check_work(self.to_rerun.len() as f64 * self.rows_per_run, cause)
    }

    fn with_followers(&self, mut neighbors: Vec<i32>) -> Vec<i32> {
        let mut next = 0;
        while let Some(leader) = neighbors.get(next) {
            neighbors.extend(self.followers.get(leader).into_iter().flatten());
            next += 1;
        }
        neighbors
    }
}

/// Refuses work that would reread too many rows, neighbor by neighbor.
pub fn check_work(rows: f64, cause: &str) -> Result<(), Error> {
    let limit = settings::max_rerun_rows();
    if rows <= limit {
        return Ok(());
    }
    Err(SqlState::LimitExceeded
        .error(format!("too much work to price {cause}"))
        .detail(format!("It would reread more rows, neighbor by neighbor, than pricing.max_rerun_rows allows ({limit})."))
        .hint("Read fewer rows or columns. A superuser can raise the limit, and a smaller support set needs less."))
}
