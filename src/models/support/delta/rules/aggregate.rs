//! Counts and sums: adjust the old state of each group that a neighbor touches.
//!
//!     SELECT city, sum(rent) FROM shop GROUP BY city      gives (Oslo, 30), (Turin, 5)
//!     neighbor 7 moves a rent of 10 from Oslo to Turin    -1 (Oslo, 10), +1 (Turin, 10)
//!
//!              old count, sum    change      new count, sum
//!     Oslo     2, 30             -1, -10     1, 20
//!     Turin    1, 5              +1, +10     2, 15
//!
//!     so its delta is    -1 (Oslo, 30), +1 (Oslo, 20), -1 (Turin, 5), +1 (Turin, 15)
//!
//! The count tells whether a group exists: one with no rows has no row in the result, unless the
//! aggregate has no keys. DISTINCT, INTERSECT and EXCEPT are lowered to such aggregates.
//! [`super::moments`] has the exact form of the state, and [`super::extremes`] adds min and max.

use std::rc::Rc;

use super::Rules;
use super::extremes::{self, Extremum, Part};
use super::moments::Moments;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Delta, Staged, Tags, delta_columns};
use crate::models::support::delta::tally::{self, favoring_lookups};
use crate::pg::log::as_rule;
use crate::pg::{Sql, Type};
use crate::query::*;

/// Reading all groups costs little more than reading the touched ones when the
/// planner's costs are within this factor, and then serves as the base too.
const WHOLE_STATE_FACTOR: f64 = 2.0;

pub fn changes(rules: &mut Rules, plan: &Plan, aggregate: &Aggregate) -> Outcome<Vec<Change>> {
    let extrema = Extremum::all_of(aggregate);
    // A neighbor can move an extreme and leave the moments as they were.
    let input = if extrema.is_empty() { None } else { Some(rules.delta(&aggregate.input)?) };
    let MomentChanges { moments, delta } = moment_changes(rules, plan, aggregate)?;
    let touching = input.as_ref().unwrap_or(&delta);
    if touching.is_empty() {
        return Ok(Vec::new());
    }
    let (base, tags) = (&mut rules.base, rules.tags);
    let pair = moments.group.clone().equal([tags.neighbor]);
    let touched = base.stage(&pair.group([], &touching.rows.item()), pair.columns());

    let state = State::new(plan, aggregate, tags, moments, extrema);
    let old = as_rule("old state", || state.read_old(base, &touched));
    let mut parts = vec![state.old_beside_new(&old, &touched, &delta)];
    let groups = extremes::Groups {
        aggregate,
        key: &state.moments.group,
        tags,
        touched: &touched,
        old: &old,
    };
    for extremum in &state.extrema {
        parts.extend(as_rule("extremes", || {
            extremes::candidates(base, &groups, extremum, touching)
        }));
    }
    Ok(vec![Change::new(state.old_and_new_rows(&parts))])
}

/// What each neighbor adds to the moments. The delta's copies are the change to the count.
#[derive(Clone)]
pub struct MomentChanges {
    pub moments: Moments,
    pub delta: Rc<Delta>,
}

pub fn moment_changes(
    rules: &mut Rules,
    plan: &Plan,
    aggregate: &Aggregate,
) -> Outcome<MomentChanges> {
    if let Some(known) = rules.moments.get(plan) {
        return Ok(known.clone());
    }
    let moments = Moments::of(plan, aggregate);
    let changes = rules.changes(&aggregate.input)?;
    let delta = if changes.is_empty() {
        rules.consolidate(&[], moments.columns())?
    } else {
        let query = summed_changes(rules.tags, &moments, changes);
        let columns = rules.tags.before(&moments.columns());
        rules.keep(as_rule("moments", || tally::copy(query.statement(), columns, |_| true))?)
    };
    let changes = MomentChanges { moments, delta };
    if plan.free.is_empty() {
        rules.moments.insert(plan.clone(), changes.clone());
    }
    Ok(changes)
}

/// Adds up the changes to the input by neighbor, group and facet, and drops what comes to nothing.
fn summed_changes(Tags { neighbor, copies }: Tags, moments: &Moments, changes: Vec<Change>) -> Sql {
    let rows = moments.with_facets(&Sql::union_all(changes.into_iter().map(|change| change.query)));
    let count = copies.twin();
    let sums = [(count, sql!("sum({copies})::bigint", copies))]
        .into_iter()
        .chain(moments.summed(Some(copies)));
    let is_changed =
        [count].into_iter().chain(moments.sums()).map(|column| sql!("{column} <> 0", column));
    select_from(
        [neighbor, count].into_iter().chain(moments.columns()).map(Column::sql),
        [subquery(&moments.key().equal([neighbor]).group(sums, &rows))],
        [Sql::any(is_changed)],
    )
}

/// The columns of a group's state, on the base and on a neighbor.
struct State<'a> {
    plan: &'a Plan,
    aggregate: &'a Aggregate,
    tags: Tags,
    moments: Moments,
    extrema: Vec<Extremum>,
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
    fn new(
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

    /// The base's moments, with the count and each extremum, for at least the touched groups.
    fn read_old(&self, base: &mut Base, touched: &Staged) -> Staged {
        let Self { plan, aggregate, moments, extrema, count, .. } = self;
        let state = |rows: &Sql| {
            let extremes =
                extrema.iter().map(|extremum| (extremum.old, extremum.over(extremum.of)));
            let aggregates =
                moments.summed(None).chain([(count.old, sql!("count(*)"))]).chain(extremes);
            moments.key().group(aggregates, &moments.with_facets(rows))
        };
        let columns = moments
            .columns()
            .into_iter()
            .chain([count.old])
            .chain(extrema.iter().map(|e| e.old))
            .collect();
        let restricted = state(&base.rows_in_groups(&aggregate.input, &aggregate.keys, touched));
        if !plan.free.is_empty() {
            return favoring_lookups(|| base.stage(&restricted, columns));
        }
        let whole = state(&base.rows(&aggregate.input));
        if !aggregate.keys.is_empty()
            && whole.statement().estimate().cost
                > WHOLE_STATE_FACTOR * favoring_lookups(|| restricted.statement().estimate().cost)
        {
            return favoring_lookups(|| base.stage(&restricted, columns));
        }
        let old = base.stage(&whole, columns);
        let finish = |(output, measure): &(Column, Measure)| {
            (*output, self.value(*output, measure, Version::Old))
        };
        let rows = moments.group.group(aggregate.measures.iter().map(finish), &old.item());
        base.provide_whole(plan, rows, &old.stage);
        old
    }

    /// The old and the new moments, for each neighbor, touched group and facet. A row of the old
    /// state counts for both, and a change for the new alone.
    fn old_beside_new(&self, old: &Staged, touched: &Staged, changes: &Delta) -> Part {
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
    fn old_and_new_rows(&self, parts: &[Part]) -> Sql {
        let row_count = Column::new(Type::BIGINT);
        let measures = [&[(row_count, Measure::CountRows)], &self.aggregate.measures[..]].concat();
        let [old, new] = [Version::Old, Version::New].map(|version| {
            let value = |(output, measure): &(Column, Measure)| {
                (output.twin(), self.value(*output, measure, version))
            };
            measures.iter().map(value).collect::<Vec<_>>()
        });
        let versions = sql!(
            "LATERAL (VALUES (-1::bigint, {old}), (1, {new})) AS version ({copies}, {columns})",
            old = Sql::list(defined(&old)),
            new = Sql::list(defined(&new)),
            copies = self.tags.copies,
            columns = Sql::list(defined(&measures)),
        );
        let pair = self.moments.group.clone().equal([self.tags.neighbor]);
        select_from(
            self.tags.before(&delta_columns(self.plan)).into_iter().map(Column::sql),
            [subquery(&pair.group([old, new].concat(), &subquery(&padded_union(parts)))), versions],
            (!self.aggregate.keys.is_empty()).then(|| sql!("{row_count} > 0", row_count)),
        )
    }

    /// A measure's value, as an aggregate over the rows of one group's state.
    fn value(&self, output: Column, measure: &Measure, version: Version) -> Sql {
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
        self.moments.finish(output, measure, count, sum).expect("the measure has a state")
    }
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
