//! Which tables of the join graph can be of use to a request. The others cost no fee and no time.
//!
//!     the attributes are in A and C, and max_tables is 3
//!     A - B - C        B is of use
//!     A - D - E - C    D and E are not, since this join has 4 tables
//!     B - F            F is a dead end, whatever max_tables is

use itertools::Itertools;
use pathfinding::prelude::{bfs_reach, dijkstra_all};

use super::parts::{Edge, VertexColumn};
use crate::pg::check_interrupts;

/// Rules out the vertices that are too far from the attributes, and those in dead ends. The rest
/// ascend.
pub fn useful_vertices(
    count: usize,
    edges: &[Edge],
    suppliers: &[Vec<VertexColumn>],
    max_tables: usize,
) -> Vec<usize> {
    let mut adjacent = vec![Vec::new(); count];
    for Edge { ends: [a, b], .. } in edges {
        adjacent[*a].push(*b);
        adjacent[*b].push(*a);
    }
    // A walk from several vertices starts at one more, which stands for them all.
    let root = count;
    let onward = |starts: &[usize], vertex: usize| {
        adjacent.get(vertex).map_or(starts, Vec::as_slice).to_vec()
    };
    let supplying = suppliers
        .iter()
        .map(|suppliers| suppliers.iter().map(|supplier| supplier.vertex).collect_vec())
        .collect_vec();
    let paths_from = |starts: &[usize]| {
        dijkstra_all(&root, |vertex| onward(starts, *vertex).into_iter().map(|next| (next, 1)))
    };
    let (paths, all) =
        (supplying.iter().map(|starts| paths_from(starts)).collect_vec(), supplying.concat());
    let is_near = |vertex: &usize| {
        let lengths: Option<Vec<usize>> =
            paths.iter().map(|paths| Some(paths.get(vertex)?.1)).collect();
        lengths.is_some_and(|lengths| is_within_reach(lengths, max_tables))
    };
    let mut useful = (0..count).filter(is_near).collect_vec();
    // What reaches the attributes through one vertex alone is a dead end. That vertex is on its
    // shortest path.
    let parents = paths_from(&all).into_values().map(|(parent, _)| parent);
    for bottleneck in parents.filter(|parent| *parent != root).unique() {
        check_interrupts();
        let around =
            bfs_reach(
                root,
                |vertex| if *vertex == bottleneck { Vec::new() } else { onward(&all, *vertex) },
            );
        let around = around.sorted().collect_vec();
        useful.retain(|vertex| around.binary_search(vertex).is_ok());
    }
    useful
}

/// `lengths` has the number of tables on the shortest path from a vertex to each attribute.
fn is_within_reach(mut lengths: Vec<usize>, max_tables: usize) -> bool {
    lengths.sort_unstable();
    // One that supplies nothing lies between two attributes.
    let is_between = lengths.get(1).is_some_and(|second| lengths[0] + second - 1 <= max_tables);
    lengths.iter().all(|tables| *tables <= max_tables) && (lengths[0] == 1 || is_between)
}
