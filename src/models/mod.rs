//! The pricing models. The market knows them through the traits of [`model`] alone.
//!
//! Each folder holds all that is a model's own: its prices, its `catalog` access and its
//! `seller`'s calls. `rows` is what provenance pricing and tuple pricing share.

pub mod answer;
mod archive;
mod model;
pub mod provenance;
pub mod renaming;
pub mod report;
pub mod rows;
mod solving;
pub mod support;
pub mod tuples;
pub mod views;

pub use self::model::*;
use crate::catalog::{Dataset, alias, history};
use crate::pg::{Result, SqlState, with_new_snapshot};

const ALL: [&dyn Model; 4] = [
    &support::SupportPricing,
    &views::ViewPricing,
    &provenance::ProvenancePricing,
    &tuples::TuplePricing,
];

/// None until the seller has chosen one.
pub fn chosen_for(dataset: &Dataset) -> Option<&'static dyn Model> {
    ALL.into_iter().find(|model| dataset.is_under(model.name()))
}

pub fn required_for(dataset: &Dataset) -> Result<&'static dyn Model> {
    chosen_for(dataset).ok_or_else(|| {
        SqlState::WrongState
            .error(format!("dataset \"{}\" has no price", dataset.name))
            .hint("Its seller can choose a model, for one with pricing.use_support_pricing.")
    })
}

/// The one model of some datasets. Any model prices a query that reads none at 0.
pub fn common_to(datasets: &[Dataset]) -> Result<&'static dyn Model> {
    let models: Vec<&dyn Model> = datasets.iter().map(required_for).collect::<Result<_>>()?;
    match models.iter().position(|model| model.name() != models[0].name()) {
        None => Ok(models.first().copied().unwrap_or(ALL[0])),
        Some(other) => Err(SqlState::Unsupported
            .error(format!(
                "cannot price a query over dataset \"{}\" under {} and dataset \"{}\" under {}",
                datasets[0].name,
                models[0].title(),
                datasets[other].name,
                models[other].title()
            ))
            .hint("Buy from each on its own, and join the answers.")),
    }
}

/// Whoever has just called `create_dataset` does not expect to have to confirm this.
fn void_histories(dataset: &Dataset, is_confirmed: bool, cause: &str) -> Result<()> {
    if dataset.is_revived && !is_confirmed {
        history::warn_of_loss(dataset);
    }
    history::void(dataset, is_confirmed || dataset.is_revived, cause)
}

/// Puts a locked dataset under a model and a kind of history, and returns it as it then is.
fn choose(
    dataset: &Dataset,
    model: &dyn Model,
    kind: &str,
    reset_history: bool,
) -> Result<Dataset> {
    let (previous, stays) = (chosen_for(dataset), dataset.is_under(model.name()));
    if reset_history || !stays || dataset.history != kind {
        void_histories(dataset, reset_history, "another model, or another kind of history,")?;
        alias::forget(dataset);
        previous.inspect(|previous| previous.forget_buyers(dataset));
    }
    previous.filter(|_| !stays).inspect(|previous| previous.leave(dataset));
    dataset.set_model(model.name(), kind);
    with_new_snapshot(|| Dataset::named(&dataset.name))
}
