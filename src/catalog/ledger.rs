//! Every movement of money. A balance changes here alone, together with a
//! transfer whose entries add up to zero.

use serde::{Deserialize, Serialize};

use super::plan::{self, Split};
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
    pub split: Split,
}

/// One side of a transfer. Only the money of its split counts in its book.
struct Line<'a> {
    book: &'static str,
    party: Party,
    dataset: Option<&'a Dataset>,
    split: Split,
}

impl<'a> From<&Revenue<'a>> for Line<'a> {
    fn from(&Revenue { dataset, seller, split }: &Revenue<'a>) -> Self {
        Self { book: "revenue", party: seller, dataset: Some(dataset), split }
    }
}

/// What the lines of a transfer have in common.
#[derive(Default)]
struct Transfer<'a> {
    kind: &'static str,
    purchase: Option<PurchaseId>,
    reference: Option<&'a str>,
    shows_query: bool,
    /// What stays out of the buyer's sight until it commits, if it is veiled.
    held: Option<Amount>,
}

/// Money that comes into an account, or leaves it.
#[derive(Clone, Copy)]
pub struct Payment<'a> {
    /// `deposit` or `withdrawal`.
    pub kind: &'static str,
    pub amount: Amount,
    pub reference: Option<&'a str>,
}

impl<'a> Payment<'a> {
    pub fn deposit(amount: Amount, reference: Option<&'a str>) -> Self {
        Self { kind: "deposit", amount, reference }
    }

    pub fn withdrawal(amount: Amount, reference: Option<&'a str>) -> Self {
        Self { kind: "withdrawal", amount, reference }
    }

    pub fn is_withdrawal(self) -> bool {
        self.kind == "withdrawal"
    }

    /// The buyer and the amount of the payment of this kind that has this reference.
    pub fn namesake(self) -> Option<(Party, Amount)> {
        let query = sql!(
            "SELECT party, abs(amount) FROM pricing.entry WHERE reference = $1 AND kind = $2 AND book = 'account'"
        );
        query
            .with(&[Param::Text(self.reference?), Param::Text(self.kind)])
            .first(|row| (Party(row.int(0)), Amount::in_row(row, 1)))
    }

    pub fn record(self, account: &Account, operator: Party) {
        let Self { kind, amount, reference } = self;
        let split = Split::in_money(if self.is_withdrawal() { amount } else { -amount });
        let cash = Line { book: "cash", party: operator, dataset: None, split };
        post(account, Transfer { kind, reference, ..Transfer::default() }, vec![cash]);
    }
}

/// Whether the sellers see a query on these datasets. One that has promised otherwise decides.
pub fn shows_query<'a>(datasets: impl IntoIterator<Item = &'a Dataset>) -> bool {
    datasets.into_iter().map(|dataset| dataset.shows_queries).min().unwrap_or(false)
}

/// With a `ceiling`, that is all that the buyer sees until the transaction commits.
pub fn record_purchase(
    account: &Account,
    id: PurchaseId,
    query: Option<&Wording>,
    revenue: &[Revenue],
    ceiling: Option<Amount>,
) {
    let amount: Amount = revenue.iter().map(|share| share.split.money).sum();
    let [quoted, charged] = [ceiling.unwrap_or(amount), amount].map(|amount| amount.to_string());
    write(
        &sql!(
            "INSERT INTO pricing.purchase (id, buyer, query, params, quoted, amount, made_by, purchased_at)
             VALUES ($1, $2, $3, $4::text[], $5::numeric, $6::numeric, $7::int, {now})",
            now = account.locked_at.sql()
        ),
        &[
            id.param(),
            account.buyer.param(),
            Param::optional(query.map(|query| query.text.as_str())),
            Param::optional(query.and_then(Wording::params_literal).as_deref()),
            Param::Text(&quoted),
            Param::Text(&charged),
            account.member.map_or(Param::Null, Party::param),
        ],
    );
    let held = ceiling.map(|ceiling| ceiling - amount);
    let shows_query = shows_query(revenue.iter().map(|share| share.dataset));
    let transfer =
        Transfer { kind: "purchase", purchase: Some(id), held, shows_query, reference: None };
    post(account, transfer, revenue.iter().map(Line::from).collect());
}

/// Takes up to `amount` off the price that a dataset had in a purchase, and returns how much money
/// that gives back.
pub fn record_refund(
    account: &Account,
    id: PurchaseId,
    dataset: &Dataset,
    amount: Amount,
) -> Amount {
    let query = sql!(
        "SELECT party, amount, monthly_credit, trial_credit, waived FROM pricing.entry
         WHERE purchase = $1 AND book = 'revenue' AND kind = 'purchase' AND dataset = $2"
    );
    let earned = query
        .with(&[id.param(), Param::Text(&dataset.name)])
        .first(|row| (Party(row.int(0)), Split::in_row(row, 1)));
    let Some((seller, earned)) = earned else { return Amount::ZERO };
    let refund = earned.refund(amount, plan::waived_around(id, dataset, account.buyer));
    let transfer = Transfer { kind: "refund", purchase: Some(id), ..Transfer::default() };
    post(account, transfer, vec![Line::from(&Revenue { dataset, seller, split: -refund })]);
    refund.money
}

fn post(account: &Account, transfer: Transfer, others: Vec<Line>) {
    let split = -others.iter().map(|line| line.split).sum::<Split>();
    account.add(split.money, transfer.held.unwrap_or_default());
    let number = next_value(&sql!("'pricing.transfer'"));
    let insert = sql!(
        "INSERT INTO pricing.entry (transfer, line, entered_at, kind, book, party, dataset, dataset_id, buyer, purchase, is_veiled,
                                    reference, shows_query, amount, monthly_credit, trial_credit, waived, month)
         VALUES ($1, $2, {now}, $3, $4, $5, $6, $7::int, $8::int, $9::bigint, $10, $11, $12, $13::numeric, $14::numeric,
                 $15::numeric, $16::numeric, date_trunc('month', {now} AT TIME ZONE {zone}))",
        now = account.locked_at.sql(),
        zone = sql!(
            "CASE $4 WHEN 'account' THEN (SELECT time_zone FROM pricing.account WHERE party = $5)
                     ELSE (SELECT time_zone FROM pricing.dataset WHERE id = $7::int) END"
        )
    );
    let own = Line { book: "account", party: account.buyer, dataset: None, split };
    for (place, line) in (1..).zip([own].into_iter().chain(others)) {
        let Split { money, monthly_credit, trial_credit, waived } = line.split;
        let amounts = [money, monthly_credit, trial_credit, waived].map(|part| part.to_string());
        let mut params = vec![
            Param::BigInt(number),
            Param::Int(place),
            Param::Text(transfer.kind),
            Param::Text(line.book),
            line.party.param(),
            Param::optional(line.dataset.map(|dataset| dataset.name.as_str())),
            line.dataset.map_or(Param::Null, |dataset| Param::Int(dataset.id)),
            line.dataset.map_or(Param::Null, |_| account.buyer.param()),
            transfer.purchase.map_or(Param::Null, PurchaseId::param),
            Param::Bool(transfer.held.is_some()),
            Param::optional(transfer.reference),
            Param::Bool(transfer.shows_query),
        ];
        params.extend(amounts.iter().map(|amount| Param::Text(amount)));
        write(&insert, &params);
    }
    // Otherwise a crash could undo a purchase whose answer has been read.
    commit_durably();
}

fn next_value(sequence: &Sql) -> i64 {
    write_returning(&sql!("SELECT nextval({sequence})", sequence), &[], |row| row.bigint(0))[0]
}
