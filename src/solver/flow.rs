//! The minimum cut of a network, by Dinic's algorithm. A library's would answer no cancel.

use std::collections::VecDeque;

use super::lists::Lists;
use super::problem::Cost;
use super::settings::Check;

pub(super) const SINK: usize = 0;
pub(super) const SOURCE: usize = 1;

/// The level of a node that no path with room leads to.
const UNREACHED: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub capacity: Cost,
}

/// Each edge is two arcs: one along it, and one against it that can take its flow back.
pub(super) struct Network {
    /// The arcs that leave each node. Searches read these alone, so they are kept small.
    leaving: Lists<Arc>,
    /// For each arc, the place of the one that runs against it.
    opposites: Vec<u32>,
    /// For each arc, what it can still carry.
    rooms: Vec<Cost>,
}

#[derive(Clone, Copy, Default)]
struct Arc {
    head: u32,
    has_room: bool,
}

impl Network {
    pub fn new(nodes: usize, edges: impl Iterator<Item = Edge> + Clone) -> Self {
        let ends = edges.clone().flat_map(|edge| [edge.from, edge.to]);
        let mut leaving = Lists::new(nodes, ends.map(|node| (node, Arc::default())));
        let mut opposites = vec![0; leaving.items.len()];
        let mut rooms = vec![Cost::ZERO; leaving.items.len()];
        let mut free = leaving.starts.clone();
        for Edge { from, to, capacity } in edges {
            let [forth, back] = [from, to].map(|node| {
                free[node] += 1;
                free[node] - 1
            });
            leaving.items[forth] = Arc { head: to as u32, has_room: capacity > Cost::ZERO };
            leaving.items[back].head = from as u32;
            opposites[forth] = back as u32;
            opposites[back] = forth as u32;
            rooms[forth] = capacity;
        }
        Self { leaving, opposites, rooms }
    }

    /// For each node, whether it is on the source's side.
    pub fn minimum_cut(mut self, check_interrupts: Check) -> Vec<bool> {
        loop {
            let levels = self.levels();
            if levels[SINK] == UNREACHED {
                return levels.iter().map(|level| *level != UNREACHED).collect();
            }
            self.saturate(levels, check_interrupts);
        }
    }

    /// For each node, the fewest arcs with room that lead to it from the source.
    fn levels(&self) -> Vec<u32> {
        let mut levels = vec![UNREACHED; self.leaving.count()];
        let mut waiting = VecDeque::from([SOURCE]);
        levels[SOURCE] = 0;
        while let Some(node) = waiting.pop_front() {
            for arc in self.leaving.of(node).iter().filter(|arc| arc.has_room && node != SINK) {
                if levels[arc.head as usize] == UNREACHED {
                    levels[arc.head as usize] = levels[node] + 1;
                    waiting.push_back(arc.head as usize);
                }
            }
        }
        levels
    }

    /// Sends flow along paths that rise by levels, until none has room.
    /// They may reach the sink from any level, which saves most rounds.
    fn saturate(&mut self, mut levels: Vec<u32>, check_interrupts: Check) {
        // For each node, the first of its arcs that may still lead to the sink.
        let mut next = self.leaving.starts.clone();
        let mut path: Vec<usize> = Vec::new();
        loop {
            check_interrupts();
            let node = path.last().map_or(SOURCE, |arc| self.leaving.items[*arc].head as usize);
            if node == SINK {
                self.fill(&path);
                path.truncate(
                    path.iter().take_while(|arc| self.leaving.items[**arc].has_room).count(),
                );
                continue;
            }
            let leads_on = |arc: &Arc| {
                arc.has_room
                    && (arc.head as usize == SINK || levels[arc.head as usize] == levels[node] + 1)
            };
            match self.leaving.items[next[node]..self.leaving.places(node).end]
                .iter()
                .position(leads_on)
            {
                Some(skipped) => {
                    next[node] += skipped;
                    path.push(next[node]);
                }
                None if path.pop().is_some() => levels[node] = UNREACHED,
                None => return,
            }
        }
    }

    /// Sends as much along a path as its tightest arc can carry.
    fn fill(&mut self, path: &[usize]) {
        let flow = path.iter().map(|arc| self.rooms[*arc]).min().unwrap_or_default();
        for &arc in path {
            let opposite = self.opposites[arc] as usize;
            self.rooms[arc] = self.rooms[arc] - flow;
            self.rooms[opposite] = self.rooms[opposite] + flow;
            self.leaving.items[arc].has_room = self.rooms[arc] > Cost::ZERO;
            self.leaving.items[opposite].has_room = true;
        }
    }
}
