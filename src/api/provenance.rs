//! What a seller calls under provenance pricing.

use pgrx::pg_extern;

use super::arguments::{Text, choice, history_kind, invalid, required, role, text};
use crate::market::datasets::change;
use crate::models::provenance::{self, ProvenancePricing};
use crate::models::rows;
use crate::models::rows::catalog::row_model::{ProvenanceMethod, RowModel};
use crate::pg::{Oid, Result, entry};

fn checked_norm(norm: f64) -> Result<f64> {
    if norm >= 1.0 {
        Ok(norm)
    } else {
        Err(invalid("norm", norm, "A norm is at least 1, and may be infinity."))
    }
}

#[pg_extern(sql = false)]
fn use_provenance_pricing(
    dataset: Option<Text>,
    norm: Option<f64>,
    method: Option<Text>,
    history: Option<Text>,
    reset_history: Option<bool>,
) {
    entry(|| {
        let norm = checked_norm(required(norm, "norm")?)?;
        let method = choice(&text(method, "method")?, "method", &ProvenanceMethod::ALL)?;
        let kind = history_kind(history, &ProvenancePricing::HISTORY_KINDS)?;
        let reset_history = required(reset_history, "reset_history")?;
        let settings = RowModel { norm, method, ..RowModel::default() };
        change(&text(dataset, "dataset")?, |dataset| {
            rows::seller::adopt(dataset, &ProvenancePricing, kind, settings, reset_history)
        })
    });
}

#[pg_extern(sql = false)]
fn set_buyer_norm(dataset: Option<Text>, buyer: Option<Oid>, norm: Option<f64>) {
    entry(|| {
        let (name, buyer) = (text(dataset, "dataset")?, role(buyer, "buyer")?);
        let norm = norm.map(checked_norm).transpose()?;
        change(&name, |dataset| {
            provenance::set_buyer_norm(dataset, buyer, norm);
            Ok(())
        })
    });
}
