//! The floor: a least price for what an answer can show, whichever neighbors it avoids.
//!
//! An answer shows no more than its size allows, and nothing but the cells of its witness. The
//! floor is the seller's share of the price of the dearest such cells that fit in that size.
//!
//!     1,000 rows with one column that costs 10, and a share of 0.5
//!     SELECT x FROM t WHERE id <= 100    the size allows all 100 cells       0.5
//!     SELECT sum(x) FROM t               8 bytes hold about 6 of the 1,000    0.03
//!
//! Each bound takes a run of the query. So the floor starts from all the cells of the columns
//! read and the largest answer that the query can have. It narrows those down only for as long as
//! it could still move the price.

mod appraise;
mod credit;
mod delivery;
mod extent;
mod extremes;
pub(super) mod information;
mod lot;
mod reading;
mod tally;
mod variety;
mod witness;

use std::cell::OnceCell;

pub(super) use self::appraise::row_count;
pub use self::delivery::Delivery;
use self::delivery::all_cells;
use self::lot::Lot;
use self::reading::{ColumnRead, columns_read, present_bits};
use self::tally::ColumnTally;
pub use self::tally::Tally;
use super::catalog::owned_cells::{self, Mark};
use super::catalog::price_point::Kind;
use super::source::Source;
use super::{SupportSet, points};
use crate::catalog::{Amount, Member, Party};
use crate::models::Basis;
use crate::pg::settings::ANSWER_SIZE;

/// A total is not traced to see whether it follows from owned cells, if its size takes up no more
/// than one part in so many of what the buyer has to spare.
const NEGLIGIBLE: usize = 100;

/// The floor of one bundle at one dataset.
pub struct Floor<'a> {
    set: &'a SupportSet<'a>,
    /// Those that read the dataset.
    deliveries: Vec<&'a Delivery<'a>>,
    basis: Basis,
    columns: Vec<ColumnRead<'a>>,
    /// The information in a cell of each, on the tables as they are now.
    bits: OnceCell<Vec<f64>>,
    /// It lifts no price point, nor all tables above their price, however many rows are new.
    /// Nor does it lift a query out of the reach of a buyer to whom the weights were fitted.
    most: Amount,
}

/// A column's part in one floor.
struct Claim {
    tally: ColumnTally,
    /// The cells of the witness that the buyer does not own, or a bound on their number.
    unowned: f64,
    /// Those cells, once they are traced.
    marks: Vec<Mark>,
}

/// Whom a floor is for.
#[derive(Clone, Copy)]
pub struct Buyer {
    pub party: Option<Party>,
    pub is_buying: bool,
}

/// What one purchase comes to.
#[derive(Default)]
pub struct Assessment {
    pub due: Amount,
    /// What the buyer owns from then on.
    pub marks: Vec<Mark>,
}

impl<'a> Floor<'a> {
    /// `sources` has at least the tables that the deliveries read. `list_price` is the model's.
    pub fn new(
        set: &'a SupportSet<'a>,
        deliveries: &'a [Delivery<'a>],
        sources: &[Source<'a>],
        basis: Basis,
        list_price: Amount,
    ) -> Self {
        let dataset = set.dataset;
        let counts = |delivery: &&Delivery| {
            basis != Basis::Failure
                && dataset.floor > 0.0
                && dataset.members.iter().any(|member| !delivery.columns(member).is_empty())
        };
        let (mut points, mut others, mut valuations) = (Vec::new(), Vec::new(), Vec::new());
        for delivery in deliveries.iter().filter(counts) {
            let amounts = points::amounts_for(dataset, delivery.lowered);
            if amounts.iter().any(|(kind, _)| *kind == Kind::Price) {
                points.push(delivery);
            } else {
                others.push(delivery);
                valuations = amounts.into_iter().map(|(_, valuation)| valuation).collect();
            }
        }
        valuations
            .retain(|valuation| others.len() == 1 && *valuation >= list_price.max(set.min_price()));
        let most = valuations.into_iter().fold(set.settings.price, Ord::min);
        let (deliveries, most) =
            if others.is_empty() { (points, list_price) } else { (others, most) };
        let columns = sources.iter().flat_map(|source| columns_read(set, &deliveries, source));
        Self { set, columns: columns.collect(), bits: OnceCell::new(), deliveries, basis, most }
    }

    /// The floor for a buyer who owns nothing, if it is above `price`.
    pub fn above(&self, price: Amount) -> Option<Amount> {
        let mut claims = self.claims(&mut Tally::default());
        let nobody = Buyer { party: None, is_buying: false };
        let bytes = self.narrow(&mut claims, nobody, price, &mut Vec::new());
        Some(self.price(&claims, bytes).round_up()).filter(|floor| *floor > price)
    }

    /// Adds a purchase to a tally. `model` is what is due for it without a floor.
    pub fn assess(&self, tally: &mut Tally, buyer: Buyer, model: Amount) -> Assessment {
        let (mut claims, mut marks) = (self.claims(tally), Vec::new());
        let is_unpriced = |column: &ColumnRead| column.is_added && column.lot.cell_price > 0.0;
        let slack =
            if self.columns.iter().any(is_unpriced) { Amount::ZERO } else { tally.slack(model) };
        let bytes = self.narrow(&mut claims, buyer, slack, &mut marks);
        let floor = self.price(&claims, bytes);
        let lots = self.lots(&claims);
        let shown = self.shown(&lots, bytes);
        let due = tally.add(model, floor);
        let due = self.with_advances(tally, due, floor, &shown);
        for (((column, claim), lot), shown) in self.columns.iter().zip(claims).zip(lots).zip(shown)
        {
            let tally = tally.column(column.member.id, column.position, self.set.settings.epoch);
            tally.counted += shown;
            if shown == lot.cells {
                marks.extend(claim.marks);
            }
        }
        Assessment { due, marks }
    }

    /// What a buyer has paid for other columns does not cover the floor of one that the support
    /// price leaves out. They pay it in advance, and it counts once the column has neighbors.
    fn with_advances(
        &self,
        tally: &mut Tally,
        mut due: Amount,
        floor: Amount,
        shown: &[f64],
    ) -> Amount {
        let place = |column: &ColumnRead| (column.member.id, column.member.slot(column.position));
        for (member, slot) in self.columns.iter().filter(|column| !column.is_added).map(place) {
            due = tally.redeem(member, slot, due);
        }
        let mut least = Amount::ZERO;
        for (column, cells) in self.columns.iter().zip(shown).filter(|(column, _)| column.is_added)
        {
            least = (least + Amount::from_units(column.lot.cell_price * cells)).min(floor);
            let (member, slot) = place(column);
            tally.advance(member, slot, least - due);
            due = due.max(least);
        }
        due
    }

    /// Whether each query names its rows by their keys, and the buyer owns all that it reads of every
    /// one of them. Its answer then tells them nothing, not even that some row does not exist.
    pub fn is_owned_lookup(&self, buyer: Buyer) -> bool {
        let is_owned = |delivery: &&Delivery, member: &Member| -> Option<bool> {
            let (rows, witness) =
                (delivery.most_rows(member)?, delivery.witness(&|_| Vec::new(), true)?);
            let cells = delivery.cells(&witness, member)?;
            let is_whole = cells.iter().all(|marks| marks.len() == rows.max(1));
            let marks = cells.concat();
            Some(is_whole && owned_cells::unowned(self.set.dataset, buyer.party?, marks).is_empty())
        };
        let reads_only_owned = |delivery: &&Delivery| {
            let is_read =
                |member: &&Member| delivery.lowered.plan.tables.contains(&member.table.oid);
            self.set.dataset.members.iter().filter(is_read).all(|member| {
                !delivery.columns(member).is_empty() && is_owned(delivery, member) == Some(true)
            })
        };
        self.basis == Basis::Exact
            && !self.deliveries.is_empty()
            && self.deliveries.iter().all(reads_only_owned)
    }

    fn claims(&self, tally: &mut Tally) -> Vec<Claim> {
        let claim = |column: &ColumnRead| Claim {
            tally: *tally.column(column.member.id, column.position, self.set.settings.epoch),
            unowned: column.lot.cells,
            marks: Vec::new(),
        };
        self.columns.iter().map(claim).collect()
    }

    fn lots(&self, claims: &[Claim]) -> Vec<Lot> {
        let lot = |(column, claim): (&ColumnRead, &Claim)| {
            let uncounted = column.rows.map_or(f64::INFINITY, |rows| rows - claim.tally.counted);
            let cells = claim.unowned.min(uncounted).max(0.0);
            Lot { cells, ..column.lot }
        };
        self.columns.iter().zip(claims).map(lot).collect()
    }

    /// For each lot, how many of its cells an answer of that size can show.
    fn shown(&self, lots: &[Lot], bytes: usize) -> Vec<f64> {
        // Writes only ever lower an estimate, which matters if some cells fit and others do not.
        if bytes == 0 || bytes >= lot::bytes_for(lots) {
            return lot::fill(lots, bytes);
        }
        let bits = self.bits.get_or_init(|| present_bits(&self.columns));
        let present = |(lot, bits): (&Lot, &f64)| Lot { cell_bits: *bits, ..*lot };
        lot::fill(&Vec::from_iter(lots.iter().zip(bits).map(present)), bytes)
    }

    fn price(&self, claims: &[Claim], bytes: usize) -> Amount {
        let lots = self.lots(claims);
        let units = lot::price(&lots, &self.shown(&lots, bytes));
        // Rounded down to nine digits, so that no floating-point error rounds a price up.
        Amount::from_units((units * (1.0 - 1e-9)).floor()).min(self.most)
    }

    /// Narrows the claims to the witness and returns the size of the answers, unless the floor is
    /// no more than `slack` without. A purchase goes on, so that the buyer owns what they get.
    fn narrow(
        &self,
        claims: &mut [Claim],
        buyer: Buyer,
        slack: Amount,
        receipts: &mut Vec<Mark>,
    ) -> usize {
        let is_moot = |floor: Amount| floor <= slack && !buyer.is_buying;
        if self.basis == Basis::Columns {
            self.spare_whole_columns(claims, buyer);
        }
        if self.basis != Basis::Exact || is_moot(self.price(claims, usize::MAX)) {
            return usize::MAX;
        }
        let most_bytes = if buyer.is_buying { usize::MAX } else { self.most_bytes(&self.columns) };
        if is_moot(self.price(claims, most_bytes)) {
            return most_bytes;
        }
        // It does not go by the buyer's tally, so that a repeat is read as far, and has its receipt.
        let enough = lot::bytes_for(&Vec::from_iter(self.columns.iter().map(|column| column.lot)));
        if !buyer.is_buying {
            let columns = self.read_small_tables(claims);
            let most_bytes = most_bytes.min(self.most_bytes(&columns));
            if is_moot(self.price(claims, most_bytes)) {
                return most_bytes;
            }
        }
        let bytes = self.new_bytes(buyer, enough, receipts);
        let by_size = self.price(claims, bytes);
        let is_total = self.deliveries.iter().all(|delivery| delivery.is_total());
        if bytes == 0 || is_moot(by_size) || is_total && by_size.repeated(NEGLIGIBLE) <= slack {
            return bytes;
        }
        let is_traced = self.trace(claims, buyer, bytes, by_size > slack).is_some();
        if !is_traced {
            self.take_feeding_rows(claims);
            self.spare_whole_columns(claims, buyer);
        }
        let will_own = is_traced && self.price(claims, bytes) == self.price(claims, usize::MAX);
        let is_read_whole = self.deliveries.iter().all(|own| own.size(enough).receipt.is_some());
        if will_own || is_read_whole || buyer.party.is_none() {
            return bytes;
        }
        // The buyer will not own these cells, so only a receipt can keep a repeat free.
        self.new_bytes(buyer, ANSWER_SIZE.get().max(enough), receipts)
    }

    fn most_bytes(&self, columns: &[ColumnRead]) -> usize {
        let most = |delivery: &&Delivery| extent::most_bytes(delivery.lowered, columns);
        self.deliveries.iter().map(most).fold(0, usize::saturating_add)
    }

    /// Where all rows must stand for the witness, a column that was owned whole counts only for the
    /// cells that it has gained.
    fn spare_whole_columns(&self, claims: &mut [Claim], buyer: Buyer) {
        for (column, claim) in self.columns.iter().zip(claims) {
            if claim.tally.was_owned_whole
                && let Some(party) = buyer.party
                && let Ok(cells) = all_cells(column.member, column.position)
            {
                let gained = owned_cells::unowned(self.set.dataset, party, cells);
                claim.unowned = claim.unowned.min(gained.len() as f64);
            }
        }
    }

    /// The size of the answers that the buyer has not had before, and `receipts` for those.
    fn new_bytes(&self, buyer: Buyer, enough: usize, receipts: &mut Vec<Mark>) -> usize {
        let sizes: Vec<_> = self.deliveries.iter().map(|delivery| delivery.size(enough)).collect();
        let had = self.owned_near(buyer, sizes.iter().flat_map(|size| &size.receipt).flatten());
        receipts.clear();
        let mut bytes = 0;
        for size in sizes {
            let is_known = |mark: &Mark| had.contains(mark) || receipts.contains(mark);
            if !size.receipt.is_some_and(|marks| marks.iter().all(is_known)) {
                receipts.extend(size.receipt.into_iter().flatten());
                bytes += size.bytes;
            }
        }
        bytes
    }

    fn owned_near<'m>(&self, buyer: Buyer, marks: impl IntoIterator<Item = &'m Mark>) -> Vec<Mark> {
        buyer
            .party
            .map_or(Vec::new(), |party| owned_cells::load_near(self.set.dataset, party, marks))
    }
}
