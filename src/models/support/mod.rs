//! Support pricing, after Deep and Koutris, *QIRANA: a Framework for Scalable
//! Query Pricing*.
//!
//! A *support set* is a sample of databases that the seller's could have been.
//! A query's *conflict set* is those of them on which it has another answer,
//! and they fall into *blocks* by which answer that is. Its price is a formula
//! over these: by default the *weighted coverage*, the conflict set's weight.

pub mod catalog;
mod conflicts;
mod constraints;
mod delta;
mod draw;
mod explain;
mod fingerprint;
mod floor;
mod formula;
mod general;
mod history;
mod listing;
mod lookup;
pub mod points;
mod rebase;
mod revision;
pub mod seller;
mod source;

use std::any::Any;

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use self::conflicts::Path;
use self::fingerprint::{Conflicts, Goal};
use self::floor::{Assessment, Buyer, Delivery, Floor};
use self::formula::FormulaPricer;
use self::history::{StillOwned, SupportHistory};
use self::source::Source;
use super::{Basis, Charge, Customer, Detail, Item, Listing, Model, Pricer};
use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Party};
use crate::models::support::catalog::neighbor;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::owned_cells::{self, Mark};
use crate::models::support::catalog::settings::{Formula, Sampling, Settings};
use crate::pg::{Hasher, Result, SqlState};
use crate::query::{LoweredQuery, Style};

pub struct SupportSet<'a> {
    dataset: &'a Dataset,
    settings: Settings,
}

/// What a bundle makes of one table's neighbors.
#[derive(Default)]
struct Findings {
    conflicts: Conflicts,
    /// The conflicts that the general path found.
    rerun: Vec<NeighborId>,
    paths: Vec<Path>,
    has_lookalike: bool,
}

/// Each dataset has a support set of its own, and so a price of its own.
struct SupportPricer<'a> {
    sets: Vec<SupportSet<'a>>,
    customer: Customer,
}

/// The cells that a purchase makes its buyer the owner of.
struct SoldCells(Party, Vec<Mark>);

pub struct SupportPricing;

impl Model for SupportPricing {
    fn name(&self) -> &'static str {
        "support"
    }

    fn title(&self) -> &'static str {
        "support pricing"
    }

    fn open<'a>(
        &self,
        datasets: &'a [Dataset],
        customer: Customer,
    ) -> Result<Box<dyn Pricer + 'a>> {
        let sets = datasets.iter().map(SupportSet::open).collect::<Result<_>>()?;
        Ok(Box::new(SupportPricer { sets, customer }))
    }

    fn style(&self) -> Option<Style<'static>> {
        Some(Style::Aggregates)
    }

    fn record_sale(&self, _purchase: PurchaseId, revenue: &Revenue, memo: Option<Box<dyn Any>>) {
        if let Some(SoldCells(buyer, marks)) = memo.and_then(|memo| Some(*memo.downcast().ok()?)) {
            owned_cells::add(revenue.dataset, buyer, marks);
        }
    }

    fn refresh(&self, dataset: &Dataset) -> Result<()> {
        seller::refresh(dataset)
    }

    /// Its ceilings rest on the stored neighbors as they are.
    fn prepare_ceilings(&self, _dataset: &Dataset) -> Result<()> {
        Ok(())
    }

    fn prepare_floor(&self, dataset: &Dataset) -> Result<()> {
        let set = SupportSet::open(dataset)?;
        if !set.is_appraised() {
            set.appraise();
        }
        Ok(())
    }

    fn forget_buyers(&self, dataset: &Dataset) {
        owned_cells::forget(dataset);
    }

    fn apply_domains(&self, dataset: &Dataset) -> Result<()> {
        seller::apply_domains(dataset)
    }

    fn leave(&self, dataset: &Dataset) {
        catalog::settings::discard(dataset);
    }
}

impl SupportPricer<'_> {
    /// None are needed if no dataset has a floor.
    fn deliveries<'q>(&self, bundle: &'q [LoweredQuery]) -> Vec<Delivery<'q>> {
        let datasets = || self.sets.iter().map(|set| set.dataset);
        let has_floor = datasets().any(|dataset| dataset.floor > 0.0);
        let delivery = |lowered| Delivery::new(lowered, datasets(), self.customer.role);
        bundle.iter().filter(|_| has_floor).map(delivery).collect()
    }
}

impl Pricer for SupportPricer<'_> {
    fn default_min_price(&self, dataset: usize) -> Amount {
        self.sets[dataset].neighbor_price()
    }

    fn list_prices(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        detail: Detail,
    ) -> Result<Vec<Listing>> {
        let deliveries = self.deliveries(bundle);
        let listing = |set: &SupportSet| {
            let sources = set.sources(Some(bundle), basis)?;
            let mut items = set.explain(bundle, &sources, basis, detail == Detail::Seller)?;
            let price = items.iter().map(|item| item.amount).sum();
            let floor = Floor::new(set, &deliveries, &sources, basis);
            items.extend(floor.above(set.min_price().max(price)).map(|floor| Item {
                relation: None,
                description: format!("floor of dataset \"{}\"", set.dataset.name),
                amount: floor - price,
                method: "floor",
            }));
            Ok(Listing::of(items))
        };
        self.sets.iter().map(listing).collect()
    }

    fn charges(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        histories: &[Option<&[u8]>],
    ) -> Result<Vec<Charge>> {
        let deliveries = self.deliveries(bundle);
        let buyer = Buyer {
            party: deliveries.first().and_then(|_| Party::of(self.customer.role)),
            is_buying: self.customer.is_buying,
        };
        let charge = |(set, history): (&SupportSet, &Option<&[u8]>)| {
            set.charge(bundle, &deliveries, basis, buyer, SupportHistory::decode(*history)?)
        };
        self.sets.iter().zip(histories).map(charge).collect()
    }
}

impl<'a> SupportSet<'a> {
    pub fn open(dataset: &'a Dataset) -> Result<Self> {
        let settings = Settings::load(dataset).ok_or_else(|| {
            SqlState::WrongState
                .error(format!("dataset \"{}\" is not under support pricing", dataset.name))
                .hint("Its seller can choose that with pricing.use_support_pricing.")
        })?;
        Ok(Self { dataset, settings })
    }

    fn neighbor_price(&self) -> Amount {
        let Settings { price, size, .. } = self.settings;
        price.share(size - 1, size).round_up()
    }

    fn min_price(&self) -> Amount {
        self.dataset.min_price.unwrap_or_else(|| self.neighbor_price())
    }

    /// The tables that a bundle's price depends on, or without one all.
    fn sources(&self, bundle: Option<&[LoweredQuery]>, basis: Basis) -> Result<Vec<Source<'a>>> {
        let as_stored = basis == Basis::Ceiling && !bundle.is_some_and(|own| self.is_lookup(own));
        let bundle = bundle.filter(|_| self.settings.is_additive());
        let is_wanted = |table| {
            bundle.is_none_or(|bundle| {
                bundle.iter().any(|lowered| lowered.plan.tables.contains(&table))
            })
        };
        let open = |member| match as_stored {
            true => Source::as_stored(self.dataset, member),
            false => rebase::open(self.dataset, member, &self.settings),
        };
        let sources: Vec<Source> = self
            .dataset
            .members
            .iter()
            .filter(|member| is_wanted(member.table.oid))
            .map(open)
            .collect::<Result<_>>()?;
        if self.settings.sampling == Sampling::Uniform && sources[0].neighbor_count() == 0 {
            return Err(source::out_of_date(self.dataset, "One of its tables was dropped.".into()));
        }
        Ok(sources)
    }

    /// The findings on a bundle, for each source.
    fn examine(
        &self,
        bundle: &[LoweredQuery],
        sources: &[Source],
        basis: Basis,
        lookalikes: bool,
    ) -> Result<Vec<Findings>> {
        let goal = Goal { blocks: formula::needs_blocks(self.settings.formula), lookalikes };
        let mut findings: Vec<Findings> = sources.iter().map(|_| Findings::default()).collect();
        for lowered in bundle {
            let verdicts = match (basis, self.settings.sampling) {
                (Basis::Columns | Basis::Ceiling, sampling) => {
                    conflicts::at_most(lowered, sources, sampling)
                }
                (_, Sampling::Uniform) => {
                    conflicts::among_databases(lowered, sources, basis, goal)?
                }
                (_, Sampling::Neighbors) => conflicts::find(lowered, sources, basis, goal)?,
            };
            // Two neighbors share a block of the bundle if they share one of each query.
            let mixer = Hasher::random()?;
            for verdicts in verdicts {
                let index = sources.iter().position(|source| source.table().oid == verdicts.table);
                let found = &mut findings[index.expect("a verdict is on a source")];
                found.paths.push(verdicts.path);
                found.has_lookalike |= verdicts.found.has_lookalike;
                for (id, block) in verdicts.found.conflicts {
                    if verdicts.path == Path::General && !found.conflicts.contains_key(&id) {
                        found.rerun.push(id);
                    }
                    let blocks = found.conflicts.entry(id).or_default();
                    *blocks = blocks.wrapping_add(if goal.blocks {
                        mixer.salted(block).finish()
                    } else {
                        0
                    });
                }
            }
        }
        Ok(findings)
    }

    /// The conflict set, by ascending id.
    pub fn conflicts(&self, bundle: &[LoweredQuery]) -> Result<Vec<i32>> {
        let findings =
            self.examine(bundle, &self.sources(Some(bundle), Basis::Exact)?, Basis::Exact, false)?;
        let mut ids: Vec<i32> = findings
            .into_iter()
            .flat_map(|found| found.conflicts.into_keys())
            .map(NeighborId::get)
            .collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// Section 3.5 of the paper: the price of the history and the bundle together, less that of the
    /// history.
    fn charge(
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
        let mut held = Vec::new();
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
                self.enroll(tally, source, &owned);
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
            if pricer.needs_blocks() && lookup.is_none() {
                history.set_blocks(&after);
            }
        }
        if let Some(lookup) = lookup {
            (list_price, due) = (lookup.list_price(), due.min(lookup.charge));
        }
        let mut memo: Option<Box<dyn Any>> = None;
        if let Some(tally) = &mut tally {
            let floor = Floor::new(self, deliveries, &sources, basis);
            let Assessment { due: with_floor, marks } =
                floor.assess(tally, buyer, due.max(Amount::ZERO));
            // The market tops a list price up to `min_price`, and needs it for nothing else.
            (due, list_price) = (with_floor, list_price.max(with_floor));
            if list_price < self.min_price() {
                list_price = floor.above(self.min_price()).unwrap_or(list_price);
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

    /// Gives every neighbor the same weight.
    fn weigh_evenly(&self) {
        let entries: Vec<_> = self.dataset.members.iter().map(neighbor::entries).collect();
        let mut ids: Vec<NeighborId> = entries.iter().flatten().map(|entry| entry.id).collect();
        ids.sort_unstable();
        let weights = ids
            .iter()
            .enumerate()
            .map(|(rank, id)| (*id, self.settings.price.share(rank, ids.len())));
        self.store_weights(entries, &weights.collect());
    }

    /// Writes the weights that differ from each member's `entries`.
    /// A neighbor without one weighs nothing.
    fn store_weights(
        &self,
        entries: Vec<Vec<neighbor::Entry>>,
        weights: &FxHashMap<NeighborId, Amount>,
    ) {
        for (member, entries) in self.dataset.members.iter().zip(entries) {
            let changed = entries.iter().filter_map(|entry| {
                let weight = weights.get(&entry.id).copied().unwrap_or_default();
                (weight != entry.weight).then_some(neighbor::Entry { weight, ..*entry })
            });
            neighbor::reweigh(member, &changed.collect::<Vec<_>>());
        }
    }
}

fn merged(findings: &[Findings]) -> Conflicts {
    findings.iter().flat_map(|found| &found.conflicts).map(|(id, block)| (*id, *block)).collect()
}
