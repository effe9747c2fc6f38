//! Of the neighbors with the same effect on every leaf, as most neighbors of a small table have,
//! one goes on for all. It is their *leader*, and they get its verdict.

use rustc_hash::FxHashMap;

use crate::catalog::neighbor::NeighborId;
use crate::models::support::delta::batch::{Batch, Follower};
use crate::models::support::delta::rows::Neighbors;
use crate::models::support::delta::rules::leaf::LeafChanges;
use crate::pg::log;

/// Narrows the batch to the leaders, and returns them. A neighbor without an effect is none.
pub fn choose(leaves: &[LeafChanges], batch: &mut Batch) -> Neighbors {
    let mut effects: FxHashMap<NeighborId, u128> = FxHashMap::default();
    for (neighbor, fingerprint) in leaves.iter().flat_map(|leaf| &leaf.tally.fingerprints) {
        let effect = effects.entry(*neighbor).or_default();
        *effect = effect.wrapping_add(*fingerprint);
    }
    let mut effects: Vec<_> = effects.into_iter().filter(|(_, effect)| *effect != 0).collect();
    effects.sort_unstable();
    let mut leader_of: FxHashMap<u128, NeighborId> = FxHashMap::default();
    let mut leaders = Vec::new();
    for (id, effect) in effects {
        match *leader_of.entry(effect).or_insert(id) {
            leader if leader == id => leaders.push(id),
            leader => batch.followers.push(Follower { id, leader }),
        }
    }
    if !batch.followers.is_empty() {
        let (led, leading) = (batch.followers.len(), leaders.len());
        log::note("leaders", &format_args!("{leading} neighbors go on, and {led} follow them."));
    }
    batch.neighbors.insert(leaders).iter().copied().collect()
}
