//! What a search for a cheap provenance goes by, and what the rows that it finds cost.

use std::collections::BTreeMap;

use super::norm::Norm;
use crate::catalog::Amount;
use crate::lineage::Lineage;
use crate::models::rows;

pub struct ProvenanceSearch<'a> {
    pub lineage: &'a Lineage,
    /// For each base row. Those that the buyer owns are free.
    pub prices: Vec<Amount>,
    pub norm: Norm,
}

impl ProvenanceSearch<'_> {
    pub fn price(&self, rows: &[u32]) -> Amount {
        self.norm.of(rows.iter().map(|row| self.prices[*row as usize]))
    }

    /// The price, divided among the datasets in proportion to what their rows cost.
    pub fn shares(&self, rows: &[u32], datasets: usize) -> Vec<Amount> {
        self.price(rows).apportion(&rows::totals(self.lineage, self.paid(rows), datasets))
    }

    fn paid(&self, rows: &[u32]) -> impl Iterator<Item = u32> {
        rows.iter().copied().filter(|row| self.prices[*row as usize] > Amount::ZERO)
    }

    /// What each owner's rows of a dataset cost.
    pub fn owners(&self, rows: &[u32], dataset: usize) -> Vec<(Option<String>, Amount)> {
        let Lineage { details, owners, .. } = self.lineage;
        let mut totals = BTreeMap::<Option<&String>, Amount>::new();
        for row in self.paid(rows).filter(|row| self.lineage.source_of(*row).dataset == dataset) {
            let owner = details.get(row as usize).and_then(|details| details.owner);
            let total = totals.entry(owner.map(|owner| &owners[owner as usize])).or_default();
            *total = *total + self.prices[row as usize];
        }
        totals.into_iter().map(|(owner, total)| (owner.cloned(), total)).collect()
    }
}
