//! min and max: the old extreme stands unless a neighbor removes a row that has it. Only for those
//! groups are the runners-up read.
//!
//!     SELECT max(rent) FROM shop      of the rents 5, 10, 20, 30      gives (30)
//!
//!     neighbor 7 raises 10 to 40      the candidates are the old extreme, 30, and 40
//!     so its delta is                 -1 (30), +1 (40)
//!
//!     neighbor 8 lowers 30 to 7       it removes one row, so the two best values are read
//!                                     with their counts      +1 (30), +1 (20)
//!                                     and its own changes    -1 (30), +1 (7)
//!                                     which leaves the candidates 20 and 7
//!     so its delta is                 -1 (30), +1 (20)
//!
//! A neighbor that removes n rows can empty at most n values, so the best n + 1 are enough.
//!
//! This file finds the candidates. [`super::aggregate`] takes the best of them.
//! [`crate::models::support::delta`] defines the words and the notation.

use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::{Delta, Staged, Tags};
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, equal, extreme};
use crate::query::*;

/// Up to so many rows are read into memory in less time than the statements of this rule take.
const MOST_ROWS_LOOKED_UP: f64 = 300_000.0;

/// Each extremum may read its groups again, where [look-ups](super::order_statistics) read them once.
pub fn are_quicker_looked_up(base: &Base, aggregate: &Aggregate) -> bool {
    let count = Extremum::all_of(aggregate).len();
    count > 1
        && !aggregate.keys.is_empty()
        && aggregate.input.free.is_empty()
        && base.expected_rows(|render| render.rows(&aggregate.input)) <= MOST_ROWS_LOOKED_UP
}

/// One min or max, and the columns of its candidates before and after a change.
pub struct Extremum {
    pub output: Column,
    pub of: Column,
    greatest: bool,
    pub old: Column,
    pub new: Column,
}

impl Extremum {
    pub fn all_of(aggregate: &Aggregate) -> Vec<Self> {
        let as_extremum = |(output, measure): &(Column, Measure)| {
            let Measure::Extreme { of, greatest } = *measure else { return None };
            let [old, new] = [of.ty.base(); 2].map(Column::new);
            Some(Self { output: *output, of, greatest, old, new })
        };
        aggregate.measures.iter().filter_map(as_extremum).collect()
    }

    /// The aggregate that takes the best of a column.
    pub fn over(&self, column: Column) -> Sql {
        extreme(column, self.greatest, &sql!("true"))
    }

    /// IS NOT NULL would also fail a row value that has a NULL field.
    fn is_present(&self) -> Sql {
        sql!("{value} IS DISTINCT FROM NULL", value = self.of)
    }
}

/// The groups of an aggregate that neighbors touch.
pub struct Groups<'a> {
    pub aggregate: &'a Aggregate,
    pub key: &'a Key,
    pub tags: Tags,
    /// Pairs of a group and a neighbor.
    pub touched: &'a Staged,
    /// Their state on the base.
    pub old: &'a Staged,
}

/// A query for a part of the state of each touched group.
pub struct Part {
    pub query: Sql,
    pub columns: Vec<Column>,
}

/// The values among which each touched group's old and new extreme are. `changes` is the delta of
/// the aggregate's input.
pub fn candidates(
    base: &mut Base,
    groups: &Groups,
    extremum: &Extremum,
    changes: &Delta,
) -> [Part; 2] {
    let (value, copies) = (extremum.of, groups.tags.copies);
    let search = Search::new(base, groups, extremum);
    let with_old = search.beside_old_extreme(groups.touched);
    // A value is a candidate if its copies add up to more than 0. Unless a neighbor removes the old
    // extreme, one copy of that stands for all the rows of the base.
    let mut counted = vec![
        select_from(
            search.counting(value, copies.sql()),
            [changes.rows.item()],
            [extremum.is_present()],
        ),
        select_from(search.counting(extremum.old, sql!("1")), [with_old.clone()], []),
    ];
    let removers = search.removers(base, changes);
    if !removers.stage.is_empty() {
        // For these the old extreme is taken back, and comes again with its true count.
        let taken_back = search.counting(extremum.old, sql!("-1"));
        counted.push(select_from(taken_back, [search.beside_old_extreme(&removers)], []));
        counted.push(search.best_values(base, &removers));
    }
    let surviving = sql!(
        "{values} HAVING sum({copies}) > 0",
        values =
            search.pair.clone().identical([value]).group([], &subquery(&Sql::union_all(counted))),
        copies
    );
    let as_new = sql!("{value} AS {new}", value, new = extremum.new);
    let part = |column: Column, output: Sql, from: Sql| Part {
        query: select_from(search.pair_columns().chain([output]), [from], []),
        columns: [search.pair.columns(), vec![column]].concat(),
    };
    [
        part(extremum.old, extremum.old.sql(), with_old),
        part(extremum.new, as_new, subquery(&surviving)),
    ]
}

/// Writes the queries that find one extremum's candidates.
struct Search<'a> {
    groups: &'a Groups<'a>,
    extremum: &'a Extremum,
    /// A group and a neighbor.
    pair: Key,
    /// One row for each group.
    old_extremes: Staged,
    /// How many rows a neighbor removes from a group.
    removed: Column,
}

impl<'a> Search<'a> {
    fn new(base: &mut Base, groups: &'a Groups, extremum: &'a Extremum) -> Self {
        let (key, old) = (groups.key, extremum.old);
        let query = key.group([(old, extremum.over(old))], &groups.old.item());
        Self {
            groups,
            extremum,
            pair: key.clone().equal([groups.tags.neighbor]),
            old_extremes: base.stage(&query, [key.columns(), vec![old]].concat()),
            removed: Column::new(Type::BIGINT),
        }
    }

    fn pair_columns(&self) -> impl Iterator<Item = Sql> {
        self.pair.columns().into_iter().map(Column::sql)
    }

    /// The outputs that count a value so many times for a pair.
    fn counting(&self, value: Column, copies: Sql) -> impl Iterator<Item = Sql> {
        self.pair_columns().chain([value.sql(), copies])
    }

    /// A FROM item: the rows, each with the old extreme of its group.
    fn beside_old_extreme(&self, rows: &Staged) -> Sql {
        let old = self.old_extremes.joined_on(self.groups.key);
        sql!(
            "{rows} JOIN {old} ON {in_group}",
            rows = rows.item(),
            old = old.item,
            in_group = old.condition
        )
    }

    /// The pairs whose neighbor removes the group's extreme, and how many rows it removes in all.
    fn removers(&self, base: &mut Base, changes: &Delta) -> Staged {
        let Extremum { of: value, old, greatest, .. } = *self.extremum;
        // A removed value is the extreme if it is the better of itself and the old extreme.
        let better = old.twin();
        let removals = sql!(
            "{rows}, LATERAL (SELECT {choose}({value}, {old})) AS better ({better})
             WHERE {copies} < 0 AND {is_present}",
            rows = self.beside_old_extreme(&changes.rows),
            choose = if greatest { sql!("greatest") } else { sql!("least") },
            value,
            old,
            better,
            copies = self.groups.tags.copies,
            is_present = self.extremum.is_present(),
        );
        let query = sql!(
            "{removals} HAVING bool_or({is_extreme})",
            removals = self.pair.group([(self.removed, sql!("count(*)"))], &removals),
            is_extreme = equal(value, better, false),
        );
        base.stage(&query, [self.pair.columns(), vec![self.removed]].concat())
    }

    /// For each remover, its group's best values on the base: one more than it removes.
    fn best_values(&self, base: &mut Base, removers: &Staged) -> Sql {
        let Groups { aggregate, key, .. } = *self.groups;
        let (value, removed) = (self.extremum.of, self.removed);
        let [count, rank] = [Type::BIGINT; 2].map(Column::new);
        let rows = subquery(&base.rows_in_groups(&aggregate.input, &aggregate.keys, removers));
        let present =
            sql!("{rows} WHERE {is_present}", rows, is_present = self.extremum.is_present());
        let values = key.clone().identical([value]).group([(count, sql!("count(*)"))], &present);
        let best_first = if self.extremum.greatest {
            SortKey::descending(value)
        } else {
            SortKey::ascending(value)
        };
        let ranked = sql!(
            "SELECT *, dense_rank() OVER ({partition}{order}) AS {rank} FROM {values}",
            partition = Sql::clause("PARTITION BY", key.grouping()),
            order = order_by(&[best_first]),
            rank,
            values = subquery(&values),
        );
        let is_needed = sql!(
            "{rank} <= (SELECT max({removed}) + 1 FROM {all})",
            rank,
            removed,
            all = removers.item()
        );
        let best = base.stage(
            &select_from([sql!("*")], [subquery(&ranked)], [is_needed]),
            [key.columns(), vec![value, count, rank]].concat(),
        );
        let best = best.joined_on(key);
        select_from(
            self.counting(value, count.sql()),
            [removers.item(), best.item],
            [best.condition, sql!("{rank} <= {removed} + 1", rank, removed)],
        )
    }
}
