//! Queries that a caller may have priced, and their price over all the datasets they read.

use super::datasets::require_seller;
use crate::catalog::{Amount, Dataset};
use crate::models::{Item, support};
use crate::pg::analyze::{Analysis, analyze};
use crate::pg::{Result, Role, SqlState, Table, pinned};
use crate::query::{Answer, admit, lower};

pub struct Order {
    queries: Vec<Analysis>,
    datasets: Vec<Dataset>,
}

impl Order {
    pub fn admit(queries: &[String]) -> Result<Self> {
        let queries: Vec<Analysis> = queries.iter().map(|query| analyze(query)).collect::<Result<_>>()?;
        let mut datasets: Vec<Dataset> = Vec::new();
        pinned(|| {
            for table in queries.iter().flat_map(|query| &query.tables) {
                if !datasets.iter().any(|dataset| dataset.member(table.oid).is_some()) {
                    datasets.push(dataset_of(table)?);
                }
            }
            queries.iter().try_for_each(|query| admit::check(query, &datasets_sellers(&datasets)?))
        })?;
        datasets.sort_by_key(|dataset| dataset.id);
        Ok(Self { queries, datasets })
    }

    /// Runs `work` on the lowered queries as a seller, so that no code of
    /// theirs runs with a superuser's rights.
    fn with_answers<T>(&self, work: impl FnOnce(&[Answer]) -> Result<T>) -> Result<T> {
        let runner = self.datasets.first().map_or(Ok(Role::current()), Dataset::seller)?;
        pinned(|| {
            runner.run(|| work(&self.queries.iter().map(|q| lower(&q.query)).collect::<Result<Vec<_>>>()?))
        })
    }

    /// The parts of the list price.
    pub fn list_price(&self) -> Result<Vec<Item>> {
        self.with_answers(|answers| {
            let mut items = Vec::new();
            for dataset in &self.datasets {
                let set = support::SupportSet::open(dataset)?;
                let parts = set.price(answers)?;
                let price: Amount = parts.iter().map(|item| item.amount).sum();
                let min_price = dataset.min_price.unwrap_or(set.default_min_price());
                items.extend(parts);
                if price < min_price {
                    let description = format!("min_price of dataset \"{}\"", dataset.name);
                    items.push(Item {
                        relation: None,
                        description,
                        amount: min_price - price,
                        method: "unaffected",
                    });
                }
            }
            Ok(items)
        })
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
        self.with_answers(|answers| support::SupportSet::open(dataset)?.conflicts(answers))
    }
}

fn datasets_sellers(datasets: &[Dataset]) -> Result<Vec<Role>> {
    datasets.iter().map(Dataset::seller).collect()
}

fn dataset_of(table: &Table) -> Result<Dataset> {
    let dataset = Dataset::containing(table.oid)?.ok_or_else(|| {
        SqlState::NotAllowed
            .error(format!("{table} is not in a dataset"))
            .hint("Its owner can put it on sale with pricing.create_dataset.")
    })?;
    require_seller(&dataset)?;
    Ok(dataset)
}
