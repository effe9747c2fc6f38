//! Takes the values out of a table's neighbors, and puts them back from the table as it then is.
//!
//! Stored rows have the table's column types, and hold its values. So they would keep a type from
//! being dropped, and a person from being erased. In between, a neighbor keeps its id and an
//! *outline* of hashes, and so whoever owned it still does.
//!
//! | what becomes of a neighbor whose | |
//! |---|---|
//! | rows and new values are all there | it is as it was |
//! | row has other values under its key | it makes its change to that row, as after an `UPDATE` |
//! | row is gone, or only column | it is void, and [`absence`] keeps it |
//! | new value is in no row any more | it becomes a copy of one like it, or else takes another value |

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use roaring::RoaringBitmap;
use rustc_hash::{FxHashMap, FxHashSet};

use super::recover::{Recovered, Recovery, outline};
use super::sample::Sample;
use super::update::{store_revision, warn_of_updates};
use super::writer::SupportWriter;
use super::{absence, invent, lapse};
use crate::catalog::{Dataset, Member, former_column};
use crate::models::renaming::has_rows;
use crate::models::support::catalog::added;
use crate::models::support::catalog::dormant::{self, Layout, Outline};
use crate::models::support::catalog::neighbor::{self, Entry, NeighborId};
use crate::models::support::catalog::settings::{Census, Settings};
use crate::models::support::catalog::support_rows::{self, Neighbor};
use crate::models::support::constraints::Constraints;
use crate::models::support::rebase::{self, as_seller};
use crate::models::support::revision::{Revised, Revision, inherited_weights};
use crate::models::support::source::Source;
use crate::pg::{Hasher, Likeness, Result, Value, mix, with_new_snapshot};

/// Values drawn for a neighbor before it is given up, among those present and again among invented.
const TRIES: usize = 4;

pub(super) fn present_layout(member: &Member, census: &Census) -> Layout {
    let slot = |position| if census.added.contains(&position) { -1 } else { member.slot(position) };
    Layout {
        slots: (0..member.table.attributes.len()).map(slot).collect(),
        key: census.key.clone(),
    }
}

fn all_neighbors(member: &Member) -> Vec<(NeighborId, Neighbor)> {
    support_rows::load(member, &[], !0)
}

/// Stores the updates of the neighbors' rows, whose versions could not be worked out again once the
/// columns have changed.
pub fn store_updates(dataset: &Dataset, source: &Source, settings: &Settings) {
    if !source.is_written() {
        return;
    }
    let Revision { revised, .. } =
        as_seller(source.member, || rebase::revision(source, settings.seed));
    if !revised.is_empty() {
        let revision = Revision { revised, void: RoaringBitmap::new() };
        warn_of_updates(dataset, source, &revision, 0);
        store_revision(Settings::next_epoch(dataset), source.member, &revision);
    }
}

/// The member's support rows fit its table. The caller deletes them.
pub fn suspend(member: &Member) {
    with_new_snapshot(|| {
        let layout = present_layout(member, &Census::load(member).unwrap_or_default());
        let outlines = as_seller(member, || outline(member, &layout, all_neighbors(member)));
        dormant::store(member, &layout.slots, &outlines);
    });
}

/// Wakes the member's neighbors, if they are dormant and its table has rows.
/// `settings` has an epoch that no history was written in.
pub fn resume(dataset: &Dataset, member: &Member, settings: &Settings) -> Result<()> {
    let Some(layout) = dormant::layout(member) else { return Ok(()) };
    support_rows::clear(member);
    if !has_rows(member) {
        Census::default().save(member, &[]);
        return Ok(());
    }
    let outlines = dormant::outlines(member);
    let recovery = as_seller(member, || {
        let mut recovery = Recovery::of(member, &layout, &outlines, settings.seed);
        lapse::find_updates(member, &mut recovery, settings.seed);
        recovery
    });
    dormant::wake(member);
    with_new_snapshot(|| {
        let (census, sampled) = (Census::load(member).unwrap_or_default(), Census::sampled(member));
        let mut writer = SupportWriter::open(dataset, settings, settings.epoch);
        let Recovery { neighbors, void, key, added, special_columns, keeps_priorities } = recovery;
        added::note(member, added);
        let lapsed = former_column::lapsed_slots(member);
        lapse::note(member, &lapsed, &layout, &outlines);
        // A column that was dropped does not come back.
        let may_exist = |slot: i32| member.position_of(slot).is_some() || lapsed.contains(&slot);
        let may_return = |outline: &&Outline| {
            let mut changes = outline.rows.iter().flat_map(|row| &row.changes);
            void.contains(outline.id.bit())
                && changes.any(|new| may_exist(layout.slots[new.position]))
        };
        absence::keep(
            &mut writer,
            member,
            &layout,
            &Vec::from_iter(outlines.iter().filter(may_return)),
        );
        settle(&mut writer, member, neighbors, void, true)?;
        if keeps_priorities {
            Census { key, special_columns, ..census }.save(member, &sampled);
        } else {
            // Against the old priorities, every row would seem new to the next refresh.
            let sample = writer.start(member, outlines.len())?.sample;
            Census { special_columns, ..sample.census }.save(member, &sample.priorities);
        }
        Ok(())
    })
}

/// Samples the rows again, if they are known by values that a user's type now writes otherwise.
/// Against the old priorities, they would seem new to the next refresh.
pub fn renew_priorities(dataset: &Dataset, member: &Member, settings: &Settings) -> Result<()> {
    let Some(census) = Census::load(member).filter(|census| census.neighbors > 0) else {
        return Ok(());
    };
    let is_respelled = |position: &i32| member.table.attributes[*position as usize].ty.is_users();
    if census.key.is_empty() || census.key.iter().any(is_respelled) {
        let mut writer = SupportWriter::open(dataset, settings, settings.epoch);
        let seed = writer.seed();
        let sample =
            writer.sample(member, &census.key, census.neighbors, &sql!("true"), seed)?.sample;
        Census { rows: sample.census.rows, ..census }.save(member, &sample.priorities);
    }
    Ok(())
}

/// Whether each value that the neighbors put in is in the sample. A swap takes its own.
fn has_all_values(sample: &Sample, neighbors: &[(NeighborId, Neighbor)]) -> bool {
    let mark = |position: usize, value: &Value| {
        Hasher::seeded(position as u64).hash([&value.cell()], Likeness::Identical)
    };
    let mut missing = FxHashSet::default();
    for (_, neighbor) in neighbors.iter().filter(|(_, neighbor)| neighbor.old.len() == 1) {
        missing
            .extend(neighbor.changed_columns().into_iter().map(|p| mark(p, &neighbor.new[0][p])));
    }
    let in_domains = (sample.domains.iter().enumerate())
        .flat_map(|(position, domain)| domain.iter().map(move |value| (position, value)));
    let in_rows = sample.rows.iter().flat_map(|row| row.iter().enumerate());
    missing.is_empty()
        || in_domains
            .chain(in_rows)
            .any(|(p, value)| missing.remove(&mark(p, value)) && missing.is_empty())
}

/// Leaves no neighbor with a new value that was taken from a row which has lost it since.
/// Their old rows are up to date, and so is the `sample`, which mostly saves reading the table.
pub fn erase(writer: &mut SupportWriter, member: &Member, sample: &Sample) -> Result<()> {
    with_new_snapshot(|| {
        let stored = as_seller(member, || {
            Some(all_neighbors(member)).filter(|stored| !has_all_values(sample, stored))
        });
        let Some(stored) = stored else { return Ok(()) };
        let census = Census::load(member).unwrap_or_default();
        let layout = present_layout(member, &census);
        let Recovery { neighbors, void, .. } = as_seller(member, || {
            Recovery::of(member, &layout, &outline(member, &layout, stored), writer.settings.seed)
        });
        if neighbors.iter().any(|recovered| !recovered.lost.is_empty()) {
            let sampled = Census::sampled(member);
            settle(writer, member, neighbors, void, false)?;
            census.save(member, &sampled);
        }
        Ok(())
    })
}

/// Stores what became of the member's neighbors, whose weights still add up to the same.
/// Those that are intact have their rows stored already, unless `is_waking`.
pub(super) fn settle(
    writer: &mut SupportWriter,
    member: &Member,
    recovered: Vec<Recovered>,
    void: RoaringBitmap,
    is_waking: bool,
) -> Result<()> {
    let (epoch, entries) = (writer.settings.epoch, neighbor::entries(member));
    let ages = neighbor::ages(member);
    let ids_where = |is_wanted: &dyn Fn(&neighbor::Age) -> bool| -> FxHashSet<NeighborId> {
        ages.iter().filter(|age| is_wanted(age)).map(|age| age.id).collect()
    };
    let just_drawn = ids_where(&|age| age.drawn_in == epoch);
    let just_updated = ids_where(&|age| age.revised_in.contains(&epoch));

    let mut revision = Revision { revised: BTreeMap::new(), void };
    // By the columns that they change, and their number of rows.
    let mut peers: FxHashMap<(i64, usize), Vec<NeighborId>> = FxHashMap::default();
    let (whole, mut pending): (Vec<_>, Vec<_>) =
        recovered.into_iter().partition(|r| r.lost.is_empty());
    let (unchecked, intact): (Vec<_>, Vec<_>) =
        whole.into_iter().partition(|r| is_waking || r.versions != [0, 0]);
    let constraints = as_seller(member, || Constraints::of(&member.table));
    let (accepted, rejected) = as_seller(member, || check(&constraints, unchecked));
    for found in accepted.iter().chain(&intact) {
        if found.versions == [0, 0] && !just_drawn.contains(&found.id) {
            peers.entry(found.kind()).or_default().push(found.id);
        }
    }
    keep(&mut revision, accepted);
    pending.extend(rejected.into_iter().map(Recovered::without_new_values));

    // A copy costs no buyer anything, where another value might change an answer that they own.
    let (mut copies, mut originals) = (Vec::new(), Vec::new());
    pending.retain(|found| {
        let is_updated = found.versions != [0, 0] || just_updated.contains(&found.id);
        let Some(peers) = peers.get(&found.kind()).filter(|_| !is_updated) else { return true };
        originals.push(peers[mix(found.id.bit().into()) as usize % peers.len()]);
        copies.push(found.id);
        false
    });
    if !pending.is_empty() {
        pending = redraw(writer, member, pending, &mut revision)?;
    }
    revision.void.extend(pending.iter().map(|found| found.id.bit()));

    let inherited = inherited_weights(&entries, &revision.void);
    writer.release(&revision.void);
    let replaced: RoaringBitmap = copies.iter().map(|id| id.bit()).collect();
    let needs_weight =
        |entry: &Entry| replaced.contains(entry.id.bit()) || inherited.contains_key(&entry.id);
    revision.void |= &replaced;
    store_revision(epoch, member, &revision);
    support_rows::copy(member, epoch, &copies, &originals);
    let weigh = |entry: Entry| Entry {
        weight: entry.weight + inherited.get(&entry.id).copied().unwrap_or_default(),
        ..entry
    };
    neighbor::reweigh(member, &Vec::from_iter(entries.into_iter().filter(needs_weight).map(weigh)));
    support_rows::analyze(member);
    Ok(())
}

fn keep(revision: &mut Revision, accepted: Vec<Recovered>) {
    let revised = |Recovered { id, neighbor, versions, .. }| (id, Revised { neighbor, versions });
    revision.revised.extend(accepted.into_iter().map(revised));
}

/// Those that change the table and obey its constraints, and the others.
fn check(constraints: &Constraints, all: Vec<Recovered>) -> (Vec<Recovered>, Vec<Recovered>) {
    let proposals = all.iter().map(|found| found.neighbor.clone()).enumerate().collect();
    let mut allowed: FxHashMap<usize, Neighbor> = (constraints.accept(proposals).into_iter())
        .filter_map(|(index, neighbor)| Some((index, neighbor.if_different()?)))
        .collect();
    let (mut accepted, mut rejected) = (Vec::new(), Vec::new());
    for (index, found) in all.into_iter().enumerate() {
        match allowed.remove(&index) {
            Some(neighbor) => accepted.push(Recovered { neighbor, ..found }),
            None => rejected.push(found),
        }
    }
    (accepted, rejected)
}

/// Draws other values for those that were lost, and returns the neighbors for which none would do.
fn redraw(
    writer: &mut SupportWriter,
    member: &Member,
    mut pending: Vec<Recovered>,
    revision: &mut Revision,
) -> Result<Vec<Recovered>> {
    let mut draw = writer.start(member, pending.len())?;
    as_seller(member, || {
        for attempt in 0..2 * TRIES {
            if attempt == TRIES && !pending.is_empty() {
                invent::widen_domains(&member.table, &mut draw.sample.domains);
            }
            for Recovered { neighbor, lost, .. } in &mut pending {
                for &(place, position) in lost.iter() {
                    if let Some(value) = draw.sample.domains[position].choose(&mut draw.random) {
                        neighbor.new[place][position] = value.clone();
                    }
                }
            }
            let (accepted, rejected) = check(&draw.constraints, pending);
            keep(revision, accepted);
            pending = rejected;
        }
        Ok(pending)
    })
}
