//! Measures target graphs on the samples (section 3).

use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::dependencies::{self, Instance};
use super::design::{self, Part, Step};
use super::graph::{Graph, Target, Tree};
use super::join::{Input, Join, Keys, Parent, UNMATCHED};
use super::measures::{self, Distribution, Kind, Tally};
use super::sample::Sample;
use super::supply::Supply;
use crate::pg::code::{self, NULL};
use crate::pg::{Result, check_interrupts, mix};

/// A sample of a join says nothing with fewer rows.
const FEWEST_ROWS: u64 = 30;
/// With fewer, it is worth a second look.
const AMPLE_ROWS: u64 = 2000;
/// From so many rows on, counting a join's values is faster than listing them.
const TALLY_FROM: u64 = 20_000;
/// The most row numbers and keys that are kept for the next target graph.
const MOST_CACHED: usize = 32 << 20;

pub enum Estimate {
    /// Only so many rows of the samples join, which is too few to tell.
    Unknown(u64),
    /// No row of the join has both attributes, or it has too many rows to count.
    Useless,
    Known(Measured),
}

#[derive(Clone, Copy)]
pub struct Measured {
    pub correlation: f64,
    pub rows: f64,
    /// For an estimate from few rows or keys, how high the correlation may well be.
    pub doubt: Option<f64>,
    /// All rows of the join were measured.
    pub is_exact: bool,
}

pub struct Estimator<'a> {
    graph: &'a Graph<'a>,
    supply: Supply<'a>,
    /// The paper's η.
    max_join_rows: u64,
    seed: u64,
    strata: FxHashMap<(usize, Vec<usize>, u64), Rc<[u32]>>,
    keys: FxHashMap<(usize, Vec<usize>), Rc<Keys>>,
    cached: usize,
    weights: FxHashMap<(usize, Vec<usize>), f64>,
    /// A measure of the work so far.
    pub rows_joined: usize,
}

/// The join of a target graph's samples.
struct Joined<'a> {
    tree: &'a Tree,
    samples: &'a [&'a Sample],
    steps: &'a [Step],
    join: Join<'a>,
}

impl<'a> Estimator<'a> {
    pub fn new(graph: &'a Graph<'a>, boost: f64, max_join_rows: u64, seed: u64) -> Self {
        let (strata, keys, weights) = Default::default();
        Self {
            graph,
            supply: Supply::new(graph, boost),
            max_join_rows,
            seed,
            strata,
            keys,
            cached: 0,
            weights,
            rows_joined: 0,
        }
    }

    /// One with larger samples.
    pub fn finer(&self, boost: f64) -> Self {
        Self::new(self.graph, self.supply.boost * boost, self.max_join_rows, self.seed)
    }

    pub fn informativeness(&mut self, edge: usize, links: &[usize]) -> Result<f64> {
        let stored = links.iter().exactly_one().ok().and_then(|link| self.graph.edges[edge].links[*link].1);
        let key = (edge, links.to_vec());
        if let Some(known) =
            stored.filter(|_| self.supply.boost == 1.0).or_else(|| self.weights.get(&key).copied())
        {
            return Ok(known);
        }
        let [first, second] = self.graph.edges[edge].ends;
        let weight = design::informativeness(
            [&*self.supply.sample(first)?, &*self.supply.sample(second)?],
            &self.graph.joined(edge, links),
        );
        Ok(*self.weights.entry(key).or_insert(weight))
    }

    fn keys(&mut self, edge: usize, links: &[usize]) -> Result<Rc<Keys>> {
        if let Some(keys) = self.keys.get(&(edge, links.to_vec())) {
            return Ok(keys.clone());
        }
        let ([first, second], columns) = (self.graph.edges[edge].ends, self.graph.joined(edge, links));
        let samples = [self.supply.sample(first)?, self.supply.sample(second)?];
        let smaller = usize::from(samples[1].layout.rows < samples[0].layout.rows);
        let (mut numbers, mut of_rows) = (FxHashMap::default(), [Vec::new(), Vec::new()]);
        for side in [smaller, 1 - smaller] {
            check_interrupts();
            let number = |(key, has_null)| match numbers.len() as u32 {
                _ if has_null => UNMATCHED,
                next if side == smaller => *numbers.entry(key).or_insert(next),
                _ => numbers.get(&key).copied().unwrap_or(UNMATCHED),
            };
            of_rows[side] = (0..samples[side].layout.rows as u32)
                .map(design::keys(&samples[side], &columns[side]))
                .map(number)
                .collect();
            self.cached += of_rows[side].len();
        }
        Ok(self
            .keys
            .entry((edge, links.to_vec()))
            .or_insert(Rc::new(Keys { count: numbers.len(), of_rows }))
            .clone())
    }

    /// None if the join has too many rows to count.
    fn with_join<T>(
        &mut self,
        target: &Target,
        measure: impl FnOnce(&Self, Joined) -> T,
    ) -> Result<Option<T>> {
        if self.cached > MOST_CACHED {
            (self.strata, self.keys, self.cached) = Default::default();
        }
        // Counts are passed towards the root, and the values of a small table are the cheaper to carry.
        let sizes: Vec<(usize, usize)> = target
            .places
            .iter()
            .map(|place| Ok((self.supply.sample(place.node)?.layout.rows, place.node)))
            .collect::<Result<_>>()?;
        let tree = self.graph.tree(target, sizes.into_iter().max().unwrap_or_default().1);
        let held: Vec<Rc<Sample>> = tree.nodes.iter().map(|node| self.supply.sample(*node)).try_collect()?;
        let keys: Vec<Rc<Keys>> =
            tree.edges.iter().map(|edge| self.keys(*edge, &target.joins[edge])).try_collect()?;
        let samples = held.iter().map(|sample| &**sample).collect_vec();
        let steps = design::steps(&samples, &tree.conditions);
        let rows = |(table, node): (usize, &usize)| {
            let part = Part::of(table, &steps);
            let rows =
                self.strata.entry((*node, part.key.to_vec(), part.rate.to_bits())).or_insert_with(|| {
                    let rows = part.rows(samples[table]);
                    self.cached += rows.len();
                    rows.into()
                });
            rows.clone()
        };
        let rows = tree.nodes.iter().enumerate().map(rows).collect_vec();
        self.rows_joined += rows.iter().map(|rows| rows.len()).sum::<usize>();
        let parent = |index: usize| {
            let table = tree.conditions[index].tables[0];
            Parent {
                table,
                keys: &keys[index],
                side: usize::from(self.graph.edges[tree.edges[index]].ends[1] == tree.nodes[table]),
            }
        };
        let inputs = rows
            .iter()
            .enumerate()
            .map(|(table, rows)| Input { rows, parent: table.checked_sub(1).map(parent) })
            .collect_vec();
        Ok(Join::new(&inputs)
            .map(|join| measure(self, Joined { tree: &tree, samples: &samples, steps: &steps, join })))
    }

    /// All rows of a join or, past η, one from each of η equal stretches.
    fn resample(&self, join: &Join) -> Vec<Vec<u32>> {
        let (all, count) = (u128::from(join.len()), join.len().min(self.max_join_rows));
        let start = |index: u64| (all * u128::from(index) / u128::from(count)) as u64;
        join.rows(
            (0..count)
                .map(|index| start(index) + mix(mix(self.seed) ^ index) % (start(index + 1) - start(index)))
                .collect(),
        )
    }

    pub fn correlation(&mut self, target: &Target) -> Result<Estimate> {
        Ok(self.with_join(target, Self::correlation_of)?.unwrap_or(Estimate::Useless))
    }

    fn correlation_of(&self, joined: Joined) -> Estimate {
        let Joined { tree, samples, steps, join } = &joined;
        if !steps.is_empty() && join.len() < FEWEST_ROWS {
            return Estimate::Unknown(join.len());
        }
        let parts = (0..samples.len()).map(|table| self.parts(tree, table, samples[table])).collect_vec();
        let mut rates = steps.iter().map(|step| step.rate).collect_vec();
        let rows = join.len() as f64 / rates.iter().product::<f64>();
        let work = 10 * self.max_join_rows as usize;
        let counted = (steps.is_empty() && join.len() > TALLY_FROM.min(self.max_join_rows))
            .then(|| join.tally(|table, row| parts[table](row), work));
        let tallies = match counted.flatten() {
            Some(sums) => sums.into_iter().map(|([x, y], count)| Tally { x, y, halves: 0, count }).collect(),
            None => {
                let chosen = self.resample(join);
                rates.push(chosen[0].len() as f64 / join.len().max(1) as f64);
                let halves = |step: usize| {
                    let (table, key) = &steps[step].strata[0];
                    let (rows, hash, is_keyed) =
                        (&chosen[*table], samples[*table].key_hashes(key), !key.is_empty());
                    move |index: usize| {
                        (if is_keyed { hash(rows[index]).unwrap_or(0) } else { mix(rows[index].into()) }) & 1
                    }
                };
                let halves = (0..steps.len()).map(halves).collect_vec();
                let tally = |index: usize| {
                    let mut own = parts.iter().zip(&chosen).map(|(part, rows)| part(rows[index]));
                    let [x, y] = own.try_fold([0_u64; 2], |sum, part| {
                        part.map(|part| [0, 1].map(|i| sum[i].wrapping_add(part[i])))
                    })?;
                    let bits = halves.iter().map(|half| half(index)).chain([mix(index as u64) & 1]);
                    Some(Tally {
                        x,
                        y,
                        halves: bits.zip(0..).map(|(bit, step)| bit << step).sum(),
                        count: 1.0,
                    })
                };
                (0..chosen[0].len()).filter_map(tally).collect()
            }
        };
        let (distribution, kind) = (Distribution::new(tallies), self.graph.kind);
        let Some(seen) = distribution.correlation(kind, |_| true) else {
            return if rates.iter().all(|rate| *rate >= 1.0 || join.len() == 0) {
                Estimate::Useless
            } else {
                Estimate::Unknown(0)
            };
        };
        // An entropy is biased by about a constant over the sample's size. So each step of the
        // sampling adds what halving it adds again, less the part that the whole data has too.
        let bias = |(step, rate): (usize, &f64)| {
            check_interrupts();
            let half = |bit: u64| {
                distribution.correlation(kind, |tally| tally.halves >> step & 1 == bit).unwrap_or(seen)
            };
            ((half(0) + half(1)) / 2.0 - seen) * (1.0 - rate)
        };
        let bias: f64 = rates.iter().enumerate().filter(|(_, rate)| **rate < 1.0).map(bias).sum();
        let is_exact = steps.is_empty() && join.len() <= self.max_join_rows;
        let doubt = match design::hangs_on_one_key(samples, &tree.conditions) {
            true => Some(f64::INFINITY),
            false => (!steps.is_empty() && join.len() < AMPLE_ROWS).then_some(1.5 * seen.max(seen - bias)),
        };
        Estimate::Known(Measured { correlation: (seen - bias).max(0.0), rows, doubt, is_exact })
    }

    /// What a table's row adds to the codes of X and of Y. None if one of them is a single attribute, and NULL.
    fn parts<'s>(
        &self,
        tree: &Tree,
        table: usize,
        sample: &'s Sample,
    ) -> impl Fn(u32) -> Option<[u64; 2]> + use<'s> {
        let (sources, kind) = (self.graph.sources, self.graph.kind);
        let is_single = [sources == 1, tree.attributes.len() == sources + 1];
        let own = tree.attributes.iter().enumerate().filter(|(_, (own, _))| *own == table);
        let own = own.map(|(index, (_, column))| (index, &sample.columns[column])).collect_vec();
        move |row| {
            let mut sums = [0_u64; 2];
            for (index, values) in &own {
                let (side, code) = (usize::from(*index >= sources), values.codes[row as usize]);
                sums[side] = sums[side].wrapping_add(match is_single[side] {
                    true if side == 0 && kind == Kind::Numeric => {
                        measures::ordered(values.numbers[row as usize])?
                    }
                    true => Some(code).filter(|code| *code != NULL)?,
                    false => code::extend(*index as u64, code),
                });
            }
            Some(sums)
        }
    }

    /// Definition 2.3, over the columns of the join.
    pub fn quality(&mut self, target: &Target) -> Result<f64> {
        let columns = self.graph.tree(target, target.places[0].node);
        let columns =
            columns.columns().into_iter().map(|(table, column)| (columns.nodes[table], column)).collect_vec();
        let quality = self.with_join(target, |this, Joined { tree, samples, join, .. }| {
            let chosen = this.resample(&join);
            let codes = |(node, column): &(usize, usize)| {
                let table =
                    tree.nodes.iter().position(|own| own == node).expect("both trees have the same nodes");
                let codes = samples[table].codes(*column);
                chosen[table].iter().map(|row| codes[*row as usize]).collect()
            };
            Instance::new(chosen[0].len(), columns.iter().map(codes).collect())
                .quality(dependencies::THRESHOLD, dependencies::MAX_LHS)
        })?;
        Ok(quality.transpose()?.flatten().unwrap_or(0.0))
    }
}
