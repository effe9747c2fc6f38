//! FairShare (section 6 of the paper): each seller is paid in proportion to the
//! most that any cheapest set of views would pay them.
//!
//!     one cheapest set pays seller A 6. The other pays A 2 and B 4
//!     at the most, A gets 6 and B 4    so the price of 6 is divided as 3.60 and 2.40

use super::program::{Bought, Program};
use crate::catalog::{Amount, Dataset};
use crate::pg::{Result, Role};
use crate::query::unique;

impl Program<'_> {
    /// Divides `amount` among the datasets: first among their sellers, so that splitting a dataset
    /// gains nothing.
    pub fn fair_shares(
        &mut self,
        datasets: &[Dataset],
        prices: &[Amount],
        cheapest: &Bought,
        amount: Amount,
    ) -> Result<Vec<Amount>> {
        let owners: Vec<Role> = datasets.iter().map(Dataset::seller).collect::<Result<_>>()?;
        let sold_by = |seller: Role| {
            (0..datasets.len()).filter(|dataset| owners[*dataset] == seller).collect()
        };
        let sellers: Vec<Vec<usize>> =
            unique(owners.iter().copied()).into_iter().map(sold_by).collect();
        let mut shares = vec![Amount::ZERO; datasets.len()];
        for (own, part) in sellers.iter().zip(self.divide(&sellers, prices, cheapest, amount)?) {
            let singly: Vec<Vec<usize>> = own.iter().map(|dataset| vec![*dataset]).collect();
            for (dataset, share) in own.iter().zip(self.divide(&singly, prices, cheapest, part)?) {
                shares[*dataset] = share;
            }
        }
        Ok(shares)
    }

    fn divide(
        &mut self,
        parties: &[Vec<usize>],
        prices: &[Amount],
        cheapest: &Bought,
        amount: Amount,
    ) -> Result<Vec<Amount>> {
        if parties.len() == 1 || amount == Amount::ZERO {
            return Ok(vec![amount; parties.len()]);
        }
        let mut bests = Vec::new();
        for datasets in parties {
            let gets_all =
                cheapest.views.iter().all(|view| datasets.contains(&self.dataset_of(*view)));
            let others =
                if gets_all { Amount::ZERO } else { self.least_for_others(prices, datasets)? };
            bests.push(cheapest.price - others);
        }
        Ok(amount.apportion(&bests))
    }
}
