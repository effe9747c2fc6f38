//! Buyers and sellers, whose records outlive their roles.

use super::{write, write_returning};
use crate::pg::{Param, Role, with_new_snapshot};

#[derive(Clone, Copy, PartialEq)]
pub struct Party(pub i32);

impl Party {
    /// Everybody, where a seller allows or shows a dataset.
    pub const PUBLIC: Self = Self(0);

    /// Whose account and history a role buys with: its team's, or else its own.
    pub fn paying_for(role: Role) -> Option<Self> {
        let query = sql!("SELECT payer FROM pricing.payer WHERE role = $1::regrole");
        query.with(&[Param::Oid(role.oid())]).first(|row| Self(row.int(0)))
    }

    pub fn set_team(self, team: Option<Party>) {
        write(&sql!("DELETE FROM pricing.teammate WHERE party = $1"), &[self.param()]);
        if let Some(team) = team {
            let upsert = sql!(
                "INSERT INTO pricing.teammate VALUES ($1, $2) ON CONFLICT (party) DO UPDATE SET team = $2"
            );
            write(&upsert, &[self.param(), team.param()]);
        }
    }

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

    pub fn name(self) -> String {
        sql!("SELECT name FROM pricing.parties WHERE id = $1")
            .with(&[self.param()])
            .only(|row| row.text(0))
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

    /// Whether the ledger has a line of it, or it has bought for a team.
    pub fn has_dealt(self) -> bool {
        sql!("SELECT FROM pricing.entry WHERE party = $1 UNION ALL SELECT FROM pricing.purchase WHERE made_by = $1").with(&[self.param()]).has_rows()
    }

    /// Makes it the party of a role. What that role was granted as another party passes to it.
    pub fn bind_to(self, role: Role) {
        write(
            &sql!(
                "WITH former AS (DELETE FROM pricing.identity WHERE role = $2::regrole OR party = $1 RETURNING party),
                      other AS (SELECT party FROM former WHERE party <> $1),
                      allowed AS (INSERT INTO pricing.allowance SELECT dataset, $1 FROM pricing.allowance JOIN other USING (party)
                                  ON CONFLICT DO NOTHING),
                      shown AS (INSERT INTO pricing.showing SELECT dataset, $1 FROM pricing.showing JOIN other USING (party)
                                ON CONFLICT DO NOTHING),
                      joined AS (INSERT INTO pricing.teammate SELECT $1, team FROM pricing.teammate JOIN other USING (party)
                                 ON CONFLICT (party) DO UPDATE SET team = excluded.team),
                      mates AS (UPDATE pricing.teammate SET team = $1 WHERE team IN (TABLE other) AND party <> $1),
                      norms AS (INSERT INTO pricing.buyer_norm SELECT dataset, $1, norm FROM pricing.buyer_norm JOIN other USING (party)
                                ON CONFLICT (dataset, party) DO UPDATE SET norm = excluded.norm),
                      credit AS (DELETE FROM pricing.account WHERE party IN (TABLE other)
                                     AND NOT EXISTS (SELECT FROM pricing.entry e WHERE e.party = account.party)
                                 RETURNING credit_limit, monthly_budget, time_zone)
                 INSERT INTO pricing.account (party, credit_limit, monthly_budget, time_zone) SELECT $1, * FROM credit
                 ON CONFLICT (party) DO UPDATE SET (credit_limit, monthly_budget, time_zone) =
                     (excluded.credit_limit, excluded.monthly_budget, excluded.time_zone);
                 INSERT INTO pricing.identity (role, party) VALUES ($2, $1)"
            ),
            &[self.param(), Param::Oid(role.oid())],
        );
    }
}
