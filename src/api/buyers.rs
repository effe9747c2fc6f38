//! Prices, purchases and answers.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, Texts, limit_in, nullable_texts, numeric, required, text, texts};
use crate::catalog::ledger::PurchaseId;
use crate::market::order::{Order, Purpose};
use crate::market::{allowance, delivery, sale};
use crate::pg::call::{self, AnyValue};
use crate::pg::{
    Call, Result, ResultSet, Sql, TransactionId, entry, is_uncommitted, with_fixed_settings,
};

fn order(query: Option<Text>, purpose: Purpose) -> Result<Order> {
    Order::admit(&[text(query, "query")?], purpose)
}

#[pg_extern(sql = false)]
fn price_query(query: Option<Text>) -> AnyNumeric {
    numeric(entry(|| order(query, Purpose::ListPrice)?.list_price()))
}

#[pg_extern(sql = false)]
fn price_bundle(queries: Option<Texts<'_>>) -> AnyNumeric {
    numeric(entry(|| Order::admit(&texts(queries, "queries")?, Purpose::ListPrice)?.list_price()))
}

#[pg_extern(sql = false)]
fn explain_price(query: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        for item in order(query, Purpose::ListPrice)?.explain()? {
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
        for (dataset, amount) in order(query, Purpose::Shares)?.revenue_shares()? {
            rows.push_texts(
                [dataset.name.clone(), dataset.seller()?.0.to_string(), amount.to_string()]
                    .map(Some),
            );
        }
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn quote(query: Option<Text>) -> AnyNumeric {
    numeric(entry(|| order(query, Purpose::Purchase)?.quote()))
}

#[pg_extern(sql = false)]
fn buy(query: Option<Text>, max_price: Option<AnyNumeric>) -> i64 {
    entry(|| {
        let max_price =
            max_price.map(|price| limit_in(&price.to_string(), "max_price")).transpose()?;
        Ok(sale::buy(&text(query, "query")?, max_price)?.0)
    })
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
