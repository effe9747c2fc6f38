//! Windows, and aggregates whose state cannot be adjusted: run the operator again on each group
//! that a neighbor touches. The delta is the new result less the old one.
//!
//!     SELECT city, array_agg(rent ORDER BY rent) FROM shop GROUP BY city
//!     gives (Oslo, {10,20}), (Turin, {5})
//!     neighbor 7 raises a rent in Oslo        -1 (Oslo, 10), +1 (Oslo, 25)
//!     Oslo's old rows are read                10, 20
//!     on the neighbor it has                  20, which is kept, and 25, which is added
//!     so its delta is                         -1 (Oslo, {10,20}), +1 (Oslo, {20,25})
//!
//! Turin is not read. One statement serves all neighbors, since the operator runs with the
//! neighbor as one more key. A group is still copied for each neighbor that touches it, so the
//! work is counted first.

use super::Rules;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::{Outcome, Stop, check_size};
use crate::models::support::delta::rows::{Change, Delta, Staged, Tags, delta_columns};
use crate::models::support::general::check_work;
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, image};
use crate::query::*;

/// An operator that works on each group of its input alone.
pub struct Grouped<'a> {
    pub plan: &'a Plan,
    pub input: &'a Plan,
    pub keys: &'a [Column],
    /// Set if only the first rows of a group matter: see [`super::first_rows`].
    pub head: Option<Head<'a>>,
    /// Names it in an error.
    pub construct: &'static str,
    /// The operator over other rows, with more keys.
    pub apply: &'a dyn Fn(Plan, Vec<Column>) -> Plan,
    /// Set for an operator that has a result for no rows. It is then given one
    /// more row in each group, in which this column is NULL.
    pub is_real: Option<Column>,
}

/// The rows up to a rank in some order.
pub struct Head<'a> {
    pub order: &'a [SortKey],
    pub ranking: Ranking,
    pub length: i64,
}

pub fn aggregate_changes(
    rules: &mut Rules,
    plan: &Plan,
    aggregate: &Aggregate,
) -> Outcome<Vec<Change>> {
    let is_real = aggregate.keys.is_empty().then(|| Column::new(Type::BOOL));
    // The extra row is NULL in every argument, which only these measures would notice.
    let ignoring_extra_row = |(column, measure): &(Column, Measure)| match (measure, is_real) {
        (Measure::CountRows, Some(of)) => (*column, Measure::Count { of, distinct: false }),
        (Measure::Other(call), _) => (
            *column,
            Measure::Other(Box::new(OtherCall {
                filter: call.filter.or(is_real),
                ..(**call).clone()
            })),
        ),
        _ => (*column, measure.clone()),
    };
    let measures: Vec<(Column, Measure)> =
        aggregate.measures.iter().map(ignoring_extra_row).collect();
    let op = Grouped {
        plan,
        input: &aggregate.input,
        keys: &aggregate.keys,
        head: None,
        construct: "an aggregate that needs all the rows of its group",
        apply: &|rows, keys| {
            rows.aggregate([keys, aggregate.keys.clone()].concat(), measures.clone())
        },
        is_real,
    };
    changes(rules, &op)
}

pub fn window_changes(
    rules: &mut Rules,
    plan: &Plan,
    window: &Window,
    head: Option<Head>,
) -> Outcome<Vec<Change>> {
    let op = Grouped {
        plan,
        input: &window.input,
        keys: &window.partition,
        head,
        construct: "a window function",
        apply: &|input, partition| Op::Window(Window { input, partition, ..window.clone() }).plan(),
        is_real: None,
    };
    changes(rules, &op)
}

pub fn changes(rules: &mut Rules, op: &Grouped) -> Outcome<Vec<Change>> {
    let delta = rules.delta(op.input)?;
    if delta.is_empty() {
        return Ok(Vec::new());
    }
    let (base, steps) = (&mut rules.base, Steps::new(op, rules.tags));
    let groups = steps.touched_groups(base, &delta);
    let changes = steps.changes_by_group(base, &delta, &groups);
    let old_rows = steps.old_rows(base, &groups, &changes);
    let pairs = steps.pairs_that_matter(base, &changes, &old_rows);
    steps.check_volume(&pairs, &old_rows)?;
    let new_rows = Sql::union_all([
        steps.kept_rows(&old_rows, &changes, &pairs),
        steps.added_rows(&changes, &pairs),
    ]);
    Ok(vec![
        steps.old_results(&old_rows, &groups, &pairs),
        steps.new_results(&new_rows, &groups, &pairs),
    ])
}

/// The steps of the rule, and the columns that they add to the input's.
struct Steps<'a> {
    op: &'a Grouped<'a>,
    tags: Tags,
    /// The group's number, so that every later join is on one integer.
    group: Column,
    /// A row as text, by which a removal finds it.
    image: Column,
    /// Numbers the identical rows of a group.
    copy_number: Column,
    /// A row's rank in the head, or 0 without one.
    rank: Column,
    /// How many rows a neighbor removes from a group.
    removed: Column,
}

impl<'a> Steps<'a> {
    fn new(op: &'a Grouped, tags: Tags) -> Self {
        let [group, copy_number, rank, removed] = [Type::BIGINT; 4].map(Column::new);
        Self {
            op,
            tags,
            group,
            image: Column::new(Type::BYTEWISE_TEXT),
            copy_number,
            rank,
            removed,
        }
    }

    /// Some outputs, and then the input's columns.
    fn with_input(&self, own: Sql) -> Sql {
        Sql::list([own].into_iter().chain(self.op.input.columns.iter().map(|column| column.sql())))
    }

    fn group_key(&self) -> Key {
        Key::default().identical(self.op.input.free.clone()).equal(self.op.keys.to_vec())
    }

    fn pair_key(&self) -> Key {
        Key::default().equal([self.tags.neighbor, self.group])
    }

    /// The keys of the groups that some neighbor touches, each with its number.
    fn touched_groups(&self, base: &mut Base, delta: &Delta) -> Staged {
        let key = self.group_key();
        let query = key.group([(self.group, sql!("row_number() OVER ()"))], &delta.rows.item());
        base.stage(&query, [key.columns(), vec![self.group]].concat())
    }

    /// The input's delta, with each row's group and image.
    fn changes_by_group(&self, base: &mut Base, delta: &Delta, groups: &Staged) -> Staged {
        let (columns, groups) = (&self.op.input.columns, groups.joined_on(&self.group_key()));
        let own = self.tags.before(&[self.group]);
        let query = sql!(
            "SELECT {list} FROM {delta} JOIN {groups} ON {in_group}",
            list = self.with_input(sql!(
                "{own}, {image}",
                own = Sql::list(&own),
                image = image(columns)
            )),
            delta = delta.rows.item(),
            groups = groups.item,
            in_group = groups.condition,
        );
        base.stage(&query, [&own[..], &[self.image], columns].concat())
    }

    /// The base's rows in the touched groups, or in their heads.
    fn old_rows(&self, base: &mut Base, groups: &Staged, changes: &Staged) -> Staged {
        let Self { op, group, rank, .. } = *self;
        let (mut ranking, mut depth, mut input) = (sql!("0::bigint"), 0, base.item(op.input));
        if let Some(head) = &op.head {
            let (function, order) = (head.ranking.function(), order_by(head.order));
            ranking =
                sql!("{function}() OVER (PARTITION BY {group}{order})", function, group, order);
            depth = head.length.saturating_add(self.tags.most_removed(changes, &[group]));
            if op.keys.is_empty() && head.ranking == Ranking::RowNumber {
                // With a LIMIT, the planner need not sort all the rows.
                let first = sql!("SELECT * FROM {input}{order} LIMIT {depth}", input, order, depth);
                input = sql!("LATERAL {first}", first = subquery(&first));
            }
        }
        let groups = groups.joined_on(&Key::default().equal(op.keys.to_vec()));
        let ranked = select_from(
            [self.with_input(sql!("{group}, {ranking} AS {rank}", group, ranking, rank))],
            [groups.item, input],
            [groups.condition],
        );
        let own = sql!(
            "{group}, {rank}, {image}, row_number() OVER (PARTITION BY {group}, {image})",
            group,
            rank,
            image = image(&op.input.columns),
        );
        let query = select_from(
            [self.with_input(own)],
            [subquery(&ranked)],
            [sql!("{rank} <= {depth}", rank, depth)],
        );
        base.stage(
            &query,
            [&[group, rank, self.image, self.copy_number], &op.input.columns[..]].concat(),
        )
    }

    /// The pairs of a neighbor and a group, with the number of rows that it removes there,
    /// but for those whose changes all sort after the head.
    fn pairs_that_matter(&self, base: &mut Base, changes: &Staged, old_rows: &Staged) -> Staged {
        let Tags { neighbor, copies } = self.tags;
        let count = sql!("coalesce(-sum({copies}) FILTER (WHERE {copies} < 0), 0)::bigint", copies);
        let pairs_of = |rows: &Sql| self.pair_key().group([(self.removed, count)], rows);
        let query = match &self.op.head {
            None => pairs_of(&changes.item()),
            Some(head) => {
                let pairs = pairs_of(&self.placed_changes(head, changes, old_rows));
                sql!("{pairs} HAVING min(behind) = 0", pairs)
            }
        };
        base.stage(&query, vec![neighbor, self.group, self.removed])
    }

    /// FROM and WHERE for the changes, each with how many old rows at or past the head's end it
    /// sorts `behind`.
    fn placed_changes(&self, head: &Head, changes: &Staged, old_rows: &Staged) -> Sql {
        let (Tags { neighbor, copies }, group) = (self.tags, self.group);
        let list = |tags: Sql| {
            let sorted = unique(sort_columns(head.order)).into_iter().map(Column::sql);
            [tags, group.sql()].into_iter().chain(sorted)
        };
        let is_at_end = sql!("{rank} >= {length}", rank = self.rank, length = head.length);
        let both = Sql::union_all([
            select_from(list(sql!("{neighbor}, {copies}", neighbor, copies)), [changes.item()], []),
            select_from(list(sql!("NULL, NULL")), [old_rows.item()], [is_at_end]),
        ]);
        let placed = sql!(
            "SELECT *, count(*) FILTER (WHERE {neighbor} IS NULL)
                           OVER (PARTITION BY {group}{order}, {neighbor} NULLS LAST) AS behind
             FROM {both}",
            neighbor,
            group,
            order = order_by(head.order).or(sql!(" ORDER BY {group}", group)),
            both = subquery(&both),
        );
        sql!("{placed} WHERE {neighbor} IS NOT NULL", placed = subquery(&placed), neighbor)
    }

    /// Counts the rows to be reread before reading any.
    fn check_volume(&self, pairs: &Staged, old_rows: &Staged) -> Outcome<()> {
        let query = sql!(
            "SELECT coalesce(sum(neighbors * rows), 0)::float8
             FROM (SELECT {group}, count(*) AS neighbors FROM {pairs} GROUP BY 1) p
             JOIN (SELECT {group}, count(*) AS rows FROM {rows} GROUP BY 1) r USING ({group})",
            group = self.group,
            pairs = pairs.item(),
            rows = old_rows.item(),
        );
        let volume = query.statement().first(|row| row.double(0)).unwrap_or(0.0);
        check_work(volume, self.op.construct).map_err(Stop::TooMuchWork)?;
        check_size(volume)
    }

    /// For each pair, the old rows that its neighbor leaves. One that removes n copies of a row
    /// removes those numbered up to n.
    fn kept_rows(&self, old_rows: &Staged, changes: &Staged, pairs: &Staged) -> Sql {
        let Self { op, group, image, copy_number, rank, removed, .. } = *self;
        let names: Vec<Column> = changes.columns.iter().map(|column| column.twin()).collect();
        let is_left = sql!(
            "NOT EXISTS (SELECT FROM {changes}
                         WHERE ({its_neighbor}, {its_group}, {its_image})
                             = ({neighbor}, {group}, {image})
                           AND {copy_number} <= -{its_copies})",
            changes = changes.item_as(&names),
            its_neighbor = names[0],
            its_copies = names[1],
            its_group = names[2],
            its_image = names[3],
            neighbor = self.tags.neighbor,
            group,
            image,
            copy_number,
        );
        let length = op.head.as_ref().map_or(0, |head| head.length);
        let in_head = sql!("{rank} - {removed} <= {length}", rank, removed, length);
        let pairs = pairs.joined_on(&Key::default().equal([group]));
        select_from(
            [self.with_input(Sql::list(self.pair_key().columns()))],
            [old_rows.item(), pairs.item],
            [pairs.condition, in_head, is_left],
        )
    }

    /// For each pair, the rows that its neighbor puts in.
    fn added_rows(&self, changes: &Staged, pairs: &Staged) -> Sql {
        let pairs = pairs.joined_on(&self.pair_key());
        select_from(
            [self.with_input(Sql::list(self.pair_key().columns()))],
            [
                changes.item(),
                pairs.item,
                sql!("generate_series(1, {copies})", copies = self.tags.copies),
            ],
            [pairs.condition],
        )
    }

    /// Each group's old result, computed once and taken away for each of its pairs.
    fn old_results(&self, old_rows: &Staged, groups: &Staged, pairs: &Staged) -> Change {
        let rows = select_from([self.with_input(self.group.sql())], [old_rows.item()], []);
        let results = self.applied(&rows, groups, vec![self.group]);
        let pairs = pairs.joined_on(&Key::default().equal([self.group]));
        self.as_change(-1, groups, vec![results, pairs.item], vec![pairs.condition])
    }

    fn new_results(&self, new_rows: &Sql, groups: &Staged, pairs: &Staged) -> Change {
        let results = self.applied(new_rows, pairs, self.pair_key().columns());
        self.as_change(1, groups, vec![results], Vec::new())
    }

    /// The operator on each version of a group, as a FROM item. `versions` lists them all.
    fn applied(&self, rows: &Sql, versions: &Staged, keys: Vec<Column>) -> Sql {
        let op = self.op;
        let mut columns = [&keys[..], &op.input.columns[..]].concat();
        let mut rows = rows.clone();
        if let Some(is_real) = op.is_real {
            let nulls =
                op.input.columns.iter().map(|column| column.ty).chain([Type::BOOL]).map(Type::null);
            let extra =
                select_from(keys.iter().map(|key| key.sql()).chain(nulls), [versions.item()], []);
            rows =
                Sql::union_all([sql!("SELECT *, true FROM {rows}", rows = subquery(&rows)), extra]);
            columns.push(is_real);
        }
        Tables.item(&(op.apply)(Plan::rendered(&rows, columns), keys))
    }

    /// The results in `from` as rows of a delta, with the outer columns of their groups.
    fn as_change(
        &self,
        sign: i32,
        groups: &Staged,
        mut from: Vec<Sql>,
        mut conditions: Vec<Sql>,
    ) -> Change {
        let is_outer = |column: &Column| self.op.input.free.contains(column);
        let names: Vec<Column> =
            groups.columns.iter().map(|c| if is_outer(c) { *c } else { c.twin() }).collect();
        from.push(groups.item_as(&names));
        conditions.push(sql!(
            "{group} = {other}",
            group = self.group,
            other = names[names.len() - 1]
        ));
        let Tags { neighbor, copies } = self.tags;
        let tags = [neighbor.sql(), sql!("({sign})::bigint AS {copies}", sign, copies)];
        let columns = delta_columns(self.op.plan).into_iter().map(Column::sql);
        Change::new(select_from(tags.into_iter().chain(columns), from, conditions))
    }
}
