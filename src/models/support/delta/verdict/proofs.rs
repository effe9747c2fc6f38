//! What the verdict makes of a *proof*: a change to something that the answer determines.
//!
//! That shows that a neighbor disagrees, but not that it gives the same answer as another. It does
//! show that two give different ones. So a proof also settles the block of a neighbor that it
//! leaves alone with its fingerprint.

use rustc_hash::FxHashMap;

use super::Verdict;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::Neighbors;
use crate::models::support::delta::rules::Rules;
use crate::models::support::fingerprint::{Conflicts, Differences};

impl Verdict {
    /// From now on, the neighbors come some at a time.
    pub fn expect_several_rounds(&mut self) {
        self.sees_all_neighbors = false;
    }

    /// Whether blocks need not have the numbers that the whole answer would give them.
    pub fn takes_proofs(&self) -> bool {
        self.sees_all_neighbors || !self.hashing.goal.blocks
    }

    /// `found` has the fingerprints of a proof. Neighbors with the same `effects` are known to give
    /// the same answer.
    pub fn prove(
        &mut self,
        rules: &mut Rules,
        mut found: Conflicts,
        effects: Option<Conflicts>,
    ) -> Outcome<()> {
        if self.hashing.goal.blocks {
            let mut shared: FxHashMap<u128, Option<u128>> = FxHashMap::default();
            for (id, fingerprint) in &found {
                let effect = effects
                    .as_ref()
                    .and_then(|all| all.get(id).copied())
                    .unwrap_or(id.get() as u128);
                shared
                    .entry(*fingerprint)
                    .and_modify(|common| *common = common.filter(|c| *c == effect))
                    .or_insert(Some(effect));
            }
            found.retain(|_, fingerprint| shared[fingerprint].is_some());
            // No other proof, nor the whole answer, must hit on the same numbers.
            let hasher = self.hashing.hasher.salted(self.conflicts.len() as u128);
            found.values_mut().for_each(|block| *block = hasher.salted(*block).finish());
        }
        self.settle(rules, found)
    }

    /// Notes some conflicts, and has the rules go on without them.
    pub fn settle(&mut self, rules: &mut Rules, found: Conflicts) -> Outcome<()> {
        rules.drop_decided(&found)?;
        self.conflicts.extend(found);
        Ok(())
    }

    pub fn note_lookalikes(&mut self, neighbors: impl IntoIterator<Item = NeighborId>) {
        self.lookalikes.extend(neighbors);
    }

    /// What was found on all neighbors but these.
    pub fn without(mut self, deferred: &Neighbors) -> Differences {
        self.conflicts.retain(|id, _| !deferred.contains(id));
        let agrees = |id: &NeighborId| !self.conflicts.contains_key(id) && !deferred.contains(id);
        Differences { has_lookalike: self.lookalikes.iter().any(agrees), conflicts: self.conflicts }
    }
}
