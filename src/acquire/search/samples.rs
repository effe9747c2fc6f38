//! Gets a search its samples: the stored ones, larger ones, and those of a buyer's own tables.

use std::rc::Rc;

use itertools::Itertools;

use crate::acquire::graph::{JoinGraph, Vertex};
use crate::acquire::measures::Kind;
use crate::acquire::projection;
use crate::acquire::sampling::draw::{self, Draw};
use crate::acquire::sampling::sample::Sample;
use crate::catalog::join_graph::Terms;
use crate::market::order::{Order, Purpose};
use crate::pg::{Result, for_each_row_of, settings};

/// How many rows of a table of the buyer's are sampled, at the least. It is read anew for each
/// request and never stored, so its sample can be larger than a seller's.
const OWN_ROWS: i32 = 250_000;

/// A boosted rate above this becomes the highest that the seller allows: the scan costs the same,
/// and all rows leave no doubt.
const MOST_PARTIAL_RATE: f64 = 0.25;

/// The samples of a graph's tables at one boost, each got when it is first needed.
pub struct SampleCache<'a> {
    graph: &'a JoinGraph<'a>,
    /// How many times the stored rates to sample at. Above 1, the tables themselves are read.
    pub boost: f64,
    samples: Vec<Option<Rc<Sample>>>,
    /// How many values those hold.
    held: usize,
}

/// The rate at which a table is sampled. Only a search on the full data reads a very large one
/// again.
pub fn rate(vertex: &Vertex, boost: f64) -> f64 {
    let (Some(on_sale), Some(layout)) = (vertex.on_sale, vertex.stored_layout()) else {
        return 1.0;
    };
    if boost.is_finite() && layout.table_rows as usize > settings::WITNESSES.get() {
        layout.rate
    } else if boost > 1.0 && layout.rate * boost > MOST_PARTIAL_RATE {
        on_sale.terms.max_rate.max(layout.rate)
    } else {
        (layout.rate * boost).min(on_sale.terms.max_rate).max(layout.rate)
    }
}

impl<'a> SampleCache<'a> {
    pub fn new(graph: &'a JoinGraph<'a>, boost: f64) -> Self {
        let samples = graph.vertices.iter().map(|vertex| vertex.own_sample.clone()).collect_vec();
        let held =
            samples.iter().flatten().map(|sample| sample.layout.rows * sample.columns.len()).sum();
        Self { graph, boost, samples, held }
    }

    pub fn sample(&mut self, vertex: usize) -> Result<Rc<Sample>> {
        if let Some(sample) = &self.samples[vertex] {
            return Ok(sample.clone());
        }
        let sample = Rc::new(self.fetch(vertex)?);
        self.held += sample.layout.rows * sample.columns.len();
        draw::check_size(self.held as f64)?;
        Ok(self.samples[vertex].insert(sample).clone())
    }

    fn fetch(&self, vertex: usize) -> Result<Sample> {
        let found = &self.graph.vertices[vertex];
        let on_sale = found.on_sale.expect("the buyer's own tables were read first");
        let draw = plan_draw(
            self.graph,
            vertex,
            on_sale.terms,
            rate(found, self.boost),
            on_sale.member.id as u64,
        );
        if self.boost.is_finite() && draw.rate == rate(found, 1.0) {
            return Sample::load(on_sale.member, on_sale.terms, &draw.columns, &draw.quantities);
        }
        Order::admit(&[projection::query(draw.table, &draw.columns)], Purpose::Preparation)?
            .reading(|| {
                draw.of_table(
                    draw::count_query(&draw.table.rows()).statement().only(|row| row.bigint(0)),
                )
            })
    }
}

fn plan_draw<'a>(
    graph: &'a JoinGraph,
    vertex: usize,
    terms: &Terms,
    rate: f64,
    salt: u64,
) -> Draw<'a> {
    let sources = graph.suppliers[0]
        .iter()
        .filter(|supplier| supplier.vertex == vertex && graph.kind == Kind::Numeric);
    Draw {
        table: &graph.vertices[vertex].table,
        rate,
        seed: terms.seed as u64,
        salt,
        keys: draw::strata_keys(graph.keys(vertex)),
        columns: graph.columns(vertex),
        quantities: sources.map(|supplier| supplier.column).collect(),
    }
}

/// A view of the buyer's can run their code, which must not see how a search goes. So each is read
/// once, before it.
pub fn read_own_tables(graph: &mut JoinGraph, is_full: bool) -> Result<()> {
    for vertex in graph.useful.clone() {
        if !graph.vertices[vertex].is_own() {
            continue;
        }
        // With the seed of its first partner on sale, so that their strata match.
        let partner = graph.adjacent(vertex).find_map(|(other, _)| graph.vertices[other].on_sale);
        let (terms, mut rows) = (partner.map_or(Terms::default(), |on_sale| *on_sale.terms), 0);
        let name = graph.vertices[vertex].table.name();
        for_each_row_of(draw::count_query(name).as_str(), |row| rows = row.bigint(0))?;
        let rate = if is_full { 1.0 } else { draw::rate_for(rows, terms.rate, OWN_ROWS) };
        let draw = plan_draw(graph, vertex, &terms, rate, !(vertex as u64));
        let sample = draw.of(rows, |visit| for_each_row_of(draw.query(name).as_str(), visit))?;
        graph.vertices[vertex].own_sample = Some(sample.into());
    }
    Ok(())
}
