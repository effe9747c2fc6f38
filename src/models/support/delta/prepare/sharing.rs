//! Has operators that repeat some work share it.
//!
//!     GROUP BY ROLLUP (city, street)     groups by both once, and adds those groups up again
//!     a CTE that is read twice           is one operator under two sets of names

use rustc_hash::FxHashMap;

use crate::models::support::delta::base::is_sealed;
use crate::pg::Sql;
use crate::query::simplify::grouping_sets;
use crate::query::*;

/// Grouping sets are lowered to one aggregate each, over the same input.
pub fn with_finest_groups_first(plan: Plan) -> Plan {
    let (Op::Union { branches, columns }, Some(sets)) = (&plan.op, grouping_sets(&plan)) else {
        return plan;
    };
    let measures = unique(
        sets.iter()
            .flat_map(|set| set.measures.iter().map(|(column, measure)| (column.ty, measure))),
    );
    if !measures.iter().all(|(_, own)| own.has_partials()) {
        return plan;
    }
    let partials = Vec::from_iter(
        measures.into_iter().map(|(ty, measure)| (Column::new(ty), measure.clone())),
    );
    let keys = unique(sets.iter().flat_map(|set| set.keys.clone()));
    if keys.is_empty() {
        return plan;
    }
    let finest = sets[0].input.clone().aggregate(keys, partials.clone());
    let added_up = |set: &Aggregate| {
        let (mut totals, mut results) = (Vec::new(), passed(set.keys.clone()));
        for (column, measure) in &set.measures {
            let (partial, _) = partials.iter().find(|(_, own)| own == measure).expect("it has one");
            let (total, result) = measure.of_partials(*column, *partial);
            totals.push(total);
            results.push((*column, result));
        }
        finest.clone().aggregate(set.keys.clone(), totals).project(results)
    };
    let restated = |(branch, set): (&Plan, &Aggregate)| {
        branch.op.clone().map_inputs(&mut |_| added_up(set)).plan()
    };
    Op::Union {
        branches: branches.iter().zip(sets).map(restated).collect(),
        columns: columns.clone(),
    }
    .plan()
}

pub fn with_copies_shared(plan: &Plan) -> Plan {
    let mut known: FxHashMap<Sql, Plan> = FxHashMap::default();
    plan.rewrite(&mut |plan| {
        if !is_sealed(&plan) || !plan.free.is_empty() || !plan.reads_tables() {
            return plan;
        }
        match known.entry(signature(&plan)).or_insert(plan.clone()) {
            first if first.columns == plan.columns => first.clone(),
            first => {
                let values = first.columns.iter().map(|column| Expr::from(*column));
                first.clone().project(plan.columns.iter().copied().zip(values).collect())
            }
        }
    })
}
