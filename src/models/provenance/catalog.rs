//! What the people behind the rows have earned.

use super::ledger::{PurchaseId, Revenue};
use super::{Amount, write};
use crate::pg::{Cell, Param, Stage, Type, Value};

/// Divides a dataset's revenue from a purchase in proportion to the weights. None stands for rows that are nobody's.
pub fn record_earnings(purchase: PurchaseId, revenue: &Revenue, weights: &[(Option<String>, Amount)]) {
    let parts = revenue.amount.apportion(&weights.iter().map(|(_, weight)| *weight).collect::<Vec<Amount>>());
    let unowned = (None, revenue.amount - parts.iter().copied().sum());
    let mut earnings = Stage::new([Type::INT, Type::TEXT, Type::TEXT]);
    for (owner, amount) in weights.iter().map(|(owner, _)| owner.as_deref()).zip(parts).chain([unowned]) {
        let [name, amount] = [owner.unwrap_or_default(), &amount.to_string()].map(Value::text);
        earnings.push([Cell::int(owner.is_some().into()), name.cell(), amount.cell()]);
    }
    write(
        &sql!(
            "INSERT INTO pricing.earning SELECT $1, $2, $3, CASE WHEN f1 = 1 THEN f2 END, f3::numeric FROM {earnings} WHERE f3::numeric > 0",
            earnings = earnings.name()
        ),
        &[purchase.param(), Param::Text(&revenue.dataset.name), revenue.seller.param()],
    );
}
