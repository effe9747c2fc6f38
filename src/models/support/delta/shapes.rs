//! Recognizes the shapes of plan that the rules and the shortcuts look for.

use crate::catalog::keys::primary_key;
use crate::pg::{Sql, Table};
use crate::query::*;

/// A scan, with the filters and outputs that read nothing else.
pub struct Leaf<'a> {
    pub table: &'a Table,
    /// Each column that is scanned, with its position among the table's.
    pub columns: &'a [(Column, usize)],
    pub select: Select,
}

pub fn as_leaf(plan: &Plan) -> Option<Leaf<'_>> {
    let (scan, select) = match plan.as_select() {
        Some(select) => match &select.inputs[..] {
            [scan] if plan.free.is_empty() && !select.exprs().any(Expr::reads_tables) => {
                (scan, Some(select))
            }
            _ => return None,
        },
        None => (plan, None),
    };
    let Op::Scan { table, columns } = &scan.op else { return None };
    let select = select.cloned().unwrap_or_else(|| Select::join(vec![scan.clone()], Vec::new()));
    Some(Leaf { table, columns, select })
}

pub fn is_leaf(plan: &Plan) -> bool {
    as_leaf(plan).is_some()
}

pub fn leaves(plan: &Plan) -> impl Iterator<Item = Plan> {
    plan.nodes(is_leaf).into_iter().filter(is_leaf)
}

/// The columns of a leaf that hold its table's primary key, if it shows them all.
pub fn key_columns(leaf: &Plan) -> Option<Vec<Column>> {
    let Leaf { table, columns, select } = as_leaf(leaf)?;
    let shown = |position: usize| {
        let (column, _) = columns.iter().find(|(_, p)| *p == position)?;
        select
            .outputs
            .iter()
            .find(|(_, expr)| expr.as_column() == Some(*column))
            .map(|(output, _)| *output)
    };
    primary_key(table)
        .into_iter()
        .map(shown)
        .collect::<Option<Vec<_>>>()
        .filter(|key| !key.is_empty())
}

/// Conditions on a table's own columns, each met by the rows that one of the plan's leaves keeps.
pub fn row_conditions(plan: &Plan, table: &Table) -> Vec<Sql> {
    let condition = |node: Plan| {
        let leaf = as_leaf(&node).filter(|_| node.tables == [table.oid])?;
        let (columns, mut filters) = (leaf.columns, leaf.select.filters);
        filters.retain(|filter| !filter.has_form(|form| form.fallible));
        let named = columns.iter().map(|(column, p)| {
            sql!("{name} AS {column}", name = table.attributes[*p].sql(), column)
        });
        let row = subquery(&select_from(named, [], []));
        (!filters.is_empty())
            .then(|| sql!("EXISTS ({kept})", kept = select_from([], [row], Tables.exprs(&filters))))
    };
    leaves(plan).filter_map(condition).collect()
}

/// The definition of a column that has the same value in every row, on any data.
pub fn constant(plan: &Plan, column: Column) -> Option<Expr> {
    let in_input = |column: Column| {
        constant(
            plan.op.inputs().into_iter().find(|input| input.columns.contains(&column))?,
            column,
        )
    };
    match &plan.op {
        Op::Select(select) => match select.outputs.iter().find(|(own, _)| *own == column)? {
            (_, Expr::Column(column)) => in_input(*column),
            (_, expr) => is_constant(expr).then(|| expr.clone()),
        },
        Op::Window(_) | Op::Top(_) | Op::Fence(_) => in_input(column),
        _ => None,
    }
}

pub fn is_constant(expr: &Expr) -> bool {
    expr.columns().is_empty() && expr.subqueries().is_empty()
}

/// The value of a constant integer, unless it is NULL.
pub fn integer_value(expr: &Expr) -> Option<i64> {
    let query = is_constant(expr).then(|| sql!("SELECT {value}", value = Tables.expr(expr)))?;
    query.statement().only(|row| row.cell(0).as_integer())
}

/// Whether the plan has exactly one row, whatever the data.
pub fn has_one_row(plan: &Plan) -> bool {
    match &plan.op {
        Op::Aggregate(aggregate) => aggregate.keys.is_empty(),
        Op::Select(select) => select.filters.is_empty() && select.inputs.iter().all(has_one_row),
        Op::Fence(input) => has_one_row(input),
        _ => false,
    }
}

/// The subqueries in the expressions that read tables, and so can change.
pub fn table_subqueries<'a>(exprs: impl Iterator<Item = &'a Expr>) -> Vec<Expr> {
    unique(
        exprs
            .flat_map(Expr::parts)
            .filter(|part| part.as_subquery().is_some_and(Plan::reads_tables))
            .cloned(),
    )
}
