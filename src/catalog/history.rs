//! What buyers have paid for: a history in the format of the dataset's model,
//! and a receipt for each answer.

use super::{Dataset, Party, write};
use crate::pg::ddl::warning;
use crate::pg::{Cell, Param, Result, Sql, SqlState, Stage, Type, Value, with_latest_snapshot};

/// The kind of history that keeps nothing.
pub const NONE: &str = "none";

pub type Digest = [u8; 20];

pub struct StoredHistory {
    pub owned: Vec<u8>,
    /// It shows the exact price of a purchase at a ceiling quote that has not committed.
    pub is_secret: bool,
}

pub fn load(dataset: &Dataset, buyer: Party) -> Option<StoredHistory> {
    let query = sql!(
        "SELECT owned, is_veiled AND pricing.is_pending(xmin) FROM pricing.history WHERE dataset = $1 AND buyer = $2"
    );
    query
        .with(&[Param::Int(dataset.id), buyer.param()])
        .first(|row| StoredHistory { owned: row.bytes(0).to_vec(), is_secret: row.bool(1) })
}

/// Those who have a history.
pub fn buyers(dataset: &Dataset) -> Vec<Party> {
    sql!("SELECT buyer FROM pricing.history WHERE dataset = $1 ORDER BY buyer")
        .with(&[Param::Int(dataset.id)])
        .map(|row| Party(row.int(0)))
}

pub fn save(dataset: &Dataset, buyer: Party, owned: &[u8], is_veiled: bool) {
    let upsert = sql!(
        "INSERT INTO pricing.history VALUES ($1, $2, $3, $4) ON CONFLICT (dataset, buyer) DO UPDATE SET owned = $3, is_veiled = $4"
    );
    write(
        &upsert,
        &[Param::Int(dataset.id), buyer.param(), Param::Bytes(owned), Param::Bool(is_veiled)],
    );
}

/// One part of a history's archive.
pub struct Bucket {
    pub number: i32,
    pub entries: Vec<u8>,
}

/// The entries of those that exist.
pub fn load_buckets(dataset: &Dataset, buyer: Party, numbers: &[i32]) -> Vec<Vec<u8>> {
    // One probe for each. Without statistics, the planner would filter all of the buyer's rows.
    sql!(
        "SELECT entries FROM unnest($3) AS wanted,
             LATERAL (SELECT entries FROM pricing.history_bucket
                      WHERE dataset = $1 AND buyer = $2 AND bucket = wanted OFFSET 0) AS found"
    )
    .with(&[Param::Int(dataset.id), buyer.param(), Param::Ints(numbers)])
    .map(|row| row.bytes(0).to_vec())
}

pub fn save_buckets(dataset: &Dataset, buyer: Party, buckets: &[Bucket]) {
    let mut stage = Stage::new([Type::INT, Type::BYTEA]);
    for Bucket { number, entries } in buckets {
        stage.push([Cell::int(*number), Value::bytea(entries).cell()]);
    }
    let upsert = sql!(
        "INSERT INTO pricing.history_bucket SELECT $1, $2, * FROM {stage}
         ON CONFLICT (dataset, buyer, bucket) DO UPDATE SET entries = excluded.entries",
        stage = stage.name()
    );
    write(&upsert, &[Param::Int(dataset.id), buyer.param()]);
}

pub fn any_in(dataset: &Dataset) -> bool {
    sql!("SELECT FROM pricing.history WHERE dataset = $1")
        .with(&[Param::Int(dataset.id)])
        .has_rows()
}

/// The same once the purchases under way are through. It holds off new ones.
pub fn any_after_sales(dataset: &Dataset) -> bool {
    dataset.stop_sales();
    with_latest_snapshot(|| any_in(dataset))
}

/// Says who is about to lose what they own.
pub fn warn_of_loss(dataset: &Dataset) {
    let query = sql!(
        "SELECT count(*), array_to_string((array_agg(name ORDER BY name))[:10], ', ')
         FROM pricing.history JOIN pricing.parties ON id = buyer WHERE dataset = $1 HAVING count(*) > 0"
    );
    let buyers = || query.with(&[Param::Int(dataset.id)]).first(|row| (row.bigint(0), row.text(1)));
    if let Some((count, names)) = with_latest_snapshot(buyers).filter(|_| dataset.history != NONE) {
        let who = if count == 1 { "1 buyer loses".into() } else { format!("{count} buyers lose") };
        warning(
            format!("{who} what they own of dataset \"{}\"", dataset.name),
            format!("Among them: {names}. They keep their balances and their stored answers."),
        );
    }
}

/// Makes way for a change after which what buyers own would mean nothing.
pub fn void(dataset: &Dataset, is_confirmed: bool, cause: &str) -> Result<()> {
    let id = [Param::Int(dataset.id)];
    if any_after_sales(dataset) && !is_confirmed {
        return Err(SqlState::WrongState
            .error(format!("{cause} would void what buyers own of dataset \"{}\"", dataset.name))
            .hint("Say reset_history => true to have them pay again. A new price needs only pricing.alter_dataset."));
    }
    write(&sql!("DELETE FROM pricing.history WHERE dataset = $1"), &id);
    write(&sql!("DELETE FROM pricing.history_bucket WHERE dataset = $1"), &id);
    write(&sql!("DELETE FROM pricing.receipt WHERE dataset = $1"), &id);
    Ok(())
}

/// Whether the buyer has bought the query with this answer or, without one, at all.
pub fn has_receipt(
    dataset: &Dataset,
    buyer: Party,
    query: &Digest,
    answer: Option<&Digest>,
) -> bool {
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
    write(
        &insert,
        &[Param::Int(dataset.id), buyer.param(), Param::Bytes(query), Param::Bytes(answer)],
    );
}
