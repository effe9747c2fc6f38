//! Which tables of the join graph can be of use to a request. The others cost no fee and no time.

use itertools::Itertools;
use pathfinding::prelude::{bfs_reach, dijkstra_all};

use super::attributes::Place;
use super::graph::Edge;
use crate::pg::check_interrupts;

/// Rules out the nodes that are too far from the attributes, and those in dead ends. The rest ascend.
pub fn useful_nodes(count: usize, edges: &[Edge], places: &[Vec<Place>], max_tables: usize) -> Vec<usize> {
    let mut neighbors = vec![Vec::new(); count];
    for Edge { ends: [a, b], .. } in edges {
        neighbors[*a].push(*b);
        neighbors[*b].push(*a);
    }
    // A walk from several nodes starts at one more, which stands for them all.
    let root = count;
    let onward = |starts: &[usize], node: usize| neighbors.get(node).map_or(starts, Vec::as_slice).to_vec();
    let suppliers =
        places.iter().map(|places| places.iter().map(|place| place.node).collect_vec()).collect_vec();
    let paths_from = |starts: &[usize]| {
        dijkstra_all(&root, |node| onward(starts, *node).into_iter().map(|next| (next, 1)))
    };
    let (paths, all) = (suppliers.iter().map(|starts| paths_from(starts)).collect_vec(), suppliers.concat());
    let is_near = |node: &usize| {
        let lengths: Option<Vec<usize>> = paths.iter().map(|paths| Some(paths.get(node)?.1)).collect();
        lengths.is_some_and(|mut lengths| {
            lengths.sort_unstable();
            // One that supplies nothing lies between two attributes.
            lengths.iter().all(|tables| *tables <= max_tables)
                && (lengths[0] == 1
                    || lengths.get(1).is_some_and(|second| lengths[0] + second - 1 <= max_tables))
        })
    };
    let mut useful = (0..count).filter(is_near).collect_vec();
    // What reaches the attributes through one node alone is a dead end. That node is on its shortest path.
    for gate in paths_from(&all).into_values().map(|(parent, _)| parent).filter(|gate| *gate != root).unique()
    {
        check_interrupts();
        let around = bfs_reach(root, |node| if *node == gate { Vec::new() } else { onward(&all, *node) });
        let around = around.sorted().collect_vec();
        useful.retain(|node| around.binary_search(node).is_ok());
    }
    useful
}
