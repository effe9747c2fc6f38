//! The default objective: how much of a correlation a join can support.
//!
//!     score = plausibility × support × (strength + 0.01)
//!
//! The strength is [`Distribution::strength`](crate::acquire::measures::Distribution::strength).
//! With 4,000 cities in 200 countries that have 5 languages each:
//!
//!     join                               rows   supported   support      plausibility
//!     a city's country, by foreign key   4000   4000        1            1
//!     the same, by way of the languages  20000  4000        4000/20000   0
//!     a country's capital                200    200         200/4000     1
//!     a capital's languages              1000   200         200/4000     1/2
//!     a city named like a country        5      5           5/4000       1/2

use itertools::Itertools;

use crate::acquire::graph::{JoinGraph, TargetGraph};

/// A weaker correlation than this counts for less than the join does. Where the attributes are
/// independent, the soundest join wins, and not the luckiest.
const NEGLIGIBLE: f64 = 0.01;
/// What is left of a score for each join that nobody declared, and for each table that only leads
/// to others.
const DOUBT: f64 = 0.5;
/// With less support, an undeclared join is likely to be an accident.
const LEAST_SUPPORT: f64 = 0.05;

/// How the two tables of an edge join on some of its links.
#[derive(Clone, Copy)]
pub struct Pairing {
    pub rows: f64,
    /// The rows of the two tables.
    pub sizes: [f64; 2],
    /// Most rows of the join have a key that repeats on both sides.
    pub is_many_to_many: bool,
}

impl Pairing {
    /// A join with fewer rows than its smaller table has lost some.
    fn kept(&self) -> f64 {
        share(self.rows, self.sizes[0].min(self.sizes[1]))
    }

    /// From 0 to 1, what a link on its own leaves of a score.
    pub fn soundness(&self, is_declared: bool) -> f64 {
        let unrepeated = share(self.sizes[0].max(self.sizes[1]), self.rows);
        self.kept() * unrepeated * if is_declared { 1.0 } else { DOUBT }
    }
}

/// At most 1.
fn share(part: f64, whole: f64) -> f64 {
    if part < whole { part / whole } else { 1.0 }
}

/// What a target graph's score owes to its tables and edges, before they are all joined.
pub struct Shape {
    plausibility: f64,
    is_declared: bool,
    /// The most rows that its join can have without repeating some.
    capacity: f64,
    /// The rows that the buyer would want it to cover.
    wanted: f64,
    /// The most of those that find a partner in each table that theirs is joined with.
    reached: f64,
}

impl Shape {
    /// `pairings` has one for each join of the target graph, and `sizes` the rows of each
    /// supplier's table.
    pub fn new(
        graph: &JoinGraph,
        target: &TargetGraph,
        pairings: &[Pairing],
        sizes: &[f64],
    ) -> Self {
        let suppliers = || target.suppliers.iter().map(|supplier| supplier.vertex);
        let bridges = target.joins.len() + 1 - suppliers().unique().count();
        let doubts = bridges + graph.undeclared_joins(target);
        let largest_supplier = sizes.iter().copied().fold(0.0, f64::max);
        let largest = pairings.iter().flat_map(|pairing| pairing.sizes);
        // A buyer who brings a table asks about its rows, however many more are on sale.
        let is_own = |vertex: usize| graph.vertices[vertex].is_own();
        let has_own = suppliers().any(is_own);
        let asked = || {
            let sized = suppliers().zip(sizes.iter().copied());
            sized.filter(|(vertex, _)| is_own(*vertex) == has_own)
        };
        let wanted = asked().map(|(_, size)| size).fold(0.0, f64::max);
        let is_wanted = |end: &usize| asked().contains(&(*end, wanted));
        let joins = target.joins.keys().zip(pairings);
        let reached = joins
            .filter(|(edge, _)| graph.edges[**edge].ends.iter().any(is_wanted))
            .fold(wanted, |most, (_, pairing)| most.min(pairing.rows));
        Self {
            plausibility: match only_multiplies(graph, target, pairings)
                || has_idle_table(graph, target)
            {
                true => 0.0,
                false => DOUBT.powi(doubts as i32),
            },
            is_declared: graph.undeclared_joins(target) == 0,
            capacity: largest.fold(largest_supplier, f64::max)
                * pairings.iter().map(Pairing::kept).product::<f64>(),
            wanted,
            reached,
        }
    }

    /// Of a join with so many `rows`, of which a share is `complete`: it has both attributes.
    /// `strength` is told how many independent rows there are.
    pub fn score(&self, rows: f64, complete: f64, strength: impl FnOnce(f64) -> f64) -> f64 {
        // Rows that are repeated unevenly count for fewer than they are.
        let supported = rows.min(self.capacity) * complete;
        let unrepeated = self.unrepeated(rows);
        let support = share(supported, self.wanted) * unrepeated;
        self.plausibility * support * (strength(supported * unrepeated) + NEGLIGIBLE)
    }

    /// Whether nobody would make a join of this shape and so many rows, if they had a choice.
    pub fn is_last_resort(&self, rows: f64) -> bool {
        let support = share(rows.min(self.capacity), self.wanted) * self.unrepeated(rows);
        self.plausibility == 0.0 || !self.is_declared && support < LEAST_SUPPORT
    }

    /// The share of the join's rows that are no repeats. Where few of the wanted rows find a
    /// partner, a further join that multiplies those covers no more of them.
    fn unrepeated(&self, rows: f64) -> f64 {
        share(self.capacity, rows) * share(self.reached, rows.min(self.capacity).min(self.wanted))
    }

    /// The highest score of a join with at most so many rows.
    pub fn ceiling(&self, rows: f64) -> f64 {
        self.score(rows.min(self.capacity), 1.0, |_| 1.0)
    }
}

/// Whether it joins many to many, undeclared, and has no need to: the two tables have a declared
/// link, or one table has all the attributes, and the join merely copies its rows.
fn only_multiplies(graph: &JoinGraph, target: &TargetGraph, pairings: &[Pairing]) -> bool {
    target.joins.iter().zip(pairings).any(|((edge, links), pairing)| {
        let edge = &graph.edges[*edge];
        pairing.is_many_to_many
            && !edge.is_declared(links)
            && (edge.links.iter().any(|link| link.is_declared) || has_all_in_one(graph, target))
    })
}

/// Whether a table supplies no attribute, and only hands a key from one neighbor to the other,
/// which have a link on that key themselves.
fn has_idle_table(graph: &JoinGraph, target: &TargetGraph) -> bool {
    let hands_on = |vertex: usize| {
        // The neighbor, and its column for each of the vertex's.
        let join = |(neighbor, edge): (usize, usize)| {
            let pairs = graph.pairs_from(vertex, edge, target.joins.get(&edge)?);
            Some((neighbor, pairs.into_iter().unzip::<_, _, Vec<_>, Vec<_>>()))
        };
        let [(a, (key, of_a)), (b, (same_key, of_b))] =
            graph.adjacent(vertex).filter_map(join).collect_array()?;
        let (_, direct) = graph.adjacent(a).find(|(other, _)| *other == b && key == same_key)?;
        let handed = of_a.into_iter().zip(of_b).collect_vec();
        let linked = (0..graph.edges[direct].links.len())
            .map(|link| graph.pairs_from(a, direct, &[link]))
            .filter(|pairs| pairs.iter().all(|pair| handed.contains(pair)))
            .concat();
        Some(handed.iter().all(|pair| linked.contains(pair)))
    };
    let mut vertices = target.joins.keys().flat_map(|edge| graph.edges[*edge].ends).duplicates();
    vertices.any(|vertex| {
        target.suppliers.iter().all(|supplier| supplier.vertex != vertex)
            && hands_on(vertex) == Some(true)
    })
}

/// Whether some table has each attribute, or a column that the join makes equal to it.
fn has_all_in_one(graph: &JoinGraph, target: &TargetGraph) -> bool {
    let classes = graph.equal_columns(target);
    let holders = |supplier| match classes.iter().find(|class| class.contains(supplier)) {
        Some(class) => class.iter().map(|column| column.vertex).collect_vec(),
        None => vec![supplier.vertex],
    };
    let holders = target.suppliers.iter().map(holders).collect_vec();
    holders[0].iter().any(|vertex| holders.iter().all(|others| others.contains(vertex)))
}
