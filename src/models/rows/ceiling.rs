//! An upper bound on the price of a bundle's rows that rests on nothing that its conditions find:
//! each table's total, unless the query can only touch a few rows.
//!
//!     sale has 1,000 rows that cost 50 in all, and the dearest costs 2
//!     WHERE id BETWEEN 1 AND 10    10 values of the key    at most 20
//!     WHERE amount > 5             any number of rows      at most 50

use crate::catalog::{Dataset, watch};
use crate::models::rows::lineage::SourceTable;
use crate::models::{Item, Listing};
use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Result, Role};
use crate::query::{Column, Expr, LoweredQuery, Op, Plan, Render, Tables};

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
    let mut rows: usize = 0;
    for parent in Op::Fence(plan.clone()).plan().nodes(|_| false) {
        let filters = parent.as_select().map_or(&[][..], |select| &select.filters);
        for child in parent.op.children() {
            if let Op::Scan { table, columns } = &child.op
                && table.oid == source.member.table.oid
            {
                let values = |key: &usize| {
                    let column = columns.iter().find(|(_, position)| position == key);
                    column.map_or(usize::MAX, |(column, _)| most_values(*column, filters))
                };
                rows = rows.saturating_add(
                    source.key.iter().map(values).fold(1, usize::saturating_mul).min(limit),
                );
            }
        }
    }
    rows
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

/// How many values of a column can pass its comparisons with constants.
pub fn most_values(column: Column, filters: &[Expr]) -> usize {
    let (mut low, mut high) = (i128::from(i64::MIN), i128::from(i64::MAX));
    for (comparison, left, right) in filters.iter().filter_map(Expr::as_comparison) {
        let (comparison, value) = match (left.as_same_value(), right.as_same_value()) {
            (Some(own), _) if own == column => (comparison, right),
            (_, Some(own)) if own == column => (comparison.mirrored(), left),
            _ => continue,
        };
        if value.reads_tables() || !value.columns().is_empty() {
            continue;
        }
        if comparison == Comparison::Equal {
            return 1;
        }
        let bound = sql!("SELECT {value}", value = Tables.expr(value))
            .statement()
            .only(|row| row.cell(0).as_integer());
        match (comparison, bound.map(i128::from)) {
            (Comparison::Less, Some(bound)) => high = high.min(bound - 1),
            (Comparison::LessOrEqual, Some(bound)) => high = high.min(bound),
            (Comparison::Greater, Some(bound)) => low = low.max(bound + 1),
            (_, Some(bound)) => low = low.max(bound),
            (_, None) => {}
        }
    }
    let listed = |filter: &Expr| match filter {
        Expr::Call(form, args)
            if form.shape == Shape::Among
                && args[0].as_same_value() == Some(column)
                && args[1].columns().is_empty()
                && !args[1].reads_tables() =>
        {
            let count =
                sql!("SELECT coalesce(cardinality({list}), 0)", list = Tables.expr(&args[1]));
            Some(count.statement().only(|row| row.int(0)) as usize)
        }
        _ => None,
    };
    filters
        .iter()
        .filter_map(listed)
        .fold(usize::try_from((high - low + 1).max(0)).unwrap_or(usize::MAX), usize::min)
}
