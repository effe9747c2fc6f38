//! Decides what a priced query may name.
//!
//! A price is sound only if the answer depends on the tables named and nothing else, and the query
//! runs with a seller's rights. So it may call only functions that are known to be pure or that a
//! seller vouches for, and use only definitions that no buyer can alter.

use super::{Op, Plan};
use crate::pg::analyze::Analysis;
use crate::pg::{
    Admitted, Error, Function, Object, Result, Role, SqlState, Trust, Type, Volatility,
};

/// `vouched` has the signatures of the functions that the sellers have admitted.
pub fn check(query: &Analysis, trust: &Trust, vouched: &[String]) -> Result<()> {
    let admitted = Admitted { named: Vec::new(), signatures: vouched.to_vec() };
    let is_allowed = |function: &Function| {
        function.is_pure() && Role::current().can_execute(function.oid)
            || admitted.contains(function) && trust.trusts_code_of(function.owner)
    };
    if let Some(function) = query.functions.iter().find(|function| !is_allowed(function)) {
        return Err(refusal(function));
    }
    let is_foreign = |object: &&Object| object.owner().is_some_and(|owner| !trust.trusts(owner));
    // The seller chose the types of their columns, but not to have this buyer alter them.
    let is_buyers = |object: &&Object| object.owner().is_some_and(|owner| trust.is_buyers(owner));
    let refused = query.definitions.iter().find(is_foreign);
    match refused.or_else(|| query.column_definitions.iter().find(is_buyers)) {
        None => Ok(()),
        Some(object) => Err(Trust::refusal(*object)),
    }
}

/// Refuses what one seller could use to get at another's data: a domain has constraints, a type has
/// casts, and a text search configuration can change what a condition finds.
pub fn check_across_sellers(query: &Analysis, plan: &Plan) -> Result<()> {
    let may_cast = query.functions.iter().any(Function::calls_casts);
    let is_inert = |object: &Object| {
        object.owner().is_none_or(Role::is_superuser) || !may_cast && is_enum(*object)
    };
    let scanned = |node: Plan| match &node.op {
        Op::Scan { columns, .. } => columns.clone(),
        _ => Vec::new(),
    };
    // A column's domain is read as its base type.
    let column_types = plan.nodes(|_| false).into_iter().flat_map(scanned);
    let refused_type = column_types
        .map(|(column, _)| column.ty.base())
        .find(|ty| ty.holds_object_names() || !ty.is_builtin() && !is_inert(&ty.object()));
    let refused = query.definitions.iter().copied().find(|object| !is_inert(object));
    match refused.or(refused_type.map(Type::object)) {
        None => Ok(()),
        Some(object) => Err(SqlState::NotAllowed
            .error(format!("{object} is not allowed in a query over several sellers' datasets"))
            .detail("One seller could attach code to it, or change what it means, amid the others' data.")),
    }
}

/// An enum or an array of them has no code but its casts.
pub fn is_enum(object: Object) -> bool {
    object.as_type().is_some_and(|ty| ty.element().unwrap_or(ty).is_enum())
}

fn refusal(function: &Function) -> Error {
    let error = SqlState::NotAllowed
        .error(format!("function {} is not allowed in a priced query", function.signature()));
    match function.volatility {
        _ if function.is_pure() => error.detail("The caller has no right to execute it."),
        _ if function.builtin_name() == Some("random") => error
            .detail("It is volatile, so the query has no one answer.")
            .hint("For some rows of a table, write TABLESAMPLE SYSTEM (percent) after its name."),
        Volatility::Volatile => error.detail("It is volatile, so the query has no one answer."),
        _ if function.is_known_impure() || function.builtin_name().is_some() => {
            error.detail("It reads or changes something that the price does not cover.")
        }
        _ => error.detail("It may read tables, files or settings that the price does not cover.").hint(
            "A seller can admit a function of theirs, or of an extension, with pricing.allow_function.",
        ),
    }
}
