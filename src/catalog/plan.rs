//! A seller's plan: a cap on what a buyer pays in a month, and credits that pay before money does.
//!
//!     a price of 10; 1 left of the monthly credit, 2 of the trial, and 4 under the cap
//!     monthly 1 + trial 2 + money 4 + waived 3
//!
//! What a buyer has left is not stored. It is summed from the ledger, and so cannot disagree with it.

use std::iter::Sum;
use std::ops::Neg;

use serde::{Deserialize, Serialize};

use super::ledger::PurchaseId;
use super::{Amount, Dataset, Moment, Party, write};
use crate::pg::{Param, Row, Sql};

#[derive(Clone, Copy)]
pub struct Plan {
    pub monthly_cap: Option<Amount>,
    pub monthly_credit: Option<Amount>,
    pub trial_credit: Option<Amount>,
}

impl Plan {
    /// None if it has no terms.
    pub fn of(dataset: i32) -> Option<Self> {
        sql!("SELECT monthly_cap, monthly_credit, trial_credit FROM pricing.dataset WHERE id = $1")
            .with(&[Param::Int(dataset)])
            .first(|row| Self::in_row(row, 0))
            .flatten()
    }

    pub(super) fn in_row(row: Row, first: usize) -> Option<Self> {
        let terms = [first, first + 1, first + 2]
            .map(|i| (!row.cell(i).is_null()).then(|| Amount::in_row(row, i)));
        let [monthly_cap, monthly_credit, trial_credit] = terms;
        terms.iter().any(Option::is_some).then_some(Self {
            monthly_cap,
            monthly_credit,
            trial_credit,
        })
    }

    pub fn terms(&self) -> [(&'static str, Option<Amount>); 3] {
        [
            ("monthly_cap", self.monthly_cap),
            ("monthly_credit", self.monthly_credit),
            ("trial_credit", self.trial_credit),
        ]
    }

    pub fn save(&self, dataset: &Dataset, time_zone: Option<&str>) {
        let update = sql!(
            "UPDATE pricing.dataset SET monthly_cap = $2::numeric, monthly_credit = $3::numeric,
                 trial_credit = $4::numeric, time_zone = coalesce($5, time_zone) WHERE id = $1"
        );
        let terms = self.terms().map(|(_, amount)| amount.map(|amount| amount.to_string()));
        let [cap, monthly, trial] = terms.each_ref().map(|term| Param::optional(term.as_deref()));
        write(&update, &[Param::Int(dataset.id), cap, monthly, trial, Param::optional(time_zone)]);
    }
}

/// How a price at one dataset is met.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Split {
    pub money: Amount,
    pub monthly_credit: Amount,
    pub trial_credit: Amount,
    /// What is past the cap.
    pub waived: Amount,
}

impl Split {
    pub fn in_money(money: Amount) -> Self {
        Self { money, ..Self::default() }
    }

    pub fn credit(self) -> Amount {
        self.monthly_credit + self.trial_credit
    }

    pub fn price(self) -> Amount {
        self.money + self.credit() + self.waived
    }

    pub(super) fn in_row(row: Row, first: usize) -> Self {
        let [money, monthly_credit, trial_credit, waived] =
            [0, 1, 2, 3].map(|i| Amount::in_row(row, first + i));
        Self { money, monthly_credit, trial_credit, waived }
    }

    /// What a refund takes back of this purchase, as if its price had been so much lower.
    ///
    /// What the month has `waived` goes first, whichever purchase it was for. Otherwise a buyer could
    /// reach the cap with repeats, take the rest for nothing, and have the repeats refunded.
    pub fn refund(self, amount: Amount, waived: Amount) -> Self {
        let mut rest = amount.min(self.price());
        let [waived, money, trial_credit, monthly_credit] =
            [waived, self.money, self.trial_credit, self.monthly_credit]
                .map(|m| take(&mut rest, m));
        Self { money, monthly_credit, trial_credit, waived }
    }
}

fn take(rest: &mut Amount, most: Amount) -> Amount {
    let part = most.clamp(Amount::ZERO, *rest);
    *rest = *rest - part;
    part
}

impl Neg for Split {
    type Output = Self;
    fn neg(self) -> Self {
        Self {
            money: -self.money,
            monthly_credit: -self.monthly_credit,
            trial_credit: -self.trial_credit,
            waived: -self.waived,
        }
    }
}

impl Sum for Split {
    fn sum<I: Iterator<Item = Self>>(splits: I) -> Self {
        splits.fold(Self::default(), |a, b| Self {
            money: a.money + b.money,
            monthly_credit: a.monthly_credit + b.monthly_credit,
            trial_credit: a.trial_credit + b.trial_credit,
            waived: a.waived + b.waived,
        })
    }
}

/// What a buyer has left at a dataset.
#[derive(Clone, Copy, Default)]
pub struct Rest {
    pub monthly_credit: Amount,
    pub trial_credit: Amount,
    /// What they can still be made to pay this month. None without a cap.
    pub under_cap: Option<Amount>,
}

impl Rest {
    pub fn split(self, mut price: Amount) -> Split {
        // Once purchases are free, they use up no credit.
        if self.under_cap == Some(Amount::ZERO) {
            return Split { waived: price, ..Split::default() };
        }
        let [monthly_credit, trial_credit, money] =
            [self.monthly_credit, self.trial_credit, self.under_cap.unwrap_or(price)]
                .map(|most| take(&mut price, most));
        Split { money, monthly_credit, trial_credit, waived: price }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub rest: Rest,
    /// In its place while this transaction has bought at a ceiling, which must not show what that
    /// cost. It counts the credits as gone, and the cap as no nearer, so it never promises too much.
    pub bound: Option<Rest>,
}

impl Standing {
    pub fn shown(self) -> Rest {
        self.bound.unwrap_or(self.rest)
    }

    pub fn of(dataset: i32, plan: Option<Plan>, buyer: Option<Party>, now: Moment) -> Self {
        let Some(plan) = plan else { return Self::default() };
        let query = sql!(
            "SELECT sum(amount), sum(monthly_credit), sum(amount) FILTER (WHERE NOT is_hidden), bool_or(is_hidden) IS TRUE,
                    (SELECT sum(trial_credit) FROM pricing.entry WHERE buyer = $2 AND dataset_id = $1 AND trial_credit <> 0)
             FROM (SELECT *, is_veiled AND pricing.is_pending(xmin) AS is_hidden FROM {lines}) AS lines",
            lines = lines_of_month(&now.sql())
        );
        // Nobody buys as PUBLIC.
        query.with(&[Param::Int(dataset), buyer.unwrap_or(Party::PUBLIC).param()]).only(|row| {
            let left = |granted: Amount, i| (granted - Amount::in_row(row, i)).max(Amount::ZERO);
            let under_cap = |i| plan.monthly_cap.map(|cap| left(cap, i));
            let rest = Rest {
                monthly_credit: left(plan.monthly_credit.unwrap_or_default(), 1),
                trial_credit: left(plan.trial_credit.unwrap_or_default(), 4),
                under_cap: under_cap(0),
            };
            let bound = row.bool(3).then(|| Rest { under_cap: under_cap(2), ..Rest::default() });
            Self { rest, bound }
        })
    }
}

/// What the cap has spared a buyer in the month of one of their purchases.
pub(super) fn waived_around(purchase: PurchaseId, dataset: &Dataset, buyer: Party) -> Amount {
    let time = sql!("(SELECT purchased_at FROM pricing.purchase WHERE id = $3)");
    sql!("SELECT sum(waived) FROM {lines}", lines = lines_of_month(&time))
        .with(&[Param::Int(dataset.id), buyer.param(), purchase.param()])
        .only(|row| Amount::in_row(row, 0))
}

/// The revenue of dataset `$1` from buyer `$2` in the month of a time. A refund belongs to the month
/// of its purchase.
fn lines_of_month(time: &Sql) -> Sql {
    let start = |later: Sql| {
        sql!(
            "(SELECT (date_trunc('month', {time} AT TIME ZONE time_zone) {later}) AT TIME ZONE time_zone
              FROM pricing.dataset WHERE id = $1)",
            time,
            later
        )
    };
    sql!(
        "pricing.entry AS e WHERE buyer = $2 AND dataset_id = $1 AND entered_at >= {start}
             AND tstzrange({start}, {end}) @> CASE kind WHEN 'purchase' THEN entered_at
                 ELSE (SELECT purchased_at FROM pricing.purchase WHERE id = e.purchase) END",
        start = start(sql!("")),
        end = start(sql!("+ interval '1 month'")),
    )
}
