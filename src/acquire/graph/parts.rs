//! The vertices and edges of the join graph's instance layer (Definition 4.2).

use std::cell::OnceCell;
use std::rc::Rc;

use crate::acquire::sampling::sample::Sample;
use crate::catalog::join_graph::{self, Layout, Link, Origin, Terms};
use crate::catalog::{Dataset, Member};
use crate::pg::{Attribute, Table};

/// A table: the paper's I-vertex.
pub struct Vertex<'a> {
    pub table: Rc<Table>,
    /// None for a table of the buyer's.
    pub on_sale: Option<OnSale<'a>>,
    /// Of a table of the buyer's.
    pub own_sample: Option<Rc<Sample>>,
    stored_layout: OnceCell<Option<Layout>>,
}

/// Who sells a table, and on what terms.
#[derive(Clone, Copy)]
pub struct OnSale<'a> {
    pub dataset: &'a Dataset,
    pub member: &'a Member,
    pub terms: &'a Terms,
}

impl<'a> Vertex<'a> {
    pub fn new(table: Rc<Table>, on_sale: Option<OnSale<'a>>) -> Self {
        Self { table, on_sale, own_sample: None, stored_layout: OnceCell::new() }
    }

    /// That of the sample in the catalog, which is read once.
    pub fn stored_layout(&self) -> Option<&Layout> {
        self.stored_layout.get_or_init(|| join_graph::load_layout(self.on_sale?.member)).as_ref()
    }

    pub fn is_own(&self) -> bool {
        self.on_sale.is_none()
    }
}

/// A column of a vertex.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct VertexColumn {
    pub vertex: usize,
    pub column: usize,
}

impl VertexColumn {
    pub fn attribute<'v>(&self, vertices: &'v [Vertex]) -> &'v Attribute {
        &vertices[self.vertex].table.attributes[self.column]
    }
}

/// Two tables that can be joined: the paper's I-edge.
pub struct Edge {
    pub ends: [usize; 2],
    pub links: Vec<EdgeLink>,
}

/// One way to join the ends of an edge.
pub struct EdgeLink {
    /// In the order of the ends.
    pub columns: [Vec<usize>; 2],
    /// As stored. The catalog has none for a table of the buyer's.
    pub informativeness: Option<f64>,
    /// By a foreign key or by a seller. Otherwise the columns only share a name.
    pub is_declared: bool,
}

impl EdgeLink {
    pub fn new(link: &Link, informativeness: Option<f64>) -> Self {
        let is_declared = link.origin != Origin::Name;
        Self { columns: link.columns.clone(), informativeness, is_declared }
    }
}

impl Edge {
    /// Whether one of these links is.
    pub fn is_declared(&self, links: &[usize]) -> bool {
        links.iter().any(|link| self.links[*link].is_declared)
    }

    pub fn other(&self, vertex: usize) -> usize {
        self.ends[usize::from(self.ends[0] == vertex)]
    }
}
