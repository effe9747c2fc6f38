//! Draws a support set (section 3.2 of the paper), the same one for the same
//! seed and data wherever the rows are stored, and keeps it up to date.
//!
//! A neighbor is the seller's data with one row changed, or with values swapped between two rows.
//! Six neighbors of a dataset with two tables might come about like this:
//!
//!     1. Each table gets an equal share     three for `town`, and three for `shop`
//!     2. One pass samples its rows          (Ada, Oslo, 10), (Bo, Oslo, 20), (Cy, Turin, 5)
//!        and the values of each column      city: Oslo, Turin       rent: 5, 10, 20
//!     3. Rows and columns take turns        Ada's city becomes Turin
//!                                           Bo's rent becomes 5
//!                                           Cy and Ada swap their cities
//!     4. What breaks a constraint, or leaves the table as it was, is proposed again.
//!
//! Taking turns spreads the price evenly over rows and columns. The primary key, here the name,
//! changes only if nothing else can. Step 2 is in [`sample`], and steps 3 and 4 in [`propose`].

mod domains;
pub(super) mod dormancy;
mod invent;
mod progress;
mod propose;
mod recover;
mod sample;
mod table;
mod uniform;
mod update;
mod writer;

pub(super) use self::writer::SupportWriter;
use super::SupportSet;
use super::rebase::{as_seller, checksum};
use super::source::Source;
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Dataset, Member};
use crate::models::renaming;
use crate::models::support::catalog::settings::{Census, Sampling, Settings};
use crate::models::support::catalog::support_rows;
use crate::models::support::catalog::{dormant, neighbor};
use crate::pg::ddl::warning;
use crate::pg::{Result, SqlState, notice, with_new_snapshot};

/// Replaces the dataset's neighbors, and returns its new settings. The caller stores those, and
/// weighs the neighbors.
pub fn draw(dataset: &Dataset, settings: Settings) -> Result<Settings> {
    let settings =
        Settings { epoch: Settings::load(dataset).map_or(1, |old| old.epoch + 1), ..settings };
    dormant::discard(dataset);
    dataset.members.iter().for_each(support_rows::allow_publication);
    watch::restart(dataset, |_| {
        store_neighbors(dataset, &settings, dataset.members.iter().map(|_| None).collect())
    })?;
    Ok(settings)
}

/// Stores the support set as it is on the present rows, and brings the new ones into it.
/// It leaves the same to the caller as [`draw`] does.
pub fn refresh(dataset: &Dataset) -> Result<Settings> {
    let stored = SupportSet::open(dataset)?.settings;
    let settings = Settings { epoch: stored.epoch + 1, ..stored };
    for member in &dataset.members {
        support_rows::allow_publication(member);
        support_rows::add_columns(member);
    }
    watch::restart(dataset, |mut writes| {
        for (member, writes) in dataset.members.iter().zip(&mut writes) {
            if dormant::layout(member).is_some() {
                dormancy::resume(dataset, member, &settings)?;
                // Its neighbors are on the present rows now, and only new ones are left to find.
                *writes = Writes::Inserts;
            }
        }
        with_new_snapshot(|| follow_writes(dataset, &settings, writes))
    })?;
    Ok(settings)
}

fn follow_writes(dataset: &Dataset, settings: &Settings, writes: Vec<Writes>) -> Result<()> {
    let open = |(member, writes)| {
        let mut source =
            Source::as_stored(dataset, member).inspect_err(|_| warn_of_redraw(member)).ok()?;
        source.writes = writes;
        Some(source)
    };
    let mut sources: Vec<Option<Source>> = dataset.members.iter().zip(writes).map(open).collect();
    if settings.sampling == Sampling::Uniform {
        let is_intact = |source: &Source| {
            as_seller(source.member, || checksum(source.table())) == source.census.checksum
        };
        let is_filed = sources[0].as_ref().is_some_and(|first| first.neighbor_count() > 0);
        if is_filed && sources.iter().all(|source| source.as_ref().is_some_and(is_intact)) {
            return Ok(());
        }
        notice(
            "uniform databases cannot follow a change: all are drawn anew, and no buyer owns those",
        );
        sources.fill_with(|| None);
        dormant::discard(dataset);
    }
    store_neighbors(dataset, settings, sources)
}

/// A table that was just added has lost nothing.
fn warn_of_redraw(member: &Member) {
    if Census::load(member).is_some_and(|census| census.neighbors > 0) {
        warning(
            format!("the neighbors of {} are drawn anew, and no buyer owns those", member.table),
            "Its columns have changed in a way that could not be followed.",
        );
    }
}

/// `sources` has, for each member, the neighbors that may be kept.
fn store_neighbors(
    dataset: &Dataset,
    settings: &Settings,
    sources: Vec<Option<Source>>,
) -> Result<()> {
    let is_first = sources.iter().all(Option::is_none);
    let mut tables: Vec<(&Member, Option<Source>)> = Vec::new();
    for (member, source) in dataset.members.iter().zip(sources) {
        let has_rows = renaming::has_rows(member);
        let source = source.filter(|source| source.neighbor_count() > 0);
        if has_rows {
            dormant::delete(member);
        } else if source.is_some() {
            dormancy::suspend(member);
        }
        let kept = source.filter(|_| has_rows);
        if kept.is_none() {
            support_rows::clear(member);
            neighbor::delete(member, None);
            Census::default().save(member, &[]);
        }
        tables.extend(has_rows.then_some((member, kept)));
    }
    let mut writer =
        SupportWriter::open(dataset, settings, if is_first { 0 } else { settings.epoch });
    let has_neighbors = match settings.sampling {
        Sampling::Uniform => uniform::fill(dataset, &mut writer)?,
        Sampling::Neighbors => share_out(&mut writer, tables)?,
    };
    writer.finish();
    match has_neighbors || writer.has_reserved_ids() {
        true => Ok(()),
        false => Err(SqlState::InvalidArgument
            .error(format!(
                "no table of dataset \"{}\" has a row that could be different",
                dataset.name
            ))
            .hint("Load the data first.")),
    }
}

/// A table that has neighbors.
struct Share<'a> {
    member: &'a Member,
    stored: usize,
    /// Set if they are from an earlier draw.
    source: Option<Source<'a>>,
}

/// Gives the tables equal numbers of neighbors.
/// One that turns out to have none leaves its share to the others.
fn share_out(writer: &mut SupportWriter, tables: Vec<(&Member, Option<Source>)>) -> Result<bool> {
    let size = writer.settings.size;
    let quota = |rank: usize, count: usize| size / count + usize::from(rank < size % count);
    let (count, mut shares) = (tables.len(), Vec::new());
    for (rank, (member, source)) in tables.into_iter().enumerate() {
        let share = quota(rank, count).max(usize::from(writer.len() == 0));
        match source {
            Some(source) => {
                shares.push(Share { member, stored: source.neighbor_count(), source: Some(source) })
            }
            None if writer.fill(member, share)? => {
                shares.push(Share { member, stored: share, source: None })
            }
            None if share == 0 => {}
            None => notice(format!(
                "table {} has no neighbors: its constraints allow no change that was tried",
                member.table
            )),
        }
    }
    // A price point may have given one table more, which it then keeps.
    let is_complete = shares.iter().map(|share| share.stored).sum::<usize>() == size;
    for (rank, Share { member, stored, source }) in shares.iter().enumerate() {
        let quota = if is_complete { *stored } else { quota(rank, shares.len()) };
        match source {
            Some(source) if source.writes != Writes::None || quota != *stored => {
                update::update(writer, source, quota)?
            }
            None if quota > *stored => writer.extend(member, quota - stored, &sql!("true"))?,
            _ => {}
        }
    }
    Ok(writer.len() > 0)
}
