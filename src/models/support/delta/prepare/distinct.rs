//! Restates measures with DISTINCT as plain ones over the groups by their arguments.
//!
//!     SELECT count(DISTINCT city), sum(rent) FROM shop
//!
//!     SELECT count(a), sum(b) FROM (SELECT city, NULL FROM shop GROUP BY city
//!                                   UNION ALL SELECT NULL, rent FROM shop) AS t (a, b)
//!
//! Each list of distinct arguments has a branch of the union, and the other measures share one.

use crate::pg::Type;
use crate::query::*;

/// What a measure reads from the union.
struct Argument {
    /// The distinct arguments whose branch holds it, or none. In the other branches it is NULL.
    branch: Vec<Column>,
    column: Column,
    value: Expr,
}

/// Empty for a measure without DISTINCT.
fn distinct_in(measure: &Measure) -> Vec<Column> {
    match measure {
        Measure::Count { distinct: true, .. } | Measure::Sum { distinct: true, .. } => {
            measure.columns()
        }
        Measure::Other(call) if call.distinct => unique(measure.columns()),
        _ => Vec::new(),
    }
}

pub fn without_distinct_measures(plan: Plan) -> Plan {
    let Op::Aggregate(Aggregate { input, keys, measures }) = &plan.op else { return plan };
    // Of equal values that look different, PostgreSQL would pass on whichever it met first.
    let is_open = |measure: &Measure| {
        measure.is_other() && distinct_in(measure).iter().any(|column| !column.ty.has_unique_form())
    };
    if measures.iter().any(|(_, m)| is_open(m))
        || measures.iter().all(|(_, m)| distinct_in(m).is_empty())
    {
        return plan;
    }
    let mut arguments: Vec<Argument> = Vec::new();
    let restate = |(column, measure): &(Column, Measure)| {
        let branch = distinct_in(measure);
        let mut argument = |value: Expr| {
            let known = arguments.iter().find(|own| own.branch == branch && own.value == value);
            known.map(|own| own.column).unwrap_or_else(|| {
                let column = Column::new(value.ty());
                arguments.push(Argument { branch: branch.clone(), column, value });
                column
            })
        };
        (*column, restated(measure, &mut argument))
    };
    let restated = measures.iter().map(restate).collect();
    let branch = |distinct: &Vec<Column>| {
        let ambiguous = distinct.iter().filter(|of| !of.ty.has_unique_form());
        let picks = Vec::from_iter(ambiguous.clone().map(|of| (of.twin(), Measure::Pick(*of))));
        let shown = Vec::from_iter(ambiguous.copied().zip(defined(&picks).map(Expr::from)));
        let rows = match distinct.is_empty() {
            true => input.clone(),
            false => input.clone().aggregate(unique([&keys[..], distinct].concat()), picks),
        };
        let values = arguments.iter().map(|Argument { branch, column, value }| {
            (
                *column,
                if branch == distinct { value.substitute(&shown) } else { Expr::null(column.ty) },
            )
        });
        rows.project(passed(keys.clone()).into_iter().chain(values).collect())
    };
    let mut branches: Vec<Plan> =
        unique(arguments.iter().map(|argument| &argument.branch)).into_iter().map(branch).collect();
    let input = match branches.len() {
        1 => branches.remove(0),
        _ => Op::Union { columns: branches[0].columns.clone(), branches }.plan(),
    };
    input.aggregate(keys.clone(), restated)
}

/// The measure over columns of the union, and for the rows of its own branch alone.
fn restated(measure: &Measure, argument: &mut dyn FnMut(Expr) -> Column) -> Measure {
    match *measure {
        Measure::CountRows => Measure::Count { of: argument(Expr::int(1)), distinct: false },
        Measure::Count { of, .. } => Measure::Count { of: argument(of.into()), distinct: false },
        Measure::Sum { of, .. } => Measure::Sum { of: argument(of.into()), distinct: false },
        Measure::FloatSum(sum) => Measure::FloatSum(FloatSum {
            x: argument(sum.x.into()),
            y: argument(sum.y.into()),
            ..sum
        }),
        Measure::Extreme { of, greatest } => Measure::Extreme { of: argument(of.into()), greatest },
        Measure::Pick(of) => Measure::Pick(argument(of.into())),
        Measure::Other(ref call) => {
            // DISTINCT sorts by the arguments, after any that the call names.
            let order = if call.distinct {
                SortKey::total(&call.order, &call.args)
            } else {
                call.order.clone()
            };
            let filter = call.filter.map_or(Expr::call(Type::BOOL, sql!("true"), []), Expr::from);
            Measure::Other(Box::new(OtherCall {
                args: call.args.iter().map(|arg| argument((*arg).into())).collect(),
                order: order
                    .into_iter()
                    .map(|key| SortKey { column: argument(key.column.into()), ..key })
                    .collect(),
                filter: Some(argument(filter)),
                distinct: false,
                ..(**call).clone()
            }))
        }
    }
}
