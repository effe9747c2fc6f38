//! The keys that sign coupons, and the rows that a stored answer's coupons are made from.

use crate::catalog::ledger::PurchaseId;
use crate::catalog::{Dataset, write};
use crate::pg::{Param, Result, Row, random_bytes};

pub struct Key {
    pub id: i32,
    pub dataset: i32,
    pub secret: Vec<u8>,
}

impl Key {
    fn from_row(row: Row) -> Self {
        Self { id: row.int(0), dataset: row.int(1), secret: row.bytes(2).to_vec() }
    }

    /// A dataset's keys, oldest first. The newest signs.
    pub fn list(dataset: i32) -> Vec<Self> {
        let query = sql!(
            "SELECT id, dataset, secret FROM pricing.coupon_key WHERE dataset = $1 ORDER BY id"
        );
        query.with(&[Param::Int(dataset)]).map(Self::from_row)
    }

    pub fn find(id: i32) -> Option<Self> {
        let query = sql!("SELECT id, dataset, secret FROM pricing.coupon_key WHERE id = $1");
        query.with(&[Param::Int(id)]).first(Self::from_row)
    }

    pub fn add(dataset: &Dataset) -> Result<()> {
        let insert = sql!("INSERT INTO pricing.coupon_key (dataset, secret) VALUES ($1, $2)");
        write(&insert, &[Param::Int(dataset.id), Param::Bytes(&random_bytes::<32>()?)]);
        Ok(())
    }

    pub fn void_all(dataset: &Dataset) {
        write(
            &sql!("DELETE FROM pricing.coupon_key WHERE dataset = $1"),
            &[Param::Int(dataset.id)],
        );
    }
}

pub fn save_stock(purchase: PurchaseId, dataset: &Dataset, stock: &[u8]) {
    let insert = sql!("INSERT INTO pricing.coupon_stock VALUES ($1, $2, $3)");
    write(&insert, &[purchase.param(), Param::Int(dataset.id), Param::Bytes(stock)]);
}

pub fn discard_stocks(dataset: &Dataset) {
    write(&sql!("DELETE FROM pricing.coupon_stock WHERE dataset = $1"), &[Param::Int(dataset.id)]);
}

/// Each with its dataset's id.
pub fn stocks(purchase: PurchaseId) -> Vec<(i32, Vec<u8>)> {
    let query = sql!(
        "SELECT dataset, stock FROM pricing.coupon_stock WHERE purchase = $1 ORDER BY dataset"
    );
    query.with(&[purchase.param()]).map(|row| (row.int(0), row.bytes(1).to_vec()))
}
