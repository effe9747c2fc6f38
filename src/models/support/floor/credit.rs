//! What a buyer keeps of the purchases that they made before there was a floor.

use roaring::RoaringBitmap;

use super::Tally;
use crate::catalog::Amount;
use crate::models::support::SupportSet;
use crate::models::support::catalog::settings::Sampling;
use crate::models::support::catalog::support_rows::column_bit;
use crate::models::support::source::Source;

impl SupportSet<'_> {
    /// Credits a buyer with the neighbors of a table that they bought while there was no floor.
    pub fn enroll(&self, tally: &mut Tally, source: &Source, owned: &RoaringBitmap) {
        if tally.knows(source.member.id) {
            return;
        }
        if owned.is_empty() {
            return tally.enroll(source.member.id, Amount::ZERO, &[], 0);
        }
        let (held, others): (Vec<_>, Vec<_>) =
            source.entries().into_iter().partition(|entry| owned.contains(entry.id.bit()));
        let [held_mask, others_mask] =
            [&held, &others].map(|entries| entries.iter().fold(0, |mask, e| mask | e.changed));
        let whole = held_mask & !others_mask;
        // The keys came with any whole column.
        let free = if whole == 0 { 0 } else { !others_mask };
        let paid = held.iter().filter(|entry| entry.changed & whole == 0).map(|e| e.weight).sum();
        let members = match self.settings.sampling {
            Sampling::Neighbors => std::slice::from_ref(source.member),
            Sampling::Uniform => &self.dataset.members,
        };
        for member in members {
            let columns: Vec<usize> = (0..member.table.attributes.len())
                .filter(|position| free & column_bit(*position) != 0)
                .collect();
            let paid = if member.id == source.member.id { paid } else { Amount::ZERO };
            tally.enroll(member.id, paid, &columns, self.appraisal(member).rows);
        }
    }
}
