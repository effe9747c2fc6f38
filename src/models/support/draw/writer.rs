//! Adds neighbors to a stored support set.

use roaring::RoaringBitmap;

use super::progress::Progress;
use super::sample::{Sample, identifying_columns};
use super::table::TableDraw;
use crate::catalog::{Dataset, Member};
use crate::models::support::catalog::dormant;
use crate::models::support::catalog::neighbor::{self, Entry, NeighborId};
use crate::models::support::catalog::settings::{Census, Settings};
use crate::models::support::catalog::support_rows::{self, Neighbor};
use crate::models::support::rebase::as_seller;
use crate::pg::{Hasher, Result, Sql, with_new_snapshot};
use crate::query::unique;

pub struct SupportWriter<'a> {
    pub(super) dataset: &'a Dataset,
    pub settings: &'a Settings,
    progress: Progress,
    ids_in_use: RoaringBitmap,
    /// Those of the neighbors that are dormant or absent, or whose table is gone.
    reserved_ids: RoaringBitmap,
    /// Makes each draw differ from the others with the same seed.
    salt: u128,
}

impl<'a> SupportWriter<'a> {
    /// `epoch` is 0 for a support set that the seed alone is to decide.
    pub fn open(dataset: &'a Dataset, settings: &'a Settings, epoch: i32) -> Self {
        let ids = with_new_snapshot(|| {
            dataset
                .members
                .iter()
                .flat_map(|member| neighbor::changing(member, !0))
                .map(NeighborId::bit)
                .collect()
        });
        Self {
            dataset,
            settings,
            progress: Progress::new(),
            ids_in_use: ids,
            reserved_ids: with_new_snapshot(|| dormant::reserved_ids(dataset))
                .into_iter()
                .map(NeighborId::bit)
                .collect(),
            salt: (epoch as u128) << 64,
        }
    }

    pub fn len(&self) -> usize {
        self.ids_in_use.len() as usize
    }

    pub fn has_reserved_ids(&self) -> bool {
        !self.reserved_ids.is_empty()
    }

    /// Samples a table for about `size` neighbors.
    pub fn start<'m>(&mut self, member: &'m Member, size: usize) -> Result<TableDraw<'m>> {
        let key = as_seller(member, || identifying_columns(member));
        self.sample(member, &key, size, &sql!("true"), self.seed())
    }

    pub(super) fn seed(&self) -> Hasher {
        Hasher::seeded(self.settings.seed as u64)
    }

    pub(super) fn sample<'m>(
        &mut self,
        member: &'m Member,
        key: &[i32],
        size: usize,
        wanted: &Sql,
        seed: Hasher,
    ) -> Result<TableDraw<'m>> {
        self.salt += 1;
        as_seller(member, || {
            TableDraw::new(
                member,
                Sample::take(&member.table, key, size, wanted, seed)?,
                seed.salted(self.salt),
            )
        })
    }

    /// Gives a table without neighbors `count`, if it can be changed, and says whether it can.
    pub fn fill(&mut self, member: &Member, count: usize) -> Result<bool> {
        let mut draw = self.start(member, count)?;
        let is_filled = self.draw_on_all_rows(member, &mut draw, count, false);
        draw.sample.census.save(member, &draw.sample.priorities);
        Ok(is_filled)
    }

    /// Gives a table `count` more neighbors, on rows that are `wanted`.
    pub fn extend(&mut self, member: &Member, count: usize, wanted: &Sql) -> Result<()> {
        let (census, sampled) = with_new_snapshot(|| {
            (Census::load(member).unwrap_or_default(), Census::sampled(member))
        });
        // Another sample, or the same rows would be drawn on again.
        let mut draw =
            self.sample(member, &census.key, count, wanted, self.seed().salted(self.salt))?;
        self.draw_on_all_rows(member, &mut draw, count, true);
        let special_columns =
            unique([census.special_columns, draw.sample.census.special_columns].concat());
        Census { special_columns, ..census }.save(member, &sampled);
        Ok(())
    }

    fn draw_on_all_rows(
        &mut self,
        member: &Member,
        draw: &mut TableDraw,
        count: usize,
        is_refill: bool,
    ) -> bool {
        let neighbors =
            as_seller(member, || draw.neighbors(&draw.all_rows(), count, self.settings.swap_ratio));
        self.store(member, &neighbors, is_refill);
        support_rows::analyze(member);
        !neighbors.is_empty()
    }

    /// Lets other neighbors take the ids of some that are deleted.
    pub(super) fn release(&mut self, ids: &RoaringBitmap) {
        self.ids_in_use -= ids;
    }

    /// Keeps them from doing so.
    pub(super) fn reserve(&mut self, ids: &[NeighborId]) {
        self.reserved_ids.extend(ids.iter().map(|id| id.bit()));
    }

    /// For neighbors that are back under their reserved ids.
    pub(super) fn take_back(&mut self, ids: &[NeighborId]) {
        let ids: RoaringBitmap = ids.iter().map(|id| id.bit()).collect();
        self.reserved_ids -= &ids;
        self.ids_in_use |= ids;
    }

    pub(super) fn take_ids(&mut self, count: usize) -> Vec<NeighborId> {
        let unused = (1..)
            .filter(|bit| !self.ids_in_use.contains(*bit) && !self.reserved_ids.contains(*bit));
        let ids: Vec<NeighborId> = unused.take(count).map(NeighborId::from_bit).collect();
        self.ids_in_use.extend(ids.iter().map(|id| id.bit()));
        ids
    }

    /// Stores the entries of new neighbors that change these columns, and returns their ids.
    pub fn enter(&mut self, member: &Member, masks: &[i64], is_refill: bool) -> Vec<NeighborId> {
        let Settings { price, size, epoch, .. } = *self.settings;
        let ids = self.take_ids(masks.len());
        let entry = |(&id, &changed): (&NeighborId, &i64)| Entry {
            id,
            changed,
            weight: price.share((id.get() as usize - 1) % size, size),
        };
        neighbor::insert(
            member,
            &ids.iter().zip(masks).map(entry).collect::<Vec<_>>(),
            epoch,
            is_refill,
        );
        ids
    }

    pub(super) fn store(&mut self, member: &Member, neighbors: &[Neighbor], is_refill: bool) {
        let ids = self.enter(
            member,
            &neighbors.iter().map(|neighbor| neighbor.changed).collect::<Vec<_>>(),
            is_refill,
        );
        support_rows::insert(member, ids.into_iter().zip(neighbors));
        let count = self.count();
        self.progress.report(|| count);
    }

    /// Ends the notices of progress.
    pub fn finish(&mut self) {
        self.progress.finish(self.count());
    }

    fn count(&self) -> String {
        // A price point may be making the support set larger.
        let (stored, size) = (self.len(), self.settings.size.max(self.len()));
        format!("dataset \"{}\" has {stored} of {size} neighbors", self.dataset.name)
    }
}
