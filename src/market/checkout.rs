//! From what the datasets charge to what the buyer pays: plans, limits and funds.

use super::cap::Cap;
use crate::catalog::plan::{Plan, Split, Standing};
use crate::catalog::{Account, Amount, Dataset, Moment, Party};
use crate::pg::{Result, SqlState};

/// A buyer's standing at each of some datasets.
pub struct Checkout(Vec<Standing>);

impl Checkout {
    pub fn new<'a>(
        datasets: impl IntoIterator<Item = &'a Dataset>,
        buyer: Option<Party>,
        now: Moment,
    ) -> Self {
        Self(datasets.into_iter().map(|own| Standing::of(own.id, own.plan, buyer, now)).collect())
    }

    /// The same for datasets that were read before the account was locked.
    pub fn at_present_plans(datasets: &[&Dataset], account: &Account) -> Self {
        let (buyer, now) = (Some(account.buyer), account.locked_at);
        Self(
            datasets.iter().map(|own| Standing::of(own.id, Plan::of(own.id), buyer, now)).collect(),
        )
    }

    /// Whether what is paid would tell of a purchase at a ceiling that has not committed.
    pub fn is_veiled(&self) -> bool {
        self.0.iter().any(|standing| standing.bound.is_some())
    }

    /// How each price is met.
    pub fn splits(&self, prices: &[Amount]) -> Vec<Split> {
        self.0.iter().zip(prices).map(|(standing, price)| standing.rest.split(*price)).collect()
    }

    /// What the buyer may be told of all of them. Lower prices never take more money than this.
    pub fn bill(&self, prices: &[Amount]) -> Split {
        self.0.iter().zip(prices).map(|(standing, price)| standing.shown().split(*price)).sum()
    }

    /// Refuses prices that the buyer has not agreed to, or cannot pay.
    pub fn check(&self, prices: &[Amount], cap: Cap, account: &Account) -> Result<()> {
        let bill = self.bill(prices);
        cap.check(bill)?;
        if bill.money == Amount::ZERO {
            return Ok(());
        }
        let above = |what: &str| {
            SqlState::TooExpensive.error(format!("the price of {} is above {what}", bill.money))
        };
        if let Some(budget) = account.budgets().iter().find(|b| b.spent + bill.money > b.monthly) {
            let (name, monthly, spent) = (budget.party.name(), budget.monthly, budget.spent);
            return Err(above("the rest of the monthly budget")
                .detail(format!("The budget of {name} is {monthly}, and {spent} is spent."))
                .hint("That role can change it with pricing.set_budget."));
        }
        if bill.money > account.balance + account.credit_limit {
            let whose =
                account.member.map_or(String::new(), |_| format!(" of {}", account.buyer.name()));
            return Err(above("the buyer's funds")
                .detail(format!(
                    "The balance{whose} is {}, and the credit limit {}.",
                    account.balance, account.credit_limit
                ))
                .hint("An operator records a payment with pricing.deposit."));
        }
        Ok(())
    }
}
