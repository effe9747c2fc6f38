//! Draws a table's sample, with all of its strata, in one scan.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::sample::{Sample, is_below, key_hash};
use crate::catalog::join_graph::{Layout, Values};
use crate::pg::{Result, Row, Sql, Table, check_interrupts, mix, settings, with_settings};

/// A stratum of fewer keys says too little about the others, and is dropped.
const FEWEST_KEYS: usize = 64;
/// A stratum that is this many times its expected size has a few keys with most of the rows, and
/// is dropped too.
const MOST_EXCESS: f64 = 3.0;
/// Each stratum can add as many rows again to the sample.
const MOST_STRATA: usize = 8;

/// Of the reasons to keep a row, the bit for having been drawn by itself. Each stratum has one of
/// the bits above it.
const DRAWN: u64 = 1;

/// How to draw a sample.
pub struct Draw<'a> {
    pub table: &'a Table,
    pub rate: f64,
    pub seed: u64,
    /// Makes the rows drawn independent of other tables'.
    pub salt: u64,
    /// The keys to try strata for, each with its columns ascending.
    pub keys: Vec<Vec<usize>>,
    /// With those of the keys.
    pub columns: Vec<usize>,
    /// The columns whose numbers are wanted beside their codes.
    pub quantities: Vec<usize>,
}

/// The rate at which a sample has at least `min_rows`.
pub fn rate_for(table_rows: i64, rate: f64, min_rows: i32) -> f64 {
    rate.max(f64::from(min_rows) / table_rows.max(1) as f64).min(1.0)
}

/// The keys worth a stratum, given the columns of a table's links, the most important first.
pub fn strata_keys<'a>(columns: impl Iterator<Item = &'a Vec<usize>>) -> Vec<Vec<usize>> {
    columns
        .map(|key| key.iter().copied().sorted().collect_vec())
        .unique()
        .take(MOST_STRATA)
        .collect()
}

fn row_hash(seed: u64, table: u64, row: u64) -> u64 {
    mix(mix(mix(seed) ^ mix(!table)).wrapping_add(row))
}

pub fn count_query(from: &Sql) -> Sql {
    sql!("SELECT count(*) FROM {from}", from)
}

pub fn check_size(values: f64) -> Result<()> {
    settings::SAMPLE_VALUES.check(values as usize, "the sample", "values")
}

impl Draw<'_> {
    pub fn query(&self, from: &Sql) -> Sql {
        let columns = self.columns.iter().map(|column| self.table.attributes[*column].sql());
        sql!("SELECT {columns} FROM {from}", columns = Sql::list(columns), from)
    }

    /// Of a table on sale, under the rights in force.
    pub fn of_table(&self, table_rows: i64) -> Result<Sample> {
        self.of(table_rows, |visit| {
            self.query(&self.table.rows()).statement().for_each(visit);
            Ok(())
        })
    }

    /// `scan` visits the rows of [`Self::query`], of which there are `table_rows`.
    pub fn of(
        &self,
        table_rows: i64,
        scan: impl FnOnce(&mut dyn FnMut(Row)) -> Result<()>,
    ) -> Result<Sample> {
        let (expected, width) = (self.rate * table_rows as f64, self.columns.len());
        check_size(expected * width as f64)?;
        let place =
            |column: &usize| self.columns.iter().position(|c| c == column).expect("keys are read");
        let keys = if self.rate < 1.0 { &self.keys[..] } else { &[] };
        let mut strata: Vec<Stratum> = keys
            .iter()
            .map(|key| Stratum { places: key.iter().map(place).collect(), ..Stratum::default() })
            .collect();
        let types: Vec<_> =
            self.columns.iter().map(|column| self.table.attributes[*column].ty).collect();
        let is_quantity: Vec<bool> =
            self.columns.iter().map(|column| self.quantities.contains(column)).collect();
        let mut values = vec![Values::default(); width];
        // For each row kept, the reasons to keep it.
        let (mut reasons, mut ordinal) = (Vec::<u64>::new(), 0);
        let mut visit = |row: Row| {
            ordinal += 1;
            let code = |place: usize| types[place].code(row.cell(place));
            let mut reason =
                u64::from(is_below(row_hash(self.seed, self.salt, ordinal), self.rate));
            for (bit, stratum) in
                (1..).zip(&mut strata).filter(|(_, stratum)| !stratum.is_too_large(expected))
            {
                let hash = key_hash(self.seed, stratum.places.iter().map(|place| code(*place)));
                if let Some(hash) = hash.filter(|hash| is_below(*hash, self.rate)) {
                    stratum.add(hash);
                    reason |= 1 << bit;
                }
            }
            if reason != 0 {
                reasons.push(reason);
                check_size((reasons.len() * width) as f64).unwrap_or_else(|error| error.raise());
                for (place, values) in values.iter_mut().enumerate() {
                    values.codes.push(code(place));
                    if is_quantity[place] {
                        values.numbers.push(row.cell(place).as_double().unwrap_or(f64::NAN));
                    }
                }
            }
        };
        // Rows are drawn by their place in the scan, which must be the same each time.
        with_settings(
            &[(c"max_parallel_workers_per_gather", c"0"), (c"synchronize_seqscans", c"off")],
            || scan(&mut visit),
        )?;
        let is_usable = |stratum: &Stratum| {
            stratum.keys.len() == FEWEST_KEYS && !stratum.is_too_large(expected)
        };
        let kept = strata.iter().positions(is_usable).collect_vec();
        Ok(self.assemble(table_rows, values, &reasons, &kept))
    }

    /// Puts the rows that were drawn one by one first, and drops those that are in none of the
    /// `kept` strata either.
    fn assemble(
        &self,
        table_rows: i64,
        values: Vec<Values>,
        reasons: &[u64],
        kept: &[usize],
    ) -> Sample {
        let wanted: u64 = kept.iter().map(|index| 2 << index).sum();
        let mut order: Vec<usize> =
            (0..reasons.len()).filter(|row| reasons[*row] & DRAWN != 0).collect();
        let drawn = order.len();
        order.extend(
            (0..reasons.len())
                .filter(|row| reasons[*row] & DRAWN == 0 && reasons[*row] & wanted != 0),
        );
        let reordered = |Values { codes, numbers }: Values| {
            check_interrupts();
            Values {
                codes: order.iter().map(|row| codes[*row]).collect(),
                numbers: order.iter().filter_map(|row| numbers.get(*row).copied()).collect(),
            }
        };
        let strata = kept.iter().map(|index| self.keys[*index].clone()).collect();
        Sample::new(
            Layout { rate: self.rate, table_rows, rows: order.len(), drawn, strata },
            self.seed,
            self.columns.iter().copied().zip(values.into_iter().map(reordered)).collect(),
        )
    }
}

/// What the scan has seen of a stratum so far.
#[derive(Default)]
struct Stratum {
    /// Where its key's columns are in a row.
    places: Vec<usize>,
    rows: usize,
    /// The first few.
    keys: FxHashSet<u64>,
}

impl Stratum {
    fn add(&mut self, key: u64) {
        self.rows += 1;
        if self.keys.len() < FEWEST_KEYS {
            self.keys.insert(key);
        }
    }

    fn is_too_large(&self, expected: f64) -> bool {
        self.rows as f64 > MOST_EXCESS * expected
    }
}
