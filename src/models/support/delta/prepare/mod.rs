//! Puts a plan into the shape that the rules expect, with the same result.

mod beside_others;
mod distinct;
mod filters;
mod isolate;
mod partitions;
mod sharing;

use self::beside_others::with_plain_measures;
use self::distinct::without_distinct_measures;
use self::filters::push_filters;
use self::isolate::hoist_subqueries;
pub use self::isolate::isolate;
use self::partitions::with_joins_for_partitions;
use self::sharing::{with_copies_shared, with_finest_groups_first};
use super::rules::recursion;
use crate::pg::Oid;
use crate::query::simplify::{merge, prune};
use crate::query::*;

pub fn prepare(lowered: &LoweredQuery) -> LoweredQuery {
    let needed = lowered.needed();
    let restatements = [with_finest_groups_first, without_distinct_measures, with_plain_measures];
    let restate = |plan: Plan, mut rule: fn(Plan) -> Plan| plan.rewrite(&mut rule);
    let plan = merge(&restatements.into_iter().fold(lowered.plan.clone(), restate));
    let plan = plan.rewrite(&mut |plan| plan.as_select().map_or(plan.clone(), push_filters));
    let plan = prune(&plan, &needed).rewrite(&mut |plan| match &plan.op {
        Op::Select(select) => isolate(select.clone()),
        Op::Unnest { input, outputs } => {
            let (input, outputs) = hoist_subqueries(input.clone(), outputs.clone(), 0);
            Op::Unnest { input, outputs }.plan()
        }
        _ => plan,
    });
    LoweredQuery {
        plan: with_copies_shared(&with_joins_for_partitions(&prune(&plan, &needed))),
        ..lowered.clone()
    }
}

/// What keeps a table's neighbors from the batched path, if anything does.
pub fn construct_without_rule(plan: &Plan, table: Oid) -> Option<&'static str> {
    plan.nodes(|_| false).iter().filter(|node| node.tables.contains(&table)).find_map(|node| {
        let local: Vec<Column> =
            node.op.inputs().iter().flat_map(|input| input.columns.clone()).collect();
        let varies =
            node.op.exprs().iter().any(|expr| expr.reads_tables() || !expr.reads_only(&local));
        match node.op {
            Op::Recursion { .. } if !recursion::has_rule(node) => Some("WITH RECURSIVE"),
            Op::Window(_) if varies => {
                Some("a window frame that depends on a subquery or an outer row")
            }
            Op::Aggregate(_) if varies => {
                Some("a direct argument that depends on a subquery or an outer row")
            }
            _ => None,
        }
    })
}
