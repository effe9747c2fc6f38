//! Which tables are on sale, and to whom.

use super::{Dataset, Party, write};
use crate::pg::{Oid, Param, Role, Sql};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// To find it in `pricing.catalog`.
    See,
    Buy,
}

pub fn set_access(dataset: &Dataset, audience: Party, access: Access, has: bool) {
    let table = match access {
        Access::See => sql!("pricing.showing"),
        Access::Buy => sql!("pricing.allowance"),
    };
    let change = match has {
        true => sql!("INSERT INTO {table} VALUES ($1, $2) ON CONFLICT DO NOTHING", table),
        false => sql!("DELETE FROM {table} WHERE dataset = $1 AND party = $2", table),
    };
    write(&change, &[Param::Int(dataset.id), audience.param()]);
}

/// A query for the datasets that a role may buy from.
pub(super) fn open_to(role: Sql) -> Sql {
    sql!("SELECT dataset FROM pricing.open_dataset WHERE role = {role}", role)
}

pub fn datasets_open_to(role: Role) -> Vec<i32> {
    let query = sql!("{open} GROUP BY 1", open = open_to(sql!("$1")));
    query.with(&[Param::Oid(role.oid())]).map(|row| row.int(0))
}

pub fn tables_on_sale() -> Vec<Oid> {
    let query = sql!("SELECT relation::oid FROM pricing.member WHERE relation IS NOT NULL");
    query.statement().map(|row| row.oid(0))
}

pub fn tables_offered_to(role: Role) -> Vec<Oid> {
    let query = sql!(
        "SELECT relation::oid FROM pricing.member WHERE relation IS NOT NULL AND dataset = ANY (ARRAY({open}))",
        open = open_to(sql!("$1"))
    );
    query.with(&[Param::Oid(role.oid())]).map(|row| row.oid(0))
}
