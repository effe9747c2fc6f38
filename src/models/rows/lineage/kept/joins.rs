//! What filters and joins keep.

use super::monotone::{as_lookups, as_threshold, is_count, rejects_nulls, tests_in};
use super::{Context, Reliance, Walk};
use crate::query::*;

impl Walk {
    /// Each input and each filter is visited in the context of those before it, which can gain no
    /// rows by then.
    pub(super) fn select(&mut self, select: &Select, context: &Context, above: &Reliance) {
        let reliance = reliance_beneath(select, above);
        let columns: Vec<Column> =
            select.inputs.iter().flat_map(|input| input.columns.clone()).collect();
        let (mut searches, tests): (Vec<&Expr>, Vec<&Expr>) =
            select.filters.iter().partition(|filter| filter.reads_tables());
        let mut context = context.beneath(&select.outputs);
        context.conditions.extend(tests.into_iter().cloned());

        let mut inputs: Vec<&Plan> = select.inputs.iter().collect();
        inputs.sort_by_cached_key(|input| {
            !self.is_plain(input) || input.free.iter().any(|column| columns.contains(column))
        });
        let mut renaming = Vec::new();
        for (place, input) in inputs.iter().enumerate() {
            let later = inputs[place + 1..].iter().flat_map(|later| later.columns.clone());
            let input = input.substitute(&renaming);
            self.visit(&input, &context.without(&Vec::from_iter(later)), &reliance);
            renaming.extend(context.give(&input));
        }

        // EXISTS keeps nothing itself, and spares the other filters some rows.
        searches.sort_by_key(|filter| !matches!(filter, Expr::Exists(_)));
        for filter in searches.into_iter().map(|filter| filter.substitute(&renaming)) {
            tests_in(&filter).into_iter().for_each(|test| self.keep_failing(test, &context));
            context.conditions.push(filter);
        }
        for (column, value) in select.outputs.iter().filter(|(_, value)| value.reads_tables()) {
            match above.exact.contains(column) {
                true => self.fix(&value.substitute(&renaming), &context),
                false => self.visit_subqueries(&value.substitute(&renaming), &context),
            }
        }
    }

    /// Keeps a test from coming to hold.
    fn keep_failing(&mut self, test: &Expr, context: &Context) {
        if let Expr::Exists(_) = test {
            self.visit_subqueries(test, context);
        } else if let Some((Expr::Scalar(plan, column), other)) = as_threshold(test, &[]) {
            self.visit(plan, context, &Reliance { exact: Vec::new(), reached: vec![*column] });
            self.fix(other, context);
        } else if let Some(lookups) = as_lookups(test) {
            for (plan, column) in lookups {
                self.visit(plan, context, &Reliance::on([column]));
            }
        } else {
            self.fix(test, context);
        }
    }

    pub(super) fn outer_join(
        &mut self,
        is_full: bool,
        [left, right]: [&Plan; 2],
        on: &[Expr],
        context: &Context,
        reliance: &Reliance,
    ) {
        let may_lack =
            |side: &Plan| !context.conditions.iter().any(|own| rejects_nulls(own, &side.columns));
        match (is_full && may_lack(left), may_lack(right)) {
            (false, false) => {
                let inner = Select::join(vec![left.clone(), right.clone()], on.to_vec());
                self.select(&inner, context, reliance);
            }
            (false, true) => {
                let shows_match = !reliance.among(right.columns.clone()).is_empty();
                self.left_join([left, right], on, shows_match, context, reliance);
            }
            (true, may_lack_right) => {
                self.left_join([right, left], on, true, context, reliance);
                if may_lack_right {
                    self.left_join([left, right], on, true, context, reliance);
                }
            }
        }
    }

    /// A row that loses its matches turns up with NULLs. If that can be told, one match is kept.
    fn left_join(
        &mut self,
        [left, right]: [&Plan; 2],
        on: &[Expr],
        keeps_a_match: bool,
        context: &Context,
        reliance: &Reliance,
    ) {
        let mut context = context.without(&right.columns);
        let matches = right.clone().filter(on.to_vec());
        self.visit(left, &context, &reliance.and(matches.free.clone()));
        let matches = matches.substitute(&context.give(left));
        self.visit(&matches, &context, reliance);
        if keeps_a_match && matches.reads_tables() {
            self.keep_behind(&Expr::Exists(matches), &context);
        }
    }
}

fn reliance_beneath(select: &Select, above: &Reliance) -> Reliance {
    let mut reliance = Reliance::default();
    for (column, value) in &select.outputs {
        if above.exact.contains(column) {
            reliance.exact.extend(value.columns());
        } else if above.reached.contains(column) {
            reliance.reached.extend(value.columns());
        }
    }
    for test in select.filters.iter().flat_map(tests_in) {
        match as_threshold(test, &select.inputs) {
            Some((aggregate, other)) if aggregate.as_subquery().is_none() => {
                reliance.reached.extend(aggregate.columns());
                reliance.exact.extend(other.columns());
            }
            _ => reliance.exact.extend(test.columns()),
        }
    }
    for input in &select.inputs {
        let is_counted = |column: &Column| select.inputs.iter().any(|own| is_count(own, *column));
        match &input.op {
            Op::Generator { text, .. }
                if *text == common_copies() && input.free.iter().all(is_counted) =>
            {
                reliance.reached.extend(&input.free)
            }
            _ => reliance.exact.extend(&input.free),
        }
    }
    reliance
}
