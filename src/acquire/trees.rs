//! The trees of the instance layer that connect the attributes: all of them, or some by landmarks (section 5.1).

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use itertools::Itertools;
use pathfinding::prelude::dijkstra_all;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::attributes::Place;
use super::graph::{Graph, Target};
use crate::pg::check_depth;

const LANDMARKS: usize = 16;
const MOST_ROUNDS: usize = 64;

/// An I-graph.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Shape {
    pub places: Vec<Place>,
    pub edges: BTreeSet<usize>,
}

/// The union of the shortest paths from a landmark to the places, less the part that only leads to the landmark.
pub fn connect(graph: &Graph, weights: &[f64], landmark: usize, places: Vec<Place>) -> Option<Shape> {
    // A small toll keeps paths short among the many edges that weigh nothing.
    let cost = |edge: usize| (weights[edge] * 1e6) as u64 + 10_000;
    let onward = |node: &usize| {
        graph
            .neighbors(*node)
            .filter(|(_, edge)| weights[*edge].is_finite())
            .map(|(other, edge)| (other, cost(edge)))
    };
    let parents = dijkstra_all(&landmark, onward);
    let path = |place: &Place| {
        let (mut node, mut edges) = (place.node, BTreeSet::new());
        while node != landmark {
            let (parent, _) = parents.get(&node)?;
            edges.extend(graph.neighbors(node).find(|(other, _)| other == parent).map(|(_, edge)| edge));
            node = *parent;
        }
        Some(edges)
    };
    let paths: Vec<BTreeSet<usize>> = places.iter().map(path).collect::<Option<_>>()?;
    let edges = paths
        .iter()
        .flatten()
        .filter(|edge| !paths.iter().all(|path| path.contains(edge)))
        .copied()
        .collect();
    Some(Shape { places, edges })
}

pub fn random_places(graph: &Graph, random: &mut impl Rng) -> Vec<Place> {
    graph.places.iter().filter_map(|places| places.choose(random).copied()).collect()
}

/// Up to `count` shapes. The first are the lightest that the landmarks give. The paper stops at one,
/// but weights say little about correlation, so later rounds shake them.
pub fn by_landmarks(
    graph: &Graph,
    weights: &[f64],
    max_tables: usize,
    count: usize,
    random: &mut impl Rng,
) -> Vec<Shape> {
    let (nodes, mut shapes) = (&graph.useful, Vec::new());
    for round in 0..MOST_ROUNDS {
        check_depth();
        // In the second round all weigh the same, which finds the fewest tables.
        let mut shake = |weight: f64| match round {
            0 => weight,
            1 => 0.0,
            _ => weight + random.random::<f64>().powi(2) * 2.0,
        };
        let shaken = weights.iter().map(|weight| shake(*weight)).collect_vec();
        let mut found = Vec::new();
        for landmark in nodes.choose_multiple(random, LANDMARKS).copied().collect_vec() {
            found.extend(connect(graph, &shaken, landmark, random_places(graph, random)));
        }
        let places = random_places(graph, random);
        found.extend(connect(graph, &shaken, places[0].node, places));
        let weight = |shape: &Shape| shape.edges.iter().map(|edge| weights[*edge]).sum::<f64>();
        found.sort_by(|a, b| weight(a).total_cmp(&weight(b)));
        shapes =
            shapes.into_iter().chain(found).filter(|shape| shape.edges.len() < max_tables).unique().collect();
        if shapes.len() >= count {
            break;
        }
    }
    shapes.truncate(count);
    shapes
}

/// Every target graph, unless there are more than `most`.
pub fn all_targets(graph: &Graph, max_tables: usize, most: usize) -> Option<Vec<Target>> {
    // Dead ends count too, or a dense graph could hide the end of the search for hours.
    let mut walk =
        Walk { graph, max_tables, most, patience: most.saturating_mul(200).max(100_000), found: Vec::new() };
    for places in graph.places.iter().map(|places| places.iter().copied()).multi_cartesian_product() {
        let nodes = vec![places[0].node];
        walk.attach(&mut Shape { places, edges: BTreeSet::new() }, nodes).continue_value()?;
    }
    Some(walk.found)
}

struct Walk<'a> {
    graph: &'a Graph<'a>,
    max_tables: usize,
    most: usize,
    patience: usize,
    found: Vec<Target>,
}

impl Walk<'_> {
    /// Joins the first attribute that is not in the tree yet to it, by every path. Each tree comes about in one way.
    fn attach(&mut self, shape: &mut Shape, tree: Vec<usize>) -> ControlFlow<()> {
        match shape.places.iter().find(|place| !tree.contains(&place.node)) {
            Some(place) => self.extend(shape, &tree, &mut vec![place.node]),
            None => self.choose_links(shape),
        }
    }

    fn extend(&mut self, shape: &mut Shape, tree: &[usize], path: &mut Vec<usize>) -> ControlFlow<()> {
        check_depth();
        self.patience = self.patience.checked_sub(1).map_or(ControlFlow::Break(()), ControlFlow::Continue)?;
        if tree.len() + path.len() > self.max_tables {
            return ControlFlow::Continue(());
        }
        let graph = self.graph;
        for (next, edge) in graph.neighbors(path[path.len() - 1]) {
            if path.contains(&next) {
                continue;
            }
            shape.edges.insert(edge);
            if tree.contains(&next) {
                self.attach(shape, [tree, path].concat())?;
            } else {
                path.push(next);
                self.extend(shape, tree, path)?;
                path.pop();
            }
            shape.edges.remove(&edge);
        }
        ControlFlow::Continue(())
    }

    fn choose_links(&mut self, shape: &Shape) -> ControlFlow<()> {
        let links = |edge: &usize| self.graph.edges[*edge].links.len();
        let count: f64 = shape.edges.iter().map(|edge| (links(edge) as f64).exp2() - 1.0).product();
        if self.found.len() as f64 + count > self.most as f64 {
            return ControlFlow::Break(());
        }
        let choices = shape
            .edges
            .iter()
            .map(|edge| (0..links(edge)).powerset().skip(1).map(|links| (*edge, links)).collect_vec());
        let target = |joins: Vec<(usize, Vec<usize>)>| Target {
            places: shape.places.clone(),
            joins: joins.into_iter().collect(),
        };
        self.found.extend(choices.multi_cartesian_product().map(target));
        ControlFlow::Continue(())
    }
}
