//! What a buyer owns (section 5 of the paper): the views that they have bought,
//! or the constraints of all their queries as one bundle.
//!
//!     view a costs 1 and view b 2. A first query needs a or b, and a second needs b
//!     with views       the buyer pays 1 for a, and then 2 for b
//!     with a bundle    they pay 1, and then 1 more: b alone serves both queries, for 2

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::offer::ViewKey;
use super::program::{Program, settled};
use crate::catalog::Amount;
use crate::models::{archive, solving};
use crate::pg::{Hasher, Result};
use crate::solver::{Circuit, Cost, Gate};

impl archive::Key for ViewKey {
    fn locality(self) -> u64 {
        self as u64
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct ViewHistory {
    /// Each with the digest of its rows when it was last paid for. The archive has older ones.
    pub views: BTreeMap<ViewKey, u64>,
    pub bundle: Option<PastBundle>,
}

/// Constraints, unlike queries, outlast renames and changes to the data.
#[derive(Clone, Serialize, Deserialize)]
pub struct PastBundle {
    circuit: Circuit,
    goal: Gate,
    leaves: BTreeMap<Gate, BundleItem>,
}

/// What a leaf of a bundle stands for: a view, or one update of a view.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct BundleItem {
    key: ViewKey,
    contents: u64,
    price: Amount,
}

/// Past bundles and a new query in one circuit.
struct Merger {
    circuit: Circuit,
    leaves: BTreeMap<Gate, BundleItem>,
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
    pub bundles: Vec<Option<PastBundle>>,
}

impl Default for Merger {
    fn default() -> Self {
        Self { circuit: solving::circuit(), leaves: BTreeMap::new(), by_key: FxHashMap::default() }
    }
}

impl Merger {
    /// The first contents of a view stay, and its latest price counts.
    fn gate(&mut self, circuit: &mut Circuit, item: &BundleItem) -> Gate {
        let gate = *self.by_key.entry(item.key).or_insert_with(|| circuit.leaf());
        self.leaves.entry(gate).or_insert(*item).price = item.price;
        gate
    }

    /// Each leaf becomes all of the items that it stands for. Without a list of them it is false.
    fn import(
        &mut self,
        from: &Circuit,
        goal: Gate,
        mut items: impl FnMut(&Self, Gate) -> Option<Vec<BundleItem>>,
    ) -> Gate {
        let mut circuit = std::mem::replace(&mut self.circuit, solving::circuit());
        let goal = circuit.import(from, goal, |circuit, leaf| {
            let Some(items) = items(self, leaf) else { return Gate::FALSE };
            let gates: Vec<Gate> = items.iter().map(|item| self.gate(circuit, item)).collect();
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
        past: &[Option<&PastBundle>],
        is_bundled: &[bool],
        prices: &[Amount],
        contents: &[u64],
    ) -> Result<Increase> {
        let mut merger = Merger::default();
        let mut import = |bundle: &PastBundle| {
            merger.import(&bundle.circuit, bundle.goal, |_, leaf| Some(vec![bundle.leaves[&leaf]]))
        };
        let goals: Vec<Gate> =
            past.iter().map(|bundle| bundle.map_or(Gate::TRUE, &mut import)).collect();
        let before = merger.circuit.all(goals.clone());
        let (added, views) = self.import_query(&mut merger, prices, contents);
        let after = merger.circuit.all([before, added]);
        let Merger { mut circuit, leaves, .. } = merger;
        let mut solve =
            |goal| {
                settled(self.solver.cheapest(&circuit, goal, |leaf| {
                    Some(Cost::of(leaves[&leaf].price.millionths()))
                }))
            };
        let (paid, solution) = (solve(before)?, solve(after)?);

        let held = paid
            .leaves
            .iter()
            .filter_map(|leaf| Some((*views.get(&leaves[leaf].key)?, leaves[leaf])));
        let prices = self.lowered_prices(prices, contents, held);
        let is_held = |leaf: Gate| {
            leaves[&leaf].price == Amount::ZERO || solution.leaves.binary_search(&leaf).is_ok()
        };
        let used: BTreeSet<Gate> = circuit
            .lightest(&[added], |leaf| if is_held(leaf) { 1.0 } else { f64::INFINITY })
            .into_iter()
            .collect();
        let view_of = |leaf: Gate| views[&leaves[&leaf].key];
        // A choice between two datasets' views is made now, or each of their bundles would count on
        // the other's.
        let keeps_choice = is_bundled.iter().filter(|is_bundled| **is_bundled).count() == 1;
        let needed = if keeps_choice { added } else { circuit.all(used.clone()) };
        let bundle = |dataset: usize| {
            let mut kept = Merger::default();
            let earlier =
                kept.import(&circuit, goals[dataset], |_, leaf| Some(vec![leaves[&leaf]]));
            let latest = kept.import(&circuit, needed, |_, leaf| {
                match self.dataset_of(view_of(leaf)) == dataset {
                    true => Some(vec![leaves[&leaf]]),
                    false => used.contains(&leaf).then(Vec::new),
                }
            });
            PastBundle {
                goal: kept.circuit.all([earlier, latest]),
                circuit: kept.circuit,
                leaves: kept.leaves,
            }
        };
        Ok(Increase {
            price: Amount::from_millionths((solution.cost - paid.cost).price),
            prices,
            other_views: used
                .iter()
                .map(|leaf| view_of(*leaf))
                .filter(|view| !is_bundled[self.dataset_of(*view)])
                .collect(),
            bundles: (0..past.len())
                .map(|dataset| is_bundled[dataset].then(|| bundle(dataset)))
                .collect(),
        })
    }

    /// Adds the query's circuit. Returns its goal there, and the view behind each key that it has.
    /// A view whose rows have changed since a past bundle needs its update too.
    fn import_query(
        &self,
        merger: &mut Merger,
        prices: &[Amount],
        contents: &[u64],
    ) -> (Gate, FxHashMap<ViewKey, usize>) {
        let mut views: FxHashMap<ViewKey, usize> = FxHashMap::default();
        let added = merger.import(&self.circuit, self.goal, |merger, leaf| {
            let view = self.view_of(leaf)?;
            let own = BundleItem {
                key: self.view(view).key,
                contents: contents[view],
                price: prices[view],
            };
            let has_changed = merger
                .by_key
                .get(&own.key)
                .is_some_and(|gate| merger.leaves[gate].contents != own.contents);
            let update = || {
                let key = Hasher::seeded(own.contents).salted(own.key).finish();
                BundleItem { key, price: self.point(view).update_price, ..own }
            };
            let items: Vec<BundleItem> =
                [own].into_iter().chain(has_changed.then(update)).collect();
            views.extend(items.iter().map(|item| (item.key, view)));
            Some(items)
        });
        (added, views)
    }

    /// A view that is `held` costs nothing, or its update price if its rows have changed.
    fn lowered_prices(
        &self,
        prices: &[Amount],
        contents: &[u64],
        held: impl Iterator<Item = (usize, BundleItem)>,
    ) -> Vec<Amount> {
        let mut prices = prices.to_vec();
        for (view, paid) in held {
            let due = if paid.contents == contents[view] {
                Amount::ZERO
            } else {
                self.point(view).update_price
            };
            prices[view] = prices[view].min(due);
        }
        prices
    }
}
