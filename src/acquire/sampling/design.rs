//! The sample design: chooses which strata of some samples to join, so that every row of the
//! tables' join has the same chance to be among the result, and that chance is high.
//!
//!     shop (id)              1, 2                  sampled at 1/2, with a stratum on id
//!     sale (shop, item)      (1, pump), (1, bell)  sampled at 1/2, with a stratum on shop
//!     item (name)            pump, bell            sampled at 1/2, without a stratum
//!
//!     rows drawn one by one  (1, pump) needs its shop, its sale and its item    a chance of 1/8
//!     with the strata        the hash of 1 keeps the shop and all of its sales  one step of 1/2
//!                            the pump is drawn by itself                        one step of 1/2
//!
//! So this design has two steps, and each row of the samples' join stands for 4 of the tables'.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::sample::Sample;
use crate::acquire::measures::{self, Entropy};
use crate::pg::check_interrupts;
use crate::pg::code::{self, Code, NULL};

/// Two tables, and the columns of each that are equal to the other's.
#[derive(Clone, PartialEq)]
pub struct Condition {
    pub tables: [usize; 2],
    pub columns: [Vec<usize>; 2],
}

/// Some columns of one of a join's tables.
#[derive(Clone)]
pub struct TableKey {
    pub table: usize,
    pub columns: Vec<usize>,
}

impl Condition {
    /// The other table and its columns, if the columns of a key are all joined on.
    fn counterpart(&self, key: &TableKey) -> Option<TableKey> {
        let side = self.tables.iter().position(|end| *end == key.table)?;
        let other = |column: &usize| {
            Some(self.columns[1 - side][self.columns[side].iter().position(|c| c == column)?])
        };
        let columns: Vec<usize> = key.columns.iter().map(other).collect::<Option<_>>()?;
        Some(TableKey {
            table: self.tables[1 - side],
            columns: columns.into_iter().sorted().collect(),
        })
    }
}

/// A table's columns, and all others that the conditions of a tree make equal to them.
pub fn equal_keys(conditions: &[Condition], table: usize, columns: &[usize]) -> Vec<TableKey> {
    let (mut found, mut next) = (vec![TableKey { table, columns: columns.to_vec() }], 0);
    while let Some(key) = found.get(next).cloned() {
        for other in conditions.iter().filter_map(|condition| condition.counterpart(&key)) {
            if found.iter().all(|known| known.table != other.table) {
                found.push(other);
            }
        }
        next += 1;
    }
    found
}

/// One chance that a row of the join takes, independent of the other steps.
pub struct Step {
    pub rate: f64,
    /// Each table with the key of its stratum, which is empty for the rows drawn one by one.
    pub strata: Vec<TableKey>,
}

impl Step {
    fn key_of(&self, table: usize) -> Option<&[usize]> {
        self.strata.iter().find(|key| key.table == table).map(|key| &key.columns[..])
    }
}

/// Each table that is not sampled whole is in one step. Tables that share a key
/// share one, and so lose rows of their join once and not each.
pub fn steps(samples: &[&Sample], conditions: &[Condition]) -> Vec<Step> {
    let mut open = (0..samples.len()).filter(|table| !samples[*table].is_whole()).collect_vec();
    let rate = |table: usize| samples[table].layout.rate;
    let mut steps = Vec::new();
    loop {
        let shared = |(table, key): (usize, &Vec<usize>)| {
            let mut strata = equal_keys(conditions, table, key);
            strata.retain(|other| {
                open.contains(&other.table)
                    && samples[other.table].seed == samples[table].seed
                    && samples[other.table].layout.strata.contains(&other.columns)
            });
            // A key that is common on two sides has much of the join, and a stratum has all of its
            // rows or none.
            let common = || strata.iter().map(|key| samples[key.table].common_keys(&key.columns));
            if strata.len() > 1
                && common()
                    .tuple_combinations()
                    .any(|(a, b)| a.keys().any(|key| b.contains_key(key)))
            {
                strata.truncate(1);
            }
            Step { rate: strata.iter().map(|key| rate(key.table)).fold(1.0, f64::min), strata }
        };
        let gain = |step: &Step| {
            step.rate / step.strata.iter().map(|key| rate(key.table)).product::<f64>()
        };
        let keys = open
            .iter()
            .flat_map(|table| samples[*table].layout.strata.iter().map(|key| (*table, key)));
        let best = keys
            .map(shared)
            .filter(|step| step.strata.len() > 1)
            .max_by(|a, b| gain(a).total_cmp(&gain(b)));
        let Some(best) = best else { break };
        open.retain(|table| best.key_of(*table).is_none());
        steps.push(best);
    }
    steps.extend(open.into_iter().map(|table| Step {
        rate: rate(table),
        strata: vec![TableKey { table, columns: Vec::new() }],
    }));
    steps
}

/// Whether the estimate would swing with the luck of one key: it is common in one table, and its
/// few partners are sampled.
pub fn hangs_on_one_key(samples: &[&Sample], conditions: &[Condition]) -> bool {
    /// The standard error that one key may cause, as a share of the join's size.
    const MOST_ERROR: f64 = 0.05;
    conditions.iter().cartesian_product([[0, 1], [1, 0]]).any(|(condition, [many, few])| {
        let common =
            |side: usize| samples[condition.tables[side]].common_keys(&condition.columns[side]);
        let rate = samples[condition.tables[few]].layout.rate;
        let swings = |(key, share): (&u64, &f64)| {
            share * (1.0 / rate - 1.0).sqrt() > MOST_ERROR && !common(few).contains_key(key)
        };
        rate < 1.0 && common(many).iter().any(swings)
    })
}

/// A table's part in a step, or in none if it is sampled whole.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub key: &'a [usize],
    pub rate: f64,
}

impl<'a> Part<'a> {
    pub fn of(table: usize, steps: &'a [Step]) -> Self {
        let within = |step: &'a Step| Some(Self { key: step.key_of(table)?, rate: step.rate });
        steps.iter().find_map(within).unwrap_or(Self { key: &[], rate: 1.0 })
    }

    pub fn rows(self, sample: &Sample) -> Vec<u32> {
        match self.key {
            [] => (0..sample.layout.drawn as u32).collect(),
            key => sample.stratum(key, self.rate),
        }
    }
}

/// A row's values in the columns that it is joined on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct JoinKey {
    pub code: Code,
    /// Then it matches nothing.
    pub has_null: bool,
}

/// The key of each row of a sample.
pub fn join_keys<'a>(sample: &'a Sample, columns: &[usize]) -> impl Fn(u32) -> JoinKey + use<'a> {
    let columns = columns.iter().map(|column| sample.codes(*column)).collect_vec();
    move |row| {
        let codes = || columns.iter().map(|codes| codes[row as usize]);
        let key = if codes().all(|code| code == NULL) {
            NULL
        } else {
            codes().reduce(code::extend).unwrap_or(NULL)
        };
        JoinKey { code: key, has_null: codes().any(|code| code == NULL) }
    }
}

/// Estimates Definition 2.4. A key of a stratum stands for as many as were left
/// out, and so does a row that was drawn by itself.
pub fn informativeness(samples: [&Sample; 2], columns: &[Vec<usize>; 2]) -> f64 {
    let steps = steps(&samples, &[Condition { tables: [0, 1], columns: columns.clone() }]);
    let parts = [0, 1].map(|side| Part::of(side, &steps));
    let mut counts: FxHashMap<JoinKey, [f64; 2]> = FxHashMap::default();
    for (side, (part, sample)) in parts.into_iter().zip(samples).enumerate() {
        check_interrupts();
        let key = join_keys(sample, &columns[side]);
        let mut add = |row: u32, rate: f64| counts.entry(key(row)).or_default()[side] += 1.0 / rate;
        if part.key.is_empty() {
            part.rows(sample).into_iter().for_each(|row| add(row, part.rate));
        } else {
            part.rows(sample)
                .into_iter()
                .for_each(|row| add(row, if key(row).has_null { part.rate } else { 1.0 }));
            let hash = sample.key_hashes(part.key);
            let without_key = (0..sample.layout.drawn as u32).filter(|row| hash(*row).is_none());
            without_key.for_each(|row| add(row, sample.layout.rate));
        }
    }
    outer_join_informativeness(
        counts,
        if parts[0].key.is_empty() { 1.0 } else { 1.0 / parts[0].rate },
    )
}

/// `counts` has each key's rows on the two sides. A key without a NULL stands for `keys_each`.
fn outer_join_informativeness(counts: FxHashMap<JoinKey, [f64; 2]>, keys_each: f64) -> f64 {
    let (mut joint, mut sides, mut nulls) = (Entropy::default(), [Entropy::default(); 2], [0.0; 2]);
    for (JoinKey { code, has_null }, count) in counts {
        let copies = if has_null { 1.0 } else { keys_each };
        if code == NULL {
            joint.add(count[0] + count[1], 1.0);
            nulls = nulls.map(|rows| rows + count[0] + count[1]);
        } else if !has_null && count[0] * count[1] > 0.0 {
            [&mut joint]
                .into_iter()
                .chain(&mut sides)
                .for_each(|entropy| entropy.add(count[0] * count[1], copies));
        } else {
            for side in [0, 1] {
                joint.add(count[side], copies);
                sides[side].add(count[side], copies);
                nulls[1 - side] += count[side] * copies;
            }
        }
    }
    sides.iter_mut().zip(nulls).for_each(|(side, rows)| side.add(rows, 1.0));
    measures::informativeness(joint, sides)
}
