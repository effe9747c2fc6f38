//! Finds a query's conflict set: in batches where delta rules apply, and
//! neighbor by neighbor where they do not.
//!
//! An error in a batch proves nothing, since a delta may pair rows that no one
//! database holds. The batch is split until the neighbors behind the error are
//! few, and the general path decides on those.

use rustc_hash::FxHashMap;

use super::delta::{self, Batch, Stop};
use super::fingerprint::{Differences, Goal, Hashing, residue};
use super::general::{GeneralPath, check_work};
use super::pace::Pace;
use super::source::Source;
use crate::models::Basis;
use crate::models::support::catalog::neighbor::{self, NeighborId};
use crate::models::support::catalog::settings::Sampling;
use crate::models::support::catalog::support_rows::column_mask;
use crate::pg::{Hasher, Oid, Result, attempt, cautiously, log};
use crate::query::LoweredQuery;

/// Rereading this many rows takes about as long as splitting a batch again.
const ROWS_WORTH_A_SPLIT: f64 = 100_000.0;

const DEEP_RECURSION: &str = "WITH RECURSIVE that goes very deep";

/// How a neighbor was decided.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Batched,
    General,
}

impl Path {
    /// As the column `method` of `pricing.explain_price` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Batched => "batched",
            Self::General => "per_neighbor",
        }
    }
}

/// What one path found among one table's neighbors.
pub struct Verdicts {
    pub table: Oid,
    pub path: Path,
    pub found: Differences,
}

pub fn find(
    lowered: &LoweredQuery,
    sources: &[Source],
    basis: Basis,
    goal: Goal,
) -> Result<Vec<Verdicts>> {
    let read = read_by(lowered, sources);
    let prepared = delta::prepare(lowered);
    log::note("prepared plan", &prepared.plan);
    let mut search = Search {
        general: general_path(lowered, &prepared, &read, goal)?,
        followers: FxHashMap::default(),
        to_rerun: Vec::new(),
    };
    let mut batched = Vec::new();
    for &source in &read {
        let failure = (basis == Basis::Failure).then_some("a query that fails");
        match failure.or_else(|| delta::construct_without_rule(&lowered.plan, source.table().oid)) {
            Some(construct) => {
                search.plan_rerun(source.neighbors_affecting(&lowered.plan), construct)?
            }
            None => batched.push(source),
        }
    }
    let mut tables = FxHashMap::default();
    let found = search.in_batches(&prepared, &batched, &mut tables)?;
    lowered.computed.release();
    // Only a batch of all neighbors looks for the error that the query may have on
    // the seller's data.
    if basis == Basis::Exact && batched.is_empty() && !read.is_empty() {
        search.general.expect_answer();
    }

    let mut verdicts = Vec::new();
    for source in batched {
        let own = found.conflicts.iter().filter(|(id, _)| tables[id] == source.table().oid);
        let found = Differences {
            conflicts: own.map(|(id, block)| (*id, *block)).collect(),
            has_lookalike: found.has_lookalike,
        };
        verdicts.push(Verdicts {
            table: source.table().oid,
            path: Path::Batched,
            found: search.with_followers(found),
        });
    }
    for source in read {
        let neighbors =
            if search.to_rerun.is_empty() { Vec::new() } else { source.among(&search.to_rerun) };
        if !neighbors.is_empty() {
            if basis == Basis::Exact {
                search.general.expect_answer();
            }
            let found = search.with_followers(search.general.on_neighbors(source, &neighbors)?);
            verdicts.push(Verdicts { table: source.table().oid, path: Path::General, found });
        }
    }
    Ok(verdicts)
}

/// Like [`find`] under uniform sampling, where a delta would be as large as the data.
pub fn among_databases(
    lowered: &LoweredQuery,
    sources: &[Source],
    basis: Basis,
    goal: Goal,
) -> Result<Vec<Verdicts>> {
    let read = read_by(lowered, sources);
    if read.is_empty() {
        return Ok(Vec::new());
    }
    let databases = neighbor::changing(sources[0].member, !0);
    let mut general = general_path(lowered, lowered, &read, goal)?;
    check_work(databases.len() as f64 * general.table_rows, "a query under uniform sampling")?;
    if basis == Basis::Exact {
        general.expect_answer();
    }
    let found = general.on_databases(sources, &databases);
    Ok(vec![Verdicts { table: sources[0].table().oid, path: Path::General, found }])
}

/// The most that could be found, whatever the data: every neighbor that changes a column read, each
/// in a block of its own.
pub fn at_most(lowered: &LoweredQuery, sources: &[Source], sampling: Sampling) -> Vec<Verdicts> {
    let bound = |source: &Source| {
        let mask = column_mask(lowered.plan.positions_read(source.table()));
        let is_uniform = sampling == Sampling::Uniform;
        let has_rules = !is_uniform
            && delta::construct_without_rule(&lowered.plan, source.table().oid).is_none();
        let source = if is_uniform { &sources[0] } else { source };
        let conflicts = neighbor::changing(source.member, mask)
            .into_iter()
            .filter(|id| !source.revision.is_void(*id))
            .map(|id| (id, id.get() as u128))
            .collect();
        Verdicts {
            table: source.table().oid,
            path: if has_rules { Path::Batched } else { Path::General },
            found: Differences { conflicts, has_lookalike: false },
        }
    };
    read_by(lowered, sources).into_iter().map(bound).collect()
}

fn read_by<'a>(lowered: &LoweredQuery, sources: &'a [Source<'a>]) -> Vec<&'a Source<'a>> {
    sources.iter().filter(|source| lowered.plan.tables.contains(&source.table().oid)).collect()
}

fn general_path<'a>(
    lowered: &'a LoweredQuery,
    prepared: &LoweredQuery,
    read: &[&Source],
    goal: Goal,
) -> Result<GeneralPath<'a>> {
    let table_rows = read.iter().map(|source| source.row_count()).sum::<f64>().max(1.0);
    let hasher = Hasher::random()?;
    let lookalikes =
        goal.lookalikes && lowered.outputs().iter().any(|column| !column.ty.has_unique_form());
    let ratio = (!delta::compares_bags(prepared))
        .then(|| if lowered.is_sequence { residue(hasher.finish()) } else { 1 });
    Ok(GeneralPath {
        lowered,
        hashing: Hashing { hasher, goal: Goal { lookalikes, ..goal }, ratio },
        table_rows,
        expected: None,
    })
}

struct Search<'a> {
    general: GeneralPath<'a>,
    /// Neighbors that the query cannot tell from the one they are filed under.
    followers: FxHashMap<NeighborId, Vec<NeighborId>>,
    to_rerun: Vec<NeighborId>,
}

impl Search<'_> {
    /// Notes in `tables` which table each neighbor that it finds belongs to.
    fn in_batches(
        &mut self,
        prepared: &LoweredQuery,
        sources: &[&Source],
        tables: &mut FxHashMap<NeighborId, Oid>,
    ) -> Result<Differences> {
        let mut found = Differences::default();
        let whole = Batch { is_alone: self.to_rerun.is_empty(), ..Batch::default() };
        let mut pending = if sources.is_empty() { Vec::new() } else { vec![whole] };
        let mut pace = Pace::new(self.general.table_rows);
        while let Some(mut batch) = pending.pop() {
            let outcome = pace.run(|| {
                let hashing = self.general.hashing;
                attempt(|| {
                    cautiously(|| delta::differences(prepared, sources, &mut batch, hashing))
                })
            })?;
            tables.extend(batch.tables);
            for follower in batch.followers {
                self.followers.entry(follower.leader).or_default().push(follower.id);
            }
            let Some(outcome) = outcome else {
                self.general.expect_answer();
                let neighbors = batch.neighbors.unwrap_or_else(|| self.affecting(sources));
                pending.extend(pace.with_trial(&neighbors).map(|part| Batch::of(&part)));
                continue;
            };
            let failed = outcome.is_err();
            let (parts, cause) = match outcome {
                Ok(Ok(more)) => {
                    found.conflicts.extend(more.conflicts);
                    found.has_lookalike |= more.has_lookalike;
                    self.plan_rerun(batch.deferred, DEEP_RECURSION)?;
                    continue;
                }
                Ok(Err(Stop::TooWide(_))) => unreachable!("it was taken up"),
                Ok(Err(Stop::TooDeep)) => {
                    self.plan_rerun(batch.neighbors.unwrap_or_default(), DEEP_RECURSION)?;
                    continue;
                }
                Ok(Err(Stop::Refused(error))) => return Err(error),
                Ok(Err(Stop::TooLarge { parts })) => {
                    self.general.expect_answer();
                    (parts, "neighbors that each change a large part of a result")
                }
                Err(_) => {
                    // A query that fails on the seller's own data has no price.
                    self.general.expect_answer();
                    (Batch::FEWEST_PARTS, "neighbors on which the query may fail")
                }
            };
            let neighbors = batch.neighbors.unwrap_or_else(|| self.affecting(sources));
            let is_cheap =
                failed && neighbors.len() as f64 * self.general.table_rows <= ROWS_WORTH_A_SPLIT;
            if neighbors.len() <= 1 || is_cheap {
                self.plan_rerun(neighbors, cause)?;
            } else {
                pending.extend(neighbors.chunks(neighbors.len().div_ceil(parts)).map(Batch::of));
            }
        }
        Ok(found)
    }

    fn affecting(&self, sources: &[&Source]) -> Vec<NeighborId> {
        let plan = &self.general.lowered.plan;
        sources.iter().flat_map(|source| source.neighbors_affecting(plan)).collect()
    }

    fn plan_rerun(&mut self, neighbors: Vec<NeighborId>, cause: &str) -> Result<()> {
        self.to_rerun.extend(neighbors);
        check_work(self.to_rerun.len() as f64 * self.general.table_rows, cause)
    }

    fn with_followers(&self, mut found: Differences) -> Differences {
        let mut leaders: Vec<(NeighborId, u128)> =
            found.conflicts.iter().map(|(id, block)| (*id, *block)).collect();
        while let Some((leader, block)) = leaders.pop() {
            for &follower in self.followers.get(&leader).into_iter().flatten() {
                found.conflicts.insert(follower, block);
                leaders.push((follower, block));
            }
        }
        found
    }
}
