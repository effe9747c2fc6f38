//! Every movement of money. A balance changes here alone, together with a
//! transfer whose entries add up to zero.

use serde::{Deserialize, Serialize};

use super::{Account, Amount, Dataset, Party, write, write_returning};
use crate::pg::{Param, Sql, Wording, commit_durably};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PurchaseId(pub i64);

impl PurchaseId {
    pub fn next() -> Self {
        Self(next_value(&sql!("'pricing.purchase_id_seq'")))
    }

    /// Whether some transaction has taken this id, whatever became of it.
    pub fn is_taken(self) -> bool {
        let query =
            sql!("SELECT is_called AND $1 BETWEEN 1 AND last_value FROM pricing.purchase_id_seq");
        query.with(&[self.param()]).only(|row| row.bool(0))
    }

    /// The buyer, and whether this transaction made the purchase.
    pub fn find(self) -> Option<(Party, bool)> {
        let query =
            sql!("SELECT buyer, pricing.is_pending(xmin) FROM pricing.purchase WHERE id = $1");
        query.with(&[self.param()]).first(|row| (Party(row.int(0)), row.bool(1)))
    }

    pub fn param(self) -> Param<'static> {
        Param::BigInt(self.0)
    }
}

/// What one dataset earns from a purchase.
pub struct Revenue<'a> {
    pub dataset: &'a Dataset,
    pub seller: Party,
    pub amount: Amount,
}

/// The other side of a movement in a buyer's account.
struct Entry<'a> {
    book: &'static str,
    party: Party,
    dataset: Option<&'a str>,
    amount: Amount,
}

/// Records a deposit or, if the amount is negative, a withdrawal.
pub fn record_payment(account: &Account, operator: Party, amount: Amount) {
    let kind = if amount < Amount::ZERO { "withdrawal" } else { "deposit" };
    post(
        account,
        kind,
        None,
        vec![Entry { book: "cash", party: operator, dataset: None, amount: -amount }],
        None,
    );
}

/// With a `ceiling`, that is all that the buyer sees until the transaction commits.
pub fn record_purchase(
    account: &Account,
    id: PurchaseId,
    query: Option<&Wording>,
    revenue: &[Revenue],
    ceiling: Option<Amount>,
) {
    let amount: Amount = revenue.iter().map(|share| share.amount).sum();
    let [quoted, charged] = [ceiling.unwrap_or(amount), amount].map(|amount| amount.to_string());
    write(
        &sql!(
            "INSERT INTO pricing.purchase (id, buyer, query, params, quoted, amount)
             VALUES ($1, $2, $3, $4::text[], $5::numeric, $6::numeric)"
        ),
        &[
            id.param(),
            account.buyer.param(),
            Param::optional(query.map(|query| query.text.as_str())),
            Param::optional(query.and_then(Wording::params_literal).as_deref()),
            Param::Text(&quoted),
            Param::Text(&charged),
        ],
    );
    let entries = revenue.iter().map(|share| Entry {
        book: "revenue",
        party: share.seller,
        dataset: Some(&share.dataset.name),
        amount: share.amount,
    });
    post(account, "purchase", Some(id), entries.collect(), ceiling.map(|ceiling| ceiling - amount));
}

/// Gives back up to `amount` of what a dataset earned from a purchase, and returns how
/// much that was.
pub fn record_refund(
    account: &Account,
    id: PurchaseId,
    dataset: &Dataset,
    amount: Amount,
) -> Amount {
    let query = sql!(
        "SELECT party, amount FROM pricing.entry WHERE purchase = $1 AND book = 'revenue' AND kind = 'purchase' AND dataset = $2"
    );
    let earned = query
        .with(&[id.param(), Param::Text(&dataset.name)])
        .first(|row| (Party(row.int(0)), Amount::in_row(row, 1)));
    let Some((party, earned)) = earned else { return Amount::ZERO };
    // A ceiling may have held the price below that of the rows.
    let amount = amount.min(earned);
    post(
        account,
        "refund",
        Some(id),
        vec![Entry { book: "revenue", party, dataset: Some(&dataset.name), amount: -amount }],
        None,
    );
    amount
}

fn post(
    account: &Account,
    kind: &str,
    purchase: Option<PurchaseId>,
    others: Vec<Entry>,
    held: Option<Amount>,
) {
    let amount = -others.iter().map(|entry| entry.amount).sum::<Amount>();
    account.add(amount, held.unwrap_or_default());
    let transfer = next_value(&sql!("'pricing.transfer'"));
    let insert = sql!(
        "INSERT INTO pricing.entry (transfer, line, kind, book, party, dataset, purchase, amount, is_veiled)
         VALUES ($1, $2, $3, $4, $5, $6, $7::bigint, $8::numeric, $9)"
    );
    let own = Entry { book: "account", party: account.buyer, dataset: None, amount };
    for (line, entry) in (1..).zip([own].into_iter().chain(others)) {
        write(
            &insert,
            &[
                Param::BigInt(transfer),
                Param::Int(line),
                Param::Text(kind),
                Param::Text(entry.book),
                entry.party.param(),
                Param::optional(entry.dataset),
                purchase.map_or(Param::Null, PurchaseId::param),
                Param::Text(&entry.amount.to_string()),
                Param::Bool(held.is_some()),
            ],
        );
    }
    // Otherwise a crash could undo a purchase whose answer has been read.
    commit_durably();
}

fn next_value(sequence: &Sql) -> i64 {
    write_returning(&sql!("SELECT nextval({sequence})", sequence), &[], |row| row.bigint(0))[0]
}
