//! The state of an aggregate's groups, on the base and on a neighbor, and the SQL that makes the
//! [rule's](super::aggregate) old and new rows of it.

use super::extremes::{Extremum, Part};
use super::moments::{Moments, Total};
use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::{Delta, Staged, Tags};
use crate::models::support::delta::tally::favoring_lookups;
use crate::pg::{Sql, Type};
use crate::query::*;

/// Reading all groups costs little more than reading the touched ones when the
/// planner's costs are within this factor, and then serves as the base too.
const WHOLE_STATE_FACTOR: f64 = 2.0;
/// With more groups, a HAVING clause may make the base far quicker to store than the state.
const MOST_GROUPS_FOR_THE_BASE: f64 = 200_000.0;

/// The columns of a group's state, on the base and on a neighbor.
pub struct State<'a> {
    plan: &'a Plan,
    aggregate: &'a Aggregate,
    tags: Tags,
    pub moments: Moments,
    pub extrema: Vec<Extremum>,
    count: OldAndNew,
    sums: Vec<OldAndNew>,
}

#[derive(Clone, Copy)]
struct OldAndNew {
    old: Column,
    new: Column,
}

#[derive(Clone, Copy)]
enum Version {
    Old,
    New,
}

impl<'a> State<'a> {
    pub fn new(
        plan: &'a Plan,
        aggregate: &'a Aggregate,
        tags: Tags,
        moments: Moments,
        extrema: Vec<Extremum>,
    ) -> Self {
        let with_new = |old: Column| OldAndNew { old, new: old.twin() };
        let sums = moments.sums().map(with_new).collect();
        Self {
            plan,
            aggregate,
            tags,
            moments,
            extrema,
            count: with_new(Column::new(Type::BIGINT)),
            sums,
        }
    }

    pub fn has_one_row_per_group(&self) -> bool {
        self.moments.has_one_row_per_group() && self.extrema.is_empty()
    }

    /// The base's moments, with the count and each extremum, for at least the touched groups.
    pub fn read_old(&self, base: &mut Base, touched: &Staged) -> Staged {
        let Self { plan, aggregate, .. } = self;
        if let Some(whole) = base.is_read(plan).then(|| self.read_for_the_base(base)).flatten() {
            return whole;
        }
        let whole = plan.free.is_empty().then(|| self.over(&base.rows(&aggregate.input)));
        if whole.as_ref().is_some_and(|whole| base.has_staged(whole, &self.columns())) {
            return self.read_whole(base);
        }
        let restricted =
            self.over(&base.rows_in_groups(&aggregate.input, &aggregate.keys, touched));
        let is_far_dearer = |whole: Sql| {
            let cost = favoring_lookups(|| restricted.statement().estimate().cost);
            !aggregate.keys.is_empty()
                && whole.statement().estimate().cost > WHOLE_STATE_FACTOR * cost
        };
        if whole.is_none_or(is_far_dearer) {
            return favoring_lookups(|| base.stage(&restricted, self.columns()));
        }
        self.read_whole(base)
    }

    /// Reads all groups, if they are few and their base is still to be computed.
    pub fn read_for_the_base(&self, base: &mut Base) -> Option<Staged> {
        let groups = base.expected_rows(|render| render.operator(self.plan));
        (!base.has(self.plan) && groups <= MOST_GROUPS_FOR_THE_BASE).then(|| self.read_whole(base))
    }

    fn read_whole(&self, base: &mut Base) -> Staged {
        let whole = self.over(&base.rows(&self.aggregate.input));
        let old = base.stage(&whole, self.columns());
        let is_final = self.has_one_row_per_group();
        let total: Total = if is_final { &Column::sql } else { &added_up };
        let values =
            self.aggregate.measures.iter().map(|(output, measure)| {
                (*output, self.value(*output, measure, Version::Old, total))
            });
        let rows = match is_final {
            true => {
                let keys = self.aggregate.keys.iter().map(|key| key.sql());
                let named =
                    values.map(|(output, value)| sql!("{value} AS {output}", value, output));
                select_from(keys.chain(named), [old.item()], [])
            }
            false => self.moments.group.group(values, &old.item()),
        };
        base.provide_whole(self.plan, rows, &old.stage);
        old
    }

    /// The query for the state of some rows of the aggregate's input.
    fn over(&self, rows: &Sql) -> Sql {
        let extremes =
            self.extrema.iter().map(|extremum| (extremum.old, extremum.over(extremum.of)));
        let aggregates =
            self.moments.summed(None).chain([(self.count.old, sql!("count(*)"))]).chain(extremes);
        self.moments.key().group(aggregates, &self.moments.with_facets(rows))
    }

    fn columns(&self) -> Vec<Column> {
        let extremes = self.extrema.iter().map(|extremum| extremum.old);
        self.moments.columns().into_iter().chain([self.count.old]).chain(extremes).collect()
    }

    /// The delta, where the state [has one row for each group](Self::has_one_row_per_group).
    pub fn adjusted(&self, old: &Staged, changes: &Delta) -> Sql {
        let change = OldAndNew { old: self.tags.copies, new: self.count.new };
        let as_new = |column: &Column| {
            [&change]
                .into_iter()
                .chain(&self.sums)
                .find(|own| own.old == *column)
                .map_or(*column, |own| own.new)
        };
        let names: Vec<Column> = changes.rows.columns.iter().map(as_new).collect();
        let old = old.joined_on(&self.moments.group);
        let rows = sql!(
            "{changes} LEFT JOIN {old} ON {in_group}",
            changes = changes.rows.item_as(&names),
            old = old.item,
            in_group = old.condition
        );
        // A column for the new state has only what is added to the old one.
        let total = |column: Column| match [&self.count]
            .into_iter()
            .chain(&self.sums)
            .find(|own| own.new == column)
        {
            Some(OldAndNew { old, new }) => {
                sql!("(coalesce({old}, 0) + coalesce({new}, 0))", old, new)
            }
            None => column.sql(),
        };
        let values = [Version::Old, Version::New]
            .map(|version| self.values(version, &total).map(|(_, value)| value).collect());
        self.in_both_versions(rows, values)
    }

    /// The old and the new moments, for each neighbor, touched group and facet. A row of the old
    /// state counts for both, and a change for the new alone.
    pub fn old_beside_new(&self, old: &Staged, touched: &Staged, changes: &Delta) -> Part {
        let key = self.moments.key().equal([self.tags.neighbor]);
        let list = |counts: Sql, old_sum: &dyn Fn(Column) -> Sql| {
            let both = |&OldAndNew { old, new }: &OldAndNew| {
                sql!("{value} AS {old}, {old} AS {new}", value = old_sum(old), old, new)
            };
            let keys = key.columns().into_iter().map(Column::sql);
            keys.chain([counts]).chain(self.sums.iter().map(both)).collect::<Vec<_>>()
        };
        let touched = touched.joined_on(&self.moments.group);
        let counts = sql!("{old}, {old} AS {new}", old = self.count.old, new = self.count.new);
        let before = select_from(
            list(counts, &Column::sql),
            [old.item(), touched.item],
            [touched.condition],
        );
        let counts = sql!("0, {copies}", copies = self.tags.copies);
        let change = select_from(list(counts, &|_| sql!("NULL")), [changes.rows.item()], []);

        let added =
            [&self.count].into_iter().chain(&self.sums).flat_map(|both| [both.old, both.new]);
        let added: Vec<(Column, Sql)> =
            added.map(|column| (column, sql!("sum({column})", column))).collect();
        Part {
            columns: key.columns().into_iter().chain(defined(&added)).collect(),
            query: key.group(added, &subquery(&Sql::union_all([before, change]))),
        }
    }

    /// The delta: for each neighbor and touched group, its old row goes and its new row comes.
    pub fn old_and_new_rows(&self, parts: &[Part]) -> Sql {
        let [old, new] = [Version::Old, Version::New].map(|version| {
            Vec::from_iter(
                self.values(version, &added_up).map(|(output, value)| (output.twin(), value)),
            )
        });
        let values = [&old, &new].map(|own| defined(own).map(Column::sql).collect());
        let pair = self.moments.group.clone().equal([self.tags.neighbor]);
        let rows = pair.group([old, new].concat(), &subquery(&padded_union(parts)));
        self.in_both_versions(subquery(&rows), values)
    }

    /// The group's number of rows, and then its measures.
    fn values(&self, version: Version, total: Total) -> impl Iterator<Item = (Column, Sql)> {
        let row_count = (self.count.old, Measure::CountRows);
        let all = [row_count].into_iter().chain(self.aggregate.measures.iter().cloned());
        all.map(move |(output, measure)| (output, self.value(output, &measure, version, total)))
    }

    /// Makes two rows of each in a FROM item, with the old and the new [`Self::values`].
    fn in_both_versions(&self, rows: Sql, [old, new]: [Vec<Sql>; 2]) -> Sql {
        let copies = self.tags.copies;
        // A LATERAL VALUES would have its expressions compiled again for each row.
        let mut values = old.into_iter().zip(new).map(|(old, new)| {
            sql!("CASE WHEN {copies} < 0 THEN {old} ELSE {new} END", copies, old, new)
        });
        let row_count = values.next().expect("it comes first");
        let measures = values.zip(defined(&self.aggregate.measures));
        let measures = measures.map(|(value, output)| sql!("{value} AS {output}", value, output));
        let keys = self.tags.before(&self.moments.group.columns()).into_iter().map(Column::sql);
        select_from(
            keys.chain(measures),
            [rows, sql!("(VALUES (-1::bigint), (1)) AS version ({copies})", copies)],
            (!self.aggregate.keys.is_empty()).then(|| sql!("{row_count} > 0", row_count)),
        )
    }

    /// A measure's value, from the rows of one group's state.
    fn value(&self, output: Column, measure: &Measure, version: Version, total: Total) -> Sql {
        let choose = |old: Column, new: Column| match version {
            Version::Old => old,
            Version::New => new,
        };
        if let Some(extremum) = self.extrema.iter().find(|extremum| extremum.output == output) {
            return extremum.over(choose(extremum.old, extremum.new));
        }
        let sum = |old: Column| {
            self.sums.iter().find(|sum| sum.old == old).map_or(old, |sum| choose(old, sum.new))
        };
        let count = choose(self.count.old, self.count.new);
        self.moments.finish(output, measure, count, sum, total).expect("the measure has a state")
    }
}

fn added_up(column: Column) -> Sql {
    sql!("sum({column})", column)
}

/// UNION ALL of queries with different columns, each NULL where it is missing.
fn padded_union(parts: &[Part]) -> Sql {
    let all = unique(parts.iter().flat_map(|part| part.columns.clone()));
    Sql::union_all(parts.iter().map(|part| {
        let value = |column: &Column| match part.columns.contains(column) {
            true => column.sql(),
            false => sql!("{null} AS {column}", null = column.ty.null(), column),
        };
        select_from(all.iter().map(value), [subquery(&part.query)], [])
    }))
}
