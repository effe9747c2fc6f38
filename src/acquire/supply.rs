//! Gets a search its samples: the stored ones, larger ones, and those of a buyer's own tables.

use std::rc::Rc;

use itertools::Itertools;

use super::graph::{Graph, Offer};
use super::measures::Kind;
use super::sample::{self, Draw, Sample};
use super::{links, statements};
use crate::catalog::Member;
use crate::catalog::join_graph::{self, Layout, Terms};
use crate::market::order::{Order, Purpose};
use crate::pg::{Result, SqlState, for_each_row_of, settings};

/// How many rows of a table of the buyer's are sampled, at the least.
const OWN_ROWS: i32 = 250_000;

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
        let samples = graph.nodes.iter().map(|node| node.sample.clone()).collect_vec();
        let held = samples.iter().flatten().map(|sample| sample.layout.rows * sample.columns.len()).sum();
        Self { graph, boost, samples, held }
    }

    pub fn sample(&mut self, node: usize) -> Result<Rc<Sample>> {
        if let Some(sample) = &self.samples[node] {
            return Ok(sample.clone());
        }
        let offer = self.graph.nodes[node].offer.expect("the buyer's own tables were read first");
        let sample = Rc::new(self.fetch(node, offer)?);
        self.held += sample.layout.rows * sample.columns.len();
        sample::check_size(self.held as f64)?;
        Ok(self.samples[node].insert(sample).clone())
    }

    fn fetch(&self, node: usize, offer: Offer) -> Result<Sample> {
        let draw = draw(self.graph, node, offer.terms, rate(offer, self.boost), offer.member.id as u64);
        if self.boost.is_finite() && draw.rate == rate(offer, 1.0) {
            return stored_sample(offer.member, offer.terms, &draw.columns, &draw.quantities);
        }
        Order::admit(&[statements::projection(draw.table, &draw.columns)], Purpose::Purchase)?.reading(|| {
            draw.of_table(sample::count_query(&draw.table.rows()).statement().only(|row| row.bigint(0)))
        })
    }
}

fn draw<'a>(graph: &'a Graph, node: usize, terms: &Terms, rate: f64, salt: u64) -> Draw<'a> {
    let sources = graph.places[0].iter().filter(|place| place.node == node && graph.kind == Kind::Numeric);
    Draw {
        table: &graph.nodes[node].table,
        rate,
        seed: terms.seed as u64,
        salt,
        keys: links::keys(graph.keys(node)),
        columns: graph.columns(node),
        quantities: sources.map(|place| place.column).collect(),
    }
}

/// A view of the buyer's can run their code, which must not see how a search goes. So each is read once, before it.
pub fn read_own_tables(graph: &mut Graph, is_full: bool) -> Result<()> {
    for node in graph.useful.clone() {
        if !graph.nodes[node].is_own() {
            continue;
        }
        // With the seed of its first partner on sale, so that their strata match.
        let partner = graph.neighbors(node).find_map(|(other, _)| graph.nodes[other].offer);
        let (terms, mut rows) = (partner.map_or(Terms::default(), |offer| *offer.terms), 0);
        let name = graph.nodes[node].table.name();
        for_each_row_of(sample::count_query(name).as_str(), |row| rows = row.bigint(0))?;
        let rate = if is_full { 1.0 } else { sample::rate_for(rows, terms.rate, OWN_ROWS) };
        let draw = draw(graph, node, &terms, rate, !(node as u64));
        let sample = draw.of(rows, |visit| for_each_row_of(draw.query(name).as_str(), visit))?;
        graph.nodes[node].sample = Some(sample.into());
    }
    Ok(())
}

pub fn stored_sample(
    member: &Member,
    terms: &Terms,
    columns: &[usize],
    quantities: &[usize],
) -> Result<Sample> {
    let (layout, columns) = join_graph::load_sample(member, columns, quantities).ok_or_else(|| {
        SqlState::WrongState
            .error(format!("the join graph is older than the columns of {}", member.table))
            .hint("Its seller can bring it up to date with pricing.build_join_graph.")
    })?;
    Ok(Sample::new(layout, terms.seed as u64, columns))
}
