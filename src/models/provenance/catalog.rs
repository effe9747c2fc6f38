//! Buyers' norms, and what the people behind the rows have earned.

use crate::catalog::ledger::{PurchaseId, Revenue};
use crate::catalog::{Amount, Dataset, Party, write};
use crate::pg::{Cell, Param, Role, Stage, Type, Value};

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

pub fn set_buyer_norm(dataset: &Dataset, buyer: Role, norm: Option<f64>) {
    let change = match norm {
        Some(_) => sql!(
            "INSERT INTO pricing.buyer_norm VALUES ($1, $2, $3) ON CONFLICT (dataset, party) DO UPDATE SET norm = $3"
        ),
        None => sql!("DELETE FROM pricing.buyer_norm WHERE dataset = $1 AND party = $2"),
    };
    write(
        &change,
        &[
            Param::Int(dataset.id),
            Party::enroll(buyer).param(),
            Param::Double(norm.unwrap_or_default()),
        ],
    );
}

/// Whose rows an amount is for, and how much those count. None stands for rows that are nobody's.
pub type Owners = Vec<(Option<String>, Amount)>;

/// Divides a dataset's revenue from a purchase among the owners.
pub fn record_earnings(purchase: PurchaseId, revenue: &Revenue, owners: &Owners) {
    let money = revenue.split.money;
    let parts = money.apportion(&owners.iter().map(|(_, part)| *part).collect::<Vec<Amount>>());
    let unowned = (None, money - parts.iter().copied().sum());
    let mut earnings = Stage::new([Type::INT, Type::TEXT, Type::TEXT]);
    for (owner, amount) in
        owners.iter().map(|(owner, _)| owner.as_deref()).zip(parts).chain([unowned])
    {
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
