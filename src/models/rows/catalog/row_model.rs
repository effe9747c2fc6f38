//! A dataset's settings under provenance pricing and tuple pricing.

use crate::catalog::{Dataset, write};
use crate::pg::Param;

/// How the rows behind an answer are chosen, from the cheapest way to the dearest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProvenanceMethod {
    Exact,
    Approximate,
    Lineage,
}

impl ProvenanceMethod {
    pub const ALL: [(&str, Self); 3] =
        [("exact", Self::Exact), ("approximate", Self::Approximate), ("lineage", Self::Lineage)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

/// What makes a row a new version under tuple pricing.
#[derive(Clone, Copy, PartialEq)]
pub enum Versions {
    Writes,
    Values,
}

impl Versions {
    pub const ALL: [(&str, Self); 2] = [("writes", Self::Writes), ("values", Self::Values)];
}

pub struct RowModel {
    pub norm: f64,
    pub method: ProvenanceMethod,
    pub fanout: i32,
    pub versions: Versions,
}

impl Default for RowModel {
    fn default() -> Self {
        Self { norm: 1.0, method: ProvenanceMethod::Lineage, fanout: 1, versions: Versions::Writes }
    }
}

impl RowModel {
    pub fn load(dataset: &Dataset) -> Self {
        let query = sql!(
            "SELECT norm, method, fanout, versions = 'values' FROM pricing.row_model WHERE dataset = $1"
        );
        let found = query.with(&[Param::Int(dataset.id)]).first(|row| {
            let method = ProvenanceMethod::ALL.into_iter().find(|(name, _)| *name == row.text(1));
            Self {
                norm: row.double(0),
                method: method.expect("the catalog checks it").1,
                fanout: row.int(2),
                versions: if row.bool(3) { Versions::Values } else { Versions::Writes },
            }
        });
        found.unwrap_or_default()
    }

    pub fn save(&self, dataset: &Dataset) {
        write(
            &sql!(
                "INSERT INTO pricing.row_model VALUES ($1, $2, $3, $4, $5)
                 ON CONFLICT (dataset) DO UPDATE SET norm = $2, method = $3, fanout = $4, versions = $5"
            ),
            &[
                Param::Int(dataset.id),
                Param::Double(self.norm),
                Param::Text(self.method.name()),
                Param::Int(self.fanout),
                Param::Text(Versions::ALL[self.versions as usize].0),
            ],
        );
    }
}
