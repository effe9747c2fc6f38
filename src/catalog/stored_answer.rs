//! Answers that wait to be delivered.

use super::ledger::PurchaseId;
use super::{Account, Dataset, Party, write, write_returning};
use crate::pg::{Param, Role, Sql, Stage, Wording, settings};
use crate::query::unique_names;

#[derive(Default)]
pub struct Header {
    pub names: Vec<String>,
    pub types: Vec<String>,
    /// The positions of the columns that each row repeats at its end, as json.
    pub as_json: Vec<i32>,
    pub is_failure: bool,
}

impl Header {
    /// `chunks` has a number and the cells of each.
    /// One statement stores them, since a buyer can count statements.
    pub fn save(
        &self,
        purchase: PurchaseId,
        account: &Account,
        chunks: &Stage,
        private_query: Option<&Wording>,
    ) {
        write(
            &sql!(
                "INSERT INTO pricing.answer_chunk SELECT $1, * FROM {chunks}",
                chunks = chunks.name()
            ),
            &[purchase.param()],
        );
        write(
            &sql!(
                "INSERT INTO pricing.stored_answer VALUES ($1, $2, {now} + $3 * interval '1 second', $4, $5, $6, $7, $8, $9::text[])",
                now = account.locked_at.sql()
            ),
            &[
                purchase.param(),
                account.buyer.param(),
                Param::Int(settings::ANSWER_RETENTION.get() as i32),
                Param::Texts(&self.names),
                Param::Texts(&self.types),
                Param::Ints(&self.as_json),
                Param::Bool(self.is_failure),
                Param::optional(private_query.map(|query| query.text.as_str())),
                Param::optional(private_query.and_then(Wording::params_literal).as_deref()),
            ],
        );
    }

    /// None once the answer is discarded or past its retention.
    pub fn load(purchase: PurchaseId) -> Option<Self> {
        let query = sql!(
            "SELECT names, types, as_json, is_failure FROM pricing.stored_answer
             WHERE purchase = $1 AND expires_at > statement_timestamp()"
        );
        query.with(&[purchase.param()]).first(|row| {
            let [names, types] =
                [0, 1].map(|column| row.texts(column).into_iter().flatten().collect());
            // Release 0.1.0 stored a name twice if the query had it twice.
            Self {
                names: unique_names(names),
                types,
                as_json: row.ints(2),
                is_failure: row.bool(3),
            }
        })
    }
}

pub fn for_each_chunk(purchase: PurchaseId, mut visit: impl FnMut(&[u8])) {
    let query = sql!("SELECT cells FROM pricing.answer_chunk WHERE purchase = $1 ORDER BY number");
    query.with(&[purchase.param()]).for_each(|row| visit(row.bytes(0)));
}

pub fn discard(purchase: PurchaseId) {
    delete(&sql!("purchase = $1"), purchase.param());
}

/// Frees one buyer's expired answers, or everyone's, but for those that another
/// transaction is freeing.
pub fn discard_expired(buyer: Option<Party>) -> i64 {
    let is_expired = sql!(
        "purchase = ANY (ARRAY(SELECT purchase FROM pricing.stored_answer
             WHERE ($1::int IS NULL OR buyer = $1::int) AND expires_at <= statement_timestamp() FOR UPDATE SKIP LOCKED))"
    );
    delete(&is_expired, buyer.map_or(Param::Null, Party::param))
}

/// Frees the answers that were sold from a dataset before a time, in microseconds since 2000.
/// An entry of release 0.1.0 has only the dataset's name, which another seller may have used before.
pub fn discard_sold(dataset: &Dataset, before: i64) -> i64 {
    let is_sold = sql!(
        "EXISTS (SELECT FROM pricing.entry e WHERE e.purchase = stored_answer.purchase AND book = 'revenue'
                     AND extract(epoch FROM entered_at - '2000-01-01Z') * 1000000 < {before}::numeric
                     AND coalesce(dataset_id = {id}, e.dataset = $1 AND NOT EXISTS (
                         SELECT FROM pricing.identity i JOIN pg_roles ON oid = role::oid
                         WHERE i.party = e.party AND NOT pg_has_role({caller}::oid, oid, 'USAGE'))))",
        id = dataset.id,
        before = Sql::literal(&before.to_string()),
        caller = Role::current().0,
    );
    delete(&is_sold, Param::Text(&dataset.name))
}

fn delete(condition: &Sql, param: Param) -> i64 {
    let delete = sql!(
        "WITH answers AS (DELETE FROM pricing.stored_answer WHERE {condition} RETURNING purchase),
              chunks AS (DELETE FROM pricing.answer_chunk WHERE purchase = ANY (ARRAY(TABLE answers)))
         SELECT count(*) FROM answers",
        condition
    );
    write_returning(&delete, &[param], |row| row.bigint(0))[0]
}
