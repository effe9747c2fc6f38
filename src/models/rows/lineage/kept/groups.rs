//! What aggregates, windows and limits keep.

use std::slice;

use super::monotone::{as_leading_places, as_threshold, is_count, tests_in};
use super::{Context, Reliance, Walk};
use crate::models::rows::lineage::looks::Looks;
use crate::pg::Type;
use crate::pg::analyze::tree::{Comparison, Form, Shape};
use crate::query::*;

impl Walk {
    /// A group that loses rows is still the same group. It is kept if its measures decide anything.
    pub(super) fn aggregate(
        &mut self,
        plan: &Plan,
        Aggregate { input, keys, measures }: &Aggregate,
        context: &Context,
        reliance: &Reliance,
    ) {
        if keys.is_empty() && measures.is_empty() {
            return;
        }
        let by_keys = context.for_groups(&plan.columns, keys);
        // What falls short of a threshold with all of its rows does so with fewer.
        let is_monotone = |test: &Expr| match as_threshold(test, slice::from_ref(plan)) {
            Some((_, other)) => !other.reads_any(&plan.columns),
            None => !test.reads_any(&plan.columns),
        };
        let thresholds = context.retaining(|own| {
            own.reads_any(&plan.columns) && tests_in(own).into_iter().all(is_monotone)
        });
        let is_bounded = |column: &Column| {
            reliance.reached.contains(column)
                || thresholds.conditions.iter().any(|own| own.reads_any(&[*column]))
        };
        let bounded = measures.iter().filter(|(column, _)| is_bounded(column));
        let deciding: Vec<(Column, Measure)> = measures
            .iter()
            .filter(|(column, _)| reliance.exact.contains(column))
            .cloned()
            .collect();
        let picked = deciding.iter().filter(|(_, measure)| matches!(measure, Measure::Pick(_)));
        let read = bounded.chain(picked.clone()).flat_map(|(_, measure)| measure.columns());
        self.visit(input, &by_keys, &Reliance::on(keys.iter().copied().chain(read)));

        let is_kept = picked.count() < deciding.len();
        self.cover(plan, is_kept);
        if is_kept {
            let rows = if thresholds.conditions.is_empty() { input } else { plan };
            let mut context = by_keys;
            context.conditions.extend(thresholds.conditions);
            self.keep(rows, &context);
        } else if let Some(looks) = Looks::of(input, &deciding) {
            let groups = looks.input.aggregate(keys.clone(), looks.measures);
            self.keep(&groups.filter(vec![looks.differ]), &by_keys);
        }
    }

    /// If its results decide anything, the partition is kept, or its first places if only they can
    /// pass.
    pub(super) fn window(
        &mut self,
        plan: &Plan,
        window: &Window,
        context: &Context,
        reliance: &Reliance,
    ) {
        let mut partitions = context.for_groups(&plan.columns, &window.partition);
        let sorted = sort_columns(&window.order).chain(sort_columns(&window.ties));
        let read = window.partition.iter().copied().chain(sorted);
        self.visit(&window.input, &partitions, &reliance.and(read));
        let is_kept = !reliance.among(defined(&window.measures)).is_empty();
        self.cover(plan, is_kept);
        if !is_kept {
            return;
        }
        let places = |own: &Expr| as_leading_places(own, window, &plan.columns);
        let places: Vec<Expr> = context.conditions.iter().filter_map(places).collect();
        let rows = if places.is_empty() { &window.input } else { plan };
        partitions.conditions.extend(places);
        self.keep(rows, &partitions);
    }

    /// The rows that are skipped are kept. So are those returned, unless only their number counts.
    pub(super) fn top(&mut self, plan: &Plan, top: &Top, context: &Context, reliance: &Reliance) {
        if top.limit == Some(0) {
            return;
        }
        let partitions = context.for_groups(&top.input.columns, &top.partition);
        let end = top.limit.map(|limit| top.offset.saturating_add(limit));
        let mut contenders = partitions.clone();
        cut_off(plan, &mut contenders);
        let read = top.partition.iter().copied().chain(sort_columns(&top.order));
        self.visit(&top.input, &contenders, &reliance.and(read));

        let is_key = |c: &Column| top.partition.contains(c) && c.ty.has_unique_form();
        let shows_rows = !reliance.among(top.input.columns.clone()).iter().all(is_key);
        let kept = end.filter(|_| shows_rows).unwrap_or(top.offset);
        if kept > 0 {
            let first = Top { offset: 0, limit: Some(kept), ..top.clone() };
            self.keep(&Op::Top(first).plan(), &partitions);
        }
    }
}

/// The rows of a LIMIT's input that may be among those that it skips or returns.
pub fn contenders_of(limit: &Plan) -> Context {
    let mut context = Context::default();
    if limit.free.is_empty() {
        cut_off(limit, &mut context);
    }
    context
}

/// Leaves out the rows that the first sort key puts after a LIMIT's last place.
fn cut_off(plan: &Plan, context: &mut Context) {
    let Op::Top(top @ Top { limit: Some(limit @ 1..), partition, .. }) = &plan.op else { return };
    let Some(SortKey { column, by: SortBy::Value(direction) }) = top.order.first() else { return };
    let (key, ty) = (*column, column.ty);
    let comparison = match &direction.operator {
        _ if !partition.is_empty() || !ty.is_sortable() || ty.base() != ty => return,
        operator if *operator == ty.ordering(false) => Comparison::LessOrEqual,
        operator if *operator == ty.ordering(true) => Comparison::GreaterOrEqual,
        _ => return,
    };
    let last_row = Top { input: plan.clone(), offset: limit - 1, limit: Some(1), ..top.clone() };
    let last_row = Op::Top(last_row).plan();
    let last = key.twin();
    let renaming = context.give(&Plan::unit().project(vec![(last, Expr::Scalar(last_row, key))]));
    let last = Expr::from(last).substitute(&renaming);
    let text = sql!("NOT ($2 {precedes} $1)", precedes = direction.operator);
    let form = Form { shape: Shape::Compare(comparison), ..Form::new(Type::BOOL, text) };
    let mut ways = vec![last.clone().null_test(), Expr::Call(form.into(), vec![key.into(), last])];
    if direction.nulls_first && !is_count(&top.input, key) {
        ways.push(Expr::from(key).null_test());
    }
    context.conditions.push(Expr::any(ways));
}
