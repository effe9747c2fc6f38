//! Buyers and sellers, whose records outlive their roles.

use super::{write, write_returning};
use crate::pg::{Param, Role, with_new_snapshot};

#[derive(Clone, Copy, PartialEq)]
pub struct Party(pub i32);

impl Party {
    pub fn of(role: Role) -> Option<Self> {
        let query = sql!("SELECT party FROM pricing.identity WHERE role = $1::regrole");
        query.with(&[Param::Oid(role.oid())]).first(|row| Self(row.int(0)))
    }

    /// The role's party, which is made if there is none.
    pub fn enroll(role: Role) -> Self {
        Self::of(role).unwrap_or_else(|| {
            let insert = sql!(
                "INSERT INTO pricing.identity (role) VALUES ($1) ON CONFLICT DO NOTHING RETURNING party"
            );
            for id in write_returning(&insert, &[Param::Oid(role.oid())], |row| row.int(0)) {
                write(
                    &sql!("INSERT INTO pricing.party VALUES ($1, $2)"),
                    &[Param::Int(id), Param::Text(&role.to_string())],
                );
            }
            with_new_snapshot(|| Self::of(role)).expect("the role has a party by now")
        })
    }

    pub fn param(self) -> Param<'static> {
        Param::Int(self.0)
    }
}
