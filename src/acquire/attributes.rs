//! Finds the columns that a request's attribute names stand for.

use itertools::Itertools;

use super::graph::Node;
use crate::pg::{Error, Result, Sql, SqlState, identifiers};

/// So many are named in an error.
const MOST_CANDIDATES: usize = 20;

/// A column of a node of the graph.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub node: usize,
    pub column: usize,
}

/// The columns of which any one can supply an attribute. Only `*.name` has several.
pub fn resolve(nodes: &[Node], name: &str) -> Result<Vec<Place>> {
    let (is_anywhere, written) =
        name.trim().strip_prefix("*.").map_or((false, name), |column| (true, column));
    let parts = identifiers(written)
        .filter(|parts| parts.len() <= if is_anywhere { 1 } else { 3 })
        .ok_or_else(|| {
            SqlState::InvalidArgument
                .error(format!("invalid attribute: \"{name}\""))
                .hint("Write column, table.column, schema.table.column or *.column, with names as in SQL.")
        })?;
    let all = || {
        let columns = |(node, found): (usize, &Node)| {
            (0..found.table.attributes.len()).map(move |column| Place { node, column })
        };
        nodes.iter().enumerate().flat_map(columns)
    };
    let attribute = |place: &Place| &nodes[place.node].table.attributes[place.column];
    let is_named = |place: &Place| {
        let table = identifiers(nodes[place.node].table.name().as_str()).unwrap_or_default();
        [&table[..], std::slice::from_ref(&attribute(place).name)].concat().ends_with(&parts)
    };
    let mut places =
        all().filter(|place| Some(&attribute(place).name) == parts.last() && is_named(place)).collect_vec();
    if !is_anywhere && places.iter().any(|place| nodes[place.node].is_own()) {
        places.retain(|place| nodes[place.node].is_own());
    }
    let listing = |error: Error, places: &[Place]| {
        let name = |place: &Place| {
            format!("{}.{}", nodes[place.node].table, Sql::plain_identifier(&attribute(place).name))
        };
        let more = if places.len() > MOST_CANDIDATES { " and others" } else { "" };
        error.detail(format!(
            "The candidates are {}{more}.",
            places.iter().take(MOST_CANDIDATES).map(name).join(", ")
        ))
    };
    let ambiguous = |hint: &str| {
        listing(SqlState::InvalidArgument.error(format!("attribute \"{name}\" is ambiguous")), &places)
            .hint(hint)
    };
    match places[..] {
        [] => {
            let wanted = parts[parts.len() - 1].to_lowercase();
            let nearest = all().sorted_by_cached_key(|place| {
                strsim::levenshtein(&attribute(place).name.to_lowercase(), &wanted)
            });
            Err(listing(
                SqlState::InvalidArgument
                    .error(format!("attribute \"{name}\" is in none of the tables searched")),
                &nearest.collect_vec(),
            ))
        }
        [_, _, ..] if !is_anywhere => {
            Err(ambiguous("Name its table, or write *.column to take it from any."))
        }
        _ if !places.iter().map(|place| attribute(place).ty.family()).all_equal() => {
            Err(ambiguous("Their types differ, so name a table."))
        }
        _ => Ok(places),
    }
}
