//! The trees of the instance layer that connect the attributes: all of them, or some by landmarks
//! (section 5.1).
//!
//!     attributes in A and B, landmark L    shortest paths L - M - A and L - M - B
//!     their union                          L - M, M - A, M - B
//!     less the edges that all paths have   the tree A - M - B
//!
//! An edge's *weight* is that of its best link: the share of a score that it costs or, under the
//! paper's objective, its join informativeness.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use itertools::Itertools;
use pathfinding::prelude::dijkstra_all;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::acquire::graph::{JoinGraph, TargetGraph, VertexColumn};
use crate::pg::check_depth;

/// How many vertices each round tries as its landmark. Each costs one run of Dijkstra's algorithm.
const LANDMARKS: usize = 16;
/// A graph may have fewer trees than are asked for, so the rounds must end without them.
const MOST_ROUNDS: usize = 64;
/// The most that shaking adds to a weight. A weight is at most 1, so any edge can lose to a detour.
pub const MOST_SHAKE: f64 = 2.0;
/// Paths are measured in whole millionths of a weight.
const COST_PER_WEIGHT: f64 = 1e6;
/// Each edge costs 0.01 more, which keeps paths short among the many edges that weigh nothing.
const TOLL: u64 = 10_000;
/// Listing all trees may take this many steps for each that is allowed. Dead ends count too, or a
/// dense graph could hide the end of the search for hours.
const STEPS_PER_TARGET: usize = 200;
/// It may take so many in any case, which is still quick.
const FEWEST_STEPS: usize = 100_000;

/// The paper's I-graph: a tree of tables, without a choice of links on its edges.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct IGraph {
    pub suppliers: Vec<VertexColumn>,
    pub edges: BTreeSet<usize>,
}

/// The union of the shortest paths from a landmark to the suppliers, less the part that only leads
/// to the landmark.
pub fn connect(
    graph: &JoinGraph,
    weights: &[f64],
    landmark: usize,
    suppliers: Vec<VertexColumn>,
) -> Option<IGraph> {
    let cost = |edge: usize| (weights[edge] * COST_PER_WEIGHT) as u64 + TOLL;
    let onward = |vertex: &usize| {
        graph
            .adjacent(*vertex)
            .filter(|(_, edge)| weights[*edge].is_finite())
            .map(|(other, edge)| (other, cost(edge)))
    };
    let parents = dijkstra_all(&landmark, onward);
    let path = |supplier: &VertexColumn| {
        let (mut vertex, mut edges) = (supplier.vertex, BTreeSet::new());
        while vertex != landmark {
            let (parent, _) = parents.get(&vertex)?;
            edges.extend(
                graph.adjacent(vertex).find(|(other, _)| other == parent).map(|(_, edge)| edge),
            );
            vertex = *parent;
        }
        Some(edges)
    };
    let paths: Vec<BTreeSet<usize>> = suppliers.iter().map(path).collect::<Option<_>>()?;
    let edges = paths
        .iter()
        .flatten()
        .filter(|edge| !paths.iter().all(|path| path.contains(edge)))
        .copied()
        .collect();
    Some(IGraph { suppliers, edges })
}

pub fn random_suppliers(graph: &JoinGraph, random: &mut impl Rng) -> Vec<VertexColumn> {
    graph.suppliers.iter().filter_map(|suppliers| suppliers.choose(random).copied()).collect()
}

/// Up to `count` I-graphs. The first are the lightest that the landmarks give. The paper stops at
/// one, but weights say little about correlation, so later rounds shake them.
pub fn by_landmarks(
    graph: &JoinGraph,
    weights: &[f64],
    max_tables: usize,
    count: usize,
    random: &mut impl Rng,
) -> Vec<IGraph> {
    let (vertices, mut i_graphs) = (&graph.useful, Vec::new());
    for round in 0..MOST_ROUNDS {
        check_depth();
        // In the second round all weigh the same, which finds the fewest tables.
        let mut shake = |weight: f64| match round {
            0 => weight,
            1 => 0.0,
            _ => weight + random.random::<f64>().powi(2) * MOST_SHAKE,
        };
        let shaken = weights.iter().map(|weight| shake(*weight)).collect_vec();
        let mut found = Vec::new();
        for landmark in vertices.choose_multiple(random, LANDMARKS).copied().collect_vec() {
            found.extend(connect(graph, &shaken, landmark, random_suppliers(graph, random)));
        }
        let suppliers = random_suppliers(graph, random);
        found.extend(connect(graph, &shaken, suppliers[0].vertex, suppliers));
        let weight =
            |i_graph: &IGraph| i_graph.edges.iter().map(|edge| weights[*edge]).sum::<f64>();
        found.sort_by(|a, b| weight(a).total_cmp(&weight(b)));
        i_graphs = i_graphs
            .into_iter()
            .chain(found)
            .filter(|i_graph| i_graph.edges.len() < max_tables)
            .unique()
            .collect();
        if i_graphs.len() >= count {
            break;
        }
    }
    i_graphs.truncate(count);
    i_graphs
}

/// Every target graph, unless there are more than `most`.
pub fn all_targets(graph: &JoinGraph, max_tables: usize, most: usize) -> Option<Vec<TargetGraph>> {
    let steps_left = most.saturating_mul(STEPS_PER_TARGET).max(FEWEST_STEPS);
    let mut enumeration = Enumeration { graph, max_tables, most, steps_left, found: Vec::new() };
    for suppliers in
        graph.suppliers.iter().map(|suppliers| suppliers.iter().copied()).multi_cartesian_product()
    {
        let vertices = vec![suppliers[0].vertex];
        enumeration
            .attach(&mut IGraph { suppliers, edges: BTreeSet::new() }, vertices)
            .continue_value()?;
    }
    Some(enumeration.found)
}

struct Enumeration<'a> {
    graph: &'a JoinGraph<'a>,
    max_tables: usize,
    most: usize,
    steps_left: usize,
    found: Vec<TargetGraph>,
}

impl Enumeration<'_> {
    /// Joins the first attribute that is not in the tree yet to it, by every path. Each tree comes
    /// about in one way.
    fn attach(&mut self, i_graph: &mut IGraph, tree: Vec<usize>) -> ControlFlow<()> {
        match i_graph.suppliers.iter().find(|supplier| !tree.contains(&supplier.vertex)) {
            Some(supplier) => self.extend(i_graph, &tree, &mut vec![supplier.vertex]),
            None => self.choose_links(i_graph),
        }
    }

    fn extend(
        &mut self,
        i_graph: &mut IGraph,
        tree: &[usize],
        path: &mut Vec<usize>,
    ) -> ControlFlow<()> {
        check_depth();
        self.steps_left =
            self.steps_left.checked_sub(1).map_or(ControlFlow::Break(()), ControlFlow::Continue)?;
        if tree.len() + path.len() > self.max_tables {
            return ControlFlow::Continue(());
        }
        let graph = self.graph;
        for (next, edge) in graph.adjacent(path[path.len() - 1]) {
            if path.contains(&next) {
                continue;
            }
            i_graph.edges.insert(edge);
            if tree.contains(&next) {
                self.attach(i_graph, [tree, path].concat())?;
            } else {
                path.push(next);
                self.extend(i_graph, tree, path)?;
                path.pop();
            }
            i_graph.edges.remove(&edge);
        }
        ControlFlow::Continue(())
    }

    fn choose_links(&mut self, i_graph: &IGraph) -> ControlFlow<()> {
        let links = |edge: &usize| self.graph.edges[*edge].links.len();
        let count: f64 =
            i_graph.edges.iter().map(|edge| (links(edge) as f64).exp2() - 1.0).product();
        if self.found.len() as f64 + count > self.most as f64 {
            return ControlFlow::Break(());
        }
        let choices = i_graph.edges.iter().map(|edge| {
            (0..links(edge)).powerset().skip(1).map(|links| (*edge, links)).collect_vec()
        });
        let target = |joins: Vec<(usize, Vec<usize>)>| TargetGraph {
            suppliers: i_graph.suppliers.clone(),
            joins: joins.into_iter().collect(),
        };
        self.found.extend(choices.multi_cartesian_product().map(target));
        ControlFlow::Continue(())
    }
}
