//! Draws a support set (section 3.2 of the paper), the same one for the same
//! seed and data wherever the rows are stored, and keeps it up to date.

mod domains;
mod invent;
mod propose;
mod sample;
mod stock;
mod table;
mod uniform;
mod update;

use std::time::{Duration, Instant};

pub(super) use self::stock::Stock;
use super::rebase::{as_seller, checksum};
use super::source::Source;
use super::{SupportSet, formula, points};
use crate::catalog::support::{Census, Sampling, Settings};
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Dataset, Member, neighbor, support_rows};
use crate::models::Basis;
use crate::pg::{Result, SqlState, notice, with_new_snapshot};

/// Replaces the dataset's support set.
pub fn draw(dataset: &Dataset, settings: Settings) -> Result<()> {
    let settings = Settings { epoch: Settings::load(dataset).map_or(1, |old| old.epoch + 1), ..settings };
    watch::restart(dataset, |_| restock(dataset, &settings, dataset.members.iter().map(|_| None).collect()))?;
    finish(dataset, settings)
}

/// Stores the support set as it is on the present rows, and brings the new ones into it.
pub fn refresh(dataset: &Dataset) -> Result<()> {
    let stored = SupportSet::open(dataset)?.settings;
    let settings = Settings { epoch: stored.epoch + 1, ..stored };
    dataset.members.iter().for_each(support_rows::add_columns);
    watch::restart(dataset, |writes| {
        let open = |(member, writes)| {
            let mut source =
                Source::as_stored(dataset, member).inspect_err(|_| notice_redraw(member)).ok()?;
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
            notice("uniform databases cannot follow a change: all are drawn anew, and no buyer owns those");
            sources.fill_with(|| None);
        }
        restock(dataset, &settings, sources)
    })?;
    finish(dataset, settings)
}

fn notice_redraw(member: &Member) {
    notice(format!(
        "the columns of {} have changed: its neighbors are drawn anew, and no buyer owns those",
        member.table
    ));
}

/// `sources` has, for each member, the neighbors that may be kept.
fn restock(dataset: &Dataset, settings: &Settings, sources: Vec<Option<Source>>) -> Result<()> {
    let is_first = sources.iter().all(Option::is_none);
    let mut tables: Vec<(&Member, Option<Source>)> = Vec::new();
    for (member, source) in dataset.members.iter().zip(sources) {
        let has_rows = as_seller(member, || {
            sql!("SELECT FROM {table}", table = member.table.rows()).statement().has_rows()
        });
        let kept = source.filter(|source| has_rows && source.neighbor_count() > 0);
        if kept.is_none() {
            support_rows::clear(member);
            neighbor::delete(member, None);
            Census::default().save(member, &[]);
        }
        tables.extend(has_rows.then_some((member, kept)));
    }
    let mut stock = Stock::open(dataset, settings, if is_first { 0 } else { settings.epoch });
    let has_neighbors = match settings.sampling {
        Sampling::Uniform => uniform::fill(dataset, &mut stock)?,
        Sampling::Neighbors => share_out(&mut stock, tables)?,
    };
    match has_neighbors {
        true => Ok(()),
        false => Err(SqlState::InvalidArgument
            .error(format!("no table of dataset \"{}\" has a row that could be different", dataset.name))
            .hint("Load the data first.")),
    }
}

/// Gives the tables equal numbers of neighbors. One that turns out to have none leaves its share to the others.
fn share_out(stock: &mut Stock, tables: Vec<(&Member, Option<Source>)>) -> Result<bool> {
    let size = stock.settings.size;
    let quota = |rank: usize, count: usize| size / count + usize::from(rank < size % count);
    let (count, mut fertile) = (tables.len(), Vec::new());
    for (rank, (member, source)) in tables.into_iter().enumerate() {
        let share = quota(rank, count).max(usize::from(stock.len() == 0));
        match source {
            Some(source) => fertile.push((member, source.neighbor_count(), Some(source))),
            None if stock.fill(member, share)? => fertile.push((member, share, None)),
            None if share == 0 => {}
            None => notice(format!(
                "table {} has no neighbors: its constraints allow no change that was tried",
                member.table
            )),
        }
    }
    // A price point may have given one table more, which it then keeps.
    let is_complete = fertile.iter().map(|(_, stored, _)| stored).sum::<usize>() == size;
    for (rank, (member, stored, source)) in fertile.iter().enumerate() {
        let quota = if is_complete { *stored } else { quota(rank, fertile.len()) };
        match source {
            Some(source) if source.writes != Writes::None || quota != *stored => {
                stock.update(source, quota)?
            }
            None if quota > *stored => stock.extend(member, quota - stored, &sql!("true"))?,
            _ => {}
        }
    }
    Ok(stock.len() > 0)
}

/// Stores the settings of a support set that has changed, and weighs it.
fn finish(dataset: &Dataset, settings: Settings) -> Result<()> {
    let mut set = SupportSet { dataset, settings };
    with_new_snapshot(|| {
        set.settings.twins = formula::count_twins(set.settings.formula, &set.sources(None, Basis::Ceiling)?);
        set.settings.save(dataset);
        points::reweigh(set, true).map(drop)
    })
}

/// Tells the seller how a long draw is going, about once a second.
pub struct Progress(Instant);

impl Progress {
    fn new() -> Self {
        Self(Instant::now())
    }

    fn report(&mut self, message: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(1) {
            notice(message());
            self.0 = Instant::now();
        }
    }
}
