//! The rule for counts, sums, minima and maxima: each touched group's old state, adjusted.

use std::rc::Rc;

use super::moments::Moments;
use super::tally::favoring_lookups;
use super::{Delta, Engine, Outcome, Staged, delta_columns};
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, extreme};
use crate::query::*;

/// Reading all groups costs little more than reading the touched ones when the
/// planner's costs are within this factor, and then serves as the base too.
const WHOLE_STATE_FACTOR: f64 = 2.0;

/// The change to an aggregate's moments: the weight is the change to the count.
pub struct MomentChanges {
    pub moments: Moments,
    pub delta: Rc<Delta>,
}

/// One min or max, and the columns of its candidates before and after a change.
pub struct Extremum {
    pub output: Column,
    pub of: Column,
    pub greatest: bool,
    pub old: Column,
    pub new: Column,
}

impl Extremum {
    pub fn over(&self, column: Column) -> Sql {
        extreme(column, self.greatest, &sql!("true"))
    }
}

impl Engine<'_> {
    pub(super) fn moment_changes(&mut self, plan: &Plan, aggregate: &Aggregate) -> Outcome<MomentChanges> {
        if let Some(known) = self.moments.get(plan) {
            return Ok(MomentChanges { moments: known.moments.clone(), delta: known.delta.clone() });
        }
        let moments = Moments::of(plan, aggregate);
        let (neighbor, weight) = (self.neighbor, self.weight);
        let changes = self.changes(&aggregate.input)?;
        let delta = if changes.is_empty() {
            self.consolidate(&[], moments.columns())?
        } else {
            let rows = moments.with_facets(&Sql::union_all(changes));
            let count = (weight.twin(), sql!("sum({weight})::bigint", weight));
            let changed = [count.0]
                .into_iter()
                .chain(defined(&moments.sums))
                .map(|column| sql!("{column} <> 0", column));
            let query = select_from(
                [neighbor, count.0].into_iter().chain(moments.columns()).map(Column::sql),
                [subquery(
                    &moments
                        .key()
                        .equal([neighbor])
                        .group([count.clone()].into_iter().chain(moments.summed(Some(weight))), &rows),
                )],
                [Sql::any(changed)],
            );
            self.stage_delta(&query, &moments.columns())?
        };
        if plan.free.is_empty() {
            self.moments
                .insert(plan.clone(), MomentChanges { moments: moments.clone(), delta: delta.clone() });
        }
        Ok(MomentChanges { moments, delta })
    }

    pub(super) fn aggregate_changes(&mut self, plan: &Plan, aggregate: &Aggregate) -> Outcome<Vec<Sql>> {
        let as_extremum = |(output, measure): &(Column, Measure)| match *measure {
            Measure::Extreme { of, greatest } => {
                let ty = of.ty.base();
                Some(Extremum { output: *output, of, greatest, old: Column::new(ty), new: Column::new(ty) })
            }
            _ => None,
        };
        let extrema: Vec<Extremum> = aggregate.measures.iter().filter_map(as_extremum).collect();
        let input = if extrema.is_empty() { None } else { Some(self.delta(&aggregate.input)?) };
        let MomentChanges { moments, delta } = self.moment_changes(plan, aggregate)?;
        let touching = input.as_ref().unwrap_or(&delta);
        if touching.is_empty() {
            return Ok(Vec::new());
        }
        let pair = moments.group.clone().equal([self.neighbor]);
        let touched = self.stage(&pair.group([], &touching.rows.item()), pair.columns());
        let count = Column::new(Type::BIGINT);
        let old = self.old_state(plan, aggregate, &moments, &extrema, &touched, count);

        // Old and new side by side: first for each value of the facets, then for each group.
        let (new_count, new_sums) =
            (count.twin(), defined(&moments.sums).map(|sum| (sum.twin(), sum)).collect::<Vec<_>>());
        let key = moments.key().equal([self.neighbor]);
        let list = |counts: Sql, old_sum: &dyn Fn(Column) -> Sql| {
            let sums = new_sums
                .iter()
                .map(|(new, sum)| sql!("{old} AS {sum}, {sum} AS {new}", old = old_sum(*sum), sum, new));
            key.columns().into_iter().map(Column::sql).chain([counts]).chain(sums).collect::<Vec<_>>()
        };
        let (touched_item, in_group) = touched.joined_on(&moments.group);
        let before = select_from(
            list(sql!("{count}, {count} AS {new_count}", count, new_count), &Column::sql),
            [old.item(), touched_item],
            [in_group],
        );
        let change = select_from(
            list(sql!("0, {weight}", weight = self.weight), &|_| sql!("NULL")),
            [delta.rows.item()],
            [],
        );
        let added = [count, new_count].into_iter().chain(new_sums.iter().flat_map(|(new, sum)| [*sum, *new]));
        let added: Vec<(Column, Sql)> = added.map(|column| (column, sql!("sum({column})", column))).collect();
        let state: Vec<Column> = key.columns().into_iter().chain(defined(&added)).collect();
        let mut parts = vec![(key.group(added, &subquery(&Sql::union_all([before, change]))), state)];
        for extremum in &extrema {
            parts.extend(self.candidates(aggregate, &moments.group, extremum, touching, &touched, &old));
        }

        let new_sum = |sum: Column| new_sums.iter().find(|(_, old)| *old == sum).map_or(sum, |(new, _)| *new);
        let (mut values, mut old_row, mut new_row) = (Vec::new(), Vec::new(), Vec::new());
        let existence = (Column::new(Type::BIGINT), Measure::CountRows);
        for (output, measure) in [&existence].into_iter().chain(&aggregate.measures) {
            let extremum = extrema.iter().find(|extremum| extremum.output == *output);
            let old_value =
                moments.finish(*output, measure, count, |sum| sum).or(extremum.map(|e| e.over(e.old)));
            let new_value =
                moments.finish(*output, measure, new_count, new_sum).or(extremum.map(|e| e.over(e.new)));
            for (row, value) in [(&mut old_row, old_value), (&mut new_row, new_value)] {
                row.push(output.twin());
                values.push((row[row.len() - 1], value.expect("the measure has a state")));
            }
        }
        let versions = sql!(
            "LATERAL (VALUES (-1::bigint, {old}), (1, {new})) AS version ({weight}, {columns})",
            old = Sql::list(old_row),
            new = Sql::list(new_row),
            weight = self.weight,
            columns = Sql::list([existence.0].into_iter().chain(defined(&aggregate.measures))),
        );
        let query = select_from(
            self.with_signs(&delta_columns(plan)).into_iter().map(Column::sql),
            [subquery(&pair.group(values, &subquery(&padded_union(&parts)))), versions],
            (!aggregate.keys.is_empty()).then(|| sql!("{count} > 0", count = existence.0)),
        );
        Ok(vec![query])
    }

    /// The base's moments, with the count and each extremum, for at least the touched groups.
    fn old_state(
        &mut self,
        plan: &Plan,
        aggregate: &Aggregate,
        moments: &Moments,
        extrema: &[Extremum],
        touched: &Staged,
        count: Column,
    ) -> Staged {
        let state = |rows: &Sql| {
            let extremes = extrema.iter().map(|extremum| (extremum.old, extremum.over(extremum.of)));
            let aggregates = moments.summed(None).chain([(count, sql!("count(*)"))]).chain(extremes);
            moments.key().group(aggregates, &moments.with_facets(rows))
        };
        let columns =
            moments.columns().into_iter().chain([count]).chain(extrema.iter().map(|e| e.old)).collect();
        let restricted = state(&self.rows_in_groups(&aggregate.input, &aggregate.keys, touched));
        if !plan.free.is_empty() {
            return favoring_lookups(|| self.stage(&restricted, columns));
        }
        let whole = state(&self.rows(&aggregate.input));
        if !aggregate.keys.is_empty()
            && whole.statement().estimate().cost
                > WHOLE_STATE_FACTOR * favoring_lookups(|| restricted.statement().estimate().cost)
        {
            return favoring_lookups(|| self.stage(&restricted, columns));
        }
        let old = self.stage(&whole, columns);
        let finished = aggregate.measures.iter().map(|(output, measure)| {
            let extremum = extrema.iter().find(|extremum| extremum.output == *output);
            let value =
                moments.finish(*output, measure, count, |sum| sum).or(extremum.map(|e| e.over(e.old)));
            (*output, value.expect("the measure has a state"))
        });
        self.bases.provide(plan, moments.group.group(finished, &old.item()));
        old
    }

    /// The base rows of `input` in the groups that `touched` has, with their outer columns.
    pub(super) fn rows_in_groups(&mut self, input: &Plan, keys: &[Column], touched: &Staged) -> Sql {
        let group = Key::default().identical(input.free.clone()).equal(keys.to_vec());
        let columns = delta_columns(input).into_iter().map(Column::sql);
        if group.columns().is_empty() {
            return self.rows(input);
        }
        let groups = self.stage(&group.group([], &touched.item()), group.columns());
        let (groups, in_group) = groups.joined_on(&Key::default().equal(keys.to_vec()));
        select_from(columns, [groups, self.item(input)], [in_group])
    }
}

/// UNION ALL of queries with different columns, each NULL where it is missing.
fn padded_union(parts: &[(Sql, Vec<Column>)]) -> Sql {
    let all = unique(parts.iter().flat_map(|(_, columns)| columns.clone()));
    Sql::union_all(parts.iter().map(|(query, own)| {
        let value = |column: &Column| match own.contains(column) {
            true => column.sql(),
            false => sql!("{null} AS {column}", null = column.ty.null(), column),
        };
        select_from(all.iter().map(value), [subquery(query)], [])
    }))
}
