//! The part of the join graph that one request may search, with the buyer's own tables added.

mod attributes;
mod parts;
mod reach;
mod target;

use std::collections::BTreeSet;

use itertools::Itertools;

pub use self::parts::{Edge, EdgeLink, OnSale, Vertex, VertexColumn};
pub use self::target::{JoinTree, TableColumn, TargetGraph};
use super::links;
use super::measures::Kind;
use super::request::Request;
use super::sampling::design::Condition;
use crate::catalog::Dataset;
use crate::catalog::join_graph::{self, Link, Terms};
use crate::pg::{Result, Role, SqlState, Table};

pub struct JoinGraph<'a> {
    pub vertices: Vec<Vertex<'a>>,
    /// The vertices that some target graph may have, ascending. Only they have edges.
    pub useful: Vec<usize>,
    pub edges: Vec<Edge>,
    /// The edges at each vertex.
    pub incident: Vec<Vec<usize>>,
    /// For each attribute of the request, the columns that can supply it.
    pub suppliers: Vec<Vec<VertexColumn>>,
    /// How many of the attributes are the source.
    pub sources: usize,
    pub kind: Kind,
}

impl<'a> JoinGraph<'a> {
    pub fn new(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<Self> {
        let vertices = vertices(request, datasets)?;
        let suppliers: Vec<Vec<VertexColumn>> = request
            .attributes
            .iter()
            .map(|name| attributes::resolve(&vertices, name))
            .try_collect()?;
        if let Some((a, b)) = (0..suppliers.len())
            .tuple_combinations()
            .find(|(a, b)| suppliers[*a].iter().any(|supplier| suppliers[*b].contains(supplier)))
        {
            let [a, b] = [a, b].map(|index| &request.attributes[index]);
            return Err(SqlState::InvalidArgument
                .error(format!("attributes \"{a}\" and \"{b}\" name the same column")));
        }
        let source = suppliers[0][0].attribute(&vertices).ty;
        let kind = request.kind.unwrap_or(if request.sources == 1 && source.is_number() {
            Kind::Numeric
        } else {
            Kind::Categorical
        });
        if kind == Kind::Numeric && !(request.sources == 1 && source.is_quantity()) {
            return Err(SqlState::InvalidArgument
                .error("a numeric source is one attribute that is a number, a date or a time"));
        }
        let mut edges = edges(&vertices);
        let useful = reach::useful_vertices(vertices.len(), &edges, &suppliers, request.max_tables);
        edges.retain(|edge| edge.ends.iter().all(|end| useful.binary_search(end).is_ok()));
        let incident = (0..vertices.len())
            .map(|vertex| edges.iter().positions(|edge| edge.ends.contains(&vertex)).collect())
            .collect();
        Ok(Self { vertices, useful, edges, incident, suppliers, sources: request.sources, kind })
    }

    /// The vertices next to one, each with the edge that leads there.
    pub fn adjacent(&self, vertex: usize) -> impl Iterator<Item = (usize, usize)> {
        self.incident[vertex].iter().map(move |edge| (self.edges[*edge].other(vertex), *edge))
    }

    pub fn tables_on_sale(&self) -> impl Iterator<Item = OnSale<'a>> {
        self.useful.iter().filter_map(|vertex| self.vertices[*vertex].on_sale)
    }

    /// All that some target graph could need of a vertex, ascending.
    pub fn columns(&self, vertex: usize) -> Vec<usize> {
        let named = self
            .suppliers
            .iter()
            .flatten()
            .filter(|supplier| supplier.vertex == vertex)
            .map(|supplier| supplier.column);
        self.keys(vertex).flatten().copied().chain(named).sorted().dedup().collect()
    }

    /// The vertex's side of each of its links.
    pub fn keys(&self, vertex: usize) -> impl Iterator<Item = &Vec<usize>> {
        let edges = self.incident[vertex].iter().map(|edge| &self.edges[*edge]);
        edges.flat_map(move |edge| {
            edge.links.iter().map(move |link| &link.columns[usize::from(edge.ends[1] == vertex)])
        })
    }

    /// The columns that some links of an edge join, in the order of its ends.
    pub fn join_columns(&self, edge: usize, links: &[usize]) -> [Vec<usize>; 2] {
        let pairs = links
            .iter()
            .map(|link| &self.edges[edge].links[*link].columns)
            .flat_map(|[first, second]| first.iter().zip(second));
        let (first, second) = pairs.sorted().dedup().unzip();
        [first, second]
    }

    /// The same in pairs, ascending, with the column of the end `vertex` first.
    pub fn pairs_from(&self, vertex: usize, edge: usize, links: &[usize]) -> Vec<(usize, usize)> {
        let [first, second] = self.join_columns(edge, links);
        let (own, other) =
            if self.edges[edge].ends[0] == vertex { (first, second) } else { (second, first) };
        own.into_iter().zip(other).sorted().collect()
    }

    /// How many of a target graph's joins rest on shared names alone.
    pub fn undeclared_joins(&self, target: &TargetGraph) -> usize {
        target.joins.iter().filter(|(edge, links)| !self.edges[**edge].is_declared(links)).count()
    }

    /// The sets of columns that a target graph's joins make equal.
    pub fn equal_columns(&self, target: &TargetGraph) -> BTreeSet<BTreeSet<VertexColumn>> {
        let mut classes: Vec<BTreeSet<VertexColumn>> = Vec::new();
        for (edge, links) in &target.joins {
            let (ends, [first, second]) = (self.edges[*edge].ends, self.join_columns(*edge, links));
            for columns in first.into_iter().zip(second).map(<[usize; 2]>::from) {
                let pair =
                    [0, 1].map(|side| VertexColumn { vertex: ends[side], column: columns[side] });
                let met = classes.extract_if(.., |class| pair.iter().any(|c| class.contains(c)));
                let merged = met.flatten().chain(pair).collect();
                classes.push(merged);
            }
        }
        classes.into_iter().collect()
    }

    /// A target graph as a join that starts at `root`.
    pub fn tree(&self, target: &TargetGraph, root: usize) -> JoinTree {
        let mut tree = JoinTree {
            vertices: vec![root],
            conditions: Vec::new(),
            edges: Vec::new(),
            attributes: Vec::new(),
        };
        for parent in 0..=target.joins.len() {
            for (child, edge) in self.adjacent(tree.vertices[parent]) {
                if let Some(links) = target.joins.get(&edge).filter(|_| !tree.edges.contains(&edge))
                {
                    let mut columns = self.join_columns(edge, links);
                    if self.edges[edge].ends[0] == child {
                        columns.reverse();
                    }
                    tree.conditions
                        .push(Condition { tables: [parent, tree.vertices.len()], columns });
                    tree.vertices.push(child);
                    tree.edges.push(edge);
                }
            }
        }
        let table = |supplier: &VertexColumn| {
            tree.vertices
                .iter()
                .position(|vertex| *vertex == supplier.vertex)
                .expect("the tree is connected")
        };
        tree.attributes = target
            .suppliers
            .iter()
            .map(|supplier| TableColumn { table: table(supplier), column: supplier.column })
            .collect();
        tree
    }
}

fn vertices<'a>(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<Vec<Vertex<'a>>> {
    let caller = Role::current();
    let own = request.own_tables.iter().unique().map(|oid| match Table::open(*oid) {
        None => Err(SqlState::InvalidArgument
            .error(format!("relation with OID {} does not exist", oid.to_u32()))),
        Some(table) if !caller.can_select(table.oid) => {
            Err(SqlState::NotAllowed.error(format!("permission denied for {table}")))
        }
        Some(table) => Ok(Vertex::new(table.into(), None)),
    });
    let tables_on_sale = datasets.iter().flat_map(|(dataset, terms)| {
        dataset.members.iter().map(move |member| OnSale { dataset, member, terms })
    });
    let can_be_bought = |table: &Table| {
        caller.can_use_schema_of(table.oid)
            && ![caller, table.owner].iter().any(|role| role.is_under_row_security(table.oid))
    };
    let tables_on_sale = tables_on_sale.filter(|on_sale| {
        !request.own_tables.contains(&on_sale.member.table.oid)
            && can_be_bought(&on_sale.member.table)
    });
    own.chain(
        tables_on_sale.map(|on_sale| Ok(Vertex::new(on_sale.member.table.clone(), Some(on_sale)))),
    )
    .collect()
}

fn edges(vertices: &[Vertex]) -> Vec<Edge> {
    let (stated, own_terms) = (join_graph::stated_links(), Terms::default());
    let members =
        vertices.iter().filter_map(|vertex| Some(vertex.on_sale?.member.id)).collect_vec();
    let stored = join_graph::edges(&members).into_iter().flat_map(|(link, informativeness)| {
        [(link.clone(), informativeness), (link.reversed(), informativeness)]
    });
    let stored = stored.into_group_map_by(|(link, _): &(Link, f64)| link.tables);
    let edge = |(a, b): (usize, usize)| {
        let tables = [&*vertices[a].table, &*vertices[b].table];
        let terms = [a, b]
            .map(|vertex| vertices[vertex].on_sale.map_or(&own_terms, |on_sale| on_sale.terms));
        let links = match vertices[a].is_own() {
            true => {
                // A column that the seller has added since the build has no sample.
                let sampled =
                    vertices[b].on_sale.map(|on_sale| join_graph::sampled_columns(on_sale.member));
                let is_sampled =
                    |column: &usize| sampled.as_ref().is_none_or(|all| all.contains(column));
                let links = links::between(tables, &stated)
                    .into_iter()
                    .map(|link| EdgeLink::new(&link, None));
                links.filter(|link| link.columns[1].iter().all(is_sampled)).collect_vec()
            }
            false => {
                let links = stored
                    .get(&tables.map(|table| table.oid))?
                    .iter()
                    .filter(|(link, _)| links::is_joinable(tables, &link.columns));
                links
                    .map(|(link, informativeness)| EdgeLink::new(link, Some(*informativeness)))
                    .collect()
            }
        };
        let is_open = match vertices[a].is_own() {
            true => terms[1].outside_joins || Role::current().acts_for(tables[1].owner),
            false => links::may_join((tables[0], terms[0]), (tables[1], terms[1])),
        };
        (is_open && !links.is_empty()).then_some(Edge { ends: [a, b], links })
    };
    (0..vertices.len()).tuple_combinations().filter_map(edge).collect()
}
