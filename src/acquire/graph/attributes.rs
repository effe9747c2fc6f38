//! Finds the columns that a request's attribute names stand for.

use itertools::Itertools;

use super::parts::{Vertex, VertexColumn};
use crate::pg::{Error, Result, Sql, SqlState, identifiers};

/// So many are named in an error, which then still fits a screen.
const MOST_CANDIDATES: usize = 20;

/// The columns of which any one can supply an attribute. Only `*.name` has several.
pub fn resolve(vertices: &[Vertex], name: &str) -> Result<Vec<VertexColumn>> {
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
        let columns = |(vertex, found): (usize, &Vertex)| {
            (0..found.table.attributes.len()).map(move |column| VertexColumn { vertex, column })
        };
        vertices.iter().enumerate().flat_map(columns)
    };
    let attribute = |candidate: &VertexColumn| &vertices[candidate.vertex].table.attributes[candidate.column];
    let is_named = |candidate: &VertexColumn| {
        let table = identifiers(vertices[candidate.vertex].table.name().as_str()).unwrap_or_default();
        [&table[..], std::slice::from_ref(&attribute(candidate).name)].concat().ends_with(&parts)
    };
    let mut candidates = all()
        .filter(|candidate| Some(&attribute(candidate).name) == parts.last() && is_named(candidate))
        .collect_vec();
    if !is_anywhere && candidates.iter().any(|candidate| vertices[candidate.vertex].is_own()) {
        candidates.retain(|candidate| vertices[candidate.vertex].is_own());
    }
    let listing = |error: Error, candidates: &[VertexColumn]| {
        let name = |candidate: &VertexColumn| {
            format!(
                "{}.{}",
                vertices[candidate.vertex].table,
                Sql::plain_identifier(&attribute(candidate).name)
            )
        };
        let more = if candidates.len() > MOST_CANDIDATES { " and others" } else { "" };
        error.detail(format!(
            "The candidates are {}{more}.",
            candidates.iter().take(MOST_CANDIDATES).map(name).join(", ")
        ))
    };
    let ambiguous = |hint: &str| {
        listing(SqlState::InvalidArgument.error(format!("attribute \"{name}\" is ambiguous")), &candidates)
            .hint(hint)
    };
    match candidates[..] {
        [] => {
            let wanted = parts[parts.len() - 1].to_lowercase();
            let nearest = all().sorted_by_cached_key(|candidate| {
                strsim::levenshtein(&attribute(candidate).name.to_lowercase(), &wanted)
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
        _ if !candidates.iter().map(|candidate| attribute(candidate).ty.family()).all_equal() => {
            Err(ambiguous("Their types differ, so name a table."))
        }
        _ => Ok(candidates),
    }
}
