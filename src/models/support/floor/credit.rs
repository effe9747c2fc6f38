//! What a buyer keeps of the purchases that they made while there was no floor.
//!
//! Whoever owns all the neighbors of a column when a floor is set comes to own its cells, as they
//! are then. What they paid for other neighbors is set against the floors to come.

use roaring::RoaringBitmap;

use super::Tally;
use super::delivery::all_cells;
use crate::catalog::{Amount, Member, Party, history};
use crate::models::Basis;
use crate::models::support::SupportSet;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::owned_cells;
use crate::models::support::catalog::settings::Sampling;
use crate::models::support::catalog::support_rows::column_bit;
use crate::models::support::history::SupportHistory;
use crate::models::support::rebase::as_seller;
use crate::models::support::source::Source;
use crate::pg::Result;

impl SupportSet<'_> {
    /// Makes buyers the owners of the cells of their whole columns. No sale may be under way.
    pub fn credit_whole_columns(&self) -> Result<()> {
        let buyers = history::buyers(self.dataset);
        if buyers.is_empty() {
            return Ok(());
        }
        let sources = self.sources(None, Basis::Exact)?;
        let mut credits: Vec<(Party, Tally)> = Vec::new();
        for buyer in buyers {
            let stored = history::load(self.dataset, buyer).expect("the buyer has a history");
            let mut history = SupportHistory::decode(Some(&stored.owned))?;
            if history.floor.is_some() {
                continue;
            }
            let mut tally = Tally::default();
            for source in &sources {
                let owned = history.still_owned(source, self.settings.epoch).neighbors;
                self.enroll_with_columns(&mut tally, source, &owned);
            }
            history.floor = Some(tally.clone());
            history::save(self.dataset, buyer, &history.encode(), stored.is_secret);
            credits.push((buyer, tally));
        }
        self.dataset.members.iter().try_for_each(|member| self.store_cells(member, &credits))
    }

    fn enroll_with_columns(&self, tally: &mut Tally, source: &Source, owned: &RoaringBitmap) {
        if owned.is_empty() {
            return;
        }
        let (held, others): (Vec<_>, Vec<_>) =
            source.entries().into_iter().partition(|entry| owned.contains(entry.id.bit()));
        let [held_mask, others_mask] =
            [&held, &others].map(|entries| entries.iter().fold(0, |mask, e| mask | e.changed));
        let whole = held_mask & !others_mask;
        let paid = held.iter().filter(|entry| entry.changed & whole == 0).map(|e| e.weight).sum();
        tally.enroll(source.member.id, paid);
        let members = match self.settings.sampling {
            Sampling::Neighbors => std::slice::from_ref(source.member),
            Sampling::Uniform => &self.dataset.members,
        };
        for member in members.iter().filter(|_| whole != 0) {
            let rows = self.appraisal(member).rows as f64;
            // The keys came with any whole column.
            let positions = 0..member.table.attributes.len();
            for position in positions.filter(|position| others_mask & column_bit(*position) == 0) {
                let column = tally.column(member.id, position, self.settings.epoch);
                (column.was_owned_whole, column.counted) = (true, rows);
            }
        }
    }

    /// One column at a time, which bounds the memory that it takes.
    fn store_cells(&self, member: &Member, credits: &[(Party, Tally)]) -> Result<()> {
        for position in 0..member.table.attributes.len() {
            let owners: Vec<Party> = credits
                .iter()
                .filter(|(_, tally)| tally.had_whole(member.id, position))
                .map(|(buyer, _)| *buyer)
                .collect();
            if !owners.is_empty() {
                let cells = as_seller(member, || all_cells(member, position))?;
                for buyer in owners {
                    let new = owned_cells::unowned(self.dataset, buyer, cells.clone());
                    owned_cells::add(self.dataset, buyer, new);
                }
            }
        }
        Ok(())
    }
}

impl Tally {
    /// Starts on a table that is new to it, with what the buyer has paid for its neighbors.
    pub fn meet(&mut self, source: &Source, owned: &RoaringBitmap) {
        if !self.knows(source.member.id) {
            let ids: Vec<NeighborId> = owned.iter().map(NeighborId::from_bit).collect();
            let paid = if ids.is_empty() { Amount::ZERO } else { source.weight(&ids) };
            self.enroll(source.member.id, paid);
        }
    }
}
