//! How many rows a query's own conditions let it read, whatever the data.

use super::{Column, Expr, Op, Plan, Render, Tables};
use crate::pg::Table;
use crate::pg::analyze::tree::{Comparison, Shape};

/// One scan of a table, with the conditions that stand right above it.
pub struct FilteredScan {
    columns: Vec<(Column, usize)>,
    filters: Vec<Expr>,
}

pub fn scans_of(plan: &Plan, table: &Table) -> Vec<FilteredScan> {
    let mut scans = Vec::new();
    for parent in Op::Fence(plan.clone()).plan().nodes(|_| false) {
        let filters = parent.as_select().map_or(&[][..], |select| &select.filters);
        for child in parent.op.children() {
            if let Op::Scan { table: scanned, columns } = &child.op
                && scanned.oid == table.oid
            {
                scans.push(FilteredScan { columns: columns.clone(), filters: filters.to_vec() });
            }
        }
    }
    scans
}

impl FilteredScan {
    /// How many values of the columns at these positions can pass.
    pub fn most_keys(&self, key: &[usize]) -> usize {
        let values = |position: &usize| {
            let column = self.columns.iter().find(|(_, own)| own == position);
            column.map_or(usize::MAX, |(column, _)| most_values(*column, &self.filters))
        };
        key.iter().map(values).fold(1, usize::saturating_mul)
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
