//! Eager aggregation: sums up the large tables of a join by the columns that
//! the changing tables join on. One pass over them then serves every term, and a
//! change to a small table meets a few partial sums in place of many rows.

use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::shapes::key_columns;
use crate::pg::Type;
use crate::pg::analyze::tree::Comparison;
use crate::query::compare::printed_as;
use crate::query::*;

/// A plan with the same result, in which aggregates over joins work in two steps.
pub fn rewrite(rules: &Rules, plan: &Plan) -> Plan {
    plan.rewrite(&mut |node| match &node.op {
        Op::Aggregate(aggregate) if node.free.is_empty() => {
            in_two_steps(rules, aggregate).unwrap_or(node)
        }
        _ => node,
    })
}

/// The unchanging inputs that join the largest of them, directly or through each other.
fn core_of(rules: &Rules, select: &Select) -> Option<Vec<Plan>> {
    let constant: Vec<&Plan> =
        select.inputs.iter().filter(|input| !rules.can_change(input)).collect();
    let largest = constant
        .iter()
        .max_by(|a, b| rules.base.largest_table(a).total_cmp(&rules.base.largest_table(b)))?;
    let mut core = vec![(*largest).clone()];
    loop {
        let columns = columns_of(&core);
        let joins = |input: &Plan| {
            let both = [&columns[..], &input.columns[..]].concat();
            select.filters.iter().any(|f| {
                f.reads_any(&columns) && f.reads_any(&input.columns) && f.reads_only(&both)
            })
        };
        match constant.iter().find(|input| !core.contains(input) && joins(input)) {
            Some(input) => core.push((*input).clone()),
            None => return Some(core),
        }
    }
}

fn in_two_steps(rules: &Rules, aggregate: &Aggregate) -> Option<Plan> {
    let select = aggregate.input.as_select()?;
    let applies = rules.can_change(&aggregate.input)
        && select.inputs.iter().all(|input| input.free.is_empty())
        && !select.exprs().any(Expr::reads_tables)
        && aggregate.measures.iter().all(|(_, measure)| measure.has_partials());
    let core = core_of(rules, select).filter(|_| applies)?;
    let rest: Vec<Plan> =
        select.inputs.iter().filter(|input| !core.contains(input)).cloned().collect();
    let core_columns = columns_of(&core);
    // The core has rows that the whole join lacks, and on which an expression might fail.
    let is_inside =
        |expr: &Expr| expr.reads_only(&core_columns) && !expr.has_form(|form| form.fallible);
    let (inner_filters, filters): (Vec<Expr>, Vec<Expr>) =
        select.filters.iter().cloned().partition(is_inside);

    let mut steps = Steps::new();
    aggregate.keys.iter().for_each(|key| steps.add_key(*key, select, &is_inside));
    for (column, measure) in &aggregate.measures {
        let partial = steps.partial_value(*column, measure, aggregate, select, &is_inside);
        steps.add_total(*column, measure, partial);
    }

    let read =
        filters.iter().chain(steps.joined.iter().map(|(_, expr)| expr)).flat_map(Expr::columns);
    let mut keys = passed(unique(read.filter(|column| core_columns.contains(column))));
    keys.append(&mut steps.computed_keys);
    if keys.is_empty() || keys.iter().any(|(key, _)| !key.ty.is_sortable()) {
        return None;
    }
    let shown: Vec<Column> = aggregate
        .keys
        .iter()
        .flat_map(|key| Expr::from(*key).substitute(&steps.joined).as_column())
        .collect();
    let is_final = !aggregate.keys.is_empty()
        && has_one_row_per_group(&core, &rest, &filters, defined(&keys), &shown);
    let keys = with_written_forms(keys);
    let outputs = [keys.clone(), unique(steps.arguments)].concat();
    let inner = Select { inputs: core, filters: inner_filters, outputs };
    let sums = inner.plan().aggregate(defined(&keys).collect(), steps.partials);
    let joined =
        Select { inputs: [sums].into_iter().chain(rest).collect(), filters, outputs: steps.joined };
    Some(match is_final {
        true => without_second_step(joined, &steps.totals, &steps.results),
        false => {
            joined.plan().aggregate(aggregate.keys.clone(), steps.totals).project(steps.results)
        }
    })
}

/// What each operator of the new plan computes, from the innermost out.
struct Steps {
    /// Keys that the core computes.
    computed_keys: Vec<(Column, Expr)>,
    /// What the core computes for the partial measures.
    arguments: Vec<(Column, Expr)>,
    partials: Vec<(Column, Measure)>,
    /// The partial measure that counts rows.
    count: Column,
    /// The outputs of the join with the other tables.
    joined: Vec<(Column, Expr)>,
    totals: Vec<(Column, Measure)>,
    /// The aggregate's own columns.
    results: Vec<(Column, Expr)>,
}

/// Whether the core can compute an expression.
type IsInside<'a> = &'a dyn Fn(&Expr) -> bool;

impl Steps {
    fn new() -> Self {
        let count = Column::new(Type::BIGINT);
        let (computed_keys, arguments, joined, totals, results) = Default::default();
        Self {
            computed_keys,
            arguments,
            partials: vec![(count, Measure::CountRows)],
            count,
            joined,
            totals,
            results,
        }
    }

    fn add_key(&mut self, key: Column, select: &Select, is_inside: IsInside) {
        let expr = Expr::from(key).substitute(&select.outputs);
        if expr.as_column().is_some() || !is_inside(&expr) {
            self.joined.push((key, expr));
        } else {
            let computed = key.twin();
            self.computed_keys.push((computed, expr));
            self.joined.push((key, computed.into()));
        }
        self.results.push((key, key.into()));
    }

    /// What one row of the new join contributes to a measure.
    fn partial_value(
        &mut self,
        column: Column,
        measure: &Measure,
        aggregate: &Aggregate,
        select: &Select,
        is_inside: IsInside,
    ) -> Expr {
        let Some(&argument) = measure.columns().first() else { return self.count.into() };
        let value = Expr::from(argument).substitute(&select.outputs);
        match measure {
            Measure::Pick(of) if aggregate.keys.contains(of) => {
                Expr::from(*of).substitute(&self.joined)
            }
            _ if is_inside(&value) => {
                let partial = column.twin();
                self.arguments.push((argument, value));
                self.partials.push((partial, measure.clone()));
                partial.into()
            }
            Measure::Count { .. } => {
                Expr::from(self.count).only_if(Some(&value.null_test().negated()))
            }
            Measure::Sum { .. } => Expr::finite_call(
                Type::NUMERIC,
                sql!("$1::numeric * $2"),
                [value, self.count.into()],
            ),
            _ => value,
        }
    }

    /// Combines the `partial` values of a group into the measure's `column`.
    fn add_total(&mut self, column: Column, measure: &Measure, partial: Expr) {
        let of = Column::new(partial.ty());
        let (total, result) = measure.of_partials(column, of);
        self.joined.push((of, partial));
        self.totals.push(total);
        self.results.push((column, result));
    }
}

/// Equal values that look different stay apart, since the rest of the join may tell.
fn with_written_forms(keys: Vec<(Column, Expr)>) -> Vec<(Column, Expr)> {
    let forms = keys.iter().filter(|(key, _)| !key.ty.has_unique_form()).map(|(key, expr)| {
        let text = Expr::call(Type::BYTEWISE_TEXT, printed_as(key.ty, &sql!("$1")), [expr.clone()]);
        (Column::new(Type::BYTEWISE_TEXT), text)
    });
    keys.iter().cloned().chain(forms).collect()
}

/// Where a group has one row of partial sums, those are its totals.
fn without_second_step(
    joined: Select,
    totals: &[(Column, Measure)],
    results: &[(Column, Expr)],
) -> Plan {
    let alone = |(total, measure): &(Column, Measure)| {
        (*total, Expr::from(measure.columns()[0]).cast(total.ty))
    };
    let alone: Vec<(Column, Expr)> = totals.iter().map(alone).collect();
    let inline = |(column, expr): &(Column, Expr)| {
        (*column, expr.substitute(&alone).substitute(&joined.outputs))
    };
    Select { outputs: results.iter().map(inline).collect(), ..joined }.plan()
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
        && rest
            .iter()
            .all(|input| key_columns(input).is_some_and(|key| key.iter().all(is_looked_up)))
}
