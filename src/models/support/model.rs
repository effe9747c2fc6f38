//! Support pricing as the market sees it.

use std::any::Any;

use super::catalog::{self, owned_cells};
use super::charge::SoldCells;
use super::floor::{Buyer, Delivery, Floor};
use super::history::SupportHistory;
use super::{SupportSet, naming, reshape, seller};
use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::renaming::Naming;
use crate::models::report::Section;
use crate::models::{Basis, Charge, Customer, Detail, Item, Listing, Model, Pricer};
use crate::pg::ddl::Change;
use crate::pg::{Result, notice};
use crate::query::{LoweredQuery, Style};

/// Each dataset has a support set of its own, and so a price of its own.
struct SupportPricer<'a> {
    sets: Vec<SupportSet<'a>>,
    customer: Customer,
}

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

    fn reads_all_tables(&self, dataset: &Dataset) -> bool {
        catalog::settings::Settings::load(dataset).is_some_and(|settings| !settings.is_additive())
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
        seller::prepare_floor(dataset)
    }

    /// Neighbors keep their ids, so only the floor needs names.
    fn namings(&self, dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
        if dataset.floor > 0.0 { naming::namings(member) } else { Vec::new() }
    }

    fn set_aside(&self, dataset: &Dataset, member: &Member, change: Change) {
        reshape::set_aside(dataset, member, change);
    }

    fn put_back(&self, dataset: &Dataset, member: &Member, change: Change) {
        reshape::put_back(dataset, member, change);
    }

    fn prices_columns(&self) -> bool {
        true
    }

    fn advise(&self, dataset: &Dataset, sections: &mut [Section]) -> Result<()> {
        SupportSet::open(dataset).map(|set| set.advise(sections))
    }

    fn note_removal(&self, dataset: &Dataset) {
        if let Some(settings) = catalog::settings::Settings::load(dataset) {
            notice(format!(
                "the other tables of dataset \"{}\" now share its price of {}, which pricing.alter_dataset can lower",
                dataset.name, settings.price
            ));
        }
    }

    fn forget_deleted_rows(&self, dataset: &Dataset) {
        catalog::absent::discard(dataset);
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
    /// None are needed without a floor, unless a purchase wants the answer.
    fn deliveries<'q>(&self, bundle: &'q [LoweredQuery]) -> Vec<Delivery<'q>> {
        let datasets = || self.sets.iter().map(|set| set.dataset);
        let is_wanted =
            self.customer.answer.is_some() || datasets().any(|dataset| dataset.floor > 0.0);
        if let [only] = bundle {
            only.computed.is_wanted.set(is_wanted);
        }
        let delivery = |lowered| {
            let mut delivery = Delivery::new(lowered, datasets(), self.customer.role);
            delivery.answer = self.customer.answer.clone();
            delivery
        };
        bundle.iter().filter(|_| is_wanted).map(delivery).collect()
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
            let floor = Floor::new(set, &deliveries, &sources, basis, price);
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
        let buyer = Buyer { party: self.customer.payer, is_buying: self.customer.is_buying };
        let charge = |(set, history): (&SupportSet, &Option<&[u8]>)| {
            set.charge(bundle, &deliveries, basis, buyer, SupportHistory::decode(*history)?)
        };
        let charges = self.sets.iter().zip(histories).map(charge).collect::<Result<_>>()?;
        deliveries.iter().filter(|_| basis == Basis::Exact).for_each(Delivery::keep_answer);
        Ok(charges)
    }
}
