//! Decides which functions a priced query may call.
//!
//! A price is sound only if the answer depends on the tables named and nothing
//! else. A declared volatility is a promise that anyone can break, so it counts
//! only for code that came with PostgreSQL or that a superuser installed.

use super::{Op, Plan};
use crate::pg::analyze::Analysis;
use crate::pg::{Error, Function, Result, Role, SqlState, Volatility};

/// Built-in functions that are STABLE only because they read the time of the
/// transaction, a formatting setting, or a type's definition.
const STABLE: &[&str] = &[
    "age",
    "anytextcat",
    "array_to_json",
    "array_to_string",
    "concat",
    "concat_ws",
    "convert",
    "convert_from",
    "convert_to",
    "date",
    "date_part",
    "date_trunc",
    "enum_first",
    "enum_last",
    "enum_range",
    "extract",
    "format",
    "generate_series",
    "length",
    "make_timestamptz",
    "money",
    "now",
    "numeric",
    "overlaps",
    "phraseto_tsquery",
    "plainto_tsquery",
    "quote_literal",
    "quote_nullable",
    "row_to_json",
    "statement_timestamp",
    "textanycat",
    "time",
    "timestamp",
    "timestamptz",
    "timetz",
    "timezone",
    "to_char",
    "to_date",
    "to_json",
    "to_jsonb",
    "to_number",
    "to_timestamp",
    "to_tsquery",
    "to_tsvector",
    "transaction_timestamp",
    "ts_headline",
    "ts_match_tq",
    "ts_match_tt",
    "websearch_to_tsquery",
    "xml",
    "xml_is_well_formed",
];

/// Families of such functions: the operators on dates and times, and json.
const STABLE_PREFIXES: &[&str] = &["date_", "timestamp_", "timestamptz_", "interval_", "json_", "jsonb_"];

/// Declared IMMUTABLE, yet they read the catalogs or the server's state.
const IMPURE: &[&str] =
    &["pg_partition_root", "pg_indexam_progress_phasename", "pg_walfile_name", "pg_walfile_name_offset"];

/// Refuses a query that could run code which neither a superuser nor one of the `sellers` vouches for.
/// `admitted` has the signatures of the functions that they do.
pub fn check(query: &Analysis, sellers: &[Role], admitted: &[String]) -> Result<()> {
    // With a second seller, the function would get to see that one's data.
    let is_admitted = |function: &Function| {
        sellers == [function.owner]
            && function.volatility != Volatility::Volatile
            && admitted.contains(&function.signature())
    };
    if let Some(function) = query.functions.iter().find(|function| {
        !(is_safe(function) && Role::current().can_execute(function.oid) || is_admitted(function))
    }) {
        return Err(refusal(function));
    }
    // A seller already trusts whoever owns the types of their columns.
    let column_types = query.tables.iter().flat_map(|table| &table.attributes).map(|attribute| attribute.ty);
    let is_trusted = |owner: Role| {
        owner.is_superuser() || sellers.contains(&owner) || column_types.clone().any(|ty| ty.owner() == owner)
    };
    match query.definitions.iter().find(|definition| !sellers.is_empty() && !is_trusted(definition.owner)) {
        None => Ok(()),
        Some(definition) => Err(SqlState::NotAllowed
            .error(format!("{} is not allowed in a priced query", definition.description))
            .detail(format!(
                "It belongs to {}, who is neither the seller nor a superuser.",
                definition.owner
            ))),
    }
}

/// Refuses the types through which one seller's code could run on another's data:
/// a domain has constraints, and json functions call a type's cast.
pub fn check_across_sellers(query: &Analysis, plan: &Plan) -> Result<()> {
    let may_cast = query.functions.iter().any(|function| function.name.contains("json"));
    let is_inert = |owner: Role, is_enum: bool| owner.is_superuser() || (is_enum && !may_cast);
    let scanned =
        |node: Plan| if let Op::Scan { columns, .. } = &node.op { columns.clone() } else { Vec::new() };
    // A column's domain is read as its base type.
    let types = plan.nodes(|_| false).into_iter().flat_map(scanned).map(|(column, _)| column.ty.base());
    let mut types =
        types.filter(|ty| !ty.is_builtin() && !is_inert(ty.owner(), ty.element().unwrap_or(*ty).is_enum()));
    let named = query.definitions.iter().find(|definition| !is_inert(definition.owner, definition.is_enum));
    match named
        .map(|definition| definition.description.clone())
        .or_else(|| types.next().map(|ty| format!("type {}", ty.name())))
    {
        None => Ok(()),
        Some(description) => Err(SqlState::NotAllowed
            .error(format!("{description} is not allowed in a query over several sellers' datasets"))
            .detail("Its owner could attach code to it, which would see the others' data.")),
    }
}

fn is_safe(function: &Function) -> bool {
    match (function.builtin_name(), function.volatility) {
        (_, Volatility::Volatile) => false,
        (Some(name), Volatility::Immutable) => !IMPURE.contains(&name),
        (Some(name), Volatility::Stable) => {
            let in_family = STABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
            STABLE.contains(&name) || (in_family && !name.ends_with("_in"))
        }
        (None, Volatility::Immutable) => function.is_installed_by_superuser(),
        (None, Volatility::Stable) => false,
    }
}

fn refusal(function: &Function) -> Error {
    let error = SqlState::NotAllowed
        .error(format!("function {} is not allowed in a priced query", function.signature()));
    match function.volatility {
        _ if is_safe(function) => error.detail("The caller has no right to execute it."),
        Volatility::Volatile => error.detail("It is volatile, so the query has no one answer."),
        _ => error
            .detail("It may read tables, files or settings that the price does not cover.")
            .hint("A seller can admit a function of theirs, for queries on their own tables, with pricing.allow_function."),
    }
}
