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
            SqlState::InvalidArgument.error(format!("invalid attribute: \"{name}\"")).hint(
                "Write column, table.column, schema.table.column or \
                 *.column, with names as in SQL.",
            )
        })?;
    let mut candidates =
        all_columns(vertices).filter(|column| is_named(vertices, column, &parts)).collect_vec();
    let is_own = |candidate: &VertexColumn| vertices[candidate.vertex].is_own();
    if !is_anywhere && candidates.iter().any(is_own) {
        candidates.retain(is_own);
    }
    let ambiguous = |hint: &str| {
        let error = SqlState::InvalidArgument.error(format!("attribute \"{name}\" is ambiguous"));
        error.detail(list_candidates(vertices, &candidates)).hint(hint)
    };
    match candidates[..] {
        [] => Err(not_found(vertices, name, &parts[parts.len() - 1])),
        [_, _, ..] if !is_anywhere => {
            Err(ambiguous("Name its table, or write *.column to take it from any."))
        }
        _ if !candidates.iter().map(|own| own.attribute(vertices).ty.family()).all_equal() => {
            Err(ambiguous("Their types differ, so name a table."))
        }
        _ => Ok(candidates),
    }
}

fn all_columns(vertices: &[Vertex]) -> impl Iterator<Item = VertexColumn> {
    let columns = |(vertex, found): (usize, &Vertex)| {
        (0..found.table.attributes.len()).map(move |column| VertexColumn { vertex, column })
    };
    vertices.iter().enumerate().flat_map(columns)
}

/// Whether the column's schema, table and name end in `parts`.
fn is_named(vertices: &[Vertex], column: &VertexColumn, parts: &[String]) -> bool {
    let table = || identifiers(vertices[column.vertex].table.name().as_str()).unwrap_or_default();
    parts.split_last().is_some_and(|(name, qualifiers)| {
        *name == column.attribute(vertices).name && table().ends_with(qualifiers)
    })
}

/// Lists the columns whose names are nearest to the one `wanted`.
fn not_found(vertices: &[Vertex], name: &str, wanted: &str) -> Error {
    let wanted = wanted.to_lowercase();
    let distance = |own: &VertexColumn| {
        strsim::levenshtein(&own.attribute(vertices).name.to_lowercase(), &wanted)
    };
    let nearest = all_columns(vertices).sorted_by_cached_key(distance).collect_vec();
    SqlState::InvalidArgument
        .error(format!("attribute \"{name}\" is in none of the tables searched"))
        .detail(list_candidates(vertices, &nearest))
}

fn list_candidates(vertices: &[Vertex], candidates: &[VertexColumn]) -> String {
    let name = |candidate: &VertexColumn| {
        let column = Sql::plain_identifier(&candidate.attribute(vertices).name);
        format!("{}.{column}", vertices[candidate.vertex].table)
    };
    let named = candidates.iter().take(MOST_CANDIDATES).map(name).join(", ");
    let more = if candidates.len() > MOST_CANDIDATES { " and others" } else { "" };
    format!("The candidates are {named}{more}.")
}
