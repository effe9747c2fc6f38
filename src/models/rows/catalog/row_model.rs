//! A dataset's settings under provenance pricing and tuple pricing.

use super::{Dataset, Party, write};
use crate::pg::{Param, Role};

/// How the rows behind an answer are chosen, from the cheapest way to the dearest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Exact,
    Approximate,
    Lineage,
}

impl Method {
    pub const ALL: [(&str, Self); 3] =
        [("exact", Self::Exact), ("approximate", Self::Approximate), ("lineage", Self::Lineage)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

pub struct RowModel {
    pub norm: f64,
    pub method: Method,
    pub fanout: i32,
}

impl Default for RowModel {
    fn default() -> Self {
        Self { norm: 1.0, method: Method::Lineage, fanout: 1 }
    }
}

impl RowModel {
    pub fn load(dataset: &Dataset) -> Self {
        let query = sql!("SELECT norm, method, fanout FROM pricing.row_model WHERE dataset = $1");
        let found = query.with(&[Param::Int(dataset.id)]).first(|row| {
            let method = Method::ALL.into_iter().find(|(name, _)| *name == row.text(1));
            Self { norm: row.double(0), method: method.expect("the catalog checks it").1, fanout: row.int(2) }
        });
        found.unwrap_or_default()
    }

    pub fn save(&self, dataset: &Dataset) {
        write(
            &sql!(
                "INSERT INTO pricing.row_model VALUES ($1, $2, $3, $4)
                 ON CONFLICT (dataset) DO UPDATE SET norm = $2, method = $3, fanout = $4"
            ),
            &[
                Param::Int(dataset.id),
                Param::Double(self.norm),
                Param::Text(self.method.name()),
                Param::Int(self.fanout),
            ],
        );
    }
}

/// The greatest norm that was granted to the role, or to one that it is a member of.
pub fn buyer_norm(dataset: &Dataset, buyer: Role) -> Option<f64> {
    // A superuser counts as a member of every role.
    let query = sql!(
        "SELECT norm FROM pricing.buyer_norm JOIN pricing.identity USING (party)
         WHERE dataset = $1 AND (role::oid = $2 OR NOT $3 AND pg_has_role($2, role::oid, 'MEMBER')) ORDER BY norm DESC"
    );
    query
        .with(&[Param::Int(dataset.id), Param::Oid(buyer.oid()), Param::Bool(buyer.is_superuser())])
        .first(|row| row.double(0))
}

pub fn set_buyer_norm(dataset: &Dataset, buyer: Party, norm: Option<f64>) {
    let change = match norm {
        Some(_) => sql!(
            "INSERT INTO pricing.buyer_norm VALUES ($1, $2, $3) ON CONFLICT (dataset, party) DO UPDATE SET norm = $3"
        ),
        None => sql!("DELETE FROM pricing.buyer_norm WHERE dataset = $1 AND party = $2"),
    };
    write(&change, &[Param::Int(dataset.id), buyer.param(), Param::Double(norm.unwrap_or_default())]);
}
