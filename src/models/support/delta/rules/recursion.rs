//! Recursion: each *level* is the step applied to the level before, so the other rules give its
//! delta. The recursion's is that of all levels together.
//!
//!     WITH RECURSIVE below AS (SELECT 'Ada' UNION ALL SELECT name FROM below, staff WHERE boss = ...)
//!     Bo reports to Ada, and Cy to Bo                  the levels are (Ada), (Bo), (Cy)
//!     neighbor 7 has Bo report to somebody else        level 1 changes by -1 (Bo)
//!     that change joins Cy                             level 2 changes by -1 (Cy)
//!     so its delta is                                  -1 (Bo), -1 (Cy)
//!
//! A neighbor may close a cycle, and then has no last level. One that goes on far past the base's
//! is left to the general path.

use super::Rules;
use crate::models::support::delta::batch::{Outcome, Stop, check_size};
use crate::models::support::delta::rows::{Change, Neighbors};
use crate::pg::{Sql, Type};
use crate::query::*;

/// Each level takes a few statements.
const MOST_LEVELS: usize = 200;
/// A neighbor may have twice the levels of the base, and so many more.
const SPARE_LEVELS: usize = 8;

pub fn has_rule(plan: &Plan) -> bool {
    let Op::Recursion { all, is_bounded, columns, .. } = &plan.op else { return false };
    // Of two rows that are equal and look different, UNION keeps whichever comes first.
    let is_plain =
        *all || !columns.is_empty() && columns.iter().all(|column| column.ty.has_unique_form());
    plan.free.is_empty() && !is_bounded && is_plain
}

pub fn changes(rules: &mut Rules, plan: &Plan) -> Outcome<Vec<Change>> {
    let Op::Recursion { name, all, seed, step, columns, .. } = &plan.op else {
        unreachable!("it is one")
    };
    let (mut old_rows, mut changes) = (Vec::new(), Vec::new());
    let (mut found, mut seen) = (seed.clone(), None);
    let (mut depth, mut size) = (0, 0);
    let unfinished = loop {
        let level = if *all {
            found.project(passed(columns.clone()))
        } else {
            unseen(&found, &seen, columns)
        };
        let delta = rules.delta(&level)?;
        let query = rules.base.rows(&level);
        let rows = rules.base.stage(&query, columns.clone());
        rules.base.replace(&level, rows.rows());
        size += delta.len();
        check_size(size as f64)?;

        depth += usize::from(!rows.stage.is_empty());
        old_rows.push(rows.rows());
        changes.extend((!delta.is_empty()).then(|| Change::new(delta.rows.rows())));
        if rows.stage.is_empty() && (delta.is_empty() || old_rows.len() > 2 * depth + SPARE_LEVELS)
        {
            rules.base.replace(plan, Sql::union_all(old_rows));
            break delta.neighbors.clone();
        }
        if depth == MOST_LEVELS {
            return Err(Stop::TooDeep);
        }
        if !all {
            let branches = seen.into_iter().chain([level.clone()]).collect();
            let union = Op::Union { branches, columns: columns.clone() }.plan();
            rules.delta(&union)?;
            rules.base.replace(&union, Sql::union_all(old_rows.clone()));
            seen = Some(union);
        }
        found = step.rewrite(&mut |node| match &node.op {
            Op::WorkTable { name: own, columns: names } if own == name => level.clone().project(
                names.iter().copied().zip(columns.iter().map(|c| Expr::from(*c))).collect(),
            ),
            _ => node,
        });
    };
    let changes = without(rules, changes, unfinished);
    let delta = rules.consolidate(&changes, columns.clone())?;
    rules.deltas.insert(rules.key_of(plan), delta);
    rules.changes(plan)
}

/// The distinct rows of `found` that `seen` lacks.
fn unseen(found: &Plan, seen: &Option<Plan>, columns: &[Column]) -> Plan {
    let (mark, marks) = (Column::new(Type::INT), Column::new(Type::BIGINT));
    let marked = |rows: &Plan, value: Expr| {
        rows.clone().project([passed(columns.to_vec()), vec![(mark, value)]].concat())
    };
    let earlier = seen.iter().map(|seen| marked(seen, Expr::int(1)));
    let branches = earlier.chain([marked(found, Expr::null(Type::INT))]).collect();
    let both = Op::Union { branches, columns: [columns, &[mark]].concat() }.plan();
    Select {
        inputs: vec![both.aggregate(
            columns.to_vec(),
            vec![(marks, Measure::Count { of: mark, distinct: false })],
        )],
        filters: vec![Expr::at_most(marks.into(), Expr::int(0))],
        outputs: passed(columns.to_vec()),
    }
    .plan()
}

/// Defers some neighbors. Above the recursion, it is then as if they had left it alone.
fn without(rules: &mut Rules, changes: Vec<Change>, deferred: Neighbors) -> Vec<Change> {
    if deferred.is_empty() {
        return changes;
    }
    let ids = Sql::ints(deferred.iter().map(|id| id.get()));
    let is_kept = sql!("{neighbor} <> ALL ({ids})", neighbor = rules.tags.neighbor, ids);
    rules.deferred.extend(deferred);
    changes.iter().map(|change| change.filter(&is_kept)).collect()
}
