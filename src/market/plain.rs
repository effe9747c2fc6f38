//! Purchases that commit apart from the caller's transaction: plain SQL, and `fetch_json`.

use std::cell::Cell;
use std::ffi::CStr;

use serde::{Deserialize, Serialize};

use super::allowance::Meter;
use super::cap::Cap;
use super::delivery;
use super::order::{Order, Purpose, inline_own_tables};
use super::sale::{self, Receipt};
use crate::catalog::ledger::PurchaseId;
use crate::catalog::plan::Split;
use crate::catalog::{Account, Amount, offer};
use crate::pg::{
    Market, Oid, Result, ResultSet, Role, SentQuery, SqlState, StatementId, UserQuery, notice,
    run_apart, settings, with_fixed_settings, with_latest_snapshot,
};

pub struct PlainSql;

#[derive(Serialize, Deserialize)]
struct Request {
    query: SentQuery,
    cap: Cap,
}

thread_local! {
    /// What the client's latest statement has spent, also through its functions.
    static SPENT: Cell<(StatementId, Amount)> = Cell::default();
}

impl Market for PlainSql {
    fn tables_offered_to(&self, role: Role) -> Vec<Oid> {
        offer::tables_offered_to(role)
    }

    fn quote(&self, mut query: UserQuery) -> Result<Vec<(&'static CStr, String)>> {
        let mut bill = Split::default();
        if !query.returns_nothing() {
            inline_own_tables(&mut query)?;
            let order = || Order::of(&query, Purpose::Purchase, &Meter::default());
            bill = with_latest_snapshot(|| order()?.bill())?;
        }
        let gifts = [(c"Paid by Credit", bill.credit()), (c"Past the Cap", bill.waived)];
        let gifts = gifts.into_iter().filter(|(_, amount)| *amount > Amount::ZERO);
        let lines = [(c"Price", bill.money)].into_iter().chain(gifts);
        Ok(lines.map(|(label, amount)| (label, amount.to_string())).collect())
    }

    fn buy(&self, mut query: UserQuery, rows: &mut ResultSet) -> Result<()> {
        inline_own_tables(&mut query)?;
        let purchase = buy_apart(&query, admit(&query)?, None)?;
        with_latest_snapshot(|| delivery::rows(purchase, rows))
    }

    fn serve(&self, request: &[u8]) -> Result<Vec<u8>> {
        let Request { query, cap } = postcard::from_bytes(request).expect("the session sent one");
        let receipt = sale::buy(&query.receive(), cap)?;
        Ok(postcard::to_stdvec(&receipt).expect("a vector takes every write"))
    }
}

/// Without `max_price`, the setting of that name holds.
pub fn fetch_json(
    query: &UserQuery,
    max_price: Option<Amount>,
    rows: &mut ResultSet,
) -> Result<()> {
    let caller = admit(query)?;
    if query.returns_nothing() {
        return Ok(());
    }
    let purchase = buy_apart(query, caller, max_price)?;
    with_latest_snapshot(|| delivery::json(purchase, rows))
}

/// Spares a worker what cannot be bought. It could not even name what the session has not committed.
fn admit(query: &UserQuery) -> Result<Role> {
    Ok(with_latest_snapshot(|| Order::of(query, Purpose::Preparation, &Meter::default()))?.caller)
}

fn buy_apart(query: &UserQuery, caller: Role, max_price: Option<Amount>) -> Result<PurchaseId> {
    sale::require_primary()?;
    if with_fixed_settings(|| with_latest_snapshot(|| Account::is_locked_here(caller))) {
        return Err(SqlState::WrongState
            .error(format!("this transaction holds the account of {caller}"))
            .detail("The purchase runs in a transaction of its own, which would wait for this one.")
            .hint("Commit or roll back first."));
    }
    let statement = StatementId::current();
    let spent = Some(SPENT.get()).filter(|(of, _)| *of == statement).unwrap_or_default().1;
    let cap = max_price.map(Cap::Argument).unwrap_or_else(|| match settings::max_price() {
        Some(limit) => Cap::Setting { limit: Amount::at_most(&limit), spent },
        None => Cap::Unset,
    });
    let request = postcard::to_stdvec(&Request { query: query.send()?, cap });
    let reply = run_apart(request.expect("a vector takes every write"))?;
    let Receipt { purchase, paid, balance } =
        postcard::from_bytes(&reply).expect("the worker sent one");
    SPENT.set((statement, spent + paid.money));
    let gifts: String = [(paid.credit(), "paid by credit"), (paid.waived, "past the monthly cap")]
        .iter()
        .filter(|(amount, _)| *amount > Amount::ZERO)
        .map(|(amount, how)| format!(" ({amount} more was {how})"))
        .collect();
    notice(format!("purchase {} cost {}{gifts}; the balance is {balance}", purchase.0, paid.money));
    Ok(purchase)
}
