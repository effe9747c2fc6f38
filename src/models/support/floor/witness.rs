//! Narrows a floor's claims from all cells of the columns read to those of the witness.

use std::cell::LazyCell;

use super::variety::Seen;
use super::{Buyer, Claim, ColumnRead, Delivery, Floor, Mark};
use crate::catalog::Member;
use crate::models::rows::lineage::feeding_rows;
use crate::models::support::catalog::owned_cells;
use crate::pg::Row;
use crate::pg::log::as_rule;
use crate::query::{Op, Plan, Render, Tables};

/// So many rows are quick to read or to trace.
const FEW_ROWS: f64 = 10_000.0;
/// So is a table, if the planner expects it to take no more than this share of the query's time.
const SHARE_OF_THE_QUERY: f64 = 0.125;

impl Floor<'_> {
    /// Bounds the claims by the rows that pass their table's own filters, where those are quick to
    /// read, and returns the columns as those rows have them. The witness is among those rows, so
    /// this can only spare a run.
    pub(super) fn read_small_tables(&self, claims: &mut [Claim]) -> Vec<ColumnRead<'_>> {
        let cost_of = |plan: &Plan| Tables.rows(plan).statement().estimate().cost;
        let budget = LazyCell::new(|| {
            let plans = self.deliveries.iter().map(|own| &own.lowered.plan);
            SHARE_OF_THE_QUERY * plans.map(cost_of).sum::<f64>()
        });
        let largest = claims.iter().map(|claim| claim.unowned).fold(0.0, f64::max);
        let mut columns = self.columns.clone();
        for (places, scans) in self.filtered_tables() {
            let rows = claims[places[0]].unowned;
            if rows < largest
                && (rows <= FEW_ROWS || scans.iter().map(cost_of).sum::<f64>() <= *budget)
            {
                let (rows, seen) = read(&scans, self.columns[places[0]].member);
                for place in places {
                    let column = &mut columns[place];
                    (column.values, column.most_bytes) = seen[column.position].bounds();
                    column.rows = Some(rows);
                    claims[place].unowned = claims[place].unowned.min(rows);
                }
            }
        }
        columns
    }

    /// Has those rows stand for a witness that is out of reach.
    pub(super) fn take_feeding_rows(&self, claims: &mut [Claim]) {
        let count = |scan: &Plan| {
            let query = sql!("SELECT count(*) FROM {rows}", rows = Tables.item(scan));
            as_rule("floor witness", || query.statement().only(|row| row.bigint(0))) as f64
        };
        for (places, scans) in self.filtered_tables() {
            let rows: f64 = scans.iter().map(count).sum();
            places
                .into_iter()
                .for_each(|place| claims[place].unowned = claims[place].unowned.min(rows));
        }
    }

    /// For each table that is read only under filters, the places of its claims and its scans.
    fn filtered_tables(&self) -> impl Iterator<Item = (Vec<usize>, Vec<Plan>)> {
        let scans: Vec<Plan> =
            self.deliveries.iter().flat_map(|own| feeding_rows(&own.lowered.plan)).collect();
        self.set.dataset.members.iter().filter_map(move |member| {
            let places = self.places_of(member);
            let own = Vec::from_iter(
                scans.iter().filter(|scan| scan.tables == [member.table.oid]).cloned(),
            );
            (!places.is_empty() && own.iter().all(|scan| scan.as_select().is_some()))
                .then_some((places, own))
        })
    }

    /// Those of a table's columns, among the claims.
    fn places_of(&self, member: &Member) -> Vec<usize> {
        (0..self.columns.len()).filter(|own| self.columns[*own].member.id == member.id).collect()
    }

    fn place_of(&self, member: &Member, position: usize) -> Option<usize> {
        self.columns.iter().position(|own| own.member.id == member.id && own.position == position)
    }

    /// None if some witness is out of reach. The claims then stay as they are.
    pub(super) fn trace(
        &self,
        claims: &mut [Claim],
        buyer: Buyer,
        bytes: usize,
        can_move_price: bool,
    ) -> Option<()> {
        let mut cells: Vec<Vec<Mark>> = vec![Vec::new(); claims.len()];
        let mut is_partial = vec![false; claims.len()];
        // An answer that can show all cells never has enough, and a lookup is over soon anyway.
        let can_fill = self.price(claims, bytes) < self.price(claims, usize::MAX)
            && claims.iter().any(|claim| claim.unowned > FEW_ROWS);
        let most_owned = match buyer.party.filter(|_| can_fill) {
            Some(party) => owned_cells::most(self.set.dataset, party),
            None => 0,
        };
        for delivery in &self.deliveries {
            let has_enough = |counts: &[(&Member, usize)]| match can_fill {
                true => self.tables_with_enough(claims, delivery, counts, most_owned, bytes),
                false => Vec::new(),
            };
            let witness = delivery.witness(&has_enough, can_move_price)?;
            for member in &self.set.dataset.members {
                let columns =
                    delivery.columns(member).iter().zip(delivery.cells(&witness, member)?);
                for (position, marks) in columns {
                    let place = self.place_of(member, *position)?;
                    cells[place].extend(marks);
                    is_partial[place] |= delivery.is_partial(&witness, member);
                }
            }
        }
        for marks in cells.iter_mut().filter(|_| self.deliveries.len() > 1) {
            marks.sort_unstable();
            marks.dedup();
        }
        // A trace that met an error keeps more rows than the keys allow, which nobody pays for.
        if claims.iter().zip(&cells).any(|(claim, marks)| marks.len() as f64 > claim.unowned) {
            return None;
        }
        let owned = self.owned_near(buyer, cells.iter().flatten());
        for ((claim, mut marks), is_partial) in claims.iter_mut().zip(cells).zip(is_partial) {
            if !is_partial || marks.len() as f64 == claim.unowned {
                marks.retain(|mark| owned.binary_search(mark).is_err());
                (claim.unowned, claim.marks) = (marks.len() as f64, marks);
            }
        }
        Some(())
    }

    /// The tables of which more rows than were found would not change what the answer can show:
    /// each column has all the cells that it can have, or more than fit.
    fn tables_with_enough(
        &self,
        claims: &[Claim],
        delivery: &Delivery,
        counts: &[(&Member, usize)],
        most_owned: usize,
        bytes: usize,
    ) -> Vec<i32> {
        let mut found = vec![0; claims.len()];
        for (member, count) in counts {
            let places =
                delivery.columns(member).iter().filter_map(|own| self.place_of(member, *own));
            places.for_each(|place| found[place] = *count);
        }
        let mut lots = self.lots(claims);
        for (lot, found) in lots.iter_mut().zip(&found) {
            lot.cells = lot.cells.min(found.saturating_sub(most_owned) as f64);
        }
        let shown = self.shown(&lots, bytes);
        let is_settled = |place: usize| {
            found[place] as f64 >= claims[place].unowned || shown[place] < lots[place].cells
        };
        let members = counts.iter().map(|(member, _)| *member);
        members
            .filter(|own| self.places_of(own).into_iter().all(is_settled))
            .map(|own| own.id)
            .collect()
    }
}

/// The number of rows in some filtered scans of a table, and what they have in each of its columns.
fn read(scans: &[Plan], member: &Member) -> (f64, Vec<Seen>) {
    let (mut rows, mut seen) = (0.0, vec![Seen::default(); member.table.attributes.len()]);
    for scan in scans {
        let Op::Scan { columns, .. } = &scan.op.inputs()[0].op else {
            unreachable!("it filters a scan")
        };
        let add = |row: Row| {
            rows += 1.0;
            columns
                .iter()
                .zip(row.cells(0..))
                .for_each(|((_, position), cell)| seen[*position].add(cell));
        };
        as_rule("floor bound", || Tables.rows(scan).statement().for_each(add));
    }
    (rows, seen)
}
