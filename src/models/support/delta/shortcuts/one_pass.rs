//! Shares one pass over a large table among the terms of a join.
//!
//! Without an index on its foreign keys, each term would scan the table again.
//! One scan, which can be parallel, keeps the rows that join on the base or on
//! some neighbor, and the terms read those.

use super::is_worth_avoiding;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rules::{Rules, join};
use crate::models::support::delta::shapes::is_leaf;
use crate::models::support::delta::tally::favoring_lookups;
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Sql, settings};
use crate::query::*;

/// A scan is taken to read this many rows in the time that a join takes for one.
const ROWS_SCANNED_PER_ROW_JOINED: f64 = 5.0;
/// A term that costs this share of a scan is taken to make one.
const COST_OF_A_SCAN: f64 = 0.7;
/// The most of the table that is worth keeping, as the terms lose its indexes.
const LARGEST_SHARE: f64 = 0.12;
/// The most keys to write into a statement, which has to parse each of them.
const MOST_KEYS: f64 = 100_000.0;

/// What one input of the join says of a column of the large table.
struct KeyFilter<'a> {
    input: &'a Plan,
    /// The condition that a row joins it on the base.
    in_base: Sql,
    /// The same, on the base or on any neighbor.
    in_any: Sql,
    /// The share of its table's rows that `in_any` stands for.
    share: f64,
}

/// Stores the rows that matter of the largest table of each star join, where that pays.
pub fn reduce_facts(rules: &mut Rules, plan: &Plan) -> Outcome<()> {
    let nodes = plan.nodes(|_| false);
    for node in nodes.iter().filter(|node| node.free.is_empty()) {
        let Some(select) = node.as_select().filter(|select| select.inputs.len() > 1) else {
            continue;
        };
        let Some(facts) = select
            .inputs
            .iter()
            .max_by(|a, b| rules.base.largest_table(a).total_cmp(&rules.base.largest_table(b)))
        else {
            continue;
        };
        let readers = nodes.iter().filter(|other| other.op.children().contains(&facts)).count();
        let is_star = select.inputs.iter().all(is_leaf);
        if is_star
            && readers == 1
            && is_worth_avoiding(rules.base.largest_table(facts) / ROWS_SCANNED_PER_ROW_JOINED)
        {
            reduce(rules, node, select, facts)?;
        }
    }
    Ok(())
}

fn reduce(rules: &mut Rules, plan: &Plan, select: &Select, facts: &Plan) -> Outcome<()> {
    let deltas = join::input_deltas(rules, select)?;
    let rows = rules.base.rows(facts);
    let scan = rows.statement().estimate();
    let terms = join::changed_sets(&deltas)
        .into_iter()
        .filter(|changed| changed.iter().all(|i| select.inputs[*i] != *facts));
    let mut scans = terms.filter(|changed| {
        let term = join::term_of(rules, plan, select, &deltas, changed);
        favoring_lookups(|| term.query.statement().estimate().cost) >= COST_OF_A_SCAN * scan.cost
    });
    if scans.next().is_none() && !settings::force_shortcuts() {
        return Ok(());
    }
    let mut filters: Vec<KeyFilter> = select
        .filters
        .iter()
        .filter_map(|filter| key_filter(rules, select, facts, filter))
        .collect();
    filters.sort_by(|a, b| a.share.total_cmp(&b.share));
    let share = filters.iter().map(|filter| filter.share).product::<f64>() * scan.rows
        / rules.base.largest_table(facts);
    if share > LARGEST_SHARE && !settings::force_shortcuts() {
        return Ok(());
    }
    let mut conditions: Vec<Sql> = filters.iter().map(|filter| filter.in_any.clone()).collect();
    // A neighbor changes one table, so a row needs the base of all the others.
    for (i, a) in filters.iter().enumerate() {
        let others = filters[..i]
            .iter()
            .filter(|b| b.input.tables != a.input.tables)
            .map(|b| b.in_base.clone());
        conditions.push(Sql::any([a.in_base.clone(), Sql::all(others)]));
    }
    let reduced = rules
        .base
        .stage(&select_from([sql!("*")], [subquery(&rows)], conditions), facts.columns.clone());
    rules.base.provide(facts, reduced.rows());
    Ok(())
}

fn key_filter<'a>(
    rules: &mut Rules,
    select: &'a Select,
    facts: &Plan,
    filter: &Expr,
) -> Option<KeyFilter<'a>> {
    let (Comparison::Equal, Expr::Column(a), Expr::Column(b)) = filter.as_comparison()? else {
        return None;
    };
    let (foreign, key) = if facts.columns.contains(a) { (*a, *b) } else { (*b, *a) };
    let input =
        select.inputs.iter().find(|input| *input != facts && input.columns.contains(&key))?;
    let has_filter = input.as_select().is_some_and(|leaf| !leaf.filters.is_empty());
    let base = rules.base.rows(input);
    let is_plain = foreign.ty == key.ty && key.ty.is_builtin() && key.ty.element().is_none();
    if !(has_filter && is_plain && facts.columns.contains(&foreign))
        || base.statement().estimate().rows > MOST_KEYS
    {
        return None;
    }
    let changed = rules.known_delta(input).map(|delta| delta.rows.item());
    let keys = [(sql!("true"), Some(subquery(&base))), (sql!("false"), changed)];
    let keys = keys
        .into_iter()
        .filter_map(|(in_base, rows)| Some(select_from([key.sql(), in_base], [rows?], [])));
    let lists = sql!(
        "SELECT quote_literal(coalesce(array_agg(key) FILTER (WHERE in_base), '{{}}')),
                    quote_literal(coalesce(array_agg(key), '{{}}')), count(*)::float8
             FROM (SELECT key, bool_or(in_base) AS in_base FROM ({keys}) AS k (key, in_base)
                   WHERE key IS NOT NULL GROUP BY key) AS k",
        keys = Sql::union_all(keys),
    );
    let (in_base, in_any, count) =
        lists.statement().first(|row| (row.deparsed(0), row.deparsed(1), row.double(2)))?;
    let equals = key.ty.equality()?;
    // The executor hashes a constant list.
    let among = |list: Sql| {
        sql!(
            "{foreign} {equals} ANY (CAST({list} AS {ty}[]))",
            foreign,
            equals,
            list,
            ty = key.ty.name()
        )
    };
    Some(KeyFilter {
        input,
        in_base: among(in_base),
        in_any: among(in_any),
        share: (count / rules.base.largest_table(input)).min(1.0),
    })
}
