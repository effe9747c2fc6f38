//! Quotes and purchases, under any pricing model.
//!
//! Under ceiling quotes a purchase is *veiled*: until it commits, nothing that
//! the buyer can observe depends on the data. It is checked and shown at its
//! ceiling, it writes the same rows whatever its price, and a failure on the
//! data is stored as its answer.

use super::order::Order;
use super::packing::{self, Packer};
use crate::catalog::history::{self, Digest, History};
use crate::catalog::ledger::{self, PurchaseId, Revenue};
use crate::catalog::stored_answer::{self, Header};
use crate::catalog::{Account, Amount, Party};
use crate::models::{self, Basis, Charge, Model};
use crate::pg::{Result, SqlState, attempt_in_secret, pinned, with_new_snapshot};
use crate::query::Answer;

/// One query, about to be sold to one buyer.
struct Sale<'a> {
    order: &'a Order,
    answer: &'a Answer,
    model: Box<dyn Model + 'a>,
    buyer: Option<Party>,
    histories: Vec<Option<History>>,
    query_digest: Digest,
}

impl Order {
    /// What the caller would pay now.
    pub fn quote(&self) -> Result<Amount> {
        self.run(|answers| {
            let sale = Sale::open(self, &answers[0], Party::of(self.caller))?;
            if sale.is_veiled() {
                return Ok(sale.ceilings()?.into_iter().sum());
            }
            let charges = sale.charges(Basis::Exact)?;
            let answer_digest = sale.may_be_repeat(&charges).then(|| sale.packer(&charges).pack(|_| ()));
            Ok(sale.amounts(&charges, answer_digest.as_ref()).into_iter().sum())
        })
    }

    /// Charges the caller for the order's one query, and stores its answer.
    pub fn buy(&self, query: &str, max_price: Option<Amount>) -> Result<PurchaseId> {
        let account = pinned(|| {
            let account = Account::lock(with_new_snapshot(|| Party::enroll(self.caller)));
            match self.datasets.iter().find(|dataset| !dataset.hold()) {
                Some(gone) => {
                    Err(SqlState::WrongState.error(format!("dataset \"{}\" was dropped", gone.name)))
                }
                None => Ok(account),
            }
        })?;
        // Taken after the lock, it shows the buyer's earlier purchases. The price and the answer both read it.
        with_new_snapshot(|| {
            self.run(|answers| {
                let sale = Sale::open(self, &answers[0], Some(account.buyer))?;
                let check = |price: Amount| check_funds(&account, price, max_price);
                let sold = if sale.is_veiled() {
                    sale.close_veiled(&account, check)?
                } else {
                    sale.close(&account, check)?
                };
                sale.record(&account, query, &sold)?;
                Ok(sold.id)
            })
        })
    }
}

/// A stored answer, and what each dataset charges for it.
struct Sold {
    id: PurchaseId,
    answer_digest: Digest,
    amounts: Vec<Amount>,
    /// None if they stay as they were.
    histories: Option<Vec<Vec<u8>>>,
    ceiling: Option<Amount>,
}

impl<'a> Sale<'a> {
    fn open(order: &'a Order, answer: &'a Answer, buyer: Option<Party>) -> Result<Self> {
        Ok(Self {
            order,
            answer,
            model: models::open(&order.datasets)?,
            buyer,
            histories: order.datasets.iter().map(|dataset| history::load(dataset, buyer?)).collect(),
            query_digest: packing::query_digest(answer, &order.datasets),
        })
    }

    /// An exact quote after a veiled purchase would show what that one disclosed.
    fn is_veiled(&self) -> bool {
        self.order.needs_ceilings || self.histories.iter().flatten().any(|history| history.is_secret)
    }

    fn charges(&self, basis: Basis) -> Result<Vec<Charge>> {
        let usable = |history: &'_ Option<History>| {
            history.as_ref().is_some_and(|history| basis != Basis::Ceiling || !history.is_secret)
        };
        let histories: Vec<Option<&[u8]>> = self
            .histories
            .iter()
            .map(|history| history.as_ref().filter(|_| usable(history)).map(|history| &history.owned[..]))
            .collect();
        self.model.charges(std::slice::from_ref(self.answer), basis, &histories)
    }

    /// No charge with its lift exceeds these: a lifted one is at most `min_price`.
    fn ceilings(&self) -> Result<Vec<Amount>> {
        let min_prices = self.order.min_prices(&*self.model);
        Ok(self
            .charges(Basis::Ceiling)?
            .iter()
            .zip(min_prices)
            .map(|(charge, min_price)| charge.amount.max(min_price))
            .collect())
    }

    /// For each dataset, by how much `min_price` lifts the list price.
    fn lifts(&self, charges: &[Charge]) -> Vec<Amount> {
        let min_prices = self.order.min_prices(&*self.model);
        charges
            .iter()
            .zip(min_prices)
            .map(|(charge, min_price)| (min_price - charge.list_price).max(Amount::ZERO))
            .collect()
    }

    /// Whether the buyer has bought the query at a dataset with this answer or, without one, at all.
    fn has_receipt(&self, dataset: usize, answer_digest: Option<&Digest>) -> bool {
        self.buyer.is_some_and(|buyer| {
            history::has_receipt(&self.order.datasets[dataset], buyer, &self.query_digest, answer_digest)
        })
    }

    /// Whether the price depends on the answer being one that the buyer has had.
    fn may_be_repeat(&self, charges: &[Charge]) -> bool {
        self.lifts(charges)
            .iter()
            .enumerate()
            .any(|(dataset, lift)| *lift > Amount::ZERO && self.has_receipt(dataset, None))
    }

    /// The charges with their lifts, which a repeat does not pay again.
    fn amounts(&self, charges: &[Charge], answer_digest: Option<&Digest>) -> Vec<Amount> {
        let is_repeat = |dataset| answer_digest.is_some() && self.has_receipt(dataset, answer_digest);
        let amount = |(dataset, (charge, lift)): (usize, (&Charge, Amount))| {
            if lift == Amount::ZERO || is_repeat(dataset) { charge.amount } else { charge.amount + lift }
        };
        charges.iter().zip(self.lifts(charges)).enumerate().map(amount).collect()
    }

    fn packer(&self, charges: &[Charge]) -> Packer<'a> {
        Packer {
            answer: self.answer,
            normalizes_numbers: charges.iter().any(|charge| charge.must_normalize_numbers),
            may_cast: self.order.sellers.len() <= 1,
        }
    }

    fn close(&self, account: &Account, check: impl Fn(Amount) -> Result<()>) -> Result<Sold> {
        let charges = self.charges(Basis::Exact)?;
        if !self.may_be_repeat(&charges) {
            check(self.amounts(&charges, None).into_iter().sum())?;
        }
        let id = PurchaseId::next();
        let answer_digest = self.packer(&charges).store(id, account.buyer);
        let amounts = self.amounts(&charges, Some(&answer_digest));
        check(amounts.iter().copied().sum())?;
        Ok(Sold {
            id,
            answer_digest,
            amounts,
            histories: Some(charges.into_iter().map(|charge| charge.history).collect()),
            ceiling: None,
        })
    }

    fn close_veiled(&self, account: &Account, check: impl Fn(Amount) -> Result<()>) -> Result<Sold> {
        let ceilings = self.ceilings()?;
        let ceiling = ceilings.iter().copied().sum();
        check(ceiling)?;
        let id = PurchaseId::next();
        // Whether there is a price within the work limit can depend on the data too.
        let try_charges = |basis| match attempt_in_secret(|| self.charges(basis)) {
            Ok(Err(error)) if error.state != SqlState::LimitExceeded => Err(error),
            outcome => Ok(outcome.ok().and_then(Result::ok)),
        };
        let mut charges = try_charges(Basis::Exact)?;
        let packer = match &charges {
            Some(charges) => self.packer(charges),
            None => Packer { normalizes_numbers: true, ..self.packer(&[]) },
        };
        let answer_digest = match attempt_in_secret(|| packer.store(id, account.buyer)) {
            Ok(digest) => digest,
            Err(_) => {
                Header { is_failure: true, ..packer.header() }.save(id, account.buyer);
                charges = try_charges(Basis::Failure)?;
                Digest::default()
            }
        };
        let amounts = match &charges {
            Some(charges) => self
                .amounts(charges, Some(&answer_digest))
                .into_iter()
                .zip(ceilings)
                .map(|(exact, most)| exact.min(most))
                .collect(),
            None => ceilings,
        };
        let histories = charges.map(|charges| charges.into_iter().map(|charge| charge.history).collect());
        Ok(Sold { id, answer_digest, amounts, histories, ceiling: Some(ceiling) })
    }

    fn record(&self, account: &Account, query: &str, sold: &Sold) -> Result<()> {
        let mut revenue = Vec::new();
        for (index, dataset) in self.order.datasets.iter().enumerate() {
            let before = self.histories[index].as_ref().map_or(&[][..], |history| &history.owned);
            let owned = sold.histories.as_ref().map_or(before, |histories| &histories[index]);
            history::save(dataset, account.buyer, owned, sold.ceiling.is_some());
            history::add_receipt(dataset, account.buyer, &self.query_digest, &sold.answer_digest);
            revenue.push(Revenue {
                dataset,
                seller: Party::enroll(dataset.seller()?),
                amount: sold.amounts[index],
            });
        }
        ledger::record_purchase(account, sold.id, query, &revenue, sold.ceiling);
        stored_answer::discard_expired(Some(account.buyer));
        Ok(())
    }
}

fn check_funds(account: &Account, price: Amount, max_price: Option<Amount>) -> Result<()> {
    if let Some(max_price) = max_price.filter(|max_price| price > *max_price) {
        return Err(SqlState::TooExpensive
            .error(format!("the price of {price} is above the max_price of {max_price}")));
    }
    if price > Amount::ZERO && price > account.balance + account.credit_limit {
        return Err(SqlState::TooExpensive
            .error(format!("the price of {price} is above the buyer's funds"))
            .detail(format!(
                "The balance is {}, and the credit limit {}.",
                account.balance, account.credit_limit
            ))
            .hint("An operator records a payment with pricing.deposit."));
    }
    Ok(())
}
