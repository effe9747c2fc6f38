//! The online phase (section 5): looks for target graphs within the constraints that have a high correlation.

mod chains;

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::estimate::{Estimate, Estimator, Measured};
use super::graph::{Graph, Target, Tree};
use super::prices::Prices;
use super::{Method, Request, trees};
use crate::pg::{Result, SqlState, check_interrupts};

const MOST_TARGETS: usize = 100_000;
/// Target graphs whose samples hardly join are measured again: so many, and more until so many rows were joined.
const SECOND_LOOKS: usize = 12;
const SECOND_LOOK_ROWS: usize = 20_000_000;
/// How many times the rates that takes.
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
        for (looks, (_, target)) in doubted.interleave(unknown).enumerate() {
            if looks >= SECOND_LOOKS && self.finer.rows_joined >= SECOND_LOOK_ROWS {
                break;
            }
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
}
