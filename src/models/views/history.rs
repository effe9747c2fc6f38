//! What a buyer owns (section 5 of the paper): the views that they have bought,
//! or the constraints of all their queries as one bundle.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::offer::ViewKey;
use super::program::{Program, settled};
use crate::catalog::Amount;
use crate::models::solving;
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
struct Merger {
    circuit: Circuit,
    leaves: BTreeMap<Gate, Stake>,
    by_key: FxHashMap<ViewKey, Gate>,
}

/// What a query adds to the bundles.
pub struct Increase {
    pub price: Amount,
    /// Each view's price to a buyer who holds the cheapest views for the past bundles.
    pub prices: Vec<Amount>,
    /// The views that it needs of datasets without such a history.
    pub other_views: Vec<usize>,
    /// For each dataset that keeps one.
    pub bundles: Vec<Option<Bundle>>,
}

impl Default for Merger {
    fn default() -> Self {
        Self { circuit: solving::circuit(), leaves: BTreeMap::new(), by_key: FxHashMap::default() }
    }
}

impl Merger {
    /// The first contents of a view stay, and its latest price counts.
    fn gate(&mut self, circuit: &mut Circuit, stake: &Stake) -> Gate {
        let gate = *self.by_key.entry(stake.key).or_insert_with(|| circuit.leaf());
        self.leaves.entry(gate).or_insert(*stake).price = stake.price;
        gate
    }

    /// Each leaf becomes all of its stakes. Without a list of them it is false.
    fn import(
        &mut self,
        from: &Circuit,
        goal: Gate,
        mut stakes: impl FnMut(&Self, Gate) -> Option<Vec<Stake>>,
    ) -> Gate {
        let mut circuit = std::mem::replace(&mut self.circuit, solving::circuit());
        let goal = circuit.import(from, goal, |circuit, leaf| {
            let Some(stakes) = stakes(self, leaf) else { return Gate::FALSE };
            let gates: Vec<Gate> = stakes.iter().map(|stake| self.gate(circuit, stake)).collect();
            circuit.all(gates)
        });
        self.circuit = circuit;
        goal
    }
}

impl Program<'_> {
    /// The price of the past bundles and the query together, less that of the bundles.
    /// `past` has each dataset's, and `is_bundled` says whether it keeps such a history.
    pub fn increase(
        &mut self,
        past: &[Option<&Bundle>],
        is_bundled: &[bool],
        prices: &[Amount],
        contents: &[u64],
    ) -> Result<Increase> {
        let mut merger = Merger::default();
        let mut import = |bundle: &Bundle| {
            merger.import(&bundle.circuit, bundle.goal, |_, leaf| Some(vec![bundle.leaves[&leaf]]))
        };
        let goals: Vec<Gate> = past.iter().map(|bundle| bundle.map_or(Gate::TRUE, &mut import)).collect();
        let before = merger.circuit.all(goals.clone());
        let mut views: FxHashMap<ViewKey, usize> = FxHashMap::default();
        let added = merger.import(&self.circuit, self.goal, |merger, leaf| {
            let view = self.view_of(leaf)?;
            let own = Stake { key: self.view(view).2.key, contents: contents[view], price: prices[view] };
            let has_changed =
                merger.by_key.get(&own.key).is_some_and(|gate| merger.leaves[gate].contents != own.contents);
            let update = || {
                let key = Hasher::seeded(own.contents).salted(own.key).finish();
                Stake { key, price: self.point(view).update_price, ..own }
            };
            let stakes: Vec<Stake> = [own].into_iter().chain(has_changed.then(update)).collect();
            views.extend(stakes.iter().map(|stake| (stake.key, view)));
            Some(stakes)
        });
        let after = merger.circuit.all([before, added]);
        let Merger { mut circuit, leaves, .. } = merger;
        let mut solve = |goal| {
            settled(
                self.solver.cheapest(&circuit, goal, |leaf| Some(Cost::of(leaves[&leaf].price.millionths()))),
            )
        };
        let (paid, solution) = (solve(before)?, solve(after)?);

        let mut prices = prices.to_vec();
        for stake in paid.leaves.iter().map(|leaf| leaves[leaf]) {
            if let Some(&view) = views.get(&stake.key) {
                let due = if stake.contents == contents[view] {
                    Amount::ZERO
                } else {
                    self.point(view).update_price
                };
                prices[view] = prices[view].min(due);
            }
        }
        let is_held =
            |leaf: Gate| leaves[&leaf].price == Amount::ZERO || solution.leaves.binary_search(&leaf).is_ok();
        let used: BTreeSet<Gate> = circuit
            .lightest(&[added], |leaf| if is_held(leaf) { 1.0 } else { f64::INFINITY })
            .into_iter()
            .collect();
        let view_of = |leaf: Gate| views[&leaves[&leaf].key];
        // A choice between two datasets' views is made now, or each of their bundles would count on the other's.
        let keeps_choice = is_bundled.iter().filter(|is_bundled| **is_bundled).count() == 1;
        let needed = if keeps_choice { added } else { circuit.all(used.clone()) };
        let bundle = |dataset: usize| {
            let mut kept = Merger::default();
            let earlier = kept.import(&circuit, goals[dataset], |_, leaf| Some(vec![leaves[&leaf]]));
            let latest =
                kept.import(&circuit, needed, |_, leaf| match self.dataset_of(view_of(leaf)) == dataset {
                    true => Some(vec![leaves[&leaf]]),
                    false => used.contains(&leaf).then(Vec::new),
                });
            Bundle { goal: kept.circuit.all([earlier, latest]), circuit: kept.circuit, leaves: kept.leaves }
        };
        Ok(Increase {
            price: Amount::from_millionths((solution.cost - paid.cost).price),
            prices,
            other_views: used
                .iter()
                .map(|leaf| view_of(*leaf))
                .filter(|view| !is_bundled[self.dataset_of(*view)])
                .collect(),
            bundles: (0..past.len()).map(|dataset| is_bundled[dataset].then(|| bundle(dataset))).collect(),
        })
    }
}
