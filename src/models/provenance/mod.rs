//! Provenance pricing, after Shen et al., *Pricing Personal Data Based on Data Provenance*.
//!
//! A *provenance* of an answer is a set of rows on which the query gives that
//! answer. The price is the least p-norm of such a set's row prices.

mod approximate;
mod catalog;
mod display;
mod exact;
mod norm;
mod search;

use std::any::Any;

pub use self::catalog::set_buyer_norm;
use self::catalog::{Owners, buyer_norm, record_earnings};
pub use self::display::provenance;
use self::norm::Norm;
use self::search::ProvenanceSearch;
use super::archive::Archive;
use super::rows::{self, Holdings, RowVersion, ceiling};
use super::{
    Basis, Charge, Customer, Detail, Listing, Model, Pricer, decode_history, encode_history,
};
use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Member, history};
use crate::models::renaming::Naming;
use crate::models::report::Section;
use crate::models::rows::catalog::row_model::{ProvenanceMethod, RowModel};
use crate::models::rows::lineage::{Lineage, SourceTable, WantedDetails};
use crate::models::solving;
use crate::pg::{Error, Result};
use crate::query::{LoweredQuery, Style};
use crate::solver::Solver;

/// The kind of history that keeps the rows that a buyer has paid for, by their values.
const ROWS: &str = "rows";

pub struct ProvenancePricing;

impl ProvenancePricing {
    pub const HISTORY_KINDS: [&str; 2] = [ROWS, history::NONE];
}

impl Model for ProvenancePricing {
    fn name(&self) -> &'static str {
        rows::PROVENANCE
    }

    fn title(&self) -> &'static str {
        "provenance pricing"
    }

    fn style(&self) -> Option<Style<'static>> {
        Some(Style::Joins)
    }

    fn open<'a>(
        &self,
        datasets: &'a [Dataset],
        customer: Customer,
    ) -> Result<Box<dyn Pricer + 'a>> {
        Ok(Box::new(ProvenancePricer { datasets, customer }))
    }

    fn record_sale(&self, purchase: PurchaseId, revenue: &Revenue, memo: Option<Box<dyn Any>>) {
        let owners: Box<Owners> = memo.and_then(|memo| memo.downcast().ok()).unwrap_or_default();
        record_earnings(purchase, revenue, &owners);
    }

    fn record_fee(&self, purchase: PurchaseId, revenue: &Revenue) {
        self.record_sale(purchase, revenue, None);
    }

    fn refresh(&self, dataset: &Dataset) -> Result<()> {
        rows::seller::refresh(dataset)
    }

    fn refresh_each<'a>(&self, dataset: &'a Dataset) -> Option<Vec<(&'a Member, Error)>> {
        Some(rows::seller::refresh_each(dataset))
    }

    fn namings(&self, dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
        rows::naming::namings(dataset, member)
    }

    fn take_up(&self, _dataset: &Dataset, member: &Member) {
        rows::seller::keep_key(member);
    }

    fn missing_terms(&self, member: &Member) -> Option<&'static str> {
        rows::seller::missing_terms(member)
    }

    fn advise(&self, _dataset: &Dataset, sections: &mut [Section]) -> Result<()> {
        sections.iter_mut().for_each(rows::advice::advise);
        Ok(())
    }

    fn leave(&self, dataset: &Dataset) {
        dataset.members.iter().for_each(rows::catalog::row_terms::forget_bounds);
    }
}

struct ProvenancePricer<'a> {
    datasets: &'a [Dataset],
    customer: Customer,
}

impl ProvenanceSearch<'_> {
    /// The provenance that a method finds.
    fn rows(&self, method: ProvenanceMethod, solver: &mut Solver) -> Result<Vec<u32>> {
        if method == ProvenanceMethod::Lineage || !self.lineage.graph.has_choice() {
            return Ok(self.lineage.contributing());
        }
        let formulas = self.lineage.graph.formulas(&self.lineage.roots);
        match method {
            ProvenanceMethod::Exact => self.cheapest(&formulas, &formulas.roots, solver),
            _ => self.union_of_cheapest(&formulas, solver),
        }
    }
}

impl ProvenancePricer<'_> {
    /// Over several datasets, no seller gives more of a discount than they have offered.
    fn terms(&self, with_discount: bool) -> (Norm, ProvenanceMethod) {
        let own = |dataset: &Dataset| {
            let RowModel { norm, method, .. } = RowModel::load(dataset);
            (
                with_discount
                    .then(|| buyer_norm(dataset, self.customer.role))
                    .flatten()
                    .unwrap_or(norm),
                method,
            )
        };
        let (norm, method) =
            self.datasets.iter().map(own).fold((f64::INFINITY, ProvenanceMethod::Exact), |a, b| {
                (a.0.min(b.0), a.1.max(b.1))
            });
        (Norm(norm), method)
    }

    fn lineage(
        &self,
        bundle: &[LoweredQuery],
        wanted: impl Fn(&SourceTable) -> WantedDetails,
    ) -> Result<Lineage> {
        let mut sources = SourceTable::list(self.datasets, bundle)?;
        sources.iter_mut().for_each(|source| source.wanted = wanted(source));
        Lineage::for_customer(sources, bundle, &self.customer)
    }
}

fn at_list_prices(lineage: &Lineage, norm: Norm) -> ProvenanceSearch<'_> {
    ProvenanceSearch { lineage, prices: lineage.rows.iter().map(|row| row.price).collect(), norm }
}

/// For each of the lineage's rows, whether the buyer owns it.
fn owned_rows(lineage: &Lineage, holdings: &[Holdings], archives: &[Archive]) -> Result<Vec<bool>> {
    let mut is_owned = vec![false; lineage.rows.len()];
    for (dataset, (holdings, archive)) in holdings.iter().zip(archives).enumerate() {
        let own =
            (0..is_owned.len() as u32).filter(|row| lineage.source_of(*row).dataset == dataset);
        let (rows, versions): (Vec<u32>, Vec<RowVersion>) =
            own.filter_map(|row| Some((row, row_version(lineage, row)?))).unzip();
        for (row, owns) in rows.into_iter().zip(holdings.owns(*archive, &versions)?) {
            is_owned[row as usize] = owns;
        }
    }
    Ok(is_owned)
}

/// The rows that the buyer owns are free.
fn at_buyers_prices<'a>(
    lineage: &'a Lineage,
    norm: Norm,
    is_owned: &[bool],
) -> ProvenanceSearch<'a> {
    let prices = (lineage.rows.iter().zip(is_owned))
        .map(|(row, is_owned)| if *is_owned { Amount::ZERO } else { row.price });
    ProvenanceSearch { lineage, prices: prices.collect(), norm }
}

/// What a history knows a row by. None if no history needs it.
fn row_version(lineage: &Lineage, row: u32) -> Option<RowVersion> {
    let source = lineage.source_of(row);
    let version = || {
        RowVersion::named(
            &source.member,
            RowVersion::name_of_contents(lineage.details[row as usize].contents),
        )
    };
    source.wanted.contents.then(version)
}

impl Pricer for ProvenancePricer<'_> {
    fn list_prices(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        detail: Detail,
    ) -> Result<Vec<Listing>> {
        if basis != Basis::Exact {
            return ceiling::listings(self.datasets, bundle, self.customer.role);
        }
        let (norm, method) = self.terms(false);
        let lineage = self.lineage(bundle, |_| WantedDetails {
            label: detail >= Detail::Data,
            ..WantedDetails::default()
        })?;
        let (search, mut solver) = (at_list_prices(&lineage, norm), solving::solver());
        let chosen = search.rows(method, &mut solver)?;
        let shares = search.shares(&chosen, self.datasets.len());
        let name =
            if method == ProvenanceMethod::Exact { solver.method.name() } else { method.name() };
        Ok(rows::listings(&lineage, chosen, &shares, detail, name))
    }

    fn charges(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        histories: &[Option<&[u8]>],
    ) -> Result<Vec<Charge>> {
        if basis != Basis::Exact {
            return Ok(Charge::without_history(
                ceiling::listings(self.datasets, bundle, self.customer.role)?,
                histories,
            ));
        }
        let (norm, method) = self.terms(true);
        let (count, is_buying) = (self.datasets.len(), self.customer.is_buying);
        let holdings: Vec<Holdings> =
            histories.iter().map(|history| decode_history(*history)).collect::<Result<_>>()?;
        let lineage = self.lineage(bundle, |source| WantedDetails {
            contents: self.datasets[source.dataset].history == ROWS
                && (is_buying || histories[source.dataset].is_some()),
            owner: is_buying && source.terms.owner.is_some(),
            ..WantedDetails::default()
        })?;
        let archives: Vec<Archive> = (self.datasets.iter().zip(histories))
            .map(|(dataset, history)| Archive::of(dataset, &self.customer, *history))
            .collect();
        let is_owned = owned_rows(&lineage, &holdings, &archives)?;
        let (search, listed) =
            (at_buyers_prices(&lineage, norm, &is_owned), at_list_prices(&lineage, norm));

        let mut solver = solving::solver();
        let mut chosen = search.rows(method, &mut solver)?;
        let has_min_price =
            self.datasets.iter().any(|dataset| dataset.min_price > Some(Amount::ZERO));
        let mut list_prices = listed.shares(&chosen, count);
        if search.prices != listed.prices
            && (has_min_price || method == ProvenanceMethod::Approximate)
        {
            let at_list = listed.rows(method, &mut solver)?;
            list_prices = listed.shares(&at_list, count);
            // A free row can lure the approximation away from rows that many answers share.
            if search.price(&at_list) < search.price(&chosen) {
                chosen = at_list;
            }
        }
        let charge = |(dataset, ((amount, list_price), mut holdings)): (
            usize,
            ((Amount, Amount), Holdings),
        )| {
            let own = chosen
                .iter()
                .filter(|row| !is_owned[**row as usize])
                .filter(|row| is_buying && lineage.source_of(**row).dataset == dataset);
            holdings.add(own.filter_map(|row| row_version(&lineage, *row)).collect());
            Ok(Charge {
                list_price,
                amount,
                archived: holdings.move_to(archives[dataset])?,
                history: encode_history(&holdings),
                memo: Some(Box::<Owners>::new(search.owners(&chosen, dataset))),
                ..Charge::default()
            })
        };
        search
            .shares(&chosen, count)
            .into_iter()
            .zip(list_prices)
            .zip(holdings)
            .enumerate()
            .map(charge)
            .collect()
    }
}
