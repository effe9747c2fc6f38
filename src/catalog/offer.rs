//! Which tables are on sale, and to whom.

use crate::pg::{Oid, Param, Role};

pub fn tables_on_sale() -> Vec<Oid> {
    sql!("SELECT relation::oid FROM pricing.member WHERE relation IS NOT NULL")
        .statement()
        .map(|row| row.oid(0))
}

pub fn tables_offered_to(role: Role) -> Vec<Oid> {
    let query = sql!(
        "SELECT relation::oid FROM pricing.member WHERE relation IS NOT NULL AND dataset = ANY (ARRAY(
             SELECT dataset FROM pricing.allowance
             WHERE (SELECT pg_has_role($1, role::oid, 'MEMBER') FROM pricing.identity AS i
                    WHERE i.party = allowance.party)))"
    );
    query.with(&[Param::Oid(role.oid())]).map(|row| row.oid(0))
}
