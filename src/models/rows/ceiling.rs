//! An upper bound on the price of a bundle's rows that rests on nothing that its conditions find:
//! each table's total, unless the query can only touch a few rows.
//!
//!     sale has 1,000 rows that cost 50 in all, and the dearest costs 2
//!     WHERE id BETWEEN 1 AND 10    10 values of the key    at most 20
//!     WHERE amount > 5             any number of rows      at most 50

use crate::catalog::{Dataset, watch};
use crate::models::rows::lineage::SourceTable;
use crate::models::{Item, Listing};
use crate::pg::{Result, Role};
use crate::query::bounds::scans_of;
use crate::query::{LoweredQuery, Op, Plan};

pub fn listings(
    datasets: &[Dataset],
    bundle: &[LoweredQuery],
    caller: Role,
) -> Result<Vec<Listing>> {
    let mut items: Vec<Vec<Item>> = datasets.iter().map(|_| Vec::new()).collect();
    for source in SourceTable::list(datasets, bundle)? {
        let rows = bundle
            .iter()
            .map(|lowered| most_rows(&lowered.plan, &source))
            .fold(0, usize::saturating_add);
        let census = match watch::is_written(&datasets[source.dataset], &source.member) {
            true => source.census(caller)?,
            false => source.terms.census.clone(),
        };
        items[source.dataset].push(Item {
            relation: Some(source.member.table.oid),
            description: "at most, for the rows that could be needed".into(),
            amount: census.total.min(census.dearest.repeated(rows)).round_up(),
            method: "ceiling",
        });
    }
    Ok(items.into_iter().map(Listing::of).collect())
}

fn most_rows(plan: &Plan, source: &SourceTable) -> usize {
    let limit = limit_on_join(plan).unwrap_or(usize::MAX);
    scans_of(plan, &source.member.table)
        .iter()
        .map(|scan| scan.most_keys(&source.key).min(limit))
        .fold(0, usize::saturating_add)
}

/// The LIMIT and OFFSET of a query that is otherwise a plain join, each of whose rows has one row
/// of each scan behind it.
fn limit_on_join(plan: &Plan) -> Option<usize> {
    let is_plain = |plan: &Plan| {
        matches!(plan.op, Op::Scan { .. } | Op::Select(_)) && plan.op.children() == plan.op.inputs()
    };
    match (&plan.op, &plan.op.inputs()[..]) {
        (Op::Top(top), _)
            if top.partition.is_empty() && top.input.nodes(|_| false).iter().all(is_plain) =>
        {
            top.limit.map(|limit| limit.saturating_add(top.offset) as usize)
        }
        (_, [input]) if is_plain(plan) => limit_on_join(input),
        _ => None,
    }
}
