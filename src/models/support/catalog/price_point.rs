//! Queries whose prices the seller has set, or for which they know what a buyer would pay.

use roaring::RoaringBitmap;

use crate::catalog::{Amount, Dataset, write, write_returning};
use crate::pg::{Param, Sql};

/// A query in terms of ids, which no rename and no search path can redirect.
pub struct Definition {
    pub text: Sql,
    pub members: Vec<i32>,
    pub attributes: Vec<i32>,
}

/// What the amount beside a query is.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Price,
    /// The most that one buyer would pay. A query can have several.
    Valuation,
}

pub struct PricePoint {
    id: i32,
    pub kind: Kind,
    /// As the seller wrote it.
    pub query: String,
    pub price: Amount,
    pub definition: Sql,
    pub conflicts: Option<KnownConflicts>,
}

/// A point's conflict set as it was in an epoch, before any write.
pub struct KnownConflicts {
    pub epoch: i32,
    pub neighbors: RoaringBitmap,
}

/// The points of a dataset, the one that was set last at the end.
/// Those on a table that is gone or has been emptied wait for it.
pub fn load(dataset: &Dataset, kind: Kind) -> Vec<PricePoint> {
    let query = sql!(
        "SELECT id, query, price, definition, epoch, conflicts FROM pricing.price_point
         WHERE dataset = $1 AND is_valuation = $2 AND NOT members && ARRAY(
             SELECT id FROM pricing.member WHERE dataset = $1
                 AND (relation IS NULL OR id IN (SELECT member FROM pricing.dormant_census)))
         ORDER BY id"
    );
    query.with(&[Param::Int(dataset.id), Param::Bool(kind == Kind::Valuation)]).map(|row| {
        PricePoint {
            id: row.int(0),
            kind,
            query: row.text(1),
            price: Amount::in_row(row, 2),
            definition: row.deparsed(3),
            conflicts: RoaringBitmap::deserialize_from(row.bytes(5))
                .ok()
                .map(|neighbors| KnownConflicts { epoch: row.int(4), neighbors }),
        }
    })
}

/// Of either kind.
pub fn any_in(dataset: &Dataset) -> bool {
    let query = sql!("SELECT FROM pricing.price_point WHERE dataset = $1");
    query.with(&[Param::Int(dataset.id)]).has_rows()
}

pub fn has_valuations(dataset: &Dataset) -> bool {
    let query = sql!("SELECT FROM pricing.price_point WHERE dataset = $1 AND is_valuation LIMIT 1");
    query.with(&[Param::Int(dataset.id)]).has_rows()
}

pub fn amounts(dataset: &Dataset, definition: &Sql) -> Vec<(Kind, Amount)> {
    let query = sql!(
        "SELECT is_valuation, price FROM pricing.price_point WHERE dataset = $1 AND definition = $2"
    );
    query.with(&[Param::Int(dataset.id), Param::Text(definition.as_str())]).map(|row| {
        (if row.bool(0) { Kind::Valuation } else { Kind::Price }, Amount::in_row(row, 1))
    })
}

/// A price takes the place of any earlier one on the query.
pub fn add(dataset: &Dataset, kind: Kind, query: &str, price: Amount, definition: &Definition) {
    if kind == Kind::Price {
        remove(dataset, None, Some(&definition.text));
    }
    write(
        &sql!(
            "INSERT INTO pricing.price_point
                 (dataset, query, price, definition, members, attributes, is_valuation)
             VALUES ($1, $2, $3::numeric, $4, $5, $6, $7)"
        ),
        &[
            Param::Int(dataset.id),
            Param::Text(query),
            Param::Text(&price.to_string()),
            Param::Text(definition.text.as_str()),
            Param::Ints(&definition.members),
            Param::Ints(&definition.attributes),
            Param::Bool(kind == Kind::Valuation),
        ],
    );
}

pub fn remove_valuations(dataset: &Dataset) {
    let delete = sql!("DELETE FROM pricing.price_point WHERE dataset = $1 AND is_valuation");
    write(&delete, &[Param::Int(dataset.id)]);
}

/// Removes the points with this text or this definition, and says whether there were any.
pub fn remove(dataset: &Dataset, query: Option<&str>, definition: Option<&Sql>) -> bool {
    let delete = sql!(
        "DELETE FROM pricing.price_point
         WHERE dataset = $1 AND NOT is_valuation AND (query = $2 OR definition = $3) RETURNING 1"
    );
    let params = [
        Param::Int(dataset.id),
        Param::optional(query),
        Param::optional(definition.map(Sql::as_str)),
    ];
    !write_returning(&delete, &params, |_| ()).is_empty()
}

impl PricePoint {
    pub fn remember(&self, epoch: i32, conflicts: &RoaringBitmap) {
        let mut bytes = Vec::new();
        conflicts.serialize_into(&mut bytes).expect("a vector takes every write");
        let update =
            sql!("UPDATE pricing.price_point SET epoch = $2, conflicts = $3 WHERE id = $1");
        write(&update, &[Param::Int(self.id), Param::Int(epoch), Param::Bytes(&bytes)]);
    }
}
