//! Sells what is not a query's answer, for fees that the sellers have set. As with
//! an answer, nothing of it shows until the purchase commits.

use super::cap::Cap;
use super::checkout::Checkout;
use super::packing::Packed;
use super::{delivery, sale};
use crate::catalog::ledger::{self, PurchaseId, Revenue};
use crate::catalog::stored_answer::{self, Header};
use crate::catalog::{Amount, Dataset, Party};
use crate::models;
use crate::pg::{
    Error, Result, ResultSet, Role, SqlState, Wording, with_fixed_settings, with_new_snapshot,
};

/// The columns in which a refusal is stored.
const REFUSAL: [(&str, &str); 3] =
    [("is_too_expensive", "boolean"), ("message", "text"), ("detail", "text")];

pub enum Report {
    /// The names and types of the columns, and the rows as text.
    Rows(&'static [(&'static str, &'static str)], Vec<Vec<String>>),
    /// An error that tells something of the data.
    Refusal(Error),
}

pub fn sell(
    fees: &[(&Dataset, Amount)],
    max_fee: Option<Amount>,
    description: &str,
    produce: impl FnOnce() -> Result<Report>,
) -> Result<PurchaseId> {
    let account = sale::open_account(Role::current(), fees.iter().map(|(dataset, _)| *dataset))?;
    let (datasets, fees): (Vec<&Dataset>, Vec<Amount>) =
        fees.iter().copied().filter(|(_, fee)| *fee > Amount::ZERO).unzip();
    with_new_snapshot(|| {
        let checkout = with_fixed_settings(|| {
            let checkout = Checkout::at_present_plans(&datasets, &account);
            checkout
                .check(&fees, max_fee.map_or(Cap::Unlimited, Cap::Fee), &account)
                .map(|()| checkout)
        })?;
        let (columns, rows) = match produce()? {
            Report::Rows(columns, rows) => (columns, rows),
            Report::Refusal(Error { state, message, detail, .. }) => (
                &REFUSAL[..],
                vec![vec![
                    (state == SqlState::TooExpensive).to_string(),
                    message,
                    detail.unwrap_or_default(),
                ]],
            ),
        };
        let (names, types) =
            columns.iter().map(|(name, ty)| (name.to_string(), ty.to_string())).unzip();
        with_fixed_settings(|| {
            let (id, packed) = (
                PurchaseId::next(),
                Packed::of_texts(Header { names, types, ..Header::default() }, rows),
            );
            packed.header.save(id, &account, &packed.chunks, None);
            let mut revenue = Vec::new();
            for (dataset, split) in datasets.into_iter().zip(checkout.splits(&fees)) {
                let earned = Revenue { dataset, seller: Party::enroll(dataset.seller()?), split };
                models::chosen_for(dataset).inspect(|model| model.record_fee(id, &earned));
                revenue.push(earned);
            }
            let wording = Wording { text: description.into(), params: Vec::new() };
            let ceiling = checkout.is_veiled().then(|| checkout.bill(&fees).money);
            ledger::record_purchase(&account, id, Some(&wording), &revenue, ceiling);
            stored_answer::discard_expired(Some(account.buyer));
            Ok(id)
        })
    })
}

/// Hands out the rows of a report with these columns, or raises its refusal. An older report may
/// have as few as the first `fewest`, and the others are then NULL.
pub fn deliver(
    purchase: PurchaseId,
    columns: &[(&str, &str)],
    fewest: usize,
    result: &mut ResultSet,
) -> Result<()> {
    let header = with_fixed_settings(|| delivery::deliverable(purchase))?;
    let has = |columns: &[(&str, &str)]| {
        header
            .names
            .iter()
            .zip(&header.types)
            .map(|(name, ty)| (&**name, &**ty))
            .eq(columns.iter().copied())
    };
    if (fewest..=columns.len()).any(|count| has(&columns[..count])) {
        with_fixed_settings(|| {
            delivery::for_each_row(purchase, |row| {
                let texts = row.iter().map(|text| text.map(str::to_owned));
                result.push_texts(texts.chain(std::iter::repeat(None)));
            });
        });
        return Ok(());
    }
    let mut error =
        SqlState::InvalidArgument.error(format!("purchase {} is not a recommendation", purchase.0));
    if has(&REFUSAL) {
        with_fixed_settings(|| {
            delivery::for_each_row(purchase, |row| {
                if let [Some(is_too_expensive), Some(message), Some(detail)] = row {
                    let state = if *is_too_expensive == "true" {
                        SqlState::TooExpensive
                    } else {
                        SqlState::InvalidArgument
                    };
                    error = state.error(*message);
                    error.detail = Some(detail.to_string()).filter(|detail| !detail.is_empty());
                }
            });
        });
    }
    Err(error)
}
