//! What buyers have paid for: a history in the format of the dataset's model,
//! and a receipt for each answer.

use super::{Dataset, Party, write};
use crate::pg::{Param, Sql};

pub type Digest = [u8; 20];

pub struct History {
    pub owned: Vec<u8>,
    /// It shows the exact price of a purchase at a ceiling quote that has not committed.
    pub is_secret: bool,
}

pub fn load(dataset: &Dataset, buyer: Party) -> Option<History> {
    let query = sql!(
        "SELECT owned, is_veiled AND pricing.is_pending(xmin) FROM pricing.history WHERE dataset = $1 AND buyer = $2"
    );
    query
        .with(&[Param::Int(dataset.id), buyer.param()])
        .first(|row| History { owned: row.bytes(0).to_vec(), is_secret: row.bool(1) })
}

pub fn save(dataset: &Dataset, buyer: Party, owned: &[u8], is_veiled: bool) {
    let upsert = sql!(
        "INSERT INTO pricing.history VALUES ($1, $2, $3, $4) ON CONFLICT (dataset, buyer) DO UPDATE SET owned = $3, is_veiled = $4"
    );
    write(&upsert, &[Param::Int(dataset.id), buyer.param(), Param::Bytes(owned), Param::Bool(is_veiled)]);
}

pub fn exists(dataset: &Dataset) -> bool {
    sql!("SELECT FROM pricing.history WHERE dataset = $1").with(&[Param::Int(dataset.id)]).has_rows()
}

pub fn clear(dataset: &Dataset) {
    for table in [
        sql!("pricing.history"),
        sql!("pricing.receipt"),
        sql!("pricing.coupon_key"),
        sql!("pricing.coupon_stock"),
    ] {
        write(&sql!("DELETE FROM {table} WHERE dataset = $1", table), &[Param::Int(dataset.id)]);
    }
}

/// Whether the buyer has bought the query with this answer or, without one, at all.
pub fn has_receipt(dataset: &Dataset, buyer: Party, query: &Digest, answer: Option<&Digest>) -> bool {
    let same_answer = Sql::when(answer.is_some(), " AND answer = $4");
    sql!(
        "SELECT FROM pricing.receipt WHERE dataset = $1 AND buyer = $2 AND query = $3{same_answer}",
        same_answer
    )
    .with(&[
        Param::Int(dataset.id),
        buyer.param(),
        Param::Bytes(query),
        Param::Bytes(answer.unwrap_or(query)),
    ])
    .has_rows()
}

pub fn add_receipt(dataset: &Dataset, buyer: Party, query: &Digest, answer: &Digest) {
    let insert = sql!("INSERT INTO pricing.receipt VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
    write(&insert, &[Param::Int(dataset.id), buyer.param(), Param::Bytes(query), Param::Bytes(answer)]);
}
