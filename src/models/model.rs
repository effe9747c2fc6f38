//! All that the market knows of a pricing model.

use std::any::Any;
use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::answer::KeptAnswer;
use super::renaming::Naming;
use super::report::Section;
use crate::catalog::history::Bucket;
use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Member, Party};
use crate::pg::ddl::Change;
use crate::pg::{Error, Oid, Result, Role, SqlState};
use crate::query::{LoweredQuery, Style};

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

/// One dataset's part in a list price.
/// Over all datasets, the items and the shares have the same sum.
pub struct Listing {
    pub items: Vec<Item>,
    pub share: Amount,
}

impl Listing {
    pub(super) fn of(items: Vec<Item>) -> Self {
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
    /// The buckets of its [archive](super::archive) that change with it.
    pub archived: Vec<Bucket>,
    /// The way that some number is written would disclose more than the amount pays for.
    pub must_normalize_numbers: bool,
    /// What the model wants back in [`Model::record_sale`].
    pub memo: Option<Box<dyn Any>>,
}

impl Charge {
    /// List prices, which leave the histories as they are.
    pub(super) fn without_history(
        listings: Vec<Listing>,
        histories: &[Option<&[u8]>],
    ) -> Vec<Self> {
        let charge = |(listing, history): (Listing, &Option<&[u8]>)| Self {
            list_price: listing.share,
            amount: listing.share,
            history: history.unwrap_or_default().to_vec(),
            ..Self::default()
        };
        listings.into_iter().zip(histories).map(charge).collect()
    }
}

/// A way of pricing. The methods that change something get a dataset which is under it, and locked.
pub trait Model {
    /// As `pricing.datasets` shows it.
    fn name(&self) -> &'static str;

    /// As messages call it.
    fn title(&self) -> &'static str;

    fn open<'a>(&self, datasets: &'a [Dataset], customer: Customer)
    -> Result<Box<dyn Pricer + 'a>>;

    /// How its queries are lowered. None if it refuses NOT EXISTS, EXCEPT and the like, whose
    /// answers can lose rows when a table gains some.
    fn style(&self) -> Option<Style<'static>> {
        None
    }

    /// Whether an answer whose exact price is out of reach may be sold on [`Basis::Columns`].
    fn sells_at_ceiling(&self) -> bool {
        true
    }

    /// Whether a price depends on the dataset's tables that the query does not read.
    fn reads_all_tables(&self, _dataset: &Dataset) -> bool {
        false
    }

    /// Whether the seller keeps amounts alone, so that a query's text goes when its answer does.
    fn forgets_queries(&self, _dataset: &Dataset) -> bool {
        false
    }

    /// Writes what it keeps of a purchase.
    /// A sale of nothing, or at a ceiling, comes without a memo.
    fn record_sale(&self, _purchase: PurchaseId, _revenue: &Revenue, _memo: Option<Box<dyn Any>>) {}

    /// The same for revenue that no query brought.
    fn record_fee(&self, _purchase: PurchaseId, _revenue: &Revenue) {}

    /// Brings what it has stored of the tables up to date.
    fn refresh(&self, dataset: &Dataset) -> Result<()>;

    /// A refresh that leaves out the tables which it fails on, and returns those with the reasons.
    /// None if its tables can only be refreshed together.
    fn refresh_each<'a>(&self, _dataset: &'a Dataset) -> Option<Vec<(&'a Member, Error)>> {
        None
    }

    /// The seller has asked for ceiling quotes, which rest on what the last refresh found.
    fn prepare_ceilings(&self, dataset: &Dataset) -> Result<()> {
        self.refresh(dataset)
    }

    /// The seller has set a floor.
    fn prepare_floor(&self, _dataset: &Dataset) -> Result<()> {
        Ok(())
    }

    /// The seller has changed the values that a column could have.
    fn apply_domains(&self, _dataset: &Dataset) -> Result<()> {
        Ok(())
    }

    /// What its histories know a table's rows by.
    fn namings(&self, dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>>;

    /// Whether those names change when a column of NULLs is appended.
    fn is_renamed_by_empty_columns(&self) -> bool {
        false
    }

    /// A table is about to change or to go. This and the next three may get a dataset that is
    /// [narrowed](Dataset::narrowed_to) and not locked. None may keep a command from succeeding.
    fn set_aside(&self, _dataset: &Dataset, _member: &Member, _change: Change) {}

    /// A table that was set aside has its new columns.
    fn put_back(&self, _dataset: &Dataset, _member: &Member, _change: Change) {}

    /// Any command has altered a table. It may be part of a restore that is still under way.
    fn follow_ddl(&self, _dataset: &Dataset, _member: &Member) {}

    /// A table has taken a vacant place, and a refresh comes next.
    fn take_up(&self, _dataset: &Dataset, _member: &Member) {}

    /// What the seller has yet to do for a table that was added, as the end of a sentence.
    fn missing_terms(&self, _member: &Member) -> Option<&'static str> {
        None
    }

    /// Whether a column can cost less than its table.
    fn prices_columns(&self) -> bool {
        false
    }

    /// Adds its warnings to a price report.
    fn advise(&self, dataset: &Dataset, sections: &mut [Section]) -> Result<()>;

    /// A table that was set aside goes off sale.
    fn release(&self, _member: &Member) {}

    /// The seller has removed a table, and the dataset has others.
    fn note_removal(&self, _dataset: &Dataset) {}

    /// Drops what it keeps of deleted rows in case they come back.
    fn forget_deleted_rows(&self, _dataset: &Dataset) {}

    /// The buyers' histories have been voided.
    fn forget_buyers(&self, _dataset: &Dataset) {}

    /// The dataset is about to be dropped, or to go under another model.
    fn leave(&self, _dataset: &Dataset) {}
}

/// Prices bundles of queries over some datasets. Each result has one entry for
/// each dataset, in their order. The market applies `min_price`.
pub trait Pricer {
    fn default_min_price(&self, _dataset: usize) -> Amount {
        Amount::ZERO
    }

    fn list_prices(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        detail: Detail,
    ) -> Result<Vec<Listing>>;

    /// The price to a buyer with these histories, each from an earlier [`Charge`].
    fn charges(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        histories: &[Option<&[u8]>],
    ) -> Result<Vec<Charge>>;
}

/// Who is asking for a price.
pub struct Customer {
    pub role: Role,
    /// Whose histories the charges rest on. None for a list price, and for a role that is new.
    pub payer: Option<Party>,
    /// Where a price that computes the answer of its one query leaves it, if that is wanted.
    pub answer: Option<Rc<KeptAnswer>>,
    /// The charges are about to be recorded, and are not only for a quote.
    pub is_buying: bool,
}

/// The error for a construct that is outside a dataset's model.
pub fn refusal(model: &dyn Model, dataset: &Dataset, construct: &str) -> Error {
    let model = model.title();
    SqlState::Unsupported
        .error(format!("{model} cannot price {construct}"))
        .detail(format!(
            "Dataset \"{}\" is under {model}, which covers queries that only gain from more rows.",
            dataset.name
        ))
        .hint("Support pricing covers this: see pricing.use_support_pricing.")
}

pub(super) fn encode_history(history: &impl Serialize) -> Vec<u8> {
    postcard::to_io(history, vec![HISTORY_VERSION]).expect("a vector takes every write")
}

pub(super) fn decode_history<T: DeserializeOwned + Default>(stored: Option<&[u8]>) -> Result<T> {
    match stored.unwrap_or_default() {
        [] => Some(T::default()),
        [HISTORY_VERSION, encoded @ ..] => postcard::from_bytes(encoded).ok(),
        _ => None,
    }
    .ok_or_else(|| {
        SqlState::WrongState
            .error("the buyer's history is in a format that this version cannot read")
    })
}
