//! Prices, purchases and answers.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, Texts, limit_in, nullable_texts, numeric, required, text, texts};
use crate::catalog::Amount;
use crate::catalog::ledger::PurchaseId;
use crate::market::allowance::{self, Meter};
use crate::market::cap::Cap;
use crate::market::order::{Order, Purpose, prepare};
use crate::market::{delivery, plain, sale};
use crate::pg::call::{self, AnyValue};
use crate::pg::{
    Call, Result, ResultSet, Sql, TransactionId, UserQuery, entry, is_uncommitted,
    with_fixed_settings,
};

fn prepared(query: Option<Text>, params: Option<Texts>) -> Result<UserQuery> {
    prepare(&text(query, "query")?, params.as_ref().map(nullable_texts).unwrap_or_default())
}

fn order(query: Option<Text>, params: Option<Texts>, purpose: Purpose) -> Result<Order> {
    Order::of(&prepared(query, params)?, purpose, &Meter::default())
}

fn limit(max_price: Option<AnyNumeric>) -> Result<Option<Amount>> {
    max_price.map(|price| limit_in(&price.to_string(), "max_price")).transpose()
}

#[pg_extern(sql = false)]
fn price_query_0_2(query: Option<Text>, params: Option<Texts<'_>>) -> AnyNumeric {
    numeric(entry(|| order(query, params, Purpose::ListPrice)?.list_price()))
}

#[pg_extern(sql = false)]
fn price_bundle(queries: Option<Texts<'_>>) -> AnyNumeric {
    numeric(entry(|| Order::admit(&texts(queries, "queries")?, Purpose::ListPrice)?.list_price()))
}

#[pg_extern(sql = false)]
fn explain_price(query: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        for item in order(query, None, Purpose::ListPrice)?.explain()? {
            let relation = item.relation.map(|oid| oid.to_u32().to_string());
            rows.push_texts([
                relation,
                Some(item.description),
                Some(item.amount.to_string()),
                Some(item.method.into()),
            ]);
        }
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn revenue_shares(query: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        for (dataset, amount) in order(query, None, Purpose::Shares)?.revenue_shares()? {
            rows.push_texts(
                [dataset.name.clone(), dataset.seller()?.0.to_string(), amount.to_string()]
                    .map(Some),
            );
        }
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn quote_0_2(query: Option<Text>, params: Option<Texts<'_>>) -> AnyNumeric {
    numeric(entry(|| order(query, params, Purpose::Purchase)?.bill()).money)
}

#[pg_extern(sql = false)]
fn buy_0_2(query: Option<Text>, max_price: Option<AnyNumeric>, params: Option<Texts<'_>>) -> i64 {
    entry(|| {
        let cap = limit(max_price)?.map_or(Cap::Unlimited, Cap::Argument);
        Ok(sale::buy(&prepared(query, params)?, cap)?.purchase.0)
    })
}

#[pg_extern(sql = false)]
fn fetch_json(
    query: Option<Text>,
    max_price: Option<AnyNumeric>,
    params: Option<Texts<'_>>,
    call: Call,
) {
    ResultSet::entry(call, |rows| {
        let max_price = limit(max_price)?;
        plain::fetch_json(&prepared(query, params)?, max_price, rows)
    });
}

#[pg_extern(sql = false)]
fn answer(purchase: Option<i64>, call: Call) {
    ResultSet::entry(call, |rows| {
        delivery::rows(PurchaseId(required(purchase, "purchase")?), rows)
    });
}

#[pg_extern(sql = false)]
fn answer_json(purchase: Option<i64>, call: Call) {
    ResultSet::entry(call, |rows| {
        delivery::json(PurchaseId(required(purchase, "purchase")?), rows)
    });
}

#[pg_extern(sql = false)]
fn discard_answer(purchase: Option<i64>) {
    entry(|| delivery::discard(PurchaseId(required(purchase, "purchase")?)));
}

#[pg_extern(sql = false)]
fn counted_quotes(call: Call) {
    ResultSet::entry(call, |rows| {
        for allowance::Usage { dataset, buyer, used } in with_fixed_settings(allowance::usage)? {
            rows.push_texts([dataset.to_string(), buyer.0.to_string(), used.to_string()].map(Some));
        }
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn unique_names(names: Texts<'_>, call: Call) -> AnyValue {
    let names = nullable_texts(&names).into_iter().map(Option::unwrap_or_default).collect();
    let unique: Vec<Option<String>> =
        crate::query::unique_names(names).into_iter().map(Some).collect();
    call::result(call, &Sql::array_literal(&unique))
}

#[pg_extern(sql = false)]
fn is_pending(xmin: TransactionId) -> bool {
    is_uncommitted(xmin)
}
