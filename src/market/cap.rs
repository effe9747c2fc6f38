//! The buyer's own limit on a price.

use serde::{Deserialize, Serialize};

use crate::catalog::Amount;
use crate::catalog::plan::Split;
use crate::pg::{Result, SqlState};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Cap {
    /// A call that leaves its limit out.
    Unlimited,
    Argument(Amount),
    /// The `max_fee` of a report.
    Fee(Amount),
    /// `pricing.max_price`, and what the statement has spent of it.
    Setting {
        limit: Amount,
        spent: Amount,
    },
    /// Without that setting, plain SQL buys only what is free.
    Unset,
}

impl Cap {
    pub fn check(self, bill: Split) -> Result<()> {
        let price = bill.money;
        let above = |name: &str, limit: Amount| {
            SqlState::TooExpensive
                .error(format!("the price of {price} is above the {name} of {limit}"))
        };
        let hint = |needed: Amount| format!("To pay it, SET pricing.max_price = {needed}.");
        match self {
            // A trial must not be used up by a statement that was never meant to buy.
            Self::Unset if price == Amount::ZERO && bill.credit() > Amount::ZERO => {
                Err(SqlState::TooExpensive
                    .error(format!(
                        "the price is {}, and pricing.max_price is not set",
                        bill.credit()
                    ))
                    .detail("The seller's credit would pay all of it.")
                    .hint("To spend credit and no money, SET pricing.max_price = 0."))
            }
            _ if price == Amount::ZERO => Ok(()),
            Self::Argument(limit) if price > limit => Err(above("max_price", limit)),
            Self::Fee(limit) if price > limit => Err(above("max_fee", limit)),
            Self::Setting { limit, .. } if price > limit => {
                Err(above("pricing.max_price", limit).hint(hint(price)))
            }
            Self::Setting { limit, spent } if spent + price > limit => {
                Err(above("rest of the pricing.max_price", limit)
                    .detail(format!("The statement has spent {spent} on its other queries.")))
            }
            Self::Unset => Err(SqlState::TooExpensive
                .error(format!("the price is {price}, and pricing.max_price is not set"))
                .hint(hint(price))),
            _ => Ok(()),
        }
    }
}
