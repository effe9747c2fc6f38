//! What a buyer owns (section 5 of the paper): the views that they have bought,
//! or the constraints of all their queries as one bundle.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::offer::ViewKey;
use super::program::{Program, settled};
use crate::catalog::Amount;
use crate::pg::{Hasher, Result};
use crate::solver::{Circuit, Cost, Gate};

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    /// Each with the digest of its rows when it was last paid for.
    pub views: BTreeMap<ViewKey, u64>,
    pub bundle: Option<Bundle>,
}

/// Constraints, unlike queries, outlast renames and changes to the data.
#[derive(Clone, Serialize, Deserialize)]
pub struct Bundle {
    circuit: Circuit,
    goal: Gate,
    leaves: BTreeMap<Gate, Stake>,
}

/// A view, or one update of a view.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Stake {
    key: ViewKey,
    contents: u64,
    price: Amount,
}

/// Past bundles and a new query in one circuit.
#[derive(Default)]
struct Merger {
    circuit: Circuit,
    leaves: BTreeMap<Gate, Stake>,
    by_key: FxHashMap<ViewKey, Gate>,
}

/// What a query adds to a bundle.
pub struct Increase {
    pub price: Amount,
    /// The views that it needs of datasets without such a history.
    pub other_views: Vec<usize>,
    pub bundle: Bundle,
}

impl Merger {
    fn import(
        &mut self,
        from: &Circuit,
        goal: Gate,
        mut stakes: impl FnMut(&Self, Gate) -> Vec<Stake>,
    ) -> Gate {
        let mut circuit = std::mem::take(&mut self.circuit);
        let goal = circuit.import(from, goal, |circuit, leaf| {
            let stakes = stakes(self, leaf);
            let mut gate = |stake: &Stake| {
                let gate = *self.by_key.entry(stake.key).or_insert_with(|| circuit.leaf());
                // The first contents stay, and the latest price counts.
                self.leaves.entry(gate).or_insert(*stake).price = stake.price;
                gate
            };
            let gates: Vec<Gate> = stakes.iter().map(&mut gate).collect();
            if gates.is_empty() { Gate::FALSE } else { circuit.all(gates) }
        });
        self.circuit = circuit;
        goal
    }
}

impl Program<'_> {
    /// The price of the past bundles and the query together, less that of the bundles.
    /// `is_bundled` says of each dataset whether it keeps such a history.
    pub fn increase(
        &mut self,
        past: &[&Bundle],
        is_bundled: &[bool],
        prices: &[Amount],
        contents: &[u64],
    ) -> Result<Increase> {
        let mut merger = Merger::default();
        let goals: Vec<Gate> =
            past.iter().map(|b| merger.import(&b.circuit, b.goal, |_, leaf| vec![b.leaves[&leaf]])).collect();
        let before = merger.circuit.all(goals);
        let mut others: FxHashMap<ViewKey, usize> = FxHashMap::default();
        let added = merger.import(&self.circuit, self.goal, |merger, leaf| {
            let Some(view) = self.view_of(leaf) else { return Vec::new() };
            let own = Stake { key: self.view(view).2.key, contents: contents[view], price: prices[view] };
            others.extend((!is_bundled[self.dataset_of(view)]).then_some((own.key, view)));
            let has_changed =
                merger.by_key.get(&own.key).is_some_and(|gate| merger.leaves[gate].contents != own.contents);
            let update = || {
                let key = Hasher::seeded(own.contents).salted(own.key).finish();
                Stake { key, price: self.point(view).update_price, ..own }
            };
            [own].into_iter().chain(has_changed.then(update)).collect()
        });
        let after = merger.circuit.all([before, added]);
        let Merger { circuit, leaves, .. } = merger;
        let mut solve = |goal| {
            settled(
                self.solver
                    .cheapest(&circuit, goal, |leaf| Some(Cost::of(leaves[&leaf].price.millionths())))?,
            )
        };
        let (paid, solution) = (solve(before)?.cost, solve(after)?);

        // Other datasets' views are settled now, and stay out of the bundle.
        let is_held =
            |leaf: Gate| leaves[&leaf].price == Amount::ZERO || solution.leaves.binary_search(&leaf).is_ok();
        let (mut kept, mut kept_leaves, mut other_views) = (Circuit::default(), BTreeMap::new(), Vec::new());
        let goal = kept.import(&circuit, after, |kept, leaf| match others.get(&leaves[&leaf].key) {
            Some(view) if is_held(leaf) => {
                other_views.push(*view);
                Gate::TRUE
            }
            Some(_) => Gate::FALSE,
            None => {
                let copy = kept.leaf();
                kept_leaves.insert(copy, leaves[&leaf]);
                copy
            }
        });
        let bundle = Bundle { circuit: kept, goal, leaves: kept_leaves };
        Ok(Increase { price: Amount::from_millionths((solution.cost - paid).price), other_views, bundle })
    }
}
