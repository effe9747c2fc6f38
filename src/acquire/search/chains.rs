//! The Markov chains that search a space too large to list.

use itertools::Itertools;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::state::{Ranked, Search};
use super::trees::{self, IGraph, MOST_SHAKE};
use crate::acquire::graph::TargetGraph;
use crate::acquire::request::{Objective, Request};
use crate::pg::Result;

/// How many chains run in each stage. Each stage takes up the best so far, and is choosier than the
/// last.
const CHAINS: [usize; 3] = [8, 4, 2];
/// A chain may propose this many known or ruled-out target graphs for each new one.
const PATIENCE: usize = 10;
/// Up to one in so many of the steps goes to the trees that the landmarks give.
const STEPS_PER_START: usize = 4;
/// Before each stage, up to one in so many goes to joins with one link more. So the chains keep at
/// least three eighths of the steps.
const STEPS_PER_TIGHTENING: usize = 8;

/// The link of an edge with the least weight, which is the edge's too.
#[derive(Clone, Copy)]
struct LightestLink {
    link: usize,
    weight: f64,
}

impl Search<'_, '_> {
    pub(super) fn run_chains(&mut self) -> Result<()> {
        let (graph, &Request { max_tables, steps, .. }) = (self.graph, self.request);
        let lightest = self.lightest_links()?;
        let weights = lightest.iter().map(|link| link.weight).collect_vec();
        let start = |IGraph { suppliers, edges }| TargetGraph {
            suppliers,
            joins: edges.into_iter().map(|edge| (edge, vec![lightest[edge].link])).collect(),
        };
        let count = steps.div_ceil(STEPS_PER_START);
        let starts = trees::by_landmarks(graph, &weights, max_tables, count, &mut self.random);
        let starts = starts.into_iter().map(start).collect_vec();
        starts.iter().try_for_each(|target| self.feasible_score(target).map(drop))?;

        for (stage, chains) in CHAINS.into_iter().enumerate() {
            self.tighten(steps / STEPS_PER_TIGHTENING)?;
            let mut heads = self.best_of_distinct_trees(chains)?;
            heads.extend(starts.choose_multiple(&mut self.random, chains - heads.len()).cloned());
            let length = (steps.saturating_sub(self.steps) / (CHAINS.len() - stage))
                .div_ceil(heads.len().max(1));
            heads.into_iter().try_for_each(|head| self.walk(head, length, 1 << stage, &weights))?;
        }
        Ok(())
    }

    /// One for each edge.
    fn lightest_links(&mut self) -> Result<Vec<LightestLink>> {
        let mut lightest =
            vec![LightestLink { link: 0, weight: f64::INFINITY }; self.graph.edges.len()];
        for (edge, found) in self.graph.edges.iter().enumerate() {
            for (link, own) in found.links.iter().enumerate() {
                let weight = match self.request.objective {
                    Objective::Correlation => own
                        .informativeness
                        .map_or_else(|| self.estimator.informativeness(edge, &[link]), Ok)?,
                    Objective::Score => {
                        1.0 - self.estimator.pairing(edge, &[link])?.soundness(own.is_declared)
                    }
                };
                if weight < lightest[edge].weight {
                    lightest[edge] = LightestLink { link, weight };
                }
            }
        }
        Ok(lightest)
    }

    /// Up to `count` of the best target graphs so far, no two of which differ only in their links.
    fn best_of_distinct_trees(&mut self, count: usize) -> Result<Vec<TargetGraph>> {
        let mut best: Vec<TargetGraph> = Vec::new();
        for Ranked { target, .. } in self.ranked()? {
            let is_new = best.iter().all(|other| {
                other.joins.keys().ne(target.joins.keys()) || other.suppliers != target.suppliers
            });
            if best.len() < count && is_new && self.has_quality(&target)? {
                best.push(target);
            }
        }
        Ok(best)
    }

    /// Tries up to `count` joins that have one link more than the best so far. A join on
    /// more columns often correlates better, and a chain seldom proposes the one that does.
    fn tighten(&mut self, count: usize) -> Result<()> {
        let mut tighter = Vec::new();
        for Ranked { target, score } in self.ranked()? {
            for (edge, chosen) in &target.joins {
                for link in
                    (0..self.graph.edges[*edge].links.len()).filter(|link| !chosen.contains(link))
                {
                    let mut proposal = target.clone();
                    proposal
                        .joins
                        .insert(*edge, chosen.iter().copied().chain([link]).sorted().collect());
                    if tighter.len() < count
                        && !self.seen.contains_key(&proposal)
                        && self.estimator.ceiling(&proposal)? > score
                    {
                        tighter.push(proposal);
                    }
                }
            }
            if tighter.len() >= count {
                break;
            }
        }
        tighter.iter().try_for_each(|target| self.feasible_score(target).map(drop))
    }

    /// Algorithm 1, with the ratio of scores raised to a power. Until it meets the
    /// constraints it takes any step.
    fn walk(
        &mut self,
        mut current: TargetGraph,
        length: usize,
        power: i32,
        weights: &[f64],
    ) -> Result<()> {
        let end = self.steps + length;
        let mut score = self.feasible_score(&current)?;
        if score.is_some() && !self.has_quality(&current)? {
            score = None;
        }
        for _ in 0..PATIENCE * length {
            if self.steps >= end {
                break;
            }
            let Some(proposal) = self.propose(&current, weights) else { continue };
            let (proposed, chance) = (self.feasible_score(&proposal)?, self.random.random::<f64>());
            let is_accepted = proposed.is_some_and(|new| {
                score.is_none_or(|old| new >= old || chance < (new / old).powi(power))
            });
            if is_accepted && self.has_quality(&proposal)? {
                (current, score) = (proposal, proposed);
            } else if score.is_none() {
                current = proposal;
            }
        }
        Ok(())
    }

    /// The paper's move, which joins two tables on other attributes, or as often [`Self::reroute`].
    fn propose(&mut self, current: &TargetGraph, weights: &[f64]) -> Option<TargetGraph> {
        let (graph, random) = (self.graph, &mut self.random);
        let links = |edge: &usize| graph.edges[*edge].links.len();
        let with_choice =
            current.joins.keys().copied().filter(|edge| links(edge) > 1).choose(random);
        if let Some(edge) = with_choice.filter(|_| random.random_bool(0.5)) {
            let (link, mut chosen) =
                (random.random_range(0..links(&edge)), current.joins[&edge].clone());
            match chosen.binary_search(&link) {
                Ok(index) if chosen.len() > 1 => drop(chosen.remove(index)),
                Err(index) if random.random_bool(0.5) => chosen.insert(index, link),
                _ => chosen = vec![link],
            }
            let mut proposal = current.clone();
            proposal.joins.insert(edge, chosen);
            return Some(proposal);
        }
        self.reroute(current, weights)
    }

    /// Takes an attribute from another table or else cuts an edge, and connects the tree again.
    fn reroute(&mut self, current: &TargetGraph, weights: &[f64]) -> Option<TargetGraph> {
        let (graph, random) = (self.graph, &mut self.random);
        let links = |edge: &usize| graph.edges[*edge].links.len();
        // The tree's own edges are mostly light, so that most of it stays. Among the others,
        // chance counts four times as much as the weight.
        let weight = |(edge, weight): (usize, &f64)| match current.joins.contains_key(&edge) {
            true => random.random::<f64>().powi(4) * MOST_SHAKE,
            false => weight / 4.0 + random.random::<f64>(),
        };
        let mut weights = weights.iter().enumerate().map(weight).collect_vec();
        let (mut suppliers, moved) =
            (current.suppliers.clone(), random.random_range(0..current.suppliers.len()));
        suppliers[moved] = *graph.suppliers[moved].choose(random)?;
        if let Some(cut) =
            current.joins.keys().choose(random).filter(|_| suppliers == current.suppliers)
        {
            weights[*cut] = f64::INFINITY;
        }
        let landmark = if random.random_bool(0.5) {
            suppliers[moved].vertex
        } else {
            *graph.useful.choose(random)?
        };
        let IGraph { suppliers, edges } = trees::connect(graph, &weights, landmark, suppliers)?;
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
            .then(|| TargetGraph { suppliers, joins: edges.into_iter().map(join).collect() })
    }
}
