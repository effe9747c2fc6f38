//! Proposes row updates and swaps, and tries again for those that the table's
//! constraints reject.
//!
//! Rows are dealt like cards, so none is used twice before all are used once,
//! and each use of a row starts from its next column.
//!
//!     the deck         Bo      Ada     Cy      and, shuffled again,    Ada     Cy      Bo
//!     column changed   rent    city    city                            rent    rent    city

use std::collections::VecDeque;

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use crate::models::support::catalog::support_rows::Neighbor;
use crate::models::support::constraints::Constraints;
use crate::pg::{Hasher, Likeness, Value, check_interrupts};

/// The chance that an update goes on to one more column. The paper's 1/2 makes
/// half of a table's columns cost two thirds of its price; this keeps the price
/// of a projection close to linear.
const ONE_MORE_COLUMN: f64 = 0.125;

/// Each round tries once more for every neighbor still missing. After these
/// many rounds a proposal may take other columns, then another row, then the other kind.
const ROUNDS_ON_ONE_COLUMN: usize = 3;
const ROUNDS_ON_ONE_ROW: usize = 12;
const ROUNDS_ON_ONE_KIND: usize = 24;
const ROUNDS: usize = 48;

/// The same chance in the rounds that change columns together, which must take several.
const ONE_MORE_COLUMN_TOGETHER: f64 = 0.7;

/// Proposals in a round, for as long as none has been accepted. A table that allows no change
/// is then found out cheaply.
const PROBES: usize = 200;
/// How far down the deck a swap looks for a row that differs, and how often an update draws for
/// a value that does. In a column of nearly one value, a longer search would be for nothing.
const LOOKAHEAD: usize = 32;

#[derive(Clone, Copy)]
enum Kind {
    Row,
    Swap,
}

/// A neighbor that is still to be found, and where its next proposal is made.
struct Slot {
    kind: Kind,
    row: usize,
    partner: usize,
    column: usize,
}

pub struct Proposer<'a> {
    rows: &'a [&'a Vec<Value>],
    domains: &'a [Vec<Value>],
    /// The columns that may change.
    columns: &'a [usize],
    random: &'a mut ChaCha8Rng,
    deck: VecDeque<usize>,
}

impl<'a> Proposer<'a> {
    pub fn new(
        rows: &'a [&'a Vec<Value>],
        domains: &'a [Vec<Value>],
        columns: &'a [usize],
        random: &'a mut ChaCha8Rng,
    ) -> Self {
        Self { rows, domains, columns, random, deck: VecDeque::new() }
    }

    /// Either `count` valid neighbors or none.
    pub fn fill(
        mut self,
        count: usize,
        swap_ratio: f64,
        constraints: &Constraints,
    ) -> Vec<Neighbor> {
        if self.columns.is_empty() {
            return Vec::new();
        }
        let mut slots = self.deal(count, swap_ratio);
        let mut filled: Vec<Option<Neighbor>> = vec![None; count];
        let mut missing: Vec<usize> = (0..count).collect();
        for round in 0..ROUNDS {
            let tried =
                if round > 0 && missing.len() == count { count.min(PROBES) } else { missing.len() };
            let proposals: Vec<(usize, Neighbor)> = missing[..tried]
                .iter()
                .filter_map(|&i| Some((i, self.propose(&mut slots[i], round)?)))
                .collect();
            for (i, neighbor) in constraints.accept(proposals) {
                filled[i] = neighbor.if_different();
            }
            missing.retain(|i| filled[*i].is_none());
        }
        // Few neighbors may exist at all, and then they repeat.
        let found: Vec<Neighbor> = filled.into_iter().flatten().collect();
        let repeats: Vec<Neighbor> = found.iter().cycle().take(missing.len()).cloned().collect();
        found.into_iter().chain(repeats).collect()
    }

    fn deal(&mut self, count: usize, swap_ratio: f64) -> Vec<Slot> {
        let swaps =
            if self.rows.len() < 2 { 0 } else { (count as f64 * swap_ratio).round() as usize };
        let mut kinds: Vec<Kind> =
            (0..count).map(|i| if i < swaps { Kind::Swap } else { Kind::Row }).collect();
        kinds.shuffle(self.random);
        let mut uses = vec![0; self.rows.len()];
        let slot = |kind| {
            check_interrupts();
            let row = self.next_row(|_| true);
            let column = self.columns[(row + uses[row]) % self.columns.len()];
            uses[row] += 1;
            let rows = self.rows;
            let partner = match kind {
                Kind::Row => row,
                Kind::Swap => {
                    self.next_row(|other| differ(&rows[row][column], &rows[other][column]))
                }
            };
            Slot { kind, row, partner, column }
        };
        kinds.into_iter().map(slot).collect()
    }

    /// The next row in the deck, or one close behind it that suits better.
    fn next_row(&mut self, suits: impl Fn(usize) -> bool) -> usize {
        if self.deck.is_empty() {
            let mut rows: Vec<usize> = (0..self.rows.len()).collect();
            rows.shuffle(self.random);
            self.deck = rows.into();
        }
        let index = self.deck.iter().take(LOOKAHEAD).position(|row| suits(*row)).unwrap_or(0);
        self.deck.remove(index).expect("the deck was refilled")
    }

    fn propose(&mut self, slot: &mut Slot, round: usize) -> Option<Neighbor> {
        check_interrupts();
        let rows = self.rows;
        if round > 0 {
            slot.partner = self.random.random_range(0..rows.len());
        }
        if round >= ROUNDS_ON_ONE_COLUMN {
            slot.column = *self.columns.choose(self.random)?;
        }
        if round >= ROUNDS_ON_ONE_ROW {
            slot.row = self.random.random_range(0..rows.len());
        }
        if round >= ROUNDS_ON_ONE_KIND {
            slot.kind = if self.random.random() { Kind::Row } else { Kind::Swap };
        }
        // Constraints can tie columns together, so every other late round changes
        // several, to the values that they have together in another row.
        let together = round >= ROUNDS_ON_ONE_COLUMN && round % 2 == 1;
        let mut columns = vec![slot.column];
        while self.random.random_bool(if together {
            ONE_MORE_COLUMN_TOGETHER
        } else {
            ONE_MORE_COLUMN
        }) {
            columns.push(*self.columns.choose(self.random)?);
        }
        let (row, partner) = (rows[slot.row], rows[slot.partner]);
        let copied = |to: &[Value], from: &[Value]| {
            let mut new = to.to_vec();
            columns.iter().for_each(|&position| new[position] = from[position].clone());
            new
        };
        let (old, new) = match slot.kind {
            Kind::Swap => (
                vec![row.clone(), partner.clone()],
                vec![copied(row, partner), copied(partner, row)],
            ),
            Kind::Row if together => (vec![row.clone()], vec![copied(row, partner)]),
            Kind::Row => {
                let mut new = row.clone();
                columns.iter().for_each(|&position| {
                    new[position] = self.other_value(position, &row[position])
                });
                (vec![row.clone()], vec![new])
            }
        };
        Neighbor { old, new, changed: 0 }.if_different()
    }

    fn other_value(&mut self, position: usize, current: &Value) -> Value {
        let domain = &self.domains[position];
        let mut drawn = (0..LOOKAHEAD).map(|_| &domain[self.random.random_range(0..domain.len())]);
        drawn.find(|value| differ(value, current)).unwrap_or(current).clone()
    }
}

fn differ(a: &Value, b: &Value) -> bool {
    let hash = |value: &Value| Hasher::seeded(0).hash([&value.cell()], Likeness::ByValue);
    hash(a) != hash(b)
}
