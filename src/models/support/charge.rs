//! What a bundle costs a buyer, given what they own.

use std::any::Any;

use roaring::RoaringBitmap;

use super::catalog::neighbor::NeighborId;
use super::catalog::owned_cells::Mark;
use super::catalog::settings::Formula;
use super::fingerprint::Conflicts;
use super::floor::{Assessment, Buyer, Delivery, Floor};
use super::formula::{self, FormulaPricer};
use super::history::{StillOwned, SupportHistory};
use super::source::Source;
use super::{SupportSet, merged};
use crate::catalog::{Amount, Party};
use crate::models::{Basis, Charge};
use crate::pg::Result;
use crate::query::LoweredQuery;

/// The cells that a purchase makes its buyer the owner of.
pub struct SoldCells(pub Party, pub Vec<Mark>);

impl SupportSet<'_> {
    /// Section 3.5 of the paper: the price of the history and the bundle together, less that of the
    /// history.
    pub(super) fn charge(
        &self,
        bundle: &[LoweredQuery],
        deliveries: &[Delivery],
        basis: Basis,
        buyer: Buyer,
        mut history: SupportHistory,
    ) -> Result<Charge> {
        let sources = self.sources(Some(bundle), basis)?;
        let findings = self.examine(bundle, &sources, basis, true)?;
        let (mut list_price, mut due) = (Amount::ZERO, Amount::ZERO);
        let (mut held, had_neighbors) = (Vec::new(), history.has_neighbors());
        let mut tally =
            (self.dataset.floor > 0.0).then_some(history.floor.take().unwrap_or_default());
        // Whoever pays for a lookup in place of its columns does not come to own them.
        let lookup = self.lookup(bundle, basis, &sources);
        for (source, found) in sources.iter().zip(&findings) {
            let owned = self.still_owned(&mut history, bundle, basis, source, &found.conflicts)?;
            let ids: Vec<NeighborId> = found.conflicts.keys().copied().collect();
            let unpaid: Vec<NeighborId> =
                ids.iter().copied().filter(|id| !owned.contains(id.bit())).collect();
            if self.settings.formula == Formula::Coverage {
                let weight = source.weight(&ids);
                list_price = list_price + weight;
                due = due + if unpaid.len() == ids.len() { weight } else { source.weight(&unpaid) };
            }
            if let Some(tally) = &mut tally {
                tally.meet(source, &owned);
            }
            history.record(source, if lookup.is_none() { &unpaid } else { &[] });
            held.extend(owned.iter().map(NeighborId::from_bit));
        }
        if self.settings.formula != Formula::Coverage {
            let pricer = FormulaPricer::new(&self.settings, &sources);
            let conflicts = merged(&findings);
            let before = history.blocks(&held);
            let after = formula::refine(&before, &conflicts);
            list_price = pricer.price(&conflicts);
            due = pricer.price(&after) - pricer.price(&before);
            if basis == Basis::Ceiling
                && had_neighbors
                && self.settings.formula == Formula::EntropyGain
            {
                due = pricer.most_gain(held.len(), after.len() - before.len(), self.min_price());
            }
            if pricer.needs_blocks() && lookup.is_none() {
                history.set_blocks(&after);
            }
        }
        if let Some(lookup) = lookup {
            (list_price, due) = (lookup.list_price(), due.min(lookup.charge));
        }
        let mut memo: Option<Box<dyn Any>> = None;
        if let Some(tally) = &mut tally {
            let floor = Floor::new(self, deliveries, &sources, basis, list_price);
            let Assessment { due: with_floor, marks } =
                floor.assess(tally, buyer, due.max(Amount::ZERO));
            // The market tops a list price up to `min_price`, and needs it for nothing else.
            (due, list_price) = (with_floor, list_price.max(with_floor));
            if list_price < self.min_price() {
                list_price = floor.above(self.min_price()).unwrap_or(list_price);
            }
            // An owned row stays free when a refresh takes its neighbors away.
            if list_price < self.min_price()
                && due == Amount::ZERO
                && had_neighbors
                && floor.is_owned_lookup(buyer)
            {
                list_price = self.min_price();
            }
            memo = buyer.party.map(|party| Box::new(SoldCells(party, marks)) as _);
        }
        history.floor = tally;
        Ok(Charge {
            list_price: list_price.round_up(),
            amount: history.pay(due),
            history: history.encode(),
            must_normalize_numbers: findings.iter().any(|found| found.has_lookalike),
            memo,
            archived: Vec::new(),
        })
    }

    /// The neighbors of a table that the buyer need not pay for again.
    fn still_owned(
        &self,
        history: &mut SupportHistory,
        bundle: &[LoweredQuery],
        basis: Basis,
        source: &Source,
        conflicts: &Conflicts,
    ) -> Result<RoaringBitmap> {
        // Which rows were written is data, and a ceiling must not rest on it.
        if basis == Basis::Ceiling && (source.is_written() || !source.revision.void.is_empty()) {
            history.forget(source.member);
        }
        let StillOwned { mut neighbors, mut halves } =
            history.still_owned(source, self.settings.epoch);
        halves.retain(|half| conflicts.contains_key(&half.neighbor));
        if !halves.is_empty() {
            // A swap is paid for again only if its updated row alone changes the answer.
            for id in
                self.examine(bundle, &[source.halves(&halves)], basis, false)?[0].conflicts.keys()
            {
                neighbors.remove(id.bit());
            }
        }
        Ok(neighbors)
    }
}
