//! Gives a minimum or a maximum a witness of one row, where an aggregate's is all of its rows.
//!
//!     SELECT city, max(rent) FROM shop GROUP BY city
//!
//! has on any database the answer of
//!
//!     SELECT city, max(rent)
//!     FROM (SELECT DISTINCT ON (city) city, rent FROM shop ORDER BY city, rent DESC NULLS LAST) s
//!     GROUP BY city
//!
//! so the witness of the second is one of the first. Several extremes each bring their own row.

use crate::query::*;

/// Each extreme repeats its input, which nested aggregates must not multiply without end.
const MOST_OPERATORS: usize = 500;

pub fn on_leading_rows(lowered: &LoweredQuery) -> LoweredQuery {
    let plan = lowered.plan.rewrite(&mut |node| match &node.op {
        Op::Aggregate(aggregate) if let Some(input) = leading_rows(aggregate) => {
            Op::Aggregate(Aggregate { input, ..aggregate.clone() }).plan()
        }
        _ => node,
    });
    LoweredQuery { plan, ..lowered.clone() }
}

/// None unless the aggregate has nothing but extremes.
fn leading_rows(Aggregate { input, keys, measures }: &Aggregate) -> Option<Plan> {
    let best_first = |(_, measure): &(Column, Measure)| match *measure {
        // Which of several equal values is shown would depend on the other rows.
        Measure::Extreme { of, greatest } if of.ty.is_sortable() && of.ty.has_unique_form() => {
            Some(if greatest { SortKey::descending(of) } else { SortKey::ascending(of) })
        }
        _ => None,
    };
    let orders: Vec<SortKey> = measures.iter().map(best_first).collect::<Option<_>>()?;
    if !input.reads_tables() || input.size.saturating_mul(orders.len()) > MOST_OPERATORS {
        return None;
    }
    let columns = unique(keys.iter().copied().chain(sort_columns(&orders)));
    let rows = input.clone().project(passed(columns.clone()));
    let leader = |order: &SortKey| {
        let order = SortKey::total(std::slice::from_ref(order), &columns);
        let partition = keys.clone();
        Op::Top(Top { input: rows.clone(), partition, order, offset: 0, limit: Some(1) }).plan()
    };
    match &orders[..] {
        [] => None,
        [only] => Some(leader(only)),
        _ => Some(Op::Union { branches: orders.iter().map(leader).collect(), columns }.plan()),
    }
}
