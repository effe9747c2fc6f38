//! The Markov chains that search a space too large to list.

use itertools::Itertools;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::Search;
use crate::acquire::Request;
use crate::acquire::graph::Target;
use crate::acquire::trees::{self, Shape};
use crate::pg::Result;

/// How many chains run in each stage. Each stage takes up the best so far, and is choosier than the last.
const CHAINS: [usize; 3] = [8, 4, 2];
/// A chain may propose this many known or ruled-out target graphs for each new one.
const PATIENCE: usize = 10;

impl Search<'_, '_> {
    pub(super) fn run_chains(&mut self) -> Result<()> {
        let (graph, &Request { max_tables, steps, .. }) = (self.graph, self.request);
        // The weight of an I-edge is that of its lightest link.
        let mut lightest = vec![(0, f64::INFINITY); graph.edges.len()];
        for (edge, found) in graph.edges.iter().enumerate() {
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
            self.tighten(steps / 8)?;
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

    /// Tries up to `count` joins that have one link more than the best so far. A join on
    /// more columns often correlates better, and a chain seldom proposes the one that does.
    fn tighten(&mut self, count: usize) -> Result<()> {
        let mut tighter = Vec::new();
        for (target, _) in self.ranked()? {
            for (edge, chosen) in &target.joins {
                for link in (0..self.graph.edges[*edge].links.len()).filter(|link| !chosen.contains(link)) {
                    let mut proposal = target.clone();
                    proposal.joins.insert(*edge, chosen.iter().copied().chain([link]).sorted().collect());
                    tighter.extend(Some(proposal).filter(|proposal| !self.seen.contains_key(proposal)));
                }
            }
            if tighter.len() >= count {
                break;
            }
        }
        tighter.iter().take(count).try_for_each(|target| self.promise(target).map(drop))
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
        let landmark =
            if random.random_bool(0.5) { places[moved].node } else { *graph.useful.choose(random)? };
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
