//! Eager aggregation: sums up the large tables of a join by the columns that
//! the changing tables join on. One pass over them then serves every term, and a
//! change to a small table meets a few partial sums in place of many rows.

use super::Engine;
use super::leaves::key_columns;
use crate::pg::Type;
use crate::pg::analyze::tree::{Comparison, Form, Shape};
use crate::query::compare::printed_as;
use crate::query::*;

impl Engine<'_> {
    pub(super) fn fold(&self, plan: &Plan) -> Plan {
        plan.rewrite(&mut |node| match &node.op {
            Op::Aggregate(aggregate) if node.free.is_empty() => {
                self.fold_aggregate(aggregate).unwrap_or(node)
            }
            _ => node,
        })
    }

    /// The unchanging inputs that join the largest of them, directly or through each other.
    fn core_of(&self, select: &Select) -> Option<Vec<Plan>> {
        let constant: Vec<&Plan> = select.inputs.iter().filter(|input| !self.can_change(input)).collect();
        let largest =
            constant.iter().max_by(|a, b| self.largest_table(a).total_cmp(&self.largest_table(b)))?;
        let mut core = vec![(*largest).clone()];
        loop {
            let columns = columns_of(&core);
            let joins = |input: &Plan| {
                let both = [&columns[..], &input.columns[..]].concat();
                select
                    .filters
                    .iter()
                    .any(|f| f.reads_any(&columns) && f.reads_any(&input.columns) && f.reads_only(&both))
            };
            match constant.iter().find(|input| !core.contains(input) && joins(input)) {
                Some(input) => core.push((*input).clone()),
                None => return Some(core),
            }
        }
    }

    fn fold_aggregate(&self, aggregate: &Aggregate) -> Option<Plan> {
        let select = aggregate.input.as_select()?;
        let applies = self.can_change(&aggregate.input)
            && select.inputs.iter().all(|input| input.free.is_empty())
            && !select.exprs().any(Expr::reads_tables)
            && !aggregate.measures.iter().any(|(_, measure)| measure.is_other());
        let core = self.core_of(select).filter(|_| applies)?;
        let rest: Vec<Plan> = select.inputs.iter().filter(|input| !core.contains(input)).cloned().collect();
        let core_columns = columns_of(&core);
        // The core has rows that the whole join lacks, and on which an expression might fail.
        let is_inside = |expr: &Expr| expr.reads_only(&core_columns) && !expr.has_form(|form| form.fallible);
        let (inner_filters, filters): (Vec<Expr>, Vec<Expr>) =
            select.filters.iter().cloned().partition(is_inside);
        let definition = |column: Column| Expr::from(column).substitute(&select.outputs);

        let count = Column::new(Type::BIGINT);
        let (mut inner_outputs, mut partials) = (Vec::new(), vec![(count, Measure::CountRows)]);
        let (mut outputs, mut measures, mut results) =
            (Vec::new(), Vec::new(), passed(aggregate.keys.clone()));
        let mut computed_keys = Vec::new();
        for &key in &aggregate.keys {
            let expr = definition(key);
            if expr.as_column().is_some() || !is_inside(&expr) {
                outputs.push((key, expr));
                continue;
            }
            let computed = key.twin();
            computed_keys.push((computed, expr));
            outputs.push((key, computed.into()));
        }
        for (column, measure) in &aggregate.measures {
            let argument = measure.columns().first().copied();
            let partial: Expr = match (measure, argument.map(definition)) {
                (_, None) => count.into(),
                (Measure::Pick(of), _) if aggregate.keys.contains(of) => Expr::from(*of).substitute(&outputs),
                (_, Some(value)) if is_inside(&value) => {
                    inner_outputs.extend(argument.map(|of| (of, value)));
                    partials.push((column.twin(), measure.clone()));
                    partials[partials.len() - 1].0.into()
                }
                (Measure::Count { .. }, Some(value)) => {
                    Expr::from(count).only_if(Some(&value.null_test().negated()))
                }
                (Measure::Sum { .. }, Some(value)) => {
                    Expr::finite_call(Type::NUMERIC, sql!("$1::numeric * $2"), [value, count.into()])
                }
                (_, Some(value)) => value,
            };
            let of = Column::new(partial.ty());
            let (total, combined) = match measure {
                Measure::Extreme { greatest, .. } => {
                    (column.twin(), Measure::Extreme { of, greatest: *greatest })
                }
                Measure::Pick(_) => (column.twin(), Measure::Pick(of)),
                _ => (Column::new(Measure::sum_type(of)), Measure::Sum { of, distinct: false }),
            };
            let is_count = matches!(measure, Measure::CountRows | Measure::Count { .. });
            let result = match combined {
                Measure::Sum { .. } => {
                    let value = if is_count { sql!("coalesce($1, 0)") } else { sql!("$1") };
                    let form = Form {
                        shape: Shape::SameTotal,
                        keeps_finite: true,
                        ..Form::new(column.ty, column.ty.cast(&value))
                    };
                    Expr::Call(form.into(), vec![total.into()])
                }
                _ => Expr::from(total).cast(column.ty),
            };
            outputs.push((of, partial));
            measures.push((total, combined));
            results.push((*column, result));
        }

        let read = filters.iter().chain(outputs.iter().map(|(_, expr)| expr)).flat_map(Expr::columns);
        let mut keys = passed(unique(read.filter(|column| core_columns.contains(column))));
        keys.extend(computed_keys);
        if keys.is_empty() || keys.iter().any(|(key, _)| !key.ty.is_sortable()) {
            return None;
        }
        let shown: Vec<Column> =
            aggregate.keys.iter().flat_map(|key| Expr::from(*key).substitute(&outputs).as_column()).collect();
        let is_final = !aggregate.keys.is_empty()
            && has_one_row_per_group(&core, &rest, &filters, defined(&keys), &shown);
        // Equal values that look different stay apart, since the rest of the join may tell.
        let looks = keys.iter().filter(|(key, _)| !key.ty.has_unique_form()).map(|(key, expr)| {
            let text = Expr::call(Type::BYTEWISE_TEXT, printed_as(key.ty, &sql!("$1")), [expr.clone()]);
            (Column::new(Type::BYTEWISE_TEXT), text)
        });
        let keys: Vec<(Column, Expr)> = keys.iter().cloned().chain(looks).collect();
        let inner = Select {
            inputs: core,
            filters: inner_filters,
            outputs: [keys.clone(), unique(inner_outputs)].concat(),
        };
        let inputs =
            [inner.plan().aggregate(defined(&keys).collect(), partials)].into_iter().chain(rest).collect();
        let joined = Select { inputs, filters, outputs };
        Some(match is_final {
            false => joined.plan().aggregate(aggregate.keys.clone(), measures).project(results),
            true => {
                let alone = |(total, measure): &(Column, Measure)| {
                    (*total, Expr::from(measure.columns()[0]).cast(total.ty))
                };
                let alone: Vec<(Column, Expr)> = measures.iter().map(alone).collect();
                let inline = |(column, expr): &(Column, Expr)| {
                    (*column, expr.substitute(&alone).substitute(&joined.outputs))
                };
                Select { outputs: results.iter().map(inline).collect(), ..joined }.plan()
            }
        })
    }
}

fn columns_of(plans: &[Plan]) -> Vec<Column> {
    plans.iter().flat_map(|plan| plan.columns.clone()).collect()
}

/// Whether each final group has one row of partial sums: the `shown` columns
/// determine the core's `keys`, and every other input is joined on its primary key.
fn has_one_row_per_group(
    core: &[Plan],
    rest: &[Plan],
    filters: &[Expr],
    mut keys: impl Iterator<Item = Column>,
    shown: &[Column],
) -> bool {
    let is_determined = |key: Column| {
        let by_primary_key = |input: &Plan| {
            input.columns.contains(&key)
                && key_columns(input).is_some_and(|k| k.iter().all(|c| shown.contains(c)))
        };
        (shown.contains(&key) && key.ty.has_unique_form()) || core.iter().any(by_primary_key)
    };
    let core_columns = columns_of(core);
    let is_looked_up = |column: &Column| {
        filters.iter().filter_map(Expr::as_comparison).any(|(comparison, a, b)| {
            let by_core = |own: &Expr, other: &Expr| {
                own.as_column() == Some(*column)
                    && other.reads_only(&core_columns)
                    && other.ty().is(column.ty)
            };
            comparison == Comparison::Equal && (by_core(a, b) || by_core(b, a))
        })
    };
    keys.all(is_determined)
        && rest.iter().all(|input| key_columns(input).is_some_and(|key| key.iter().all(is_looked_up)))
}
