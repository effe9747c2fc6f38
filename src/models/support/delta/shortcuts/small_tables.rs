//! Small tables in a join with large ones.
//!
//! A table counts as *small* when its neighbors change every row of it several times over, and
//! each of those changes joins a large share of the other tables. Its neighbors are set aside and
//! decided last: first on [`super::ranges`], and then on [`super::partial_sums`].

use super::is_worth_avoiding;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::Neighbors;
use crate::models::support::delta::rules::{KnownDeltas, Rules};
use crate::pg::{Oid, Sql, log};
use crate::query::{Plan, unique};

/// The tables that are small, going by the neighbors that are still undecided.
pub fn find(rules: &Rules, plan: &Plan) -> Vec<Oid> {
    let largest = rules.base.largest_table(plan);
    let is_small = |leaf: &Plan, changes: f64| {
        let rows = rules.base.largest_table(leaf);
        rows < largest && changes > rows && is_worth_avoiding(changes * largest / rows)
    };
    let small = rules.leaf_deltas().filter(|(leaf, delta)| is_small(leaf, delta.len() as f64));
    unique(small.map(|(leaf, _)| leaf.tables[0]))
}

/// The neighbors of small tables, while the rules work on the others.
pub struct SetAside {
    tables: Vec<Oid>,
    neighbors: Neighbors,
    /// As they were with all neighbors.
    deltas: KnownDeltas,
}

impl SetAside {
    pub fn new(rules: &mut Rules, tables: Vec<Oid>) -> Outcome<Self> {
        let names =
            tables.iter().filter_map(|table| Some(rules.base.source(*table)?.table().name()));
        log::note("small tables", &Sql::list(names));
        let own = rules.leaf_deltas().filter(|(leaf, _)| tables.contains(&leaf.tables[0]));
        let neighbors: Neighbors = own.flat_map(|(_, delta)| &delta.neighbors).copied().collect();
        let deltas = rules.known_deltas();
        rules.changing.retain(|table| !tables.contains(table));
        rules.narrow(&(&rules.undecided() - &neighbors))?;
        Ok(Self { tables, neighbors, deltas })
    }

    /// Has the rules work on these neighbors alone.
    pub fn take_up(self, rules: &mut Rules) -> Outcome<()> {
        rules.changing = self.tables;
        rules.go_back_to(self.deltas);
        rules.narrow(&self.neighbors)
    }
}
