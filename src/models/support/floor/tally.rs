//! What the floor remembers of a buyer, apart from the cells that they own.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::catalog::Amount;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tally {
    /// The model's price for all that was bought, less the floor for all that was delivered.
    lead: Amount,
    /// By member.
    tables: BTreeMap<i32, TableTally>,
    /// By member and slot, what was paid beyond the greater sum for a column without neighbors.
    advances: BTreeMap<(i32, i32), Amount>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct TableTally {
    epoch: i32,
    /// By position.
    columns: BTreeMap<usize, ColumnTally>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ColumnTally {
    /// The cells that the floor has counted since the last refresh. Totals make nobody the owner of
    /// a cell, so without this enough of them would cost more than the column.
    pub counted: f64,
    /// The buyer was given all the cells that it had when the floor was set.
    pub was_owned_whole: bool,
}

impl Tally {
    pub fn knows(&self, member: i32) -> bool {
        self.tables.contains_key(&member)
    }

    /// Starts on a table, with what the buyer paid for it while there was no floor.
    pub fn enroll(&mut self, member: i32, paid: Amount) {
        self.tables.entry(member).or_default();
        self.lead = self.lead + paid;
    }

    pub fn had_whole(&self, member: i32, position: usize) -> bool {
        let column = self.tables.get(&member).and_then(|table| table.columns.get(&position));
        column.is_some_and(|column| column.was_owned_whole)
    }

    pub fn column(&mut self, member: i32, position: usize, epoch: i32) -> &mut ColumnTally {
        let table = self.tables.entry(member).or_default();
        if std::mem::replace(&mut table.epoch, epoch) != epoch {
            table.columns.values_mut().for_each(|column| column.counted = 0.0);
        }
        table.columns.entry(position).or_default()
    }

    pub fn advance(&mut self, member: i32, slot: i32, amount: Amount) {
        if amount > Amount::ZERO {
            let paid = self.advances.entry((member, slot)).or_default();
            *paid = *paid + amount;
        }
    }

    /// What remains `due` once the advance on a column is set against it.
    pub fn redeem(&mut self, member: i32, slot: i32, due: Amount) -> Amount {
        let paid = self.advances.remove(&(member, slot)).unwrap_or_default();
        self.advance(member, slot, paid - due);
        (due - paid).max(Amount::ZERO)
    }

    /// Up to this floor, a purchase with this price under the model costs the same.
    pub fn slack(&self, model: Amount) -> Amount {
        (self.lead + model).max(Amount::ZERO)
    }

    /// What is due for a purchase, so that the buyer has paid the greater of the two sums.
    pub fn add(&mut self, model: Amount, floor: Amount) -> Amount {
        let due = (model + self.lead.min(Amount::ZERO)).max(floor - self.lead.max(Amount::ZERO));
        self.lead = self.lead + model - floor;
        due
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_buyer_has_always_paid_the_greater_sum() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut tally = Tally::default();
        let [mut models, mut floors, mut paid] = [Amount::ZERO; 3];
        for _ in 0..1000 {
            let [model, floor] =
                [(); 2].map(|()| Amount::from_millionths(random.random_range(0..9)));
            let without_floor =
                Tally { lead: tally.lead, ..Tally::default() }.add(model, Amount::ZERO);
            let slack = tally.slack(model);
            let due = tally.add(model, floor);
            (models, floors, paid) = (models + model, floors + floor, paid + due);
            assert_eq!(paid, models.max(floors));
            assert_eq!(due > without_floor, floor > slack);
        }
    }
}
