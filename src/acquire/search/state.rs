//! What a search knows of the target graphs that it has met.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::estimate::{Estimate, Estimator, Measured};
use super::outline::Outline;
use super::prices::Prices;
use crate::acquire::graph::{JoinGraph, JoinTree, TargetGraph};
use crate::acquire::request::Request;
use crate::pg::{Result, check_interrupts};

/// A doubtful target graph is measured again at this many times the rates. It takes the default
/// rate of 0.01 to 0.16, and the join of two independent samples to 256 times its rows.
const REFINING_BOOST: f64 = 16.0;

/// A target graph that meets all constraints but perhaps that of quality.
pub struct Ranked {
    pub target: TargetGraph,
    pub score: f64,
}

/// What is known of a target graph. Each measure is taken when it is first needed.
#[derive(Default)]
pub(super) struct Findings {
    pub estimate: Option<Estimate>,
    pub quality: Option<f64>,
    /// It is measured on the larger samples.
    pub is_refined: bool,
}

pub struct Search<'a, 'p> {
    pub(super) graph: &'a JoinGraph<'a>,
    pub(super) request: &'a Request,
    pub prices: &'p mut Prices<'a>,
    pub(super) estimator: Estimator<'a>,
    pub(super) finer: Estimator<'a>,
    pub(super) seen: BTreeMap<TargetGraph, Findings>,
    /// How many target graphs were estimated.
    pub(super) steps: usize,
    pub(super) random: ChaCha8Rng,
}

impl<'a, 'p> Search<'a, 'p> {
    pub fn new(
        graph: &'a JoinGraph<'a>,
        request: &'a Request,
        prices: &'p mut Prices<'a>,
        estimator: Estimator<'a>,
    ) -> Self {
        Self {
            graph,
            request,
            prices,
            finer: estimator.finer(REFINING_BOOST, request),
            estimator,
            seen: BTreeMap::new(),
            steps: 0,
            random: ChaCha8Rng::seed_from_u64(request.seed),
        }
    }

    pub fn tree(&self, target: &TargetGraph) -> JoinTree {
        self.graph.tree(target, target.suppliers[0].vertex)
    }

    pub fn table_names(&self, tree: &JoinTree) -> Vec<String> {
        tree.vertices.iter().map(|vertex| self.graph.vertices[*vertex].table.to_string()).collect()
    }

    pub fn seen(&self) -> Vec<TargetGraph> {
        self.seen.keys().cloned().collect()
    }

    /// Whether some target graph had too few sampled rows to be judged.
    pub fn has_unknowns(&self) -> bool {
        self.seen
            .values()
            .any(|findings| matches!(findings.estimate, Some(Estimate::Unknown { .. })))
    }

    pub fn informativeness(&mut self, target: &TargetGraph) -> Result<f64> {
        target.joins.iter().try_fold(0.0, |sum, (edge, links)| {
            Ok(sum + self.estimator.informativeness(*edge, links)?)
        })
    }

    pub fn measured(&mut self, target: &TargetGraph) -> Result<Option<Measured>> {
        let findings = self.seen.entry(target.clone()).or_default();
        if findings.estimate.is_none() {
            findings.estimate = Some(self.estimator.estimate(target)?);
            self.steps += 1;
        }
        Ok(if let Some(Estimate::Known(measured)) = findings.estimate {
            Some(measured)
        } else {
            None
        })
    }

    pub fn quality(&mut self, target: &TargetGraph) -> Result<f64> {
        let findings = self.seen.entry(target.clone()).or_default();
        let estimator = if findings.is_refined { &mut self.finer } else { &mut self.estimator };
        let quality = findings.quality.map_or_else(|| estimator.quality(target), Ok)?;
        Ok(*findings.quality.insert(quality))
    }

    /// Whether a target graph meets all constraints, but perhaps that of quality, which is the
    /// slowest to check.
    pub(super) fn is_feasible(&mut self, target: &TargetGraph) -> Result<bool> {
        check_interrupts();
        let Request { max_informativeness, budget, .. } = *self.request;
        Ok((max_informativeness.is_infinite()
            || self.informativeness(target)? <= max_informativeness)
            && self.prices.is_affordable(&self.tree(target), budget))
    }

    pub(super) fn feasible_score(&mut self, target: &TargetGraph) -> Result<Option<f64>> {
        self.seen.entry(target.clone()).or_default();
        if !self.is_feasible(target)? {
            return Ok(None);
        }
        Ok(self.measured(target)?.map(|measured| measured.score))
    }

    /// None if the target graph lacks the quality, or adds nothing to one of the `better`.
    pub fn outline<'o>(
        &mut self,
        target: &TargetGraph,
        mut better: impl Iterator<Item = &'o Outline>,
    ) -> Result<Option<Outline>> {
        let Some(measured) = self.measured(target)? else { return Ok(None) };
        let outline = Outline::new(self.graph, target, measured);
        let is_new = !better.any(|better| outline.adds_nothing_to(better, self.request.objective));
        Ok((is_new && self.has_quality(target)?).then_some(outline))
    }

    /// The score that it takes to be among the top k, so far.
    pub(super) fn bar(&mut self) -> Result<f64> {
        let mut best = Vec::new();
        for Ranked { target, score } in self.ranked()? {
            if self.prices.is_surely_affordable(&self.tree(&target), self.request.budget) {
                best.extend(self.outline(&target, best.iter())?);
            }
            if best.len() == self.request.top {
                return Ok(score);
            }
        }
        Ok(0.0)
    }

    pub fn has_quality(&mut self, target: &TargetGraph) -> Result<bool> {
        Ok(self.request.min_quality == 0.0 || self.quality(target)? >= self.request.min_quality)
    }

    /// The feasible target graphs, the best first. Among equals, fewer tables come first.
    pub fn ranked(&mut self) -> Result<Vec<Ranked>> {
        let mut ranked = Vec::new();
        for target in self.seen() {
            ranked.extend(self.feasible_score(&target)?.map(|score| Ranked { target, score }));
        }
        let edges = |ranked: &Ranked| ranked.target.joins.len();
        ranked.sort_by(|a, b| b.score.total_cmp(&a.score).then(edges(a).cmp(&edges(b))));
        Ok(ranked)
    }
}
