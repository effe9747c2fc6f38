//! Correlated sampling (section 3).
//!
//! A table has several join attributes, and its sample a *stratum* for each: the
//! rows whose key hashes below the rate. Another table's stratum on that key has
//! all their partners. One more stratum, of rows drawn one by one, serves the
//! keys that have too few values to be sampled by.

use std::cell::RefCell;
use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::join_graph::{Layout, Values};
use crate::pg::code::{Code, NULL};
use crate::pg::{Result, Row, Sql, Table, check_interrupts, mix, settings, with_settings};

/// A stratum of fewer keys says too little about the others.
const FEWEST_KEYS: usize = 64;
/// A stratum that is this many times its expected size has a few keys with most of the rows.
const MOST_EXCESS: f64 = 3.0;
/// A key is common if it has this many times the mean number of drawn rows.
const COMMON: usize = 8;

/// By a key's hash, the share of the table's rows that have it.
pub type Shares = Rc<FxHashMap<u64, f64>>;

pub struct Sample {
    pub layout: Layout,
    pub seed: u64,
    /// By their positions in the table.
    pub columns: FxHashMap<usize, Values>,
    common_keys: RefCell<FxHashMap<Vec<usize>, Shares>>,
}

/// The same for any order of the key's columns. Each NULL would be a key of its own, so it has none.
fn key_hash(seed: u64, mut codes: impl Iterator<Item = Code>) -> Option<u64> {
    codes.try_fold(mix(seed), |sum, code| (code != NULL).then(|| sum.wrapping_add(mix(code)))).map(mix)
}

fn row_hash(seed: u64, table: u64, row: u64) -> u64 {
    mix(mix(mix(seed) ^ mix(!table)).wrapping_add(row))
}

fn is_below(hash: u64, rate: f64) -> bool {
    hash <= (rate * u64::MAX as f64) as u64
}

impl Sample {
    pub fn new(layout: Layout, seed: u64, columns: FxHashMap<usize, Values>) -> Self {
        Self { layout, seed, columns, common_keys: RefCell::default() }
    }

    pub fn codes(&self, column: usize) -> &[Code] {
        &self.columns[&column].codes
    }

    pub fn is_whole(&self) -> bool {
        self.layout.rate >= 1.0
    }

    /// None for a row with a NULL in the key.
    pub fn key_hashes(&self, key: &[usize]) -> impl Fn(u32) -> Option<u64> {
        let columns: Vec<&[Code]> = key.iter().map(|column| self.codes(*column)).collect();
        move |row| key_hash(self.seed, columns.iter().map(|codes| codes[row as usize]))
    }

    /// The values of some columns that far more rows have than have most others, such as an "unknown customer".
    pub fn common_keys(&self, key: &[usize]) -> Shares {
        let count = || {
            let (columns, drawn) =
                (key.iter().map(|column| self.codes(*column)).collect_vec(), self.layout.drawn);
            let mut counts: FxHashMap<u64, usize> = FxHashMap::default();
            for hash in (0..drawn).filter_map(|row| key_hash(0, columns.iter().map(|codes| codes[row]))) {
                *counts.entry(hash).or_default() += 1;
            }
            let (keys, rows) = (counts.len(), counts.values().sum::<usize>());
            let common = counts.into_iter().filter(|(_, count)| count * keys >= COMMON * rows);
            Rc::new(common.map(|(hash, count)| (hash, count as f64 / drawn as f64)).collect())
        };
        self.common_keys.borrow_mut().entry(key.to_vec()).or_insert_with(count).clone()
    }

    /// The rows of a stratum whose key hashes below a rate that is at most the sample's.
    pub fn stratum(&self, key: &[usize], rate: f64) -> Vec<u32> {
        let hash = self.key_hashes(key);
        (0..self.layout.rows as u32)
            .filter(|row| hash(*row).is_some_and(|hash| is_below(hash, rate)))
            .collect()
    }
}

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
        let place = |column: &usize| self.columns.iter().position(|c| c == column).expect("keys are read");
        let keys = if self.rate < 1.0 { &self.keys[..] } else { &[] };
        let mut strata: Vec<Stratum> = keys
            .iter()
            .map(|key| Stratum { places: key.iter().map(place).collect(), ..Stratum::default() })
            .collect();
        let types: Vec<_> = self.columns.iter().map(|column| self.table.attributes[*column].ty).collect();
        let is_quantity: Vec<bool> =
            self.columns.iter().map(|column| self.quantities.contains(column)).collect();
        let mut values = vec![Values::default(); width];
        // For each row kept, a bit for each stratum that has it, after one for having been drawn by itself.
        let (mut reasons, mut ordinal) = (Vec::<u64>::new(), 0);
        let mut visit = |row: Row| {
            ordinal += 1;
            let code = |place: usize| types[place].code(row.cell(place));
            let mut reason = u64::from(is_below(row_hash(self.seed, self.salt, ordinal), self.rate));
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

        let kept = |index: &usize| {
            strata[*index].keys.len() == FEWEST_KEYS && !strata[*index].is_too_large(expected)
        };
        let kept: Vec<usize> = (0..strata.len()).filter(kept).collect();
        let wanted: u64 = kept.iter().map(|index| 2 << index).sum();
        let mut order: Vec<usize> = (0..reasons.len()).filter(|row| reasons[*row] & 1 == 1).collect();
        let drawn = order.len();
        order.extend((0..reasons.len()).filter(|row| reasons[*row] & 1 == 0 && reasons[*row] & wanted != 0));
        let reordered = |Values { codes, numbers }: Values| {
            check_interrupts();
            Values {
                codes: order.iter().map(|row| codes[*row]).collect(),
                numbers: order.iter().filter_map(|row| numbers.get(*row).copied()).collect(),
            }
        };
        let strata = kept.iter().map(|index| keys[*index].clone()).collect();
        Ok(Sample::new(
            Layout { rate: self.rate, table_rows, rows: order.len(), drawn, strata },
            self.seed,
            self.columns.iter().copied().zip(values.into_iter().map(reordered)).collect(),
        ))
    }
}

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
