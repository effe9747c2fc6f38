//! Measures target graphs on the samples (section 3).

use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::samples::SampleCache;
use super::score::{Pairing, Shape};
use crate::acquire::dependencies::{self, Instance};
use crate::acquire::graph::{JoinGraph, JoinTree, TableColumn, TargetGraph, VertexColumn};
use crate::acquire::measures::{self, Distribution, Kind, Tally};
use crate::acquire::request::{Objective, Request};
use crate::acquire::sampling::design::{self, Condition, JoinKey, Part, Step};
use crate::acquire::sampling::join::{Input, Join, Keys, Parent, UNMATCHED};
use crate::acquire::sampling::sample::Sample;
use crate::pg::code::{self, NULL};
use crate::pg::{Result, check_interrupts, mix};

/// A sample of a join says nothing with fewer rows.
const FEWEST_ROWS: u64 = 30;
/// With fewer, an estimate is worth measuring again on larger samples.
const AMPLE_ROWS: u64 = 2000;
/// The true score may well be this many times such an estimate.
const DOUBT_FACTOR: f64 = 1.5;
/// From so many rows on, counting a join's values is faster than listing them.
const TALLY_FROM: u64 = 20_000;
/// Counting gives way to listing after this many steps for each row that would be listed.
const TALLY_STEPS_PER_ROW: usize = 10;
/// The most row numbers and keys that are kept for the next target graph: 128 MB of them.
const MOST_CACHED: usize = 32 << 20;

pub enum Estimate {
    /// Only so many rows of the samples join, which is too few to tell.
    Unknown {
        rows: u64,
        may_reach: f64,
    },
    /// No row of the join has both attributes, or it has too many rows to count.
    Useless,
    Known(Measured),
}

#[derive(Clone, Copy)]
pub struct Measured {
    /// The value of the request's objective.
    pub score: f64,
    pub correlation: f64,
    pub rows: f64,
    /// For an estimate from few rows or keys, how high the score may well be.
    pub may_reach: Option<f64>,
    /// All rows of the join were measured.
    pub is_exact: bool,
    pub is_last_resort: bool,
    /// Of the attributes' values in the rows that were measured.
    pub digest: u64,
}

#[derive(PartialEq, Eq, Hash)]
struct StratumId {
    vertex: usize,
    key: Vec<usize>,
    rate_bits: u64,
}

/// An edge, joined on some of its links.
#[derive(PartialEq, Eq, Hash)]
struct EdgeJoin {
    edge: usize,
    links: Vec<usize>,
}

pub struct Estimator<'a> {
    graph: &'a JoinGraph<'a>,
    cache: SampleCache<'a>,
    /// The paper's η.
    max_join_rows: u64,
    seed: u64,
    objective: Objective,
    strata: FxHashMap<StratumId, Rc<[u32]>>,
    keys: FxHashMap<EdgeJoin, Rc<Keys>>,
    /// How many numbers those two hold.
    cached: usize,
    informativeness: FxHashMap<EdgeJoin, f64>,
    pairings: FxHashMap<EdgeJoin, Pairing>,
    /// A measure of the work so far.
    pub rows_joined: usize,
}

/// The join of a target graph's samples.
struct Joined<'a> {
    tree: &'a JoinTree,
    samples: &'a [&'a Sample],
    steps: &'a [Step],
    join: Join<'a>,
}

impl Joined<'_> {
    /// A tally for each re-sampled result. `chosen` has each table's row in each of those.
    fn tallies(
        &self,
        chosen: &[Vec<u32>],
        codes: &[impl Fn(u32) -> Option<[u64; 2]>],
    ) -> Vec<Tally> {
        let halves = |step: usize| {
            let key = &self.steps[step].strata[0];
            let (rows, hash) =
                (&chosen[key.table], self.samples[key.table].key_hashes(&key.columns));
            let is_keyed = !key.columns.is_empty();
            move |index: usize| {
                (if is_keyed { hash(rows[index]).unwrap_or(0) } else { mix(rows[index].into()) })
                    & 1
            }
        };
        let halves = (0..self.steps.len()).map(halves).collect_vec();
        let tally = |index: usize| {
            let mut own = codes.iter().zip(chosen).map(|(codes, rows)| codes(rows[index]));
            let [x, y] = own.try_fold([0_u64; 2], |sum, codes| {
                codes.map(|codes| [0, 1].map(|i| sum[i].wrapping_add(codes[i])))
            })?;
            // The re-sampling is the last step.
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
}

/// By how much the correlation that is `seen` in a sample exceeds that of the whole data.
///
/// An entropy is biased by about a constant over the sample's size. So each step of the
/// sampling adds what halving it adds again, less the part that the whole data has too.
fn bias(distribution: &Distribution, kind: Kind, seen: f64, rates: &[f64]) -> f64 {
    let of_step = |(step, rate): (usize, &f64)| {
        check_interrupts();
        let half = |bit: u64| {
            distribution.correlation(kind, |tally| tally.halves >> step & 1 == bit).unwrap_or(seen)
        };
        ((half(0) + half(1)) / 2.0 - seen) * (1.0 - rate)
    };
    rates.iter().enumerate().filter(|(_, rate)| **rate < 1.0).map(of_step).sum()
}

impl<'a> Estimator<'a> {
    pub fn new(
        graph: &'a JoinGraph<'a>,
        boost: f64,
        max_join_rows: u64,
        request: &Request,
    ) -> Self {
        let (strata, keys, informativeness, pairings) = Default::default();
        Self {
            graph,
            cache: SampleCache::new(graph, boost),
            max_join_rows,
            seed: request.seed,
            objective: request.objective,
            strata,
            keys,
            cached: 0,
            informativeness,
            pairings,
            rows_joined: 0,
        }
    }

    /// One with larger samples.
    pub fn finer(&self, boost: f64, request: &Request) -> Self {
        Self::new(self.graph, self.cache.boost * boost, self.max_join_rows, request)
    }

    pub fn informativeness(&mut self, edge: usize, links: &[usize]) -> Result<f64> {
        let stored = links
            .iter()
            .exactly_one()
            .ok()
            .and_then(|link| self.graph.edges[edge].links[*link].informativeness);
        let key = EdgeJoin { edge, links: links.to_vec() };
        if let Some(known) = stored
            .filter(|_| self.cache.boost == 1.0)
            .or_else(|| self.informativeness.get(&key).copied())
        {
            return Ok(known);
        }
        let [first, second] = self.graph.edges[edge].ends;
        let measured = design::informativeness(
            [&*self.cache.sample(first)?, &*self.cache.sample(second)?],
            &self.graph.join_columns(edge, links),
        );
        Ok(*self.informativeness.entry(key).or_insert(measured))
    }

    fn keys(&mut self, edge: usize, links: &[usize]) -> Result<Rc<Keys>> {
        if let Some(keys) = self.keys.get(&EdgeJoin { edge, links: links.to_vec() }) {
            return Ok(keys.clone());
        }
        let ([first, second], columns) =
            (self.graph.edges[edge].ends, self.graph.join_columns(edge, links));
        let samples = [self.cache.sample(first)?, self.cache.sample(second)?];
        let smaller = usize::from(samples[1].layout.rows < samples[0].layout.rows);
        let (mut numbers, mut of_rows) = (FxHashMap::default(), [Vec::new(), Vec::new()]);
        for side in [smaller, 1 - smaller] {
            check_interrupts();
            let number = |JoinKey { code: key, has_null }| match numbers.len() as u32 {
                _ if has_null => UNMATCHED,
                next if side == smaller => *numbers.entry(key).or_insert(next),
                _ => numbers.get(&key).copied().unwrap_or(UNMATCHED),
            };
            of_rows[side] = (0..samples[side].layout.rows as u32)
                .map(design::join_keys(&samples[side], &columns[side]))
                .map(number)
                .collect();
            self.cached += of_rows[side].len();
        }
        Ok(self
            .keys
            .entry(EdgeJoin { edge, links: links.to_vec() })
            .or_insert(Rc::new(Keys { count: numbers.len(), of_rows }))
            .clone())
    }

    fn trim_caches(&mut self) {
        if self.cached > MOST_CACHED {
            (self.strata, self.keys, self.cached) = Default::default();
        }
    }

    pub fn pairing(&mut self, edge: usize, links: &[usize]) -> Result<Pairing> {
        let id = EdgeJoin { edge, links: links.to_vec() };
        if let Some(known) = self.pairings.get(&id) {
            return Ok(*known);
        }
        self.trim_caches();
        let (ends, keys) = (self.graph.edges[edge].ends, self.keys(edge, links)?);
        let held = [self.cache.sample(ends[0])?, self.cache.sample(ends[1])?];
        let samples = [&*held[0], &*held[1]];
        let condition = Condition { tables: [0, 1], columns: self.graph.join_columns(edge, links) };
        let steps = design::steps(&samples, &[condition]);
        let mut counts = vec![[0.0; 2]; keys.count];
        for side in [0, 1] {
            for row in self.stratum(ends[side], samples[side], Part::of(side, &steps)).iter() {
                match keys.of_rows[side][*row as usize] {
                    UNMATCHED => {}
                    key => counts[key as usize][side] += 1.0,
                }
            }
        }
        let rows_from = |least: f64| -> f64 {
            counts.iter().filter(|[a, b]| f64::min(*a, *b) >= least).map(|[a, b]| a * b).sum()
        };
        let rows = rows_from(1.0);
        let pairing = Pairing {
            // That no sampled rows join does not show that none do.
            rows: if steps.is_empty() { rows } else { rows.max(1.0) }
                / steps.iter().map(|step| step.rate).product::<f64>(),
            sizes: samples.map(|sample| sample.layout.table_rows as f64),
            is_many_to_many: 2.0 * rows_from(2.0) > rows,
        };
        Ok(*self.pairings.entry(id).or_insert(pairing))
    }

    /// None under an objective that has no regard for it.
    fn shape(&mut self, target: &TargetGraph) -> Result<Option<Shape>> {
        if self.objective == Objective::Correlation {
            return Ok(None);
        }
        let pairings: Vec<Pairing> =
            target.joins.iter().map(|(edge, links)| self.pairing(*edge, links)).try_collect()?;
        let size = |supplier: &VertexColumn| {
            self.cache.sample(supplier.vertex).map(|sample| sample.layout.table_rows as f64)
        };
        let sizes: Vec<f64> = target.suppliers.iter().map(size).try_collect()?;
        Ok(Some(Shape::new(self.graph, target, &pairings, &sizes)))
    }

    /// No estimate gives the target graph a higher score. It takes no join of more than two tables.
    pub fn ceiling(&mut self, target: &TargetGraph) -> Result<f64> {
        Ok(self.shape(target)?.map_or(f64::INFINITY, |shape| shape.ceiling(f64::INFINITY)))
    }

    /// The root of a join. Counts are passed towards it, and the values of a small table are the
    /// cheaper to carry.
    fn largest_supplier(&mut self, target: &TargetGraph) -> Result<usize> {
        let mut largest = (0, 0);
        for &VertexColumn { vertex, .. } in &target.suppliers {
            largest = largest.max((self.cache.sample(vertex)?.layout.rows, vertex));
        }
        Ok(largest.1)
    }

    /// The rows of a sample that take part in a join.
    fn stratum(&mut self, vertex: usize, sample: &Sample, part: Part) -> Rc<[u32]> {
        let id = StratumId { vertex, key: part.key.to_vec(), rate_bits: part.rate.to_bits() };
        let rows = self.strata.entry(id).or_insert_with(|| {
            let rows = part.rows(sample);
            self.cached += rows.len();
            rows.into()
        });
        rows.clone()
    }

    /// None if the join has too many rows to count.
    fn with_join<T>(
        &mut self,
        target: &TargetGraph,
        measure: impl FnOnce(&Self, Joined) -> T,
    ) -> Result<Option<T>> {
        self.trim_caches();
        let root = self.largest_supplier(target)?;
        let tree = self.graph.tree(target, root);
        let held: Vec<Rc<Sample>> =
            tree.vertices.iter().map(|vertex| self.cache.sample(*vertex)).try_collect()?;
        let keys: Vec<Rc<Keys>> =
            tree.edges.iter().map(|edge| self.keys(*edge, &target.joins[edge])).try_collect()?;
        let samples = held.iter().map(|sample| &**sample).collect_vec();
        let steps = design::steps(&samples, &tree.conditions);
        let rows = |table: usize| {
            self.stratum(tree.vertices[table], samples[table], Part::of(table, &steps))
        };
        let rows = (0..samples.len()).map(rows).collect_vec();
        self.rows_joined += rows.iter().map(|rows| rows.len()).sum::<usize>();
        let parent = |index: usize| {
            let table = tree.conditions[index].tables[0];
            Parent {
                table,
                keys: &keys[index],
                side: usize::from(
                    self.graph.edges[tree.edges[index]].ends[1] == tree.vertices[table],
                ),
            }
        };
        let inputs = rows
            .iter()
            .enumerate()
            .map(|(table, rows)| Input { rows, parent: table.checked_sub(1).map(parent) })
            .collect_vec();
        Ok(Join::new(&inputs).map(|join| {
            measure(self, Joined { tree: &tree, samples: &samples, steps: &steps, join })
        }))
    }

    /// All rows of a join or, past η, one from each of η equal stretches.
    fn resample(&self, join: &Join) -> Vec<Vec<u32>> {
        let (all, count) = (u128::from(join.len()), join.len().min(self.max_join_rows));
        let start = |index: u64| (all * u128::from(index) / u128::from(count)) as u64;
        join.rows(
            (0..count)
                .map(|index| {
                    start(index) + mix(mix(self.seed) ^ index) % (start(index + 1) - start(index))
                })
                .collect(),
        )
    }

    pub fn estimate(&mut self, target: &TargetGraph) -> Result<Estimate> {
        let shape = self.shape(target)?;
        let measure = |this: &Self, joined: Joined| this.estimate_of(joined, shape.as_ref());
        Ok(self.with_join(target, measure)?.unwrap_or(Estimate::Useless))
    }

    fn estimate_of(&self, joined: Joined, shape: Option<&Shape>) -> Estimate {
        let Joined { tree, samples, steps, join } = &joined;
        let ceiling = |rows: f64| shape.map_or(f64::INFINITY, |shape| shape.ceiling(rows));
        let mut rates = steps.iter().map(|step| step.rate).collect_vec();
        let rate: f64 = rates.iter().product();
        let hangs_on_one_key = design::hangs_on_one_key(samples, &tree.conditions);
        if !steps.is_empty() && join.len() < FEWEST_ROWS {
            let most_rows = DOUBT_FACTOR * FEWEST_ROWS as f64 / rate;
            let may_reach = ceiling(if hangs_on_one_key { f64::INFINITY } else { most_rows });
            return Estimate::Unknown { rows: join.len(), may_reach };
        }
        let codes = (0..samples.len())
            .map(|table| self.row_codes(tree, table, samples[table]))
            .collect_vec();
        let rows = join.len() as f64 / rate;
        let work = TALLY_STEPS_PER_ROW * self.max_join_rows as usize;
        let counted = (steps.is_empty() && join.len() > TALLY_FROM.min(self.max_join_rows))
            .then(|| join.tally(|table, row| codes[table](row), work));
        let (tallies, tallied) = match counted.flatten() {
            Some(sums) => {
                let tally = |([x, y], count): ([u64; 2], f64)| Tally { x, y, halves: 0, count };
                (sums.into_iter().map(tally).collect(), join.len() as f64)
            }
            None => {
                let chosen = self.resample(join);
                rates.push(chosen[0].len() as f64 / join.len().max(1) as f64);
                (joined.tallies(&chosen, &codes), chosen[0].len() as f64)
            }
        };
        let (distribution, kind) = (Distribution::new(tallies), self.graph.kind);
        let Some(seen) = distribution.correlation(kind, |_| true) else {
            return if rates.iter().all(|rate| *rate >= 1.0 || join.len() == 0) {
                Estimate::Useless
            } else {
                Estimate::Unknown { rows: 0, may_reach: ceiling(f64::INFINITY) }
            };
        };
        let bias = bias(&distribution, kind, seen, &rates);
        let is_exact = steps.is_empty() && join.len() <= self.max_join_rows;
        let correlation = (seen - bias).max(0.0);
        let score = shape.map_or(correlation, |shape| {
            shape.score(rows, distribution.size() / tallied, |rows| {
                distribution.strength(kind, rows)
            })
        });
        let at_best = if shape.is_some() { score } else { seen.max(score) };
        let may_reach = match hangs_on_one_key {
            true => Some(ceiling(f64::INFINITY)),
            false => {
                (!steps.is_empty() && join.len() < AMPLE_ROWS).then_some(DOUBT_FACTOR * at_best)
            }
        };
        let digest = distribution.digest();
        let is_last_resort = shape.is_some_and(|shape| shape.is_last_resort(rows));
        Estimate::Known(Measured {
            score,
            correlation,
            rows,
            may_reach,
            is_exact,
            is_last_resort,
            digest,
        })
    }

    /// What a table's row adds to the codes of X and of Y. None if one of them is a single
    /// attribute, and NULL.
    fn row_codes<'s>(
        &self,
        tree: &JoinTree,
        table: usize,
        sample: &'s Sample,
    ) -> impl Fn(u32) -> Option<[u64; 2]> + use<'s> {
        let (sources, kind) = (self.graph.sources, self.graph.kind);
        let is_single = [sources == 1, tree.attributes.len() == sources + 1];
        let own = tree.attributes.iter().enumerate().filter(|(_, own)| own.table == table);
        let own = own.map(|(index, own)| (index, &sample.columns[&own.column])).collect_vec();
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
    pub fn quality(&mut self, target: &TargetGraph) -> Result<f64> {
        let shown = self.graph.tree(target, target.suppliers[0].vertex);
        let in_graph =
            |TableColumn { table, column }| VertexColumn { vertex: shown.vertices[table], column };
        let columns = shown.columns().into_iter().map(in_graph).collect_vec();
        let quality = self.with_join(target, |this, Joined { tree, samples, join, .. }| {
            let chosen = this.resample(&join);
            let codes = |VertexColumn { vertex, column }: &VertexColumn| {
                let table = tree
                    .vertices
                    .iter()
                    .position(|own| own == vertex)
                    .expect("both trees have the same vertices");
                let codes = samples[table].codes(*column);
                chosen[table].iter().map(|row| codes[*row as usize]).collect()
            };
            Instance::new(chosen[0].len(), columns.iter().map(codes).collect())
                .quality(dependencies::THRESHOLD, dependencies::MAX_LHS)
        })?;
        Ok(quality.transpose()?.flatten().unwrap_or(0.0))
    }
}
