//! List prices.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{elements, numeric, required};
use crate::catalog::Amount;
use crate::market::order::Order;
use crate::pg::{Call, Param, Result, ResultSet, entry, pinned};

#[pg_extern(sql = false)]
fn price_query(query: Option<String>) -> AnyNumeric {
    numeric(entry(|| list_price(&[required(query, "query")?])))
}

#[pg_extern(sql = false)]
fn price_bundle(queries: Option<Vec<Option<String>>>) -> AnyNumeric {
    numeric(entry(|| list_price(&elements(queries, "queries")?)))
}

fn list_price(queries: &[String]) -> Result<Amount> {
    Ok(Order::admit(queries)?.list_price()?.iter().map(|item| item.amount).sum())
}

#[pg_extern(sql = false)]
fn explain_price(query: Option<String>, call: Call) {
    ResultSet::entry(call, |rows| {
        for item in Order::admit(&[required(query, "query")?])?.list_price()? {
            let amount = item.amount.to_string();
            let relation = item.relation.map_or(Param::Null, Param::Oid);
            let params =
                [relation, Param::Text(&item.description), Param::Text(&amount), Param::Text(item.method)];
            let row = sql!("SELECT $1::regclass, $2, $3::numeric, $4");
            pinned(|| row.with(&params).for_each(|row| rows.push(row.cells(0..))));
        }
        Ok(())
    });
}
