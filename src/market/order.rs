//! Queries that a caller may have priced, and what that caller may get to see.

use super::accounts::is_operator;
use super::datasets::require_seller;
use super::vetting::Vetted;
use crate::catalog::{Amount, Dataset, ModelName};
use crate::models::provenance::{self, RowProvenance};
use crate::models::support::SupportSet;
use crate::models::{self, Basis, Customer, Detail, Item, Listing, Model};
use crate::pg::analyze::{Analysis, analyze};
use crate::pg::{
    Error, Result, Role, SqlState, Table, pinned, settings, with_latest_snapshot, withholding_values,
};
use crate::query::{Answer, Refusal, admit, lower, unique};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    ListPrice,
    Purchase,
    /// What only the seller may see or do.
    Selling,
    /// What the operator may see, and a seller of their own part.
    Shares,
}

pub struct Order {
    queries: Vec<Analysis>,
    /// By ascending id, which is the order that they are locked in.
    pub(super) datasets: Vec<Dataset>,
    pub(super) sellers: Vec<Role>,
    pub(super) caller: Role,
    vetted: Vetted,
    /// The caller can read every table of the queries anyway.
    sees_data: bool,
    /// One dataset's price in a join depends on the others' data, so one that asks for ceilings decides for all.
    pub(super) needs_ceilings: bool,
}

impl Order {
    pub fn admit(queries: &[String], purpose: Purpose) -> Result<Self> {
        settings::BUNDLE_SIZE.check(queries.len(), "the bundle", "queries")?;
        let queries: Vec<Analysis> = queries.iter().map(|query| analyze(query)).collect::<Result<_>>()?;
        let caller = Role::current();
        let tables: Vec<&Table> =
            queries.iter().flat_map(|query| &query.tables).map(|table| &**table).collect();
        let can_read = |table: &&Table| caller.can_select(table.oid);
        let (mut datasets, mut needs_ceilings) = (Vec::<Dataset>::new(), false);
        pinned(|| {
            for table in &tables {
                if let Some(role) =
                    [caller, table.owner].into_iter().find(|role| role.is_under_row_security(table.oid))
                {
                    return Err(SqlState::NotAllowed
                        .error(format!(
                            "{table} cannot be priced, since its row-level security applies to {role}"
                        ))
                        .detail("A price and an answer cover all of a table's rows."));
                }
                if !datasets.iter().any(|dataset| dataset.member(table.oid).is_some()) {
                    datasets.push(dataset_of(table)?);
                }
            }
            for dataset in &datasets {
                let is_reader =
                    tables.iter().filter(|table| dataset.member(table.oid).is_some()).all(can_read);
                if purpose == Purpose::Selling {
                    require_seller(dataset)?;
                } else if purpose == Purpose::Shares && is_operator(caller) {
                    // The ledger shows an operator every price anyway.
                } else if !(is_reader && (purpose != Purpose::Purchase || dataset.is_sold_by(caller))) {
                    // An old snapshot must not keep alive what the seller has since withdrawn.
                    let terms = with_latest_snapshot(|| dataset.terms(caller));
                    if !terms.is_allowed {
                        return Err(not_allowed(dataset, caller));
                    }
                    needs_ceilings |= terms.has_ceiling_quotes && !is_reader;
                }
            }
            if purpose == Purpose::Shares
                && !is_operator(caller)
                && !datasets.iter().any(|dataset| dataset.is_sold_by(caller))
            {
                return Err(SqlState::NotAllowed
                    .error("must be an operator, or the seller of a dataset that the query reads"));
            }
            datasets.sort_by_key(|dataset| dataset.id);
            models::common_model(&datasets)?;
            let sellers = unique(datasets.iter().map(Dataset::seller).collect::<Result<Vec<_>>>()?);
            Ok((Vetted::check(&queries, &datasets, &sellers, caller)?, sellers))
        })
        .map(|checked| (checked, tables.iter().all(can_read)))
        .map(|((vetted, sellers), sees_data)| Self {
            vetted,
            queries,
            datasets,
            sellers,
            caller,
            sees_data,
            needs_ceilings,
        })
    }

    /// Runs `work` on the lowered queries. It reads the tables with their owners'
    /// rights, and runs as their seller or, if there are several, as nobody.
    pub(super) fn run<T>(&self, work: impl FnOnce(&[Answer]) -> Result<T>) -> Result<T> {
        pinned(|| {
            self.vetted.run(|| {
                let is_positive = self
                    .datasets
                    .first()
                    .and_then(|dataset| dataset.model)
                    .is_some_and(|model| model != ModelName::Support);
                let refuse = |construct: &str| models::refusal(&self.datasets[0], construct);
                let refusal = is_positive.then_some(&refuse as Refusal);
                let answers = self
                    .queries
                    .iter()
                    .map(|analysis| lower(&analysis.query, refusal))
                    .collect::<Result<Vec<_>>>()?;
                answers.iter().for_each(|answer| crate::pg::log::note("plan", &answer.plan));
                if self.sellers.len() > 1 {
                    self.queries
                        .iter()
                        .zip(&answers)
                        .try_for_each(|(query, answer)| admit::check_across_sellers(query, &answer.plan))?;
                }
                if self.sees_data { work(&answers) } else { withholding_values(|| work(&answers)) }
            })
        })
    }

    /// Runs statements of ours on the queries' tables, with the rights that the queries would have.
    pub fn reading<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.run(|_| work())
    }

    pub(super) fn min_prices(&self, model: &dyn Model) -> Vec<Amount> {
        let min_price = |(index, dataset): (usize, &Dataset)| {
            dataset.min_price.unwrap_or_else(|| model.default_min_price(index))
        };
        self.datasets.iter().enumerate().map(min_price).collect()
    }

    pub fn list_price(&self) -> Result<Amount> {
        Ok(self.listings(Detail::Summary)?.iter().map(|listing| listing.share).sum())
    }

    /// The parts of the list price.
    pub fn explain(&self) -> Result<Vec<Item>> {
        let detail = match self.sees_data {
            true if self.datasets.iter().all(|dataset| dataset.is_sold_by(self.caller)) => Detail::Seller,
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
        Ok(pinned(|| {
            shares
                .filter(|(dataset, _)| is_operator(self.caller) || dataset.is_sold_by(self.caller))
                .collect()
        }))
    }

    fn listings(&self, detail: Detail) -> Result<Vec<Listing>> {
        self.run(|answers| {
            let model = models::open(&self.datasets, Customer { role: self.caller, is_buying: false })?;
            let basis = if self.needs_ceilings { Basis::Ceiling } else { Basis::Exact };
            let mut listings = model.list_prices(answers, basis, detail)?;
            for ((dataset, min_price), listing) in
                self.datasets.iter().zip(self.min_prices(&*model)).zip(&mut listings)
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

    /// Each row of the answer, with the rows behind it.
    pub fn provenance(&self) -> Result<Vec<RowProvenance>> {
        pinned(|| self.datasets.iter().try_for_each(super::row_prices::require_row_model))?;
        self.run(|answers| provenance::provenance(&self.datasets, &answers[0], self.caller))
    }

    /// The ids of the neighbors that disagree. Each dataset numbers its own.
    pub fn conflicts(&self, name: Option<&str>) -> Result<Vec<i32>> {
        let dataset = match (name, &self.datasets[..]) {
            (Some(name), _) => &pinned(|| super::datasets::owned(name))?,
            (None, []) => return Ok(Vec::new()),
            (None, [dataset]) => dataset,
            (None, [first, second, ..]) => {
                return Err(SqlState::InvalidArgument
                    .error(format!("the query reads datasets \"{}\" and \"{}\"", first.name, second.name))
                    .hint("Say whose neighbors to list with the argument \"dataset\"."));
            }
        };
        self.run(|answers| SupportSet::open(dataset)?.conflicts(answers))
    }
}

fn dataset_of(table: &Table) -> Result<Dataset> {
    Dataset::containing(table.oid)?.ok_or_else(|| {
        SqlState::NotAllowed
            .error(format!("{table} is not in a dataset"))
            .hint("Its owner can put it on sale with pricing.create_dataset.")
    })
}

fn not_allowed(dataset: &Dataset, caller: Role) -> Error {
    SqlState::NotAllowed
        .error(format!("{caller} is not allowed to buy from dataset \"{}\"", dataset.name))
        .hint("Its seller can allow it with pricing.allow.")
}
