//! What the market would charge the buyer for a target graph's projections.

use itertools::Itertools;

use super::graph::{Graph, Node, Tree};
use super::statements;
use crate::catalog::support::Settings;
use crate::catalog::{Amount, ModelName};
use crate::market::order::{Order, Purpose};
use crate::market::sale::Forecast;
use crate::pg::{Result, notice, pinned};

/// Prices take longer than estimates, so it asks for few: more columns never cost less.
pub struct Prices<'a> {
    graph: &'a Graph<'a>,
    /// For each node, the projections that were quoted. None is not for sale.
    quoted: Vec<Vec<(Vec<usize>, Option<Amount>)>>,
    /// For each node, its dataset if that prices two tables together below their sum.
    tangled_in: Vec<Option<i32>>,
}

impl<'a> Prices<'a> {
    pub fn new(graph: &'a Graph<'a>) -> Self {
        let tangled_in = |node: &Node| {
            let dataset = node.offer?.dataset;
            Settings::load(dataset).filter(|settings| !settings.is_additive()).map(|_| dataset.id)
        };
        Self {
            graph,
            quoted: vec![Vec::new(); graph.nodes.len()],
            tangled_in: pinned(|| graph.nodes.iter().map(tangled_in).collect()),
        }
    }

    /// The nodes that must be bought, each with its columns.
    pub fn projections(&self, tree: &Tree) -> Vec<(usize, Vec<usize>)> {
        let bought = tree.nodes.iter().enumerate().filter(|(_, node)| !self.graph.nodes[**node].is_own());
        bought.map(|(table, node)| (*node, tree.projection(table))).collect()
    }

    fn order(&self, node: usize, columns: &[usize]) -> Result<Order> {
        Order::admit(&[statements::projection(&self.graph.nodes[node].table, columns)], Purpose::Purchase)
    }

    fn quote(&mut self, node: usize, columns: &[usize]) -> Option<Amount> {
        if let Some((_, price)) = self.quoted[node].iter().find(|(known, _)| known == columns) {
            return *price;
        }
        let price = self.order(node, columns).and_then(|order| order.quote());
        if let (Err(error), true) = (&price, self.quoted[node].iter().all(|(_, price)| price.is_some())) {
            notice(format!("{} has no price: {}", self.graph.nodes[node].table, error.message));
        }
        self.quoted[node].push((columns.to_vec(), price.ok()));
        self.quote(node, columns)
    }

    /// The least and the most that a projection can cost, by what is known. [`Amount::LIMIT`] stands for no price.
    fn bounds(&self, node: usize, columns: &[usize]) -> [Amount; 2] {
        let is_within = |some: &[usize], all: &[usize]| some.iter().all(|column| all.contains(column));
        let known = || self.quoted[node].iter().map(|(known, price)| (known, price.unwrap_or(Amount::LIMIT)));
        [
            known()
                .filter(|(known, _)| is_within(known, columns))
                .map(|(_, price)| price)
                .max()
                .unwrap_or_default(),
            known()
                .filter(|(known, _)| is_within(columns, known))
                .map(|(_, price)| price)
                .min()
                .unwrap_or(Amount::LIMIT),
        ]
    }

    /// What the projections cost at the least, by what is known.
    pub fn least(&self, tree: &Tree) -> Amount {
        self.projections(tree).iter().map(|(node, columns)| self.bounds(*node, columns)[0]).sum()
    }

    /// It may say so of one that rounding then puts a few millionths above the budget.
    pub fn is_affordable(&mut self, tree: &Tree, budget: Amount) -> bool {
        let projections = self.projections(tree);
        for (node, _) in &projections {
            self.quote(*node, &self.graph.columns(*node));
        }
        let most_apart =
            budget.min(Amount::LIMIT - Amount::ONE) + Amount::from_millionths(projections.len() as i128);
        loop {
            let bounds = projections.iter().map(|(node, columns)| self.bounds(*node, columns)).collect_vec();
            let [least, most] = [0, 1].map(|end| bounds.iter().map(|bounds| bounds[end]).sum::<Amount>());
            match bounds.iter().position_max_by_key(|[least, most]| *most - *least) {
                Some(vaguest) if least <= most_apart && most_apart < most => {
                    // The price of the attributes alone bounds that of every join that takes them from this table.
                    let (node, all) = &projections[vaguest];
                    let table = tree.nodes.iter().position(|own| own == node).unwrap_or_default();
                    let supplied = tree.supplied(table).sorted().dedup().collect_vec();
                    let is_new = self.quoted[*node].iter().all(|(known, _)| *known != supplied);
                    self.quote(*node, if is_new && !supplied.is_empty() { &supplied } else { all })
                }
                _ if least <= most_apart => return true,
                _ => break,
            };
        }
        let mut tangled = projections.iter().filter_map(|(node, _)| self.tangled_in[*node]);
        !tangled.all_unique()
            && self.in_turn(tree).is_some_and(|prices| prices.into_iter().sum::<Amount>() <= budget)
    }

    /// The price of each projection on its own. None if one is not for sale.
    pub fn apart(&mut self, tree: &Tree) -> Option<Vec<Amount>> {
        let projections = self.projections(tree);
        let price = |(node, columns): &(usize, Vec<usize>)| match self.bounds(*node, columns) {
            [least, most] if least == most && most < Amount::LIMIT => Some(most),
            _ => self.quote(*node, columns),
        };
        projections.iter().map(price).collect()
    }

    /// The price of each projection once those before it are bought. Only support pricing ties two tables' prices together.
    pub fn in_turn(&mut self, tree: &Tree) -> Option<Vec<Amount>> {
        let (mut forecast, projections) = (Forecast::default(), self.projections(tree));
        let price = |(node, columns): &(usize, Vec<usize>)| match self.graph.nodes[*node].offer?.dataset.model
        {
            Some(ModelName::Support) => {
                self.order(*node, columns).and_then(|order| order.quote_after(&mut forecast)).ok()
            }
            _ => self.quote(*node, columns),
        };
        projections.iter().map(price).collect()
    }
}
