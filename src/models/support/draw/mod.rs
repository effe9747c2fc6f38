//! Draws a support set (section 3.2 of the paper), the same one for the same
//! seed and data wherever the rows are stored, and keeps it up to date.
//!
//! A neighbor is the seller's data with one row changed, or with values swapped between two rows.
//! Six neighbors of a dataset with two tables might come about like this:
//!
//!     1. Each table gets its share          three for `town`, and three for `shop`
//!     2. One pass samples its rows          (Ada, Oslo, 10), (Bo, Oslo, 20), (Cy, Turin, 5)
//!        and the values of each column      city: Oslo, Turin       rent: 5, 10, 20
//!     3. Rows and columns take turns        Ada's city becomes Turin
//!                                           Bo's rent becomes 5
//!                                           Cy and Ada swap their cities
//!     4. What breaks a constraint, or leaves the table as it was, is proposed again.
//!
//! Taking turns spreads the price evenly over rows and columns. The primary key, here the name,
//! changes only if nothing else can. Step 2 is in [`sample`], and steps 3 and 4 in [`propose`].

mod absence;
mod domains;
pub(super) mod dormancy;
mod invent;
mod lapse;
mod neglected;
mod progress;
mod propose;
mod recover;
mod sample;
mod table;
mod uniform;
mod update;
mod writer;

use self::sample::identifying_columns;
pub(super) use self::writer::SupportWriter;
use super::SupportSet;
use super::floor::row_count;
use super::rebase::{as_seller, checksum};
use super::shares::{self, Size};
use super::source::Source;
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Dataset, Member};
use crate::models::renaming;
use crate::models::support::catalog::settings::{Census, Sampling, Settings, Shares};
use crate::models::support::catalog::support_rows;
use crate::models::support::catalog::{absent, added, dormant, neighbor, price_point};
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
        let sources = dataset.members.iter().map(|_| None).collect();
        store_neighbors(dataset, &settings, sources, Balance::Anew)
    })?;
    Ok(settings)
}

/// Stores the support set as it is on the present rows, and brings the new ones into it.
/// It leaves the same to the caller as [`draw`] does. `shares` replaces the stored setting.
pub fn refresh(dataset: &Dataset, shares: Option<Shares>) -> Result<Settings> {
    let stored = SupportSet::open(dataset)?.settings;
    let shares = shares.unwrap_or(stored.shares);
    let balance = match shares {
        _ if shares != stored.shares => Balance::Anew,
        Shares::Size if !price_point::any_in(dataset) => Balance::Roughly,
        _ => Balance::Kept,
    };
    let settings = Settings { epoch: stored.epoch + 1, shares, ..stored };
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
        with_new_snapshot(|| follow_writes(dataset, &settings, writes, balance))
    })?;
    Ok(settings)
}

fn follow_writes(
    dataset: &Dataset,
    settings: &Settings,
    writes: Vec<Writes>,
    balance: Balance,
) -> Result<()> {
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
    store_neighbors(dataset, settings, sources, balance)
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
    balance: Balance,
) -> Result<()> {
    let is_first = sources.iter().all(Option::is_none);
    let mut tables: Vec<(&Member, Option<Source>)> = Vec::new();
    for (member, source) in dataset.members.iter().zip(sources) {
        let has_rows = renaming::has_rows(member);
        let may_recall = || has_rows && !absent::layouts(member).is_empty();
        let source = source.filter(|source| source.neighbor_count() > 0 || may_recall());
        if has_rows {
            dormant::delete(member);
        } else if source.is_some() {
            dormancy::suspend(member);
        }
        let kept = source.filter(|_| has_rows);
        if kept.is_none() {
            support_rows::clear(member);
            neighbor::delete(member, None);
            added::retain(member, []);
            Census::default().save(member, &[]);
        }
        tables.extend(has_rows.then_some((member, kept)));
    }
    let mut writer =
        SupportWriter::open(dataset, settings, if is_first { 0 } else { settings.epoch });
    let has_neighbors = match settings.sampling {
        Sampling::Uniform => uniform::fill(dataset, &mut writer)?,
        Sampling::Neighbors => share_out(&mut writer, tables, balance)?,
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

/// What becomes of the tables' numbers of neighbors, if those add up to the support size.
#[derive(Clone, Copy)]
enum Balance {
    /// They stay. A price point may have given one table more.
    Kept,
    /// They stay until a table has outgrown its own, since a new number takes a pass over a table.
    Roughly,
    Anew,
}

/// A table has outgrown its neighbors when they are less than this share of its quota.
const OUTGROWN: f64 = 0.8;

/// A table that has neighbors.
struct Share<'a> {
    member: &'a Member,
    stored: usize,
    /// Set under shares by size.
    size: Option<Size>,
    /// Set if they are from an earlier draw.
    source: Option<Source<'a>>,
}

/// Divides `count` neighbors among tables, equally if they have no sizes.
fn quotas(count: usize, sizes: &[Option<Size>]) -> Vec<usize> {
    let equal = |rank: usize| count / sizes.len() + usize::from(rank < count % sizes.len());
    match sizes.iter().copied().collect::<Option<Vec<Size>>>() {
        Some(sizes) => shares::quotas(count, &sizes),
        None => (0..sizes.len()).map(equal).collect(),
    }
}

fn present_size(member: &Member) -> Size {
    let (key, rows) = as_seller(member, || (identifying_columns(member), row_count(&member.table)));
    Size::of(member, &key, rows)
}

/// Gives each table its number of neighbors.
/// One that turns out to have none leaves its share to the others.
fn share_out(
    writer: &mut SupportWriter,
    tables: Vec<(&Member, Option<Source>)>,
    balance: Balance,
) -> Result<bool> {
    let count = writer.settings.size;
    let is_by_size = writer.settings.shares == Shares::Size && tables.len() > 1;
    let sizes: Vec<Option<Size>> =
        tables.iter().map(|(member, _)| is_by_size.then(|| present_size(member))).collect();
    let mut shares = Vec::new();
    for (((member, source), quota), size) in
        tables.into_iter().zip(quotas(count, &sizes)).zip(sizes)
    {
        let share = quota.max(usize::from(writer.len() == 0));
        match source {
            Some(source) => shares.push(Share {
                member,
                stored: source.neighbor_count(),
                size,
                source: Some(source),
            }),
            None if writer.fill(member, share)? => {
                shares.push(Share { member, stored: share, size, source: None })
            }
            None if share == 0 => {}
            None => notice(format!(
                "table {} has no neighbors: its constraints allow no change that was tried",
                member.table
            )),
        }
    }
    let quotas = quotas(count, &Vec::from_iter(shares.iter().map(|share| share.size)));
    let is_outgrown =
        |(share, quota): (&Share, &usize)| (share.stored as f64) < OUTGROWN * *quota as f64;
    let is_settled = shares.iter().map(|share| share.stored).sum::<usize>() == count
        && match balance {
            Balance::Kept => true,
            Balance::Roughly => !shares.iter().zip(&quotas).any(is_outgrown),
            Balance::Anew => shares.iter().all(|share| share.source.is_none()),
        };
    for (Share { member, stored, source, .. }, quota) in shares.iter().zip(quotas) {
        let quota = if is_settled { *stored } else { quota };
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
