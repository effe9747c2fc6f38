//! Queries that a caller may have priced, and what that caller may get to see.

use std::rc::Rc;

use super::accounts::is_operator;
use super::allowance::{Limit, Meter};
use super::datasets::require_seller;
use super::tables::dataset_of;
use super::vetting::Vetted;
use crate::catalog::{Amount, Dataset, offer};
use crate::models::{self, Basis, Customer, Detail, Item, Listing, Model, Pricer, renaming};
use crate::pg::analyze::Analysis;
use crate::pg::{
    Error, Result, Role, SqlState, Table, UserQuery, log, settings, with_fixed_settings,
    with_latest_snapshot, withholding_values,
};
use crate::query::{LoweredQuery, Style, admit, lower, unique};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    ListPrice,
    Purchase,
    /// What takes the right to buy, but shows no price.
    Preparation,
    /// What only the seller may see or do.
    Selling,
    /// What the operator may see, and a seller of their own part.
    Shares,
}

pub struct Order {
    queries: Vec<Analysis>,
    /// By ascending id, which is the order that they are locked in.
    pub datasets: Vec<Dataset>,
    pub(super) model: &'static dyn Model,
    pub(super) sellers: Vec<Role>,
    pub caller: Role,
    vetted: Vetted,
    /// The caller can read every table of the queries anyway.
    sees_data: bool,
    /// One dataset's price in a join depends on the others' data, so one that asks for ceilings
    /// decides for all.
    pub(super) needs_ceilings: bool,
}

impl Order {
    /// An order that is to show a buyer exact prices counts against their allowance.
    pub fn admit(queries: &[String], purpose: Purpose) -> Result<Self> {
        Self::admit_metered(queries, purpose, &Meter::default())
    }

    /// The orders of one meter count once.
    pub fn admit_metered(queries: &[String], purpose: Purpose, meter: &Meter) -> Result<Self> {
        settings::BUNDLE_SIZE.check(queries.len(), "the bundle", "queries")?;
        let analyze = |query: &String| prepare(query, Vec::new())?.analyze();
        Self::analyzed(queries.iter().map(analyze).collect::<Result<_>>()?, purpose, meter)
    }

    pub fn of(query: &UserQuery, purpose: Purpose, meter: &Meter) -> Result<Self> {
        Self::analyzed(vec![query.analyze()?], purpose, meter)
    }

    fn analyzed(queries: Vec<Analysis>, purpose: Purpose, meter: &Meter) -> Result<Self> {
        let caller = Role::current();
        let tables: Vec<Rc<Table>> =
            queries.iter().flat_map(|query| query.tables.clone()).collect();
        with_fixed_settings(|| {
            let mut datasets = datasets_of(&tables, caller, purpose)?;
            let quotes = check_access(&datasets, &tables, caller, purpose)?;
            datasets.sort_by_key(|dataset| dataset.id);
            let model = models::common_to(&datasets)?;
            let sellers = unique(datasets.iter().map(Dataset::seller).collect::<Result<Vec<_>>>()?);
            let vetted = Vetted::check(&queries, &datasets, &sellers, caller)?;
            let sees_data = tables.iter().all(|table| caller.can_select(table.oid));
            let needs_ceilings = match quotes {
                Quotes::Exact(limits) => !meter.allows(&limits, caller)?,
                Quotes::Ceilings => true,
            };
            Ok(Self {
                queries,
                datasets,
                model,
                sellers,
                caller,
                vetted,
                sees_data,
                needs_ceilings,
            })
        })
    }

    /// Runs `work` on the lowered queries. It reads the tables with their owners'
    /// rights, and runs as their seller or, if there are several, as nobody.
    pub fn run<T>(&self, work: impl FnOnce(&[LoweredQuery]) -> Result<T>) -> Result<T> {
        with_fixed_settings(|| {
            self.vetted.run(|| {
                let refuse =
                    |construct: &str| models::refusal(self.model, &self.datasets[0], construct);
                let style = self.model.style().unwrap_or(Style::Positive(&refuse));
                let bundle = self
                    .queries
                    .iter()
                    .map(|analysis| lower(&analysis.query, style))
                    .collect::<Result<Vec<_>>>()?;
                bundle.iter().for_each(|lowered| log::note("plan", &lowered.plan));
                if self.sellers.len() > 1 {
                    self.queries.iter().zip(&bundle).try_for_each(|(query, lowered)| {
                        admit::check_across_sellers(query, &lowered.plan)
                    })?;
                }
                if self.sees_data { work(&bundle) } else { withholding_values(|| work(&bundle)) }
            })
        })
    }

    /// Runs statements of ours on the queries' tables, with the rights that the queries would have.
    pub fn reading<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.run(|_| work())
    }

    pub(super) fn min_prices(&self, pricer: &dyn Pricer) -> Vec<Amount> {
        let min_price = |(index, dataset): (usize, &Dataset)| {
            dataset.min_price.unwrap_or_else(|| pricer.default_min_price(index))
        };
        self.datasets.iter().enumerate().map(min_price).collect()
    }

    pub fn list_price(&self) -> Result<Amount> {
        Ok(self.listings(Detail::Summary)?.iter().map(|listing| listing.share).sum())
    }

    /// The parts of the list price.
    pub fn explain(&self) -> Result<Vec<Item>> {
        let detail = match self.sees_data {
            true if self.datasets.iter().all(|dataset| dataset.is_sold_by(self.caller)) => {
                Detail::Seller
            }
            true => Detail::Data,
            false => Detail::Summary,
        };
        Ok(self.listings(detail)?.into_iter().flat_map(|listing| listing.items).collect())
    }

    /// What each dataset would earn at the list price, as far as the caller may know.
    pub fn revenue_shares(&self) -> Result<Vec<(&Dataset, Amount)>> {
        let shares = self
            .datasets
            .iter()
            .zip(self.listings(Detail::Shares)?)
            .map(|(dataset, listing)| (dataset, listing.share));
        Ok(with_fixed_settings(|| {
            shares
                .filter(|(dataset, _)| is_operator(self.caller) || dataset.is_sold_by(self.caller))
                .collect()
        }))
    }

    fn listings(&self, detail: Detail) -> Result<Vec<Listing>> {
        self.run(|bundle| {
            let pricer = self.model.open(
                &self.datasets,
                Customer { role: self.caller, payer: None, answer: None, is_buying: false },
            )?;
            let basis = if self.needs_ceilings { Basis::Ceiling } else { Basis::Exact };
            let mut listings = pricer.list_prices(bundle, basis, detail)?;
            for ((dataset, min_price), listing) in
                self.datasets.iter().zip(self.min_prices(&*pricer)).zip(&mut listings)
            {
                if min_price > listing.share {
                    let description = format!("min_price of dataset \"{}\"", dataset.name);
                    listing.items.push(Item {
                        relation: None,
                        description,
                        amount: min_price - listing.share,
                        method: "unaffected",
                    });
                    listing.share = min_price;
                }
            }
            Ok(listings)
        })
    }
}

/// A user's text, ready to be ordered.
pub fn prepare(query: &str, params: Vec<Option<String>>) -> Result<UserQuery> {
    let mut query = UserQuery::parse(query, params)?;
    inline_own_tables(&mut query).map(|()| query)
}

pub(super) fn inline_own_tables(query: &mut UserQuery) -> Result<()> {
    query.inline_own_tables(|| with_fixed_settings(|| with_latest_snapshot(offer::tables_on_sale)))
}

/// The datasets of some tables, each once.
fn datasets_of(tables: &[Rc<Table>], caller: Role, purpose: Purpose) -> Result<Vec<Dataset>> {
    let mut datasets: Vec<Dataset> = Vec::new();
    for table in tables {
        let is_filtered = |role: &Role| role.is_under_row_security(table.oid);
        if let Some(role) = [caller, table.owner].into_iter().find(is_filtered) {
            return Err(SqlState::NotAllowed
                .error(format!(
                    "{table} cannot be priced, since its row-level security applies to {role}"
                ))
                .detail("A price and an answer cover all of a table's rows."));
        }
        if !datasets.iter().any(|dataset| dataset.member(table.oid).is_some()) {
            datasets.push(dataset_of(table, tables, purpose == Purpose::Selling)?);
        }
        for dataset in &datasets {
            dataset
                .member(table.oid)
                .map_or(Ok(()), |own| renaming::require_carried_over(dataset, own))?;
        }
    }
    Ok(datasets)
}

/// The prices that a caller gets to see.
enum Quotes {
    /// For as long as these allowances last.
    Exact(Vec<Limit>),
    Ceilings,
}

/// Refuses a caller who may not ask this of the datasets.
fn check_access(
    datasets: &[Dataset],
    tables: &[Rc<Table>],
    caller: Role,
    purpose: Purpose,
) -> Result<Quotes> {
    if purpose == Purpose::Selling {
        return datasets.iter().try_for_each(require_seller).map(|()| Quotes::Exact(Vec::new()));
    }
    // The ledger shows an operator every price anyway.
    if purpose == Purpose::Shares && is_operator(caller) {
        return Ok(Quotes::Exact(Vec::new()));
    }
    let is_buying = matches!(purpose, Purpose::Purchase | Purpose::Preparation);
    // Nothing has been counted for a preparation, so it must not lead to an exact price.
    let (mut needs_ceilings, mut limits) = (purpose == Purpose::Preparation, Vec::new());
    for dataset in datasets {
        let mut own_tables = tables.iter().filter(|table| dataset.member(table.oid).is_some());
        let is_reader = own_tables.all(|table| caller.can_select(table.oid));
        if is_reader && (!is_buying || dataset.is_sold_by(caller)) {
            continue;
        }
        // An old snapshot must not keep alive what the seller has since withdrawn.
        let terms = with_latest_snapshot(|| dataset.terms(caller));
        if !terms.is_allowed {
            return Err(not_allowed(dataset, caller));
        }
        needs_ceilings |= terms.has_ceiling_quotes && !is_reader;
        if let Some(quotes_per_day) = terms.quotes_per_day.filter(|_| !is_reader) {
            limits.push(Limit { dataset: dataset.id, name: dataset.name.clone(), quotes_per_day });
        }
    }
    if purpose == Purpose::Shares && !datasets.iter().any(|dataset| dataset.is_sold_by(caller)) {
        return Err(SqlState::NotAllowed
            .error("must be an operator, or the seller of a dataset that the query reads"));
    }
    Ok(if needs_ceilings { Quotes::Ceilings } else { Quotes::Exact(limits) })
}

fn not_allowed(dataset: &Dataset, caller: Role) -> Error {
    SqlState::NotAllowed
        .error(format!("{caller} is not allowed to buy from dataset \"{}\"", dataset.name))
        .hint("Its seller can allow it with pricing.allow.")
}
