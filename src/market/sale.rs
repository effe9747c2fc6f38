//! Quotes and purchases, under any pricing model.
//!
//! Under ceiling quotes a purchase is *veiled*: until it commits, no result,
//! error or view depends on the data. It is checked and shown at its ceiling, it
//! runs the same writes whatever its price, and a failure on the data is stored
//! as its answer. docs/security.md lists the channels that remain.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::allowance::Meter;
use super::cap::Cap;
use super::checkout::Checkout;
use super::order::{Order, Purpose};
use super::packing::{self, Packed, Packer};
use crate::catalog::history::{self, Digest, StoredHistory};
use crate::catalog::ledger::{self, PurchaseId, Revenue};
use crate::catalog::plan::Split;
use crate::catalog::stored_answer::{self, Header};
use crate::catalog::{Account, Amount, Dataset, Moment, Party};
use crate::models::answer::KeptAnswer;
use crate::models::{Basis, Charge, Customer, Pricer};
use crate::pg::{
    Result, Role, SqlState, UserQuery, Wording, attempt_in_secret, is_restricted, is_standby,
    notice, snapshot_is_fixed, with_fixed_settings, with_latest_snapshot, with_new_snapshot,
};
use crate::query::LoweredQuery;

/// One query, about to be sold to one buyer.
struct Sale<'a> {
    order: &'a Order,
    lowered: &'a LoweredQuery,
    pricer: Box<dyn Pricer + 'a>,
    buyer: Option<Party>,
    histories: Vec<Option<StoredHistory>>,
    query_digest: Digest,
    answer: Option<Rc<KeptAnswer>>,
}

/// The histories that the queries quoted so far would leave, by their datasets' ids.
#[derive(Default)]
pub struct Forecast(FxHashMap<i32, Vec<u8>>);

impl Order {
    /// What the caller would pay now.
    pub fn bill(&self) -> Result<Split> {
        let payer = self.payer();
        let prices = self.prices_after(payer, &mut Forecast::default())?;
        Ok(with_fixed_settings(|| {
            Checkout::new(&self.datasets, payer, Moment::now()).bill(&prices)
        }))
    }

    fn payer(&self) -> Option<Party> {
        with_fixed_settings(|| Party::paying_for(self.caller))
    }

    /// The same before any plan.
    pub fn quote(&self) -> Result<Amount> {
        self.quote_after(&mut Forecast::default())
    }

    /// What the caller would pay once they have bought the queries of the forecast, which
    /// this one joins.
    pub fn quote_after(&self, forecast: &mut Forecast) -> Result<Amount> {
        Ok(self.prices_after(self.payer(), forecast)?.into_iter().sum())
    }

    /// Each dataset's part of that.
    fn prices_after(&self, payer: Option<Party>, forecast: &mut Forecast) -> Result<Vec<Amount>> {
        self.run(|bundle| {
            let mut sale = Sale::open(self, &bundle[0], payer, false)?;
            if sale.is_veiled() {
                return sale.ceilings();
            }
            for (dataset, history) in self.datasets.iter().zip(&mut sale.histories) {
                if let Some(owned) = forecast.0.remove(&dataset.id) {
                    *history = Some(StoredHistory { owned, is_secret: false });
                }
            }
            let charges = sale.charges(Basis::Exact)?;
            let answer_digest =
                sale.may_be_repeat(&charges).then(|| sale.packer(&charges).pack(|_| ()));
            let amounts = sale.amounts(&charges, answer_digest.as_ref());
            forecast.0.extend(
                self.datasets
                    .iter()
                    .zip(charges)
                    .map(|(dataset, charge)| (dataset.id, charge.history)),
            );
            Ok(amounts)
        })
    }
}

/// Locks a buyer's account, and keeps some datasets' models and histories in place, until
/// the transaction ends.
pub(super) fn open_account<'a>(
    buyer: Role,
    datasets: impl IntoIterator<Item = &'a Dataset>,
) -> Result<Account> {
    require_primary()?;
    if is_restricted() {
        // Within another purchase, both would spend the same funds.
        return Err(SqlState::NotAllowed.error("cannot buy within a security-restricted operation"));
    }
    Ok(with_fixed_settings(|| {
        let payer = || Party::paying_for(buyer).unwrap_or_else(|| Party::enroll(buyer));
        let account = Account::lock(with_new_snapshot(payer));
        datasets.into_iter().for_each(Dataset::hold);
        Account { member: with_new_snapshot(|| member_behind(&account, buyer)), ..account }
    }))
}

/// Who buys with an account that is not their own: a team's member, also after SET ROLE to the team.
fn member_behind(account: &Account, caller: Role) -> Option<Party> {
    let own = Party::of(caller).filter(|own| *own != account.buyer);
    let login = Role::of_session();
    own.or_else(|| {
        (login != caller && login.is_member_of(caller) && !login.is_superuser())
            .then(|| Party::enroll(login))
    })
}

pub(super) fn require_primary() -> Result<()> {
    match is_standby() {
        false => Ok(()),
        true => Err(SqlState::ReadOnly
            .error("cannot buy on a standby; purchases are made on the primary")
            .hint("Connect to the primary. EXPLAIN and pricing.quote show a price here too.")),
    }
}

/// Under ceilings, the buyer must not see the amounts until the purchase has committed.
#[derive(Serialize, Deserialize)]
pub struct Receipt {
    pub purchase: PurchaseId,
    pub paid: Split,
    pub balance: Amount,
}

/// Charges the caller for a query, and stores its answer.
pub fn buy(query: &UserQuery, cap: Cap) -> Result<Receipt> {
    let meter = Meter::default();
    let admit = |purpose| Order::of(query, purpose, &meter);
    let intended = with_new_snapshot(|| admit(Purpose::Preparation))?;
    let account = open_account(intended.caller, &intended.datasets)?;
    // Taken after the locks, it shows the buyer's earlier purchases and the seller's
    // present terms. The price and the answer both read it.
    with_new_snapshot(|| {
        let order = admit(Purpose::Purchase)?;
        let is_outdated = |dataset: &&Dataset| {
            !intended.datasets.iter().any(|held| held.id == dataset.id)
                || snapshot_is_fixed()
                    && dataset.version() != with_latest_snapshot(|| dataset.version())
        };
        if let Some(dataset) = with_fixed_settings(|| order.datasets.iter().find(is_outdated)) {
            return Err(SqlState::Conflict.error(format!(
                "dataset \"{}\" was changed during this transaction",
                dataset.name
            )));
        }
        let receipt = order.run(|bundle| {
            let sale = Sale::open(&order, &bundle[0], Some(account.buyer), true)?;
            let checkout = Checkout::new(&order.datasets, Some(account.buyer), account.locked_at);
            let check = |prices: &[Amount]| checkout.check(prices, cap, &account);
            let sold = match sale.is_veiled() || checkout.is_veiled() {
                true => sale.close_veiled(check)?,
                false => sale.close(check)?,
            };
            let paid: Split = checkout.splits(&sold.amounts).into_iter().sum();
            let purchase = sale.record(&account, &checkout, &query.wording, sold)?;
            meter.give_back_on_commit(&order.datasets);
            Ok(Receipt { purchase, paid, balance: account.balance - paid.money })
        })?;
        if ledger::shows_query(&order.datasets) {
            notice("the seller sees this query, as pricing.catalog says in shows_queries");
        }
        Ok(receipt)
    })
}

/// An answer, and what each dataset charges for it.
struct Sold {
    packed: Packed,
    charges: Vec<Charge>,
    amounts: Vec<Amount>,
    ceilings: Option<Vec<Amount>>,
}

impl<'a> Sale<'a> {
    fn open(
        order: &'a Order,
        lowered: &'a LoweredQuery,
        buyer: Option<Party>,
        is_buying: bool,
    ) -> Result<Self> {
        // Under ceilings, which statements run must not depend on the data.
        let answer = (is_buying && !order.needs_ceilings).then(|| KeptAnswer::new(lowered).into());
        let customer =
            Customer { role: order.caller, payer: buyer, answer: answer.clone(), is_buying };
        Ok(Self {
            order,
            lowered,
            answer,
            pricer: order.model.open(&order.datasets, customer)?,
            buyer,
            histories: order
                .datasets
                .iter()
                .map(|dataset| history::load(dataset, buyer?))
                .collect(),
            query_digest: packing::query_digest(lowered, &order.datasets),
        })
    }

    /// An exact quote after a veiled purchase would show what that one disclosed.
    fn is_veiled(&self) -> bool {
        self.order.needs_ceilings
            || self.histories.iter().flatten().any(|history| history.is_secret)
    }

    fn charges(&self, basis: Basis) -> Result<Vec<Charge>> {
        let usable = |history: &'_ Option<StoredHistory>| {
            history.as_ref().is_some_and(|history| basis != Basis::Ceiling || !history.is_secret)
        };
        let histories: Vec<Option<&[u8]>> = self
            .histories
            .iter()
            .map(|history| {
                history.as_ref().filter(|_| usable(history)).map(|history| &history.owned[..])
            })
            .collect();
        self.pricer.charges(std::slice::from_ref(self.lowered), basis, &histories)
    }

    /// No charge with its top-up exceeds these: one that is topped up is at most `min_price`.
    fn ceilings(&self) -> Result<Vec<Amount>> {
        let min_prices = self.order.min_prices(&*self.pricer);
        Ok(self
            .charges(Basis::Ceiling)?
            .iter()
            .zip(min_prices)
            .map(|(charge, min_price)| charge.amount.max(min_price))
            .collect())
    }

    /// For each dataset, what the list price lacks to reach `min_price`.
    fn top_ups(&self, charges: &[Charge]) -> Vec<Amount> {
        let min_prices = self.order.min_prices(&*self.pricer);
        charges
            .iter()
            .zip(min_prices)
            .map(|(charge, min_price)| (min_price - charge.list_price).max(Amount::ZERO))
            .collect()
    }

    /// Whether the buyer has bought the query at a dataset with this answer or, without
    /// one, at all.
    fn has_receipt(&self, dataset: usize, answer_digest: Option<&Digest>) -> bool {
        self.buyer.is_some_and(|buyer| {
            history::has_receipt(
                &self.order.datasets[dataset],
                buyer,
                &self.query_digest,
                answer_digest,
            )
        })
    }

    /// Whether the price depends on the answer being one that the buyer has had.
    fn may_be_repeat(&self, charges: &[Charge]) -> bool {
        self.top_ups(charges)
            .iter()
            .enumerate()
            .any(|(dataset, top_up)| *top_up > Amount::ZERO && self.has_receipt(dataset, None))
    }

    /// The charges with their top-ups, which a repeat does not pay again.
    fn amounts(&self, charges: &[Charge], answer_digest: Option<&Digest>) -> Vec<Amount> {
        let is_repeat =
            |dataset| answer_digest.is_some() && self.has_receipt(dataset, answer_digest);
        let amount = |(dataset, (charge, top_up)): (usize, (&Charge, Amount))| {
            if top_up == Amount::ZERO || is_repeat(dataset) {
                charge.amount
            } else {
                charge.amount + top_up
            }
        };
        charges.iter().zip(self.top_ups(charges)).enumerate().map(amount).collect()
    }

    fn packer(&self, charges: &[Charge]) -> Packer<'a> {
        Packer {
            lowered: self.lowered,
            computed: None,
            normalizes_numbers: charges.iter().any(|charge| charge.must_normalize_numbers),
            may_cast: self.order.sellers.len() <= 1,
        }
    }

    fn close(&self, check: impl Fn(&[Amount]) -> Result<()>) -> Result<Sold> {
        let charges = self.charges(Basis::Exact)?;
        let known = (!self.may_be_repeat(&charges)).then(|| self.amounts(&charges, None));
        known.as_deref().map_or(Ok(()), &check)?;
        let computed = self.answer.as_ref().and_then(|answer| answer.rows());
        let packer = Packer { computed, ..self.packer(&charges) };
        let mut packed = Packed::empty(packer.header());
        packer.pack_into(&mut packed);
        let amounts = match known {
            Some(amounts) => amounts,
            None => {
                let amounts = self.amounts(&charges, Some(&packed.digest));
                check(&amounts).map(|()| amounts)?
            }
        };
        Ok(Sold { packed, charges, amounts, ceilings: None })
    }

    /// No attempt here may write: anyone can ask whether a transaction id was rolled back.
    fn close_veiled(&self, check: impl Fn(&[Amount]) -> Result<()>) -> Result<Sold> {
        let ceilings = self.ceilings()?;
        check(&ceilings)?;
        // Whether there is a price within the work limit can depend on the data too.
        let try_charges = |basis| attempt_in_secret(|| self.charges(basis)).flatten();
        let exact = try_charges(Basis::Exact);
        if exact.as_ref().is_err_and(|error| {
            error.state == SqlState::WrongState || !self.order.model.sells_at_ceiling()
        }) {
            return Ok(self.unsold(ceilings));
        }
        let mut charges = exact.ok();
        let packer = charges
            .as_ref()
            .map_or(Packer { normalizes_numbers: true, ..self.packer(&[]) }, |charges| {
                self.packer(charges)
            });
        let mut packed = Packed::empty(packer.header());
        if attempt_in_secret(|| packer.pack_into(&mut packed)).is_err() {
            packed = Packed::empty(Header { is_failure: true, ..packer.header() });
            charges = try_charges(Basis::Failure).ok();
        }
        let charges = charges.map_or_else(|| self.charges(Basis::Columns), Ok)?;
        let amounts = self
            .amounts(&charges, Some(&packed.digest))
            .into_iter()
            .zip(&ceilings)
            .map(|(exact, most)| exact.min(*most))
            .collect();
        Ok(Sold { packed, charges, amounts, ceilings: Some(ceilings) })
    }

    /// What is not for sale is withheld. To learn that costs `min_price`, as any query does.
    fn unsold(&self, ceilings: Vec<Amount>) -> Sold {
        let kept = |history: &Option<StoredHistory>| Charge {
            history: history.as_ref().map(|history| history.owned.clone()).unwrap_or_default(),
            ..Charge::default()
        };
        Sold {
            packed: Packed::empty(Header { is_failure: true, ..self.packer(&[]).header() }),
            charges: self.histories.iter().map(kept).collect(),
            amounts: self.order.min_prices(&*self.pricer),
            ceilings: Some(ceilings),
        }
    }

    fn record(
        &self,
        account: &Account,
        checkout: &Checkout,
        query: &Wording,
        sold: Sold,
    ) -> Result<PurchaseId> {
        let id = PurchaseId::next();
        let model = self.order.model;
        let is_private = self.order.datasets.iter().any(|dataset| model.forgets_queries(dataset));
        sold.packed.header.save(id, account, &sold.packed.chunks, is_private.then_some(query));
        let mut revenue = Vec::new();
        let ceiling = sold.ceilings.map(|ceilings| checkout.bill(&ceilings).money);
        for ((dataset, charge), split) in
            self.order.datasets.iter().zip(sold.charges).zip(checkout.splits(&sold.amounts))
        {
            history::save(dataset, account.buyer, &charge.history, ceiling.is_some());
            if !charge.archived.is_empty() || ceiling.is_some() {
                history::save_buckets(dataset, account.buyer, &charge.archived);
            }
            if dataset.history != history::NONE && !model.forgets_queries(dataset) {
                history::add_receipt(
                    dataset,
                    account.buyer,
                    &self.query_digest,
                    &sold.packed.digest,
                );
            }
            let earned = Revenue { dataset, seller: Party::enroll(dataset.seller()?), split };
            model.record_sale(id, &earned, charge.memo);
            revenue.push(earned);
        }
        ledger::record_purchase(account, id, (!is_private).then_some(query), &revenue, ceiling);
        stored_answer::discard_expired(Some(account.buyer));
        Ok(id)
    }
}
