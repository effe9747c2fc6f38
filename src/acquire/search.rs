//! The online phase (section 5): looks for target graphs within the constraints that have a high correlation.

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::estimate::{Estimate, Estimator, Measured};
use super::graph::{Graph, Target, Tree};
use super::prices::Prices;
use super::trees::{self, Shape};
use super::{Method, Request};
use crate::pg::{Result, SqlState, check_interrupts};

const MOST_TARGETS: usize = 100_000;
/// How many chains run in each stage. Each stage takes up the best so far, and is choosier than the last.
const CHAINS: [usize; 3] = [8, 4, 2];
/// A chain may propose this many known or ruled-out target graphs for each new one.
const PATIENCE: usize = 10;
/// So many target graphs whose samples hardly join are measured again, at so many times the rates.
const SECOND_LOOKS: usize = 12;
const SECOND_BOOST: f64 = 16.0;

/// What is known of a target graph. Each measure is taken when it is first needed.
#[derive(Default)]
struct Findings {
    estimate: Option<Estimate>,
    quality: Option<f64>,
    /// It is measured on the larger samples.
    is_refined: bool,
}

pub struct Search<'a, 'p> {
    graph: &'a Graph<'a>,
    request: &'a Request,
    pub prices: &'p mut Prices<'a>,
    estimator: Estimator<'a>,
    finer: Estimator<'a>,
    seen: BTreeMap<Target, Findings>,
    /// How many correlations were estimated.
    steps: usize,
    random: ChaCha8Rng,
}

impl<'a, 'p> Search<'a, 'p> {
    pub fn new(
        graph: &'a Graph<'a>,
        request: &'a Request,
        prices: &'p mut Prices<'a>,
        estimator: Estimator<'a>,
    ) -> Self {
        Self {
            graph,
            request,
            prices,
            finer: estimator.finer(SECOND_BOOST),
            estimator,
            seen: BTreeMap::new(),
            steps: 0,
            random: ChaCha8Rng::seed_from_u64(request.seed),
        }
    }

    /// Returns the method that it used.
    pub fn run(&mut self) -> Result<Method> {
        let Request { method, max_tables, steps, .. } = *self.request;
        let all = |most: usize| trees::all_targets(self.graph, max_tables, most);
        let targets = match method {
            Method::Mcmc => None,
            Method::Auto => all(steps),
            Method::Exhaustive | Method::Full => Some(all(MOST_TARGETS).ok_or_else(|| {
                SqlState::LimitExceeded
                    .error(format!("there are too many ways to join the tables for an exhaustive search, which takes {MOST_TARGETS}"))
                    .hint("Lower max_tables, name fewer datasets, or say search => 'mcmc'.")
            })?),
        };
        match &targets {
            Some(targets) => targets.iter().try_for_each(|target| self.promise(target).map(drop))?,
            None => self.run_chains()?,
        }
        self.refine()?;
        Ok(if method == Method::Full { method } else { targets.map_or(Method::Mcmc, |_| Method::Exhaustive) })
    }

    /// A selective join leaves few rows of the samples, and often has the strongest correlation.
    fn refine(&mut self) -> Result<()> {
        let bar = self.ranked()?.get(self.request.top - 1).map_or(0.0, |(_, correlation)| *correlation);
        let (mut doubted, mut unknown) = (Vec::new(), Vec::new());
        for (target, findings) in &self.seen {
            match findings.estimate {
                Some(Estimate::Known(Measured { doubt: Some(most), .. })) if most >= bar => {
                    doubted.push((most, target.clone()))
                }
                Some(Estimate::Unknown(rows)) => unknown.push((rows as f64, target.clone())),
                _ => {}
            }
        }
        let [doubted, unknown] =
            [doubted, unknown].map(|targets| targets.into_iter().sorted_by(|a, b| b.0.total_cmp(&a.0)));
        for (_, target) in doubted.interleave(unknown).take(SECOND_LOOKS) {
            let estimate = match self.finer.correlation(&target) {
                Err(error) if error.state == SqlState::LimitExceeded => break,
                estimate => Some(estimate?),
            };
            self.seen.insert(target, Findings { estimate, quality: None, is_refined: true });
        }
        Ok(())
    }

    pub fn tree(&self, target: &Target) -> Tree {
        self.graph.tree(target, target.places[0].node)
    }

    pub fn table_names(&self, tree: &Tree) -> Vec<String> {
        tree.nodes.iter().map(|node| self.graph.nodes[*node].table.to_string()).collect()
    }

    pub fn seen(&self) -> Vec<Target> {
        self.seen.keys().cloned().collect()
    }

    /// Whether some target graph had too few sampled rows to be judged.
    pub fn has_unknowns(&self) -> bool {
        self.seen.values().any(|findings| matches!(findings.estimate, Some(Estimate::Unknown(_))))
    }

    pub fn informativeness(&mut self, target: &Target) -> Result<f64> {
        target
            .joins
            .iter()
            .try_fold(0.0, |sum, (edge, links)| Ok(sum + self.estimator.informativeness(*edge, links)?))
    }

    pub fn measured(&mut self, target: &Target) -> Result<Option<Measured>> {
        let findings = self.seen.entry(target.clone()).or_default();
        if findings.estimate.is_none() {
            findings.estimate = Some(self.estimator.correlation(target)?);
            self.steps += 1;
        }
        Ok(if let Some(Estimate::Known(measured)) = findings.estimate { Some(measured) } else { None })
    }

    pub fn quality(&mut self, target: &Target) -> Result<f64> {
        let findings = self.seen.entry(target.clone()).or_default();
        let estimator = if findings.is_refined { &mut self.finer } else { &mut self.estimator };
        let quality = findings.quality.map_or_else(|| estimator.quality(target), Ok)?;
        Ok(*findings.quality.insert(quality))
    }

    /// The correlation of a target graph that meets all constraints, but perhaps that of quality, which is the slowest to check.
    fn promise(&mut self, target: &Target) -> Result<Option<f64>> {
        check_interrupts();
        self.seen.entry(target.clone()).or_default();
        let Request { max_informativeness, budget, .. } = *self.request;
        if max_informativeness.is_finite() && self.informativeness(target)? > max_informativeness
            || !self.prices.is_affordable(&self.tree(target), budget)
        {
            return Ok(None);
        }
        Ok(self.measured(target)?.map(|measured| measured.correlation))
    }

    pub fn has_quality(&mut self, target: &Target) -> Result<bool> {
        Ok(self.request.min_quality == 0.0 || self.quality(target)? >= self.request.min_quality)
    }

    /// Those with a promise, the best first. Among equals, fewer tables come first.
    pub fn ranked(&mut self) -> Result<Vec<(Target, f64)>> {
        let mut ranked = Vec::new();
        for target in self.seen() {
            ranked.extend(self.promise(&target)?.map(|correlation| (target, correlation)));
        }
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.joins.len().cmp(&b.0.joins.len())));
        Ok(ranked)
    }

    fn run_chains(&mut self) -> Result<()> {
        let (graph, &Request { max_tables, steps, .. }) = (self.graph, self.request);
        // The weight of an I-edge is that of its lightest link. Only the useful part of the graph is read.
        let useful = graph.useful_nodes();
        let mut lightest = vec![(0, f64::INFINITY); graph.edges.len()];
        for (edge, found) in graph.edges.iter().enumerate().filter(|(_, edge)| useful.contains(&edge.ends[0]))
        {
            for (link, (_, stored)) in found.links.iter().enumerate() {
                let weight = stored.map_or_else(|| self.estimator.informativeness(edge, &[link]), Ok)?;
                if weight < lightest[edge].1 {
                    lightest[edge] = (link, weight);
                }
            }
        }
        let weights = lightest.iter().map(|(_, weight)| *weight).collect_vec();
        let start = |Shape { places, edges }| Target {
            places,
            joins: edges.into_iter().map(|edge| (edge, vec![lightest[edge].0])).collect(),
        };
        let starts = trees::by_landmarks(graph, &weights, max_tables, steps.div_ceil(4), &mut self.random)
            .into_iter()
            .map(start)
            .collect_vec();
        starts.iter().try_for_each(|target| self.promise(target).map(drop))?;

        for (stage, chains) in CHAINS.into_iter().enumerate() {
            let mut heads: Vec<Target> = Vec::new();
            for (target, _) in self.ranked()? {
                let is_new = heads
                    .iter()
                    .all(|head| head.joins.keys().ne(target.joins.keys()) || head.places != target.places);
                if heads.len() < chains && is_new && self.has_quality(&target)? {
                    heads.push(target);
                }
            }
            heads.extend(starts.choose_multiple(&mut self.random, chains - heads.len()).cloned());
            let length =
                (steps.saturating_sub(self.steps) / (CHAINS.len() - stage)).div_ceil(heads.len().max(1));
            heads.into_iter().try_for_each(|head| self.walk(head, length, 1 << stage, &weights))?;
        }
        Ok(())
    }

    /// Algorithm 1, with the ratio of correlations raised to a power. Until it meets the constraints it takes any step.
    fn walk(&mut self, mut current: Target, length: usize, power: i32, weights: &[f64]) -> Result<()> {
        let end = self.steps + length;
        let mut correlation = self.promise(&current)?;
        if correlation.is_some() && !self.has_quality(&current)? {
            correlation = None;
        }
        for _ in 0..PATIENCE * length {
            if self.steps >= end {
                break;
            }
            let Some(proposal) = self.propose(&current, weights) else { continue };
            let (proposed, chance) = (self.promise(&proposal)?, self.random.random::<f64>());
            let is_accepted = proposed.is_some_and(|new| {
                correlation.is_none_or(|old| new >= old || chance < (new / old).powi(power))
            });
            if is_accepted && self.has_quality(&proposal)? {
                (current, correlation) = (proposal, proposed);
            } else if correlation.is_none() {
                current = proposal;
            }
        }
        Ok(())
    }

    /// The paper's move is to join two tables on other attributes. The other one here takes another way between them.
    fn propose(&mut self, current: &Target, weights: &[f64]) -> Option<Target> {
        let (graph, random) = (self.graph, &mut self.random);
        let links = |edge: &usize| graph.edges[*edge].links.len();
        let with_choice = current.joins.keys().copied().filter(|edge| links(edge) > 1).choose(random);
        if let Some(edge) = with_choice.filter(|_| random.random_bool(0.5)) {
            let (link, mut chosen) = (random.random_range(0..links(&edge)), current.joins[&edge].clone());
            match chosen.binary_search(&link) {
                Ok(place) if chosen.len() > 1 => drop(chosen.remove(place)),
                Err(place) if random.random_bool(0.5) => chosen.insert(place, link),
                _ => chosen = vec![link],
            }
            let mut proposal = current.clone();
            proposal.joins.insert(edge, chosen);
            return Some(proposal);
        }
        let weight = |(edge, weight): (usize, &f64)| match current.joins.contains_key(&edge) {
            true => random.random::<f64>().powi(4) * 2.0,
            false => weight / 4.0 + random.random::<f64>(),
        };
        let mut weights = weights.iter().enumerate().map(weight).collect_vec();
        let (mut places, moved) = (current.places.clone(), random.random_range(0..current.places.len()));
        places[moved] = *graph.places[moved].choose(random)?;
        if let Some(cut) = current.joins.keys().choose(random).filter(|_| places == current.places) {
            weights[*cut] = f64::INFINITY;
        }
        let landmark = if random.random_bool(0.5) {
            places[moved].node
        } else {
            random.random_range(0..graph.nodes.len())
        };
        let Shape { places, edges } = trees::connect(graph, &weights, landmark, places)?;
        let join = |edge: usize| {
            (
                edge,
                current
                    .joins
                    .get(&edge)
                    .cloned()
                    .unwrap_or_else(|| vec![random.random_range(0..links(&edge))]),
            )
        };
        (edges.len() < self.request.max_tables)
            .then(|| Target { places, joins: edges.into_iter().map(join).collect() })
    }
}
