//! Splits a Select into ones that a single rule covers: that of joins, or that of subqueries.

use crate::models::support::delta::shapes::table_subqueries;
use crate::pg::{Type, check_depth};
use crate::query::*;

/// A join of `n` inputs that one neighbor can change has 2ⁿ − 1 terms, so larger ones are nested.
pub const MOST_INPUTS_OF_ONE_TABLE: usize = 4;

/// Splits a Select until each is a join without subqueries that read tables,
/// or has one input and one such subquery. A lateral input that reads tables
/// is the second of two.
pub fn isolate(select: Select) -> Plan {
    check_depth();
    let (dependent, filters): (Vec<Expr>, Vec<Expr>) =
        select.filters.into_iter().partition(Expr::reads_tables);
    if dependent.is_empty() && !select.outputs.iter().any(|(_, expr)| expr.reads_tables()) {
        return nest_inputs(Select { filters, ..select });
    }
    let mut plan = match (&select.inputs[..], filters.is_empty()) {
        ([input], true) => input.clone(),
        _ => nest_inputs(Select::join(select.inputs, filters)),
    };
    for filter in dependent {
        let (input, mut filter) =
            hoist_subqueries(plan, vec![(Column::new(Type::BOOL), filter)], 1);
        plan = input.filter(vec![filter.remove(0).1]);
    }
    let (input, outputs) = hoist_subqueries(plan, select.outputs, 1);
    input.project(outputs)
}

/// Makes columns of the subqueries that read tables, all but the last `keep`.
pub fn hoist_subqueries(
    mut input: Plan,
    mut exprs: Vec<(Column, Expr)>,
    keep: usize,
) -> (Plan, Vec<(Column, Expr)>) {
    let subqueries = table_subqueries(exprs.iter().map(|(_, expr)| expr));
    for subquery in &subqueries[..subqueries.len().saturating_sub(keep)] {
        let value = Column::new(subquery.ty());
        input = input.extend(vec![(value, subquery.clone())]);
        for (_, expr) in &mut exprs {
            *expr = expr.replace(&mut |part| (part == subquery).then(|| value.into()));
        }
    }
    (input, exprs)
}

fn nest_inputs(select: Select) -> Plan {
    let inputs = &select.inputs;
    let is_lateral = |i: usize| {
        inputs[i].reads_tables()
            && inputs[..i].iter().any(|l| inputs[i].free.iter().any(|c| l.columns.contains(c)))
    };
    let is_excess = |i: usize| {
        inputs[i].tables.iter().any(|table| {
            inputs[..i].iter().filter(|l| l.tables.contains(table)).count()
                >= MOST_INPUTS_OF_ONE_TABLE
        })
    };
    let nested = match (1..inputs.len()).find(|i| is_lateral(*i) || is_excess(*i)) {
        Some(1) if inputs.len() > 2 => 2,
        Some(1) | None => return select.plan(),
        Some(i) => i,
    };
    let (first, rest) = inputs.split_at(nested);
    let later: Vec<Column> = rest.iter().flat_map(|input| input.columns.clone()).collect();
    let (filters, own) =
        select.filters.into_iter().partition(|filter: &Expr| filter.reads_any(&later));
    let inputs = [nest_inputs(Select::join(first.to_vec(), own))]
        .into_iter()
        .chain(rest.iter().cloned())
        .collect();
    nest_inputs(Select { inputs, filters, outputs: select.outputs })
}
