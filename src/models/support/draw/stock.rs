//! Adds neighbors to a stored support set, and replaces some as its tables change.

use rand::Rng;
use rand::seq::SliceRandom;
use roaring::RoaringBitmap;

use super::Progress;
use super::table::TableDraw;
use crate::catalog::neighbor::{self, Entry};
use crate::catalog::support::{Census, Settings};
use crate::catalog::support_rows::{self, Neighbor};
use crate::catalog::{Dataset, Member};
use crate::models::support::rebase::{self, as_seller};
use crate::models::support::source::Source;
use crate::pg::{Hasher, Result, Sql, with_new_snapshot};

pub struct Stock<'a> {
    dataset: &'a Dataset,
    pub settings: &'a Settings,
    pub progress: Progress,
    ids_in_use: RoaringBitmap,
    /// Makes each draw differ from the others with the same seed.
    turn: u128,
}

impl<'a> Stock<'a> {
    /// `turn` is 0 for a support set that the seed alone is to decide.
    pub fn open(dataset: &'a Dataset, settings: &'a Settings, turn: i32) -> Self {
        let ids = with_new_snapshot(|| {
            dataset
                .members
                .iter()
                .flat_map(|member| neighbor::changing(member, !0))
                .map(|id| id as u32)
                .collect()
        });
        Self { dataset, settings, progress: Progress::new(), ids_in_use: ids, turn: (turn as u128) << 64 }
    }

    pub fn len(&self) -> usize {
        self.ids_in_use.len() as usize
    }

    /// Samples a table for about `size` neighbors. The caller runs as the seller.
    pub fn start<'m>(&mut self, member: &'m Member, size: usize) -> Result<TableDraw<'m>> {
        self.sample(member, size, &sql!("true"), self.seed())
    }

    fn seed(&self) -> Hasher {
        Hasher::seeded(self.settings.seed as u64)
    }

    fn sample<'m>(
        &mut self,
        member: &'m Member,
        size: usize,
        wanted: &Sql,
        seed: Hasher,
    ) -> Result<TableDraw<'m>> {
        self.turn += 1;
        TableDraw::new(member, size, wanted, seed, self.turn, &mut self.progress)
    }

    /// Gives a table without neighbors `count`, if it can be changed, and says whether it can.
    pub fn fill(&mut self, member: &Member, count: usize) -> Result<bool> {
        let (draw, neighbors) = self.draw(member, count, &sql!("true"), self.seed())?;
        self.store(member, &neighbors, false);
        draw.sample.census.save(member, &draw.sample.priorities);
        support_rows::analyze(member);
        Ok(!neighbors.is_empty())
    }

    /// Gives a table `count` more neighbors, on rows that are `wanted`.
    pub fn extend(&mut self, member: &Member, count: usize, wanted: &Sql) -> Result<()> {
        // Another sample, or the same rows would be drawn on again.
        let (draw, neighbors) = self.draw(member, count, wanted, self.seed().salted(self.turn))?;
        self.store(member, &neighbors, true);
        let (census, sampled) =
            with_new_snapshot(|| (Census::load(member).unwrap_or_default(), Census::sampled(member)));
        let special_columns = [census.special_columns, draw.sample.census.special_columns].concat();
        Census { special_columns: crate::query::unique(special_columns), ..census }.save(member, &sampled);
        support_rows::analyze(member);
        Ok(())
    }

    fn draw<'m>(
        &mut self,
        member: &'m Member,
        count: usize,
        wanted: &Sql,
        seed: Hasher,
    ) -> Result<(TableDraw<'m>, Vec<Neighbor>)> {
        as_seller(member, || {
            let mut draw = self.sample(member, count, wanted, seed)?;
            let neighbors = draw.neighbors(&draw.all_rows(), count, self.settings.swap_ratio);
            Ok((draw, neighbors))
        })
    }

    /// Stores a table's neighbors as they are on its present rows, replaces a
    /// share as large as that of its new rows, and leaves it with `quota`.
    pub fn update(&mut self, source: &Source, quota: usize) -> Result<()> {
        let member = source.member;
        let known = Census::sampled(member);
        let (mut revision, mut draw) = as_seller(member, || {
            Ok((rebase::revision(source, self.settings.seed), self.start(member, quota)?))
        })?;
        // Up to its last priority, the earlier sample had every row.
        let bound =
            known.last().copied().filter(|_| (known.len() as i64) < source.census.rows).unwrap_or(u64::MAX);
        let priorities = &draw.sample.priorities;
        let comparable = priorities.partition_point(|priority| *priority <= bound);
        let is_new = |index: &usize| *index < comparable && known.binary_search(&priorities[*index]).is_err();
        let (mut new_rows, mut old_rows): (Vec<usize>, Vec<usize>) =
            draw.all_rows().into_iter().partition(is_new);
        let share = if comparable == 0 { 1.0 } else { new_rows.len() as f64 / comparable as f64 };
        if new_rows.len() == comparable {
            new_rows.append(&mut old_rows);
        }
        // Rounding by chance keeps many small refreshes in proportion too.
        let for_new_rows = ((share * quota as f64 + draw.random.random::<f64>()) as usize).min(quota);

        let mut kept: Vec<i32> = neighbor::changing(member, !0)
            .into_iter()
            .filter(|id| !revision.void.contains(*id as u32))
            .collect();
        let swap_ratio = self.settings.swap_ratio;
        let (fresh, refills) = as_seller(member, || {
            let fresh = draw.neighbors(&new_rows, for_new_rows, swap_ratio);
            let missing = quota.saturating_sub(fresh.len() + kept.len());
            (fresh, draw.neighbors(&old_rows, missing, swap_ratio))
        });
        kept.shuffle(&mut draw.random);
        for id in kept.split_off(kept.len().min(quota - fresh.len())) {
            revision.revised.remove(&id);
            revision.void.insert(id as u32);
        }

        support_rows::delete(member, &revision.replaced().collect::<Vec<_>>());
        neighbor::delete(member, Some(&revision.void.iter().map(|id| id as i32).collect::<Vec<_>>()));
        self.ids_in_use -= &revision.void;
        support_rows::insert(member, revision.revised.iter().map(|(id, (neighbor, _))| (*id, neighbor)));
        let revised =
            revision.revised.iter().map(|(id, (neighbor, versions))| (*id, neighbor.changed, *versions));
        neighbor::revise(member, self.settings.epoch, &revised.collect::<Vec<_>>());
        self.store(member, &fresh, false);
        self.store(member, &refills, true);
        // A kept neighbor may put in a NaN that the table no longer has.
        let special_columns = crate::query::unique(
            [&source.census.special_columns[..], &draw.sample.census.special_columns].concat(),
        );
        Census { special_columns, ..draw.sample.census }.save(member, &draw.sample.priorities);
        support_rows::analyze(member);
        Ok(())
    }

    /// Takes the least free ids for neighbors that change these columns, and stores their entries.
    pub fn enter(&mut self, member: &Member, masks: impl Iterator<Item = i64>, is_refill: bool) -> Vec<i32> {
        let Settings { price, size, epoch, .. } = *self.settings;
        let free = (1..).filter(|id| !self.ids_in_use.contains(*id as u32));
        let entries: Vec<Entry> = masks
            .zip(free)
            .map(|(changed, id)| Entry { id, changed, weight: price.share((id as usize - 1) % size, size) })
            .collect();
        neighbor::insert(member, &entries, epoch, is_refill);
        self.ids_in_use.extend(entries.iter().map(|entry| entry.id as u32));
        entries.iter().map(|entry| entry.id).collect()
    }

    fn store(&mut self, member: &Member, neighbors: &[Neighbor], is_refill: bool) {
        let ids = self.enter(member, neighbors.iter().map(|neighbor| neighbor.changed), is_refill);
        support_rows::insert(member, ids.into_iter().zip(neighbors));
        let stored = self.len();
        self.progress.report(|| {
            format!("dataset \"{}\" has {stored} of {} neighbors", self.dataset.name, self.settings.size)
        });
    }
}
