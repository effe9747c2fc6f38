//! Leaves: a table, after its own filters and projections. Every other delta comes from theirs.
//!
//!     SELECT city FROM shop WHERE rent > 8
//!     neighbor 7 is stored as       -1 (Ada, Oslo, 10), +1 (Ada, Turin, 10)
//!     so its delta is               -1 (Oslo), +1 (Turin)
//!     neighbor 8 is stored as       -1 (Ada, Oslo, 10), +1 (Ada, Oslo, 12)
//!     so its delta is               -1 (Oslo), +1 (Oslo), which is nothing
//!
//! Most neighbors cancel here like the second, and the table itself is not read.

use super::Rules;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::delta::batch::{Batch, Outcome};
use crate::models::support::delta::rows::Neighbors;
use crate::models::support::delta::shapes::{Leaf, as_leaf, leaves};
use crate::models::support::delta::tally::Tally;
use crate::pg::Param;
use crate::query::*;

/// A leaf's delta before it is stored.
pub struct LeafChanges {
    plan: Plan,
    pub tally: Tally,
}

/// What the batch does to each leaf of the plan. It also notes each neighbor's table there.
pub fn read_all(rules: &Rules, plan: &Plan, batch: &mut Batch) -> Outcome<Vec<LeafChanges>> {
    let in_batch =
        if batch.neighbors.is_some() { sql!("neighbor = ANY ($1)") } else { sql!("true") };
    let ids = NeighborId::numbers(batch.neighbors.as_deref().unwrap_or_default());
    let mut all = Vec::new();
    for plan in leaves(plan) {
        let Some(Leaf { table, columns, select }) = as_leaf(&plan) else { continue };
        let Some(source) = rules.base.source(table.oid) else { continue };
        let query = select_from(
            [sql!("neighbor"), sql!("sign::bigint")]
                .into_iter()
                .chain(Tables.outputs(&select.outputs)),
            [subquery(&source.changes(columns, in_batch.clone()))],
            Tables.exprs(&select.filters),
        );
        // With a key of its own, one leaf's fingerprints cannot cancel another's.
        let hasher = rules.hasher.salted(all.len() as u128);
        let mut tally = Tally::new(rules.tags.before(&plan.columns), hasher);
        if !columns.is_empty() {
            tally.add(query.with(&[Param::Ints(&ids)]))?;
        }
        batch.tables.extend(tally.fingerprints.keys().map(|id| (*id, table.oid)));
        all.push(LeafChanges { plan, tally });
    }
    Ok(all)
}

/// Stores the leaves' deltas, for these neighbors alone.
pub fn store(rules: &mut Rules, leaves: Vec<LeafChanges>, neighbors: &Neighbors) {
    for LeafChanges { plan, tally } in leaves {
        let delta = rules.keep(tally.finish(|id| neighbors.contains(&id)));
        rules.deltas.insert(rules.key_of(&plan), delta);
    }
}
