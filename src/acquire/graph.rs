//! The part of the join graph that one request may search, with the buyer's own tables added.

use std::collections::BTreeMap;
use std::rc::Rc;

use itertools::Itertools;

use super::attributes::{self, Place};
use super::design::Condition;
use super::measures::Kind;
use super::sample::Sample;
use super::{Request, build, links, reach};
use crate::catalog::join_graph::{self, Link, Terms};
use crate::catalog::{Dataset, Member};
use crate::pg::{Result, Role, SqlState, Table};

pub struct Node<'a> {
    pub table: Rc<Table>,
    /// None for a table of the buyer's.
    pub offer: Option<Offer<'a>>,
    /// Of a table of the buyer's.
    pub sample: Option<Rc<Sample>>,
}

#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub dataset: &'a Dataset,
    pub member: &'a Member,
    pub terms: &'a Terms,
}

impl Node<'_> {
    pub fn is_own(&self) -> bool {
        self.offer.is_none()
    }
}

/// An edge of the instance layer.
pub struct Edge {
    pub ends: [usize; 2],
    /// Each with its join informativeness, which is not stored for a table of the buyer's.
    pub links: Vec<([Vec<usize>; 2], Option<f64>)>,
}

impl Edge {
    pub fn other(&self, node: usize) -> usize {
        self.ends[usize::from(self.ends[0] == node)]
    }
}

pub struct Graph<'a> {
    pub nodes: Vec<Node<'a>>,
    /// The nodes that some target graph may have, ascending. Only they have edges.
    pub useful: Vec<usize>,
    pub edges: Vec<Edge>,
    /// The edges at each node.
    pub incident: Vec<Vec<usize>>,
    /// For each attribute of the request, the columns that can supply it.
    pub places: Vec<Vec<Place>>,
    pub sources: usize,
    pub kind: Kind,
}

/// A target graph (Definition 4.4): a tree, each of whose leaves supplies an attribute.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Target {
    /// One for each attribute of the request.
    pub places: Vec<Place>,
    /// For each edge, the links that it joins on, ascending.
    pub joins: BTreeMap<usize, Vec<usize>>,
}

/// A target graph as a join. Parents come first, and each condition joins the next table, its second, to its parent.
pub struct Tree {
    pub nodes: Vec<usize>,
    pub conditions: Vec<Condition>,
    /// For each condition.
    pub edges: Vec<usize>,
    /// The table and the column of each attribute.
    pub attributes: Vec<(usize, usize)>,
}

impl Tree {
    /// The columns to buy of a table, ascending.
    pub fn projection(&self, table: usize) -> Vec<usize> {
        let sides =
            self.conditions.iter().flat_map(|condition| condition.tables.iter().zip(&condition.columns));
        let joined = sides.filter(|(end, _)| **end == table).flat_map(|(_, columns)| columns.iter().copied());
        joined.chain(self.supplied(table)).sorted().dedup().collect()
    }

    /// The columns of a table that are attributes.
    pub fn supplied(&self, table: usize) -> impl Iterator<Item = usize> {
        self.attributes.iter().filter(move |(own, _)| *own == table).map(|(_, column)| *column)
    }

    /// The columns of the join: the attributes, then the others that no condition makes equal to an earlier one.
    pub fn columns(&self) -> Vec<(usize, usize)> {
        let mut columns = self.attributes.clone();
        for (table, column) in (0..self.nodes.len())
            .flat_map(|table| self.projection(table).into_iter().map(move |column| (table, column)))
        {
            let equals = super::design::equals(&self.conditions, table, &[column]);
            if !equals.iter().any(|(table, key)| columns.contains(&(*table, key[0]))) {
                columns.push((table, column));
            }
        }
        columns
    }
}

impl<'a> Graph<'a> {
    pub fn new(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<Self> {
        let nodes = nodes(request, datasets)?;
        let places: Vec<Vec<Place>> =
            request.attributes.iter().map(|name| attributes::resolve(&nodes, name)).try_collect()?;
        if let Some((a, b)) = (0..places.len())
            .tuple_combinations()
            .find(|(a, b)| places[*a].iter().any(|place| places[*b].contains(place)))
        {
            let [a, b] = [a, b].map(|index| &request.attributes[index]);
            return Err(SqlState::InvalidArgument
                .error(format!("attributes \"{a}\" and \"{b}\" name the same column")));
        }
        let source = nodes[places[0][0].node].table.attributes[places[0][0].column].ty;
        let kind = request.kind.unwrap_or(if request.sources == 1 && source.is_number() {
            Kind::Numeric
        } else {
            Kind::Categorical
        });
        if kind == Kind::Numeric && !(request.sources == 1 && source.is_quantity()) {
            return Err(SqlState::InvalidArgument
                .error("a numeric source is one attribute that is a number, a date or a time"));
        }
        let mut edges = edges(&nodes);
        let useful = reach::useful_nodes(nodes.len(), &edges, &places, request.max_tables);
        edges.retain(|edge| edge.ends.iter().all(|end| useful.binary_search(end).is_ok()));
        let incident = (0..nodes.len())
            .map(|node| edges.iter().positions(|edge| edge.ends.contains(&node)).collect())
            .collect();
        Ok(Self { nodes, useful, edges, incident, places, sources: request.sources, kind })
    }

    pub fn neighbors(&self, node: usize) -> impl Iterator<Item = (usize, usize)> {
        self.incident[node].iter().map(move |edge| (self.edges[*edge].other(node), *edge))
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer<'a>> {
        self.useful.iter().filter_map(|node| self.nodes[*node].offer)
    }

    /// All that some target graph could need of a node, ascending.
    pub fn columns(&self, node: usize) -> Vec<usize> {
        let named = self.places.iter().flatten().filter(|place| place.node == node).map(|place| place.column);
        self.keys(node).flatten().copied().chain(named).sorted().dedup().collect()
    }

    /// The node's side of each of its links.
    pub fn keys(&self, node: usize) -> impl Iterator<Item = &Vec<usize>> {
        let edges = self.incident[node].iter().map(|edge| &self.edges[*edge]);
        edges.flat_map(move |edge| {
            edge.links.iter().map(move |(columns, _)| &columns[usize::from(edge.ends[1] == node)])
        })
    }

    /// The columns that some links of an edge join, in the order of its ends.
    pub fn joined(&self, edge: usize, links: &[usize]) -> [Vec<usize>; 2] {
        let pairs = links
            .iter()
            .map(|link| &self.edges[edge].links[*link].0)
            .flat_map(|[first, second]| first.iter().zip(second));
        let (first, second) = pairs.sorted().dedup().unzip();
        [first, second]
    }

    pub fn tree(&self, target: &Target, root: usize) -> Tree {
        let mut tree =
            Tree { nodes: vec![root], conditions: Vec::new(), edges: Vec::new(), attributes: Vec::new() };
        for parent in 0..=target.joins.len() {
            for (child, edge) in self.neighbors(tree.nodes[parent]) {
                if let Some(links) = target.joins.get(&edge).filter(|_| !tree.edges.contains(&edge)) {
                    let mut columns = self.joined(edge, links);
                    if self.edges[edge].ends[0] == child {
                        columns.reverse();
                    }
                    tree.conditions.push(Condition { tables: [parent, tree.nodes.len()], columns });
                    tree.nodes.push(child);
                    tree.edges.push(edge);
                }
            }
        }
        let table = |place: &Place| {
            tree.nodes.iter().position(|node| *node == place.node).expect("the tree is connected")
        };
        tree.attributes = target.places.iter().map(|place| (table(place), place.column)).collect();
        tree
    }
}

fn nodes<'a>(request: &Request, datasets: &'a [(Dataset, Terms)]) -> Result<Vec<Node<'a>>> {
    let caller = Role::current();
    let own = request.own_tables.iter().unique().map(|oid| match Table::open(*oid) {
        None => {
            Err(SqlState::InvalidArgument.error(format!("relation with OID {} does not exist", oid.to_u32())))
        }
        Some(table) if !caller.can_select(table.oid) => {
            Err(SqlState::NotAllowed.error(format!("permission denied for {table}")))
        }
        Some(table) => Ok(Node { table: table.into(), offer: None, sample: None }),
    });
    let offers = datasets.iter().flat_map(|(dataset, terms)| {
        dataset.members.iter().map(move |member| Offer { dataset, member, terms })
    });
    let can_be_bought = |table: &Table| {
        caller.can_use_schema_of(table.oid)
            && ![caller, table.owner].iter().any(|role| role.is_under_row_security(table.oid))
    };
    let offers = offers.filter(|offer| {
        !request.own_tables.contains(&offer.member.table.oid) && can_be_bought(&offer.member.table)
    });
    own.chain(
        offers.map(|offer| Ok(Node { table: offer.member.table.clone(), offer: Some(offer), sample: None })),
    )
    .collect()
}

fn edges(nodes: &[Node]) -> Vec<Edge> {
    let (stated, own_terms) = (join_graph::stated_links(), Terms::default());
    let members = nodes.iter().filter_map(|node| Some(node.offer?.member.id)).collect_vec();
    let stored = join_graph::edges(&members)
        .into_iter()
        .flat_map(|(link, weight)| [(link.clone(), weight), (link.reversed(), weight)]);
    let stored = stored.into_group_map_by(|(link, _): &(Link, f64)| link.tables);
    let edge = |(a, b): (usize, usize)| {
        let tables = [&*nodes[a].table, &*nodes[b].table];
        let terms = [a, b].map(|node| nodes[node].offer.map_or(&own_terms, |offer| offer.terms));
        let links = match nodes[a].is_own() {
            true => {
                // A column that the seller has added since the build has no sample.
                let sampled = nodes[b].offer.map(|offer| join_graph::sampled_columns(offer.member));
                let is_sampled = |column: &usize| sampled.as_ref().is_none_or(|all| all.contains(column));
                let links = links::between(tables, &stated).into_iter().map(|link| (link.columns, None));
                links.filter(|([_, columns], _)| columns.iter().all(is_sampled)).collect_vec()
            }
            false => {
                let links = stored
                    .get(&tables.map(|table| table.oid))?
                    .iter()
                    .filter(|(link, _)| links::is_joinable(tables, &link.columns));
                links.map(|(link, weight)| (link.columns.clone(), Some(*weight))).collect()
            }
        };
        let is_open = match nodes[a].is_own() {
            true => terms[1].outside_joins || Role::current().acts_for(tables[1].owner),
            false => build::may_join((tables[0], terms[0]), (tables[1], terms[1])),
        };
        (is_open && !links.is_empty()).then_some(Edge { ends: [a, b], links })
    };
    (0..nodes.len()).tuple_combinations().filter_map(edge).collect()
}
