//! The settings of a support set, and what was true of its tables when it was stored.

use crate::catalog::{Amount, Dataset, Member, write, write_returning};
use crate::pg::Param;

#[derive(Clone, Copy, PartialEq)]
pub enum Formula {
    Coverage,
    EntropyGain,
    ShannonEntropy,
    QEntropy,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sampling {
    Neighbors,
    Uniform,
}

/// How the tables share the price.
#[derive(Clone, Copy, PartialEq)]
pub enum Shares {
    Equal,
    Size,
}

pub const SHARES: [(&str, Shares); 2] = [("equal", Shares::Equal), ("size", Shares::Size)];
pub const FORMULAS: [(&str, Formula); 4] = [
    ("coverage", Formula::Coverage),
    ("entropy_gain", Formula::EntropyGain),
    ("shannon_entropy", Formula::ShannonEntropy),
    ("q_entropy", Formula::QEntropy),
];
pub const SAMPLINGS: [(&str, Sampling); 2] =
    [("neighbors", Sampling::Neighbors), ("uniform", Sampling::Uniform)];

#[derive(Clone)]
pub struct Settings {
    pub price: Amount,
    pub formula: Formula,
    pub size: usize,
    pub swap_ratio: f64,
    pub sampling: Sampling,
    pub shares: Shares,
    pub seed: i64,
    /// Counts the draws and refreshes.
    pub epoch: i32,
    /// The size of each set of neighbors that are the same database.
    pub twins: Vec<i32>,
}

impl Settings {
    /// Whether a price is a sum over the tables.
    /// Under the other formulas it is not, and a uniform database changes them all.
    pub fn is_additive(&self) -> bool {
        self.formula == Formula::Coverage && self.sampling == Sampling::Neighbors
    }

    pub fn load(dataset: &Dataset) -> Option<Self> {
        fn named<T: Copy>(choices: &[(&str, T)], name: String) -> T {
            choices
                .iter()
                .find(|(known, _)| *known == name)
                .expect("a constraint checks the name")
                .1
        }
        let query = sql!(
            "SELECT price, formula, size, swap_ratio, sampling, seed, epoch, twins, shares
             FROM pricing.support WHERE dataset = $1"
        );
        query.with(&[Param::Int(dataset.id)]).first(|row| Self {
            price: Amount::in_row(row, 0),
            formula: named(&FORMULAS, row.text(1)),
            size: row.int(2) as usize,
            swap_ratio: row.double(3),
            sampling: named(&SAMPLINGS, row.text(4)),
            shares: named(&SHARES, row.text(8)),
            seed: row.bigint(5),
            epoch: row.int(6),
            twins: row.ints(7),
        })
    }

    /// Starts an epoch outside a refresh.
    pub fn next_epoch(dataset: &Dataset) -> i32 {
        let update =
            sql!("UPDATE pricing.support SET epoch = epoch + 1 WHERE dataset = $1 RETURNING epoch");
        write_returning(&update, &[Param::Int(dataset.id)], |row| row.int(0))[0]
    }

    pub fn save(&self, dataset: &Dataset) {
        fn name_of<T: PartialEq>(choices: &[(&'static str, T)], choice: T) -> Param<'static> {
            Param::optional(
                choices.iter().find(|(_, known)| *known == choice).map(|(name, _)| *name),
            )
        }
        write(
            &sql!(
                "INSERT INTO pricing.support AS s
                 VALUES ($1, $2::numeric, $3, $4, $5, $6, $7, $8, $9, statement_timestamp(), $10)
                 ON CONFLICT (dataset) DO UPDATE
                 SET (price, formula, size, swap_ratio, sampling, seed, epoch, twins, shares)
                   = ($2::numeric, $3, $4, $5, $6, $7, $8, $9, $10),
                     refreshed_at = CASE s.epoch WHEN $8 THEN s.refreshed_at
                                    ELSE excluded.refreshed_at END"
            ),
            &[
                Param::Int(dataset.id),
                Param::Text(&self.price.to_string()),
                name_of(&FORMULAS, self.formula),
                Param::Int(self.size as i32),
                Param::Double(self.swap_ratio),
                name_of(&SAMPLINGS, self.sampling),
                Param::BigInt(self.seed),
                Param::Int(self.epoch),
                Param::Ints(&self.twins),
                name_of(&SHARES, self.shares),
            ],
        );
    }
}

/// What was true of a table when its neighbors were stored.
#[derive(Clone, Default)]
pub struct Census {
    pub rows: i64,
    pub neighbors: usize,
    /// Positions of the columns that held a `numeric` NaN or infinity.
    pub special_columns: Vec<i32>,
    /// Positions of the columns that told its rows apart, if any did.
    pub key: Vec<i32>,
    /// Of all its rows, under uniform sampling.
    pub checksum: i64,
    /// Positions of the columns that were [added](super::added) since. They are not saved with it.
    pub added: Vec<usize>,
}

impl Census {
    /// The columns that told the rows apart, unless the table has a `declared` key.
    pub fn key_unless(&self, declared: Vec<usize>) -> Vec<usize> {
        if declared.is_empty() { self.key.iter().map(|p| *p as usize).collect() } else { declared }
    }

    pub fn load(member: &Member) -> Option<Self> {
        let query = sql!(
            "SELECT row_count, neighbor_count, special_columns, checksum, key,
                    ARRAY(SELECT slot FROM pricing.added_column WHERE member = $1 ORDER BY slot)
             FROM pricing.census WHERE member = $1"
        );
        query.with(&[Param::Int(member.id)]).first(|row| Self {
            rows: row.bigint(0),
            neighbors: row.int(1) as usize,
            special_columns: row.ints(2),
            checksum: row.bigint(3),
            key: row.ints(4),
            added: row.ints(5).into_iter().filter_map(|slot| member.position_of(slot)).collect(),
        })
    }

    /// The priorities of the rows that were sampled, ascending.
    pub fn sampled(member: &Member) -> Vec<u64> {
        let query = sql!("SELECT sampled FROM pricing.census WHERE member = $1");
        let decode = |bytes: &[u8]| {
            bytes.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word)).collect()
        };
        query.with(&[Param::Int(member.id)]).first(|row| decode(row.bytes(0))).unwrap_or_default()
    }

    pub fn save(&self, member: &Member, sampled: &[u64]) {
        let sampled: Vec<u8> = sampled.iter().flat_map(|priority| priority.to_be_bytes()).collect();
        write(
            &sql!(
                "INSERT INTO pricing.census
                 VALUES ($1, $2, (SELECT count(*) FROM pricing.neighbor WHERE member = $1),
                         $3, $6, $4, $5)
                 ON CONFLICT (member) DO UPDATE
                 SET (row_count, neighbor_count, special_columns, checksum, sampled, key)
                   = ($2, excluded.neighbor_count, $3, $4, $5, $6)"
            ),
            &[
                Param::Int(member.id),
                Param::BigInt(self.rows),
                Param::Ints(&self.special_columns),
                Param::BigInt(self.checksum),
                Param::Bytes(&sampled),
                Param::Ints(&self.key),
            ],
        );
    }
}

/// Deletes a dataset's support set. Its price points stay, for the next one.
pub fn discard(dataset: &Dataset) {
    dataset.members.iter().for_each(super::support_rows::drop);
    super::dormant::discard(dataset);
    let delete = sql!(
        "WITH members AS (SELECT id FROM pricing.member WHERE dataset = $1),
              neighbors AS (DELETE FROM pricing.neighbor WHERE member IN (TABLE members)),
              censuses AS (DELETE FROM pricing.census WHERE member IN (TABLE members)),
              appraisals AS (DELETE FROM pricing.appraisal WHERE member IN (TABLE members)),
              points AS (UPDATE pricing.price_point SET conflicts = NULL, epoch = NULL
                         WHERE dataset = $1)
         DELETE FROM pricing.support WHERE dataset = $1"
    );
    write(&delete, &[Param::Int(dataset.id)]);
}
