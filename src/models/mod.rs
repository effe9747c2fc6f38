//! The pricing models, and all that the market knows of them.

pub mod provenance;
mod rows;
mod solving;
pub mod support;
pub mod tuples;
pub mod views;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::catalog::{Amount, Dataset, ModelName};
use crate::pg::{Error, Oid, Result, Role, SqlState};
use crate::query::Answer;

/// The first byte of a stored history.
const HISTORY_VERSION: u8 = 0;

/// What a price rests on.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    /// The answers.
    Exact,
    /// The fact that the queries fail on the data.
    Failure,
    /// All that the queries read, for when the exact price is out of reach.
    Columns,
    /// No data at all, only the queries and what the seller has set: an upper bound.
    Ceiling,
}

/// What is wanted of a list price.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Detail {
    /// Parts that tell a buyer no more than prices do.
    Summary,
    /// Those, and each dataset's exact share.
    Shares,
    /// Parts for a caller who can read the tables.
    Data,
    /// Parts that only the seller may see.
    Seller,
}

/// One line of `explain_price`.
pub struct Item {
    pub relation: Option<Oid>,
    pub description: String,
    pub amount: Amount,
    pub method: &'static str,
}

/// One dataset's part in a list price. Over all datasets, the items and the shares have the same sum.
pub struct Listing {
    pub items: Vec<Item>,
    pub share: Amount,
}

impl Listing {
    fn of(items: Vec<Item>) -> Self {
        Self { share: items.iter().map(|item| item.amount).sum(), items }
    }
}

/// What a bundle costs one buyer at one dataset.
#[derive(Default)]
pub struct Charge {
    /// Its share of the list price. Only a `min_price` above zero needs it to be right.
    pub list_price: Amount,
    pub amount: Amount,
    /// The buyer's history once they have paid.
    pub history: Vec<u8>,
    /// The way that some number is written would disclose more than the amount pays for.
    pub must_normalize_numbers: bool,
    /// Whose rows the amount is for, with their weights. None stands for rows that are nobody's.
    pub owners: Vec<(Option<String>, Amount)>,
    /// What the purchase's coupons are made from.
    pub coupon_stock: Vec<u8>,
}

impl Charge {
    /// List prices, which leave the histories as they are.
    fn without_history(listings: Vec<Listing>, histories: &[Option<&[u8]>]) -> Vec<Self> {
        let charge = |(listing, history): (Listing, &Option<&[u8]>)| Self {
            list_price: listing.share,
            amount: listing.share,
            history: history.unwrap_or_default().to_vec(),
            ..Self::default()
        };
        listings.into_iter().zip(histories).map(charge).collect()
    }
}

/// Prices bundles of queries over some datasets. Each result has one entry for
/// each dataset, in their order. The market applies `min_price`.
pub trait Model {
    fn default_min_price(&self, _dataset: usize) -> Amount {
        Amount::ZERO
    }

    /// Whether an answer whose exact price is out of reach may be sold on [`Basis::Columns`].
    fn sells_at_ceiling(&self) -> bool {
        true
    }

    fn list_prices(&self, bundle: &[Answer], basis: Basis, detail: Detail) -> Result<Vec<Listing>>;

    /// The price to a buyer with these histories, each from an earlier [`Charge`].
    fn charges(&self, bundle: &[Answer], basis: Basis, histories: &[Option<&[u8]>]) -> Result<Vec<Charge>>;
}

/// Who is asking for a price.
#[derive(Clone, Copy)]
pub struct Customer {
    pub role: Role,
    /// The charges are about to be recorded, and are not only for a quote.
    pub is_buying: bool,
}

/// The model that prices these datasets.
pub fn open(datasets: &[Dataset], customer: Customer) -> Result<Box<dyn Model + '_>> {
    Ok(match common_model(datasets)? {
        ModelName::Support => {
            Box::new(datasets.iter().map(support::SupportSet::open).collect::<Result<Vec<_>>>()?)
        }
        ModelName::Views => Box::new(views::ViewPricing(datasets)),
        ModelName::Provenance => Box::new(provenance::ProvenancePricing { datasets, customer }),
        ModelName::Tuples => Box::new(tuples::TuplePricing { datasets, customer }),
    })
}

pub fn common_model(datasets: &[Dataset]) -> Result<ModelName> {
    let models: Vec<ModelName> = datasets.iter().map(Dataset::priced_by).collect::<Result<_>>()?;
    match models.iter().position(|model| *model != models[0]) {
        None => Ok(models.first().copied().unwrap_or(ModelName::Support)),
        Some(other) => Err(SqlState::Unsupported
            .error(format!(
                "cannot price a query over dataset \"{}\" under {} and dataset \"{}\" under {}",
                datasets[0].name, models[0], datasets[other].name, models[other]
            ))
            .hint("Buy from each on its own, and join the answers.")),
    }
}

/// The error for a construct that is outside a dataset's model.
pub fn refusal(dataset: &Dataset, construct: &str) -> Error {
    let model = dataset.model.unwrap_or(ModelName::Support);
    SqlState::Unsupported
        .error(format!("{model} cannot price {construct}"))
        .detail(format!(
            "Dataset \"{}\" is under {model}, which covers queries that only gain from more rows.",
            dataset.name
        ))
        .hint("Support pricing covers every SELECT: see pricing.use_support_pricing.")
}

fn encode_history(history: &impl Serialize) -> Vec<u8> {
    postcard::to_io(history, vec![HISTORY_VERSION]).expect("a vector takes every write")
}

fn decode_history<T: DeserializeOwned + Default>(stored: Option<&[u8]>) -> Result<T> {
    match stored.unwrap_or_default() {
        [] => Some(T::default()),
        [HISTORY_VERSION, encoded @ ..] => postcard::from_bytes(encoded).ok(),
        _ => None,
    }
    .ok_or_else(|| {
        SqlState::WrongState.error("the buyer's history is in a format that this version cannot read")
    })
}
