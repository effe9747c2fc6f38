//! What the market would charge the buyer for a target graph's projections.

use itertools::Itertools;

use crate::acquire::graph::{JoinGraph, JoinTree, Vertex};
use crate::acquire::projection;
use crate::catalog::Amount;
use crate::market::allowance::Meter;
use crate::market::order::{Order, Purpose};
use crate::market::sale::Forecast;
use crate::models::Model;
use crate::models::support::SupportPricing;
use crate::models::support::catalog::settings::Settings;
use crate::pg::{Result, notice, with_fixed_settings};

/// Some columns to buy of one table.
pub struct Projection {
    pub vertex: usize,
    pub columns: Vec<usize>,
}

#[derive(Clone)]
struct Quote {
    columns: Vec<usize>,
    /// None if they are not for sale.
    price: Option<Amount>,
}

/// Prices take longer than estimates, so it asks for few: more columns never cost less.
pub struct Prices<'a> {
    graph: &'a JoinGraph<'a>,
    meter: &'a Meter,
    /// For each vertex, the projections that were quoted.
    quoted: Vec<Vec<Quote>>,
    /// For each vertex, its dataset if that prices two tables together below their sum.
    discounting_dataset: Vec<Option<i32>>,
}

impl<'a> Prices<'a> {
    pub fn new(graph: &'a JoinGraph<'a>, meter: &'a Meter) -> Self {
        let discounting_dataset = |vertex: &Vertex| {
            let dataset = vertex.on_sale?.dataset;
            Settings::load(dataset).filter(|settings| !settings.is_additive()).map(|_| dataset.id)
        };
        Self {
            graph,
            meter,
            quoted: vec![Vec::new(); graph.vertices.len()],
            discounting_dataset: with_fixed_settings(|| {
                graph.vertices.iter().map(discounting_dataset).collect()
            }),
        }
    }

    /// What must be bought, in the order of the tree.
    pub fn projections(&self, tree: &JoinTree) -> Vec<Projection> {
        let bought = tree
            .vertices
            .iter()
            .enumerate()
            .filter(|(_, vertex)| !self.graph.vertices[**vertex].is_own());
        bought
            .map(|(table, vertex)| Projection { vertex: *vertex, columns: tree.projection(table) })
            .collect()
    }

    fn order(&self, vertex: usize, columns: &[usize]) -> Result<Order> {
        Order::admit_metered(
            &[projection::query(&self.graph.vertices[vertex].table, columns)],
            Purpose::Purchase,
            self.meter,
        )
    }

    fn quote(&mut self, vertex: usize, columns: &[usize]) -> Option<Amount> {
        if let Some(known) = self.quoted[vertex].iter().find(|known| known.columns == columns) {
            return known.price;
        }
        let price = self.order(vertex, columns).and_then(|order| order.quote());
        if let (Err(error), true) =
            (&price, self.quoted[vertex].iter().all(|known| known.price.is_some()))
        {
            notice(format!(
                "{} has no price: {}",
                self.graph.vertices[vertex].table, error.message
            ));
        }
        self.quoted[vertex].push(Quote { columns: columns.to_vec(), price: price.ok() });
        self.quote(vertex, columns)
    }

    /// The least and the most that a projection can cost, by what is known. [`Amount::LIMIT`]
    /// stands for no price.
    fn bounds(&self, vertex: usize, columns: &[usize]) -> [Amount; 2] {
        let is_within =
            |some: &[usize], all: &[usize]| some.iter().all(|column| all.contains(column));
        let known = || {
            self.quoted[vertex]
                .iter()
                .map(|known| (&known.columns, known.price.unwrap_or(Amount::LIMIT)))
        };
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
    pub fn least(&self, tree: &JoinTree) -> Amount {
        self.projections(tree)
            .iter()
            .map(|Projection { vertex, columns }| self.bounds(*vertex, columns)[0])
            .sum()
    }

    /// It may say so of one that rounding then puts a few millionths above the budget.
    pub fn is_affordable(&mut self, tree: &JoinTree, budget: Amount) -> bool {
        let projections = self.projections(tree);
        for Projection { vertex, .. } in &projections {
            self.quote(*vertex, &self.graph.columns(*vertex));
        }
        let most_apart = budget.min(Amount::LIMIT - Amount::ONE)
            + Amount::from_millionths(projections.len() as i128);
        loop {
            let bounds = projections
                .iter()
                .map(|Projection { vertex, columns }| self.bounds(*vertex, columns))
                .collect_vec();
            let [least, most] =
                [0, 1].map(|end| bounds.iter().map(|bounds| bounds[end]).sum::<Amount>());
            match bounds.iter().position_max_by_key(|[least, most]| *most - *least) {
                Some(vaguest) if least <= most_apart && most_apart < most => {
                    // The price of the attributes alone bounds that of every join that takes them
                    // from this table.
                    let Projection { vertex, columns: all } = &projections[vaguest];
                    let table =
                        tree.vertices.iter().position(|own| own == vertex).unwrap_or_default();
                    let supplied = tree.supplied(table).sorted().dedup().collect_vec();
                    let is_new = self.quoted[*vertex].iter().all(|known| known.columns != supplied);
                    self.quote(
                        *vertex,
                        if is_new && !supplied.is_empty() { &supplied } else { all },
                    )
                }
                _ if least <= most_apart => return true,
                _ => break,
            };
        }
        let mut discounting =
            projections.iter().filter_map(|own| self.discounting_dataset[own.vertex]);
        !discounting.all_unique()
            && self.in_turn(tree).is_some_and(|prices| prices.into_iter().sum::<Amount>() <= budget)
    }

    /// It may deny it of one that is a few millionths below the budget.
    pub fn is_surely_affordable(&mut self, tree: &JoinTree, budget: Amount) -> bool {
        self.is_affordable(tree, budget - Amount::from_millionths(2 * tree.vertices.len() as i128))
    }

    /// The price of each projection on its own. None if one is not for sale.
    pub fn apart(&mut self, tree: &JoinTree) -> Option<Vec<Amount>> {
        let projections = self.projections(tree);
        let price =
            |Projection { vertex, columns }: &Projection| match self.bounds(*vertex, columns) {
                [least, most] if least == most && most < Amount::LIMIT => Some(most),
                _ => self.quote(*vertex, columns),
            };
        projections.iter().map(price).collect()
    }

    /// The price of each projection once those before it are bought. Only support pricing ties two
    /// tables' prices together.
    pub fn in_turn(&mut self, tree: &JoinTree) -> Option<Vec<Amount>> {
        let (mut forecast, projections) = (Forecast::default(), self.projections(tree));
        let price = |Projection { vertex, columns }: &Projection| {
            if !self.graph.vertices[*vertex].on_sale?.dataset.is_under(SupportPricing.name()) {
                return self.quote(*vertex, columns);
            }
            self.order(*vertex, columns).and_then(|order| order.quote_after(&mut forecast)).ok()
        };
        projections.iter().map(price).collect()
    }
}
