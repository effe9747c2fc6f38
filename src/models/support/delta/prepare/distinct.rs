//! Restates `count(DISTINCT x)` and `sum(DISTINCT x)` as plain measures over the groups by `x`.
//!
//!     SELECT count(DISTINCT city), sum(rent) FROM shop
//!
//!     SELECT count(a), sum(b) FROM (SELECT city, NULL FROM shop GROUP BY city
//!                                   UNION ALL SELECT NULL, rent FROM shop) AS t (a, b)
//!
//! Each distinct argument has a branch of the union, and the other measures share one.

use crate::query::*;

/// What a measure reads from the union.
struct Argument {
    /// The distinct argument whose branch holds it. In the other branches it is NULL.
    branch: Option<Column>,
    column: Column,
    value: Expr,
}

pub fn without_distinct_measures(plan: Plan) -> Plan {
    let distinct_of = |measure: &Measure| match measure {
        Measure::Count { of, distinct: true } | Measure::Sum { of, distinct: true } => Some(*of),
        _ => None,
    };
    let Op::Aggregate(Aggregate { input, keys, measures }) = &plan.op else { return plan };
    if measures.iter().any(|(_, m)| m.is_other())
        || !measures.iter().any(|(_, m)| distinct_of(m).is_some())
    {
        return plan;
    }
    let mut arguments: Vec<Argument> = Vec::new();
    let mut restated = Vec::new();
    for (column, measure) in measures {
        let value = measure.columns().first().map_or(Expr::int(1), |of| Expr::from(*of));
        let of = Column::new(value.ty());
        arguments.push(Argument { branch: distinct_of(measure), column: of, value });
        restated.push((
            *column,
            match measure {
                Measure::Sum { .. } => Measure::Sum { of, distinct: false },
                Measure::Extreme { greatest, .. } => Measure::Extreme { of, greatest: *greatest },
                Measure::Pick(_) => Measure::Pick(of),
                _ => Measure::Count { of, distinct: false },
            },
        ));
    }
    let branch = |distinct: Option<Column>| {
        let (rows, shown) = match distinct {
            None => (input.clone(), Vec::new()),
            Some(of) => {
                let grouped = unique(keys.iter().copied().chain([of]));
                let picks = if of.ty.has_unique_form() {
                    Vec::new()
                } else {
                    vec![(of.twin(), Measure::Pick(of))]
                };
                let shown = defined(&picks).map(|picked| (of, Expr::from(picked))).collect();
                (input.clone().aggregate(grouped, picks), shown)
            }
        };
        let values = arguments.iter().map(|Argument { branch, column, value }| {
            (
                *column,
                if *branch == distinct { value.substitute(&shown) } else { Expr::null(column.ty) },
            )
        });
        rows.project(passed(keys.clone()).into_iter().chain(values).collect())
    };
    let mut branches: Vec<Plan> =
        unique(arguments.iter().map(|argument| argument.branch)).into_iter().map(branch).collect();
    let input = match branches.len() {
        1 => branches.remove(0),
        _ => Op::Union { columns: branches[0].columns.clone(), branches }.plan(),
    };
    input.aggregate(keys.clone(), restated)
}
