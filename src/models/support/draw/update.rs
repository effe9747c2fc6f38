//! Brings one table's stored neighbors up to date, and replaces no more of them than its changes
//! call for.
//!
//!     a table with 100 neighbors loses the rows of 30, and a tenth of its rows are new
//!     70 neighbors are kept, 10 are drawn on the new rows, and 20 are copies of kept ones
//!
//! A buyer who owns a neighbor owns its copies, so a refresh charges nobody again for old rows.
//! Once too few are originals, *refills* are drawn on the old rows in place of copies.

use rand::Rng;
use rand::seq::SliceRandom;

use super::dormancy;
use super::sample::{Sample, identifying_columns};
use super::table::TableDraw;
use super::writer::SupportWriter;
use crate::catalog::watch::Writes;
use crate::catalog::{Dataset, Member, history};
use crate::models::renaming::warn_of_changed_rows;
use crate::models::support::catalog::neighbor::{self, Age, NeighborId};
use crate::models::support::catalog::settings::Census;
use crate::models::support::catalog::support_rows::{self, Neighbor, column_bit};
use crate::models::support::rebase::{self, as_seller};
use crate::models::support::revision::Revision;
use crate::models::support::source::Source;
use crate::pg::Result;
use crate::pg::ddl::warning;
use crate::query::unique;

/// Copies fill the gaps until only one neighbor in this many is an original. A copy adds weight
/// but no variety, so prices get coarser as they pile up.
const MOST_DILUTION: usize = 4;
/// With fewer neighbors for each column, one may have none by chance.
const FEWEST_PER_COLUMN: usize = 4;

/// Leaves the table with `quota` neighbors.
pub fn update(writer: &mut SupportWriter, source: &Source, quota: usize) -> Result<()> {
    let (member, swap_ratio) = (source.member, writer.settings.swap_ratio);
    let mut revision = as_seller(member, || rebase::revision(source, writer.settings.seed));
    let mut draw =
        writer.sample(member, &source.census.key, quota, &sql!("true"), writer.seed())?;
    let Turnover { share, new_rows, old_rows } =
        turnover(&draw.sample, &Census::sampled(member), source.census.rows);
    warn_of_updates(writer.dataset, source, &revision);
    warn_of_deletes(writer.dataset, source, draw.sample.census.rows);
    // Rounding by chance keeps many small refreshes in proportion too.
    let for_new_rows = ((share * quota as f64 + draw.random.random::<f64>()) as usize).min(quota);

    let mut kept: Vec<Age> =
        neighbor::ages(member).into_iter().filter(|age| !revision.is_void(age.id)).collect();
    let is_diluted = MOST_DILUTION * kept.iter().filter(|age| age.copy_of.is_none()).count()
        < quota - for_new_rows;
    let (fresh, refills) = as_seller(member, || {
        let mut fresh = draw.neighbors(&new_rows, for_new_rows, swap_ratio);
        fresh.extend(on_neglected_columns(&mut draw, &kept, quota - fresh.len(), swap_ratio));
        let missing = if is_diluted { quota.saturating_sub(fresh.len() + kept.len()) } else { 0 };
        (fresh, draw.neighbors(&old_rows, missing, swap_ratio))
    });
    kept.shuffle(&mut draw.random);
    // The latest copies go first, since a buyer owns a copy only through its original.
    kept.sort_by_key(|age| age.copy_of.map(|_| age.drawn_in));
    for age in kept.split_off(kept.len().min(quota - fresh.len())) {
        revision.revised.remove(&age.id);
        revision.void.insert(age.id.bit());
    }

    store_revision(writer.settings.epoch, member, &revision);
    writer.release(&revision.void);
    writer.store(member, &fresh, false);
    writer.store(member, &refills, true);
    let originals: Vec<NeighborId> = kept
        .iter()
        .map(|age| age.id)
        .cycle()
        .take(quota - fresh.len() - refills.len() - kept.len())
        .collect();
    support_rows::copy(
        member,
        writer.settings.epoch,
        &writer.take_ids(originals.len()),
        &originals,
    );
    support_rows::analyze(member);

    if as_seller(member, || identifying_columns(member)) != source.census.key {
        draw = writer.start(member, quota)?;
    }
    // A kept neighbor may put in a NaN that the table no longer has.
    let special_columns =
        unique([&source.census.special_columns[..], &draw.sample.census.special_columns].concat());
    Census { special_columns, ..draw.sample.census }.save(member, &draw.sample.priorities);
    if source.writes >= Writes::Any { dormancy::erase(writer, member) } else { Ok(()) }
}

pub(super) fn warn_of_updates(dataset: &Dataset, source: &Source, revision: &Revision) {
    let updated = revision.revised.values().filter(|revised| revised.versions != [0, 0]).count();
    if 2 * updated > source.neighbor_count() && history::any_in(dataset) {
        warn_of_changed_rows(source.member);
    }
}

/// A table that has lost a tenth of its rows may be only partly loaded.
fn warn_of_deletes(dataset: &Dataset, source: &Source, rows: i64) {
    let before = source.census.rows;
    if 10 * rows <= 9 * before && history::any_in(dataset) {
        warning(
            format!(
                "{} has only {rows} of its {before} rows, and buyers pay again for any that come back",
                source.table()
            ),
            "Refresh only once a load is complete.",
        );
    }
}

pub(super) fn store_revision(epoch: i32, member: &Member, revision: &Revision) {
    support_rows::delete(member, &revision.replaced().collect::<Vec<_>>());
    neighbor::delete(member, Some(&Vec::from_iter(revision.void.iter().map(NeighborId::from_bit))));
    support_rows::insert(member, revision.neighbors());
    let updates = revision.revised.iter().map(|(id, revised)| neighbor::Update {
        id: *id,
        changed: revised.neighbor.changed,
        versions: revised.versions,
    });
    neighbor::revise(member, epoch, &updates.collect::<Vec<_>>());
}

/// The sampled rows that a table has gained and kept, by their indexes.
struct Turnover {
    /// Of the table's rows, those that are new.
    share: f64,
    new_rows: Vec<usize>,
    old_rows: Vec<usize>,
}

/// `known` has the priorities of an earlier sample, taken when there were `rows`.
fn turnover(sample: &Sample, known: &[u64], rows: i64) -> Turnover {
    // Up to its last priority, the earlier sample had every row.
    let bound = known.last().copied().filter(|_| (known.len() as i64) < rows).unwrap_or(u64::MAX);
    let comparable = sample.priorities.partition_point(|priority| *priority <= bound);
    let is_new = |index: &usize| {
        *index < comparable && known.binary_search(&sample.priorities[*index]).is_err()
    };
    match (0..sample.rows.len()).partition::<Vec<usize>, _>(is_new) {
        (new, old) if new.len() == comparable => {
            Turnover { share: 1.0, new_rows: [new, old].concat(), old_rows: Vec::new() }
        }
        (new, old) => {
            Turnover { share: new.len() as f64 / comparable as f64, new_rows: new, old_rows: old }
        }
    }
}

/// Their share of `count` neighbors for the columns that had one value, or did not exist, when the
/// `kept` were drawn.
fn on_neglected_columns(
    draw: &mut TableDraw,
    kept: &[Age],
    count: usize,
    swap_ratio: f64,
) -> Vec<Neighbor> {
    let (key, covered) = (draw.key.clone(), kept.iter().fold(0, |mask, age| mask | age.changed));
    let columns: Vec<usize> =
        draw.variable_columns().into_iter().filter(|position| !key.contains(position)).collect();
    let neglected: Vec<usize> =
        columns.iter().copied().filter(|position| covered & column_bit(*position) == 0).collect();
    if neglected.is_empty() || kept.len() < FEWEST_PER_COLUMN * columns.len() {
        return Vec::new();
    }
    draw.changing(&neglected, &draw.all_rows(), count * neglected.len() / columns.len(), swap_ratio)
}
