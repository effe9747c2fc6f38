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

/// Parties whose roles are gone.
impl Party {
    /// Those that the views show under a name, the latest first.
    pub fn orphans_named(name: &str) -> Vec<Self> {
        let query = sql!(
            "SELECT id FROM pricing.parties WHERE role IS NULL AND name = $1 ORDER BY id DESC"
        );
        query.with(&[Param::Text(name)]).map(|row| Self(row.int(0)))
    }

    /// Whether the ledger has a line of it.
    pub fn has_dealt(self) -> bool {
        sql!("SELECT FROM pricing.entry WHERE party = $1").with(&[self.param()]).has_rows()
    }

    /// Makes it the party of a role. What that role was granted as another party passes to it.
    pub fn bind_to(self, role: Role) {
        write(
            &sql!(
                "WITH former AS (DELETE FROM pricing.identity WHERE role = $2::regrole OR party = $1 RETURNING party),
                      other AS (SELECT party FROM former WHERE party <> $1),
                      allowed AS (INSERT INTO pricing.allowance SELECT dataset, $1 FROM pricing.allowance JOIN other USING (party)
                                  ON CONFLICT DO NOTHING),
                      norms AS (INSERT INTO pricing.buyer_norm SELECT dataset, $1, norm FROM pricing.buyer_norm JOIN other USING (party)
                                ON CONFLICT (dataset, party) DO UPDATE SET norm = excluded.norm),
                      credit AS (DELETE FROM pricing.account WHERE party IN (TABLE other)
                                     AND NOT EXISTS (SELECT FROM pricing.entry e WHERE e.party = account.party)
                                 RETURNING credit_limit)
                 UPDATE pricing.account a SET credit_limit = c.credit_limit FROM credit c WHERE party = $1;
                 INSERT INTO pricing.identity (role, party) VALUES ($2, $1)"
            ),
            &[self.param(), Param::Oid(role.oid())],
        );
    }
}
