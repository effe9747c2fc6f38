//! Gets a search its samples: the stored ones, larger ones, and those of a buyer's own tables.

use std::rc::Rc;

use itertools::Itertools;

use super::graph::{Graph, Offer};
use super::measures::Kind;
use super::sample::{self, Draw, Sample};
use super::{build, links, statements};
use crate::catalog::join_graph::{self, Layout, Terms};
use crate::market::order::{Order, Purpose};
use crate::pg::{Result, for_each_row_of, settings};

pub struct Supply<'a> {
    graph: &'a Graph<'a>,
    /// How many times the stored rates to sample at. Above 1, the tables themselves are read.
    pub boost: f64,
    samples: Vec<Option<Rc<Sample>>>,
    /// How many values those hold.
    held: usize,
}

/// The rate at which a table is sampled. Only a search on the full data reads a very large one again.
pub fn rate(offer: Offer, boost: f64) -> f64 {
    let boosted =
        |layout: Layout| match boost.is_finite() && layout.table_rows as usize > settings::WITNESSES.get() {
            true => layout.rate,
            // The scan costs the same, and all rows leave no doubt.
            false if boost > 1.0 && layout.rate * boost > 0.25 => offer.terms.max_rate.max(layout.rate),
            false => (layout.rate * boost).min(offer.terms.max_rate).max(layout.rate),
        };
    join_graph::load_layout(offer.member).map_or(1.0, boosted)
}

impl<'a> Supply<'a> {
    pub fn new(graph: &'a Graph<'a>, boost: f64) -> Self {
        Self { graph, boost, samples: vec![None; graph.nodes.len()], held: 0 }
    }

    pub fn sample(&mut self, node: usize) -> Result<Rc<Sample>> {
        if let Some(sample) = &self.samples[node] {
            return Ok(sample.clone());
        }
        let sample = Rc::new(self.fetch(node)?);
        self.held += sample.layout.rows * sample.columns.len();
        sample::check_size(self.held as f64)?;
        Ok(self.samples[node].insert(sample).clone())
    }

    fn fetch(&self, node: usize) -> Result<Sample> {
        let (graph, table) = (self.graph, &*self.graph.nodes[node].table);
        let sources =
            graph.places[0].iter().filter(|place| place.node == node && graph.kind == Kind::Numeric);
        let (columns, quantities) = (&graph.columns(node), &sources.map(|place| place.column).collect_vec());
        let draw = |terms: &Terms, rate: f64, salt: u64| Draw {
            table,
            rate,
            seed: terms.seed as u64,
            salt,
            keys: links::keys(graph.keys(node)),
            columns,
            quantities,
        };
        let Some(offer) = graph.nodes[node].offer else {
            // Sampled as its first partner on sale is, so that their strata match.
            let partner = graph.neighbors(node).find_map(|(other, _)| graph.nodes[other].offer);
            let (terms, mut rows) = (partner.map_or(Terms::default(), |offer| *offer.terms), 0);
            for_each_row_of(sample::count_query(table.name()).as_str(), |row| rows = row.bigint(0))?;
            let draw = draw(
                &terms,
                (sample::rate_for(rows, terms.rate, terms.min_rows) * self.boost).min(1.0),
                !(node as u64),
            );
            return draw.of(rows, |visit| for_each_row_of(draw.query(table.name()).as_str(), visit));
        };
        let rate = rate(offer, self.boost);
        if self.boost.is_finite() && rate == self::rate(offer, 1.0) {
            return build::stored_sample(offer.member, offer.terms, columns, quantities);
        }
        Order::admit(&[statements::projection(table, columns)], Purpose::Purchase)?.reading(|| {
            let rows = sample::count_query(&table.rows()).statement().only(|row| row.bigint(0));
            draw(offer.terms, rate, offer.member.id as u64).of_table(rows)
        })
    }
}
