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

use super::absence::{self, KnownRows};
use super::dormancy;
use super::neglected::{self, FormerValues};
use super::sample::{Sample, identifying_columns};
use super::writer::SupportWriter;
use crate::catalog::watch::Writes;
use crate::catalog::{Dataset, Member, former_column, history};
use crate::models::renaming::warn_of_changed_rows;
use crate::models::support::catalog::neighbor::{self, Age, NeighborId};
use crate::models::support::catalog::settings::Census;
use crate::models::support::catalog::support_rows::{self, column_bit};
use crate::models::support::catalog::{absent, added, dormant};
use crate::models::support::rebase::{self, as_seller};
use crate::models::support::revision::Revision;
use crate::models::support::source::Source;
use crate::pg::{Result, with_new_snapshot};
use crate::query::unique;

/// Copies fill the gaps until only one neighbor in this many is an original. A copy adds weight
/// but no variety, so prices get coarser as they pile up.
const MOST_DILUTION: usize = 4;

/// Leaves the table with `quota` neighbors.
pub fn update(writer: &mut SupportWriter, source: &Source, quota: usize) -> Result<()> {
    let (member, swap_ratio) = (source.member, writer.settings.swap_ratio);
    let revision = as_seller(member, || rebase::revision(source, writer.settings.seed));
    let mut draw =
        writer.sample(member, &source.census.key, quota, &sql!("true"), writer.seed())?;
    let known = KnownRows::follow(writer, source, &draw.sample);
    let Turnover { share, new_rows, old_rows } = turnover(&draw.sample, &known);
    // Without a key, an update looks like one row that goes and another that comes.
    let replaced =
        if source.census.key.is_empty() && share > 0.5 { revision.void.len() } else { 0 };
    warn_of_updates(writer.dataset, source, &revision, replaced as usize);
    let former = with_new_snapshot(|| FormerValues::load(source));
    absence::keep_stored(writer, member, &revision.void, &source.census);
    store_revision(writer.settings.epoch, member, &revision);
    writer.release(&revision.void);
    let absent_since = absence::recall(writer, member, &known, &source.census.added)?;
    absent::trim(member, writer.settings.size);
    // Rounding by chance keeps many small refreshes in proportion too.
    let for_new_rows = ((share * quota as f64 + draw.random.random::<f64>()) as usize).min(quota);

    let mut kept = with_new_snapshot(|| neighbor::ages(member));
    let needed =
        with_new_snapshot(|| originals_needed(writer.dataset, member, quota - for_new_rows));
    let originals = |ages: &[Age]| ages.iter().filter(|age| age.copy_of.is_none()).count();
    // Those that stood in for neighbors which are back go, if they can be spared.
    let stood_in = |age: &mut Age| {
        (age.is_refill || age.copy_of.is_some()) && absent_since.is_some_and(|e| age.drawn_in >= e)
    };
    let mut surplus: Vec<Age> = kept.extract_if(.., stood_in).collect();
    if originals(&kept) < needed {
        kept.append(&mut surplus);
    }
    let is_diluted = originals(&kept) < needed;
    let (fresh, on_known_cells, refills) = as_seller(member, || {
        let mut fresh = draw.neighbors(&new_rows, for_new_rows, swap_ratio);
        let count = quota - fresh.len();
        let [on_known_cells, on_new_cells] =
            neglected::draw(&mut draw, &kept, &former, &old_rows, count, swap_ratio);
        fresh.extend(on_new_cells);
        let drawn = fresh.len() + on_known_cells.len();
        let missing = if is_diluted { quota.saturating_sub(drawn + kept.len()) } else { 0 };
        (fresh, on_known_cells, draw.neighbors(&old_rows, missing, swap_ratio))
    });
    neglected::warn(writer.dataset, member, &on_known_cells);
    let refills = [on_known_cells, refills].concat();
    kept.shuffle(&mut draw.random);
    // The latest copies go first, since a buyer owns a copy only through its original.
    kept.sort_by_key(|age| age.copy_of.map(|_| age.drawn_in));
    surplus.extend(kept.split_off(kept.len().min(quota - fresh.len() - refills.len())));
    let void = surplus.iter().map(|age| age.id.bit()).collect();
    let surplus = Revision { void, ..Revision::default() };
    store_revision(writer.settings.epoch, member, &surplus);
    writer.release(&surplus.void);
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
    let census = Census { special_columns, ..draw.sample.census.clone() };
    census.save(member, &draw.sample.priorities);
    if !source.census.added.is_empty() {
        let changed = (kept.iter().map(|age| age.changed))
            .chain(fresh.iter().chain(&refills).map(|neighbor| neighbor.changed))
            .fold(0, |mask, changed| mask | changed);
        let is_left_out = |position: &usize| {
            changed & column_bit(*position) == 0 && !census.key.contains(&(*position as i32))
        };
        added::retain(member, source.census.added.iter().copied().filter(is_left_out));
    }
    if source.writes >= Writes::Any {
        dormancy::erase(writer, member, &draw.sample)
    } else {
        Ok(())
    }
}

/// How many of a table's `count` neighbors must be no copies. The places that they only hold for
/// tables or columns which may come back need no variety.
fn originals_needed(dataset: &Dataset, member: &Member, count: usize) -> usize {
    let own = (count as f64 * dormant::share_awake(dataset)).ceil() as usize;
    let has_lapsed = !former_column::lapsed_slots(member).is_empty();
    let awaited = if has_lapsed { absent::ages(member).len() } else { 0 };
    own.saturating_sub(awaited).div_ceil(MOST_DILUTION)
}

/// `others` counts the neighbors whose rows were updated too, though `revision` cannot tell.
pub(super) fn warn_of_updates(
    dataset: &Dataset,
    source: &Source,
    revision: &Revision,
    others: usize,
) {
    let updated = revision.revised.values().filter(|revised| revised.versions != [0, 0]).count();
    if 2 * (updated + others) > source.neighbor_count() && history::any_in(dataset) {
        warn_of_changed_rows(source.member);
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

fn turnover(sample: &Sample, known: &KnownRows) -> Turnover {
    let comparable = sample.priorities.partition_point(|priority| *priority <= known.bound);
    let is_new = |index: &usize| {
        *index < comparable && known.priorities.binary_search(&sample.priorities[*index]).is_err()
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
