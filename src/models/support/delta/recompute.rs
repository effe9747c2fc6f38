//! The rule for anything else with a key: for each neighbor and each group that
//! it touches, the operator's new result less its old one.
//!
//! Where only the first rows of a group matter, as under LIMIT, only its *head*
//! is read: those rows, and as many more as a neighbor can remove.

use super::{Engine, Outcome, Staged, Stop, check_size, delta_columns};
use crate::models::support::conflicts::check_work;
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, image};
use crate::query::*;

/// The rows up to a rank in some order.
pub struct Head<'a> {
    order: &'a [SortKey],
    ranking: Ranking,
    length: i64,
}

/// What the rule needs to know of an operator.
struct Keyed<'a> {
    plan: &'a Plan,
    input: &'a Plan,
    keys: &'a [Column],
    head: Option<Head<'a>>,
    /// Names it in an error.
    construct: &'static str,
    /// The operator over other rows, with more keys.
    apply: &'a dyn Fn(Plan, Vec<Column>) -> Plan,
    /// Set for an operator that has a result for no rows. It is then given one
    /// more row in each group, in which this column is NULL.
    is_real: Option<Column>,
}

impl Engine<'_> {
    pub(super) fn recomputed_aggregate(&mut self, plan: &Plan, aggregate: &Aggregate) -> Outcome<Vec<Sql>> {
        let is_real = aggregate.keys.is_empty().then(|| Column::new(Type::BOOL));
        // The extra row is NULL in every argument, which only these measures would notice.
        let ignoring_extra_row = |(column, measure): &(Column, Measure)| match (measure, is_real) {
            (Measure::CountRows, Some(of)) => (*column, Measure::Count { of, distinct: false }),
            (Measure::Other(call), _) => (
                *column,
                Measure::Other(Box::new(OtherCall { filter: call.filter.or(is_real), ..(**call).clone() })),
            ),
            _ => (*column, measure.clone()),
        };
        let measures: Vec<(Column, Measure)> = aggregate.measures.iter().map(ignoring_extra_row).collect();
        self.recompute(&Keyed {
            plan,
            input: &aggregate.input,
            keys: &aggregate.keys,
            head: None,
            construct: "an aggregate that needs all the rows of its group",
            apply: &|rows, keys| rows.aggregate([keys, aggregate.keys.clone()].concat(), measures.clone()),
            is_real,
        })
    }

    pub(super) fn window_changes(
        &mut self,
        plan: &Plan,
        window: &Window,
        head: Option<Head>,
    ) -> Outcome<Vec<Sql>> {
        self.recompute(&Keyed {
            plan,
            input: &window.input,
            keys: &window.partition,
            head,
            construct: "a window function",
            apply: &|input, partition| Op::Window(Window { input, partition, ..window.clone() }).plan(),
            is_real: None,
        })
    }

    pub(super) fn top_changes(&mut self, plan: &Plan, top: &Top) -> Outcome<Vec<Sql>> {
        let Some(limit) = top.limit else {
            // All rows less the first ones.
            let skipped = Op::Top(Top { offset: 0, limit: Some(top.offset), ..top.clone() }).plan();
            let (weight, columns) = (self.weight, delta_columns(plan));
            let list = [self.neighbor.sql(), sql!("-{weight} AS {weight}", weight)]
                .into_iter()
                .chain(columns.iter().map(|c| c.sql()));
            let list: Vec<Sql> = list.collect();
            let negated: Vec<Sql> = self
                .changes(&skipped)?
                .iter()
                .map(|q| select_from(list.clone(), [subquery(q)], []))
                .collect();
            return Ok([self.changes(&top.input)?, negated].concat());
        };
        self.recompute(&Keyed {
            plan,
            input: &top.input,
            keys: &top.partition,
            head: Some(Head {
                order: &top.order,
                ranking: Ranking::RowNumber,
                length: top.offset.saturating_add(limit),
            }),
            construct: "LIMIT in a subquery",
            apply: &|input, partition| Op::Top(Top { input, partition, ..top.clone() }).plan(),
            is_real: None,
        })
    }

    /// The rule for `WHERE rank <= n` over a window that only ranks: ranks past
    /// the head come out wrong, and the filter drops them.
    pub(super) fn ranked_changes(&mut self, plan: &Plan, select: &Select) -> Outcome<Option<Vec<Sql>>> {
        let [input] = &select.inputs[..] else { return Ok(None) };
        let Op::Window(window) = &input.op else { return Ok(None) };
        let ranking_of =
            |measure: &Measure| if let Measure::Other(call) = measure { call.ranking } else { None };
        if !window.measures.iter().all(|(_, measure)| ranking_of(measure).is_some()) {
            return Ok(None);
        }
        let bound_in = |filter: &Expr| {
            let (rank, bound) = match filter.as_comparison()? {
                (c, Expr::Column(rank), bound) if c.is_less() || c == Comparison::Equal => (rank, bound),
                (c, bound, Expr::Column(rank)) if !c.is_less() => (rank, bound),
                _ => return None,
            };
            let ranking = ranking_of(&window.measures.iter().find(|(column, _)| column == rank)?.1)?;
            (bound.columns().is_empty() && bound.ty().is_integer()).then(|| (ranking, Tables.expr(bound)))
        };
        let Some((ranking, bound)) = select.filters.iter().find_map(bound_in) else { return Ok(None) };
        let length = sql!("SELECT greatest({bound}, 0)::bigint", bound)
            .statement()
            .first(|row| row.bigint(0))
            .unwrap_or(0);
        let ranking = if ranking == Ranking::DenseRank { ranking } else { Ranking::Rank };
        let changes =
            self.window_changes(input, window, Some(Head { order: &window.order, ranking, length }))?;
        let delta = self.consolidate(&changes, delta_columns(input))?;
        Ok(Some(vec![self.join_term(plan, select, &[delta], &vec![0])]))
    }

    fn recompute(&mut self, op: &Keyed) -> Outcome<Vec<Sql>> {
        let delta = self.delta(op.input)?;
        if delta.is_empty() {
            return Ok(Vec::new());
        }
        let (neighbor, weight, columns) = (self.neighbor, self.weight, &op.input.columns);
        let [id, copy, rank, removed] = [Type::BIGINT; 4].map(Column::new);
        let (image_column, image) = (Column::new(Type::BYTEWISE_TEXT), image(columns));
        let listed = |own: Sql| Sql::list([own].into_iter().chain(columns.iter().map(|column| column.sql())));

        // Groups are numbered, so that every later join is on one integer.
        let group = Key::default().identical(op.input.free.clone()).equal(op.keys.to_vec());
        let groups = group.group([(id, sql!("row_number() OVER ()"))], &delta.rows.item());
        let groups = self.stage(&groups, [group.columns(), vec![id]].concat());
        let (groups_item, in_group) = groups.joined_on(&group);
        let changes = sql!(
            "SELECT {list} FROM {delta} JOIN {groups_item} ON {in_group}",
            list = listed(sql!("{neighbor}, {weight}, {id}, {image}", neighbor, weight, id, image)),
            delta = delta.rows.item(),
            groups_item,
            in_group,
        );
        let changes = self.stage(&changes, [&[neighbor, weight, id, image_column], &columns[..]].concat());

        let (groups_item, in_group) = groups.joined_on(&Key::default().equal(op.keys.to_vec()));
        let ranked = op.head.as_ref().map_or(sql!("0::bigint"), |head| {
            sql!(
                "{ranking}() OVER (PARTITION BY {id}{order})",
                ranking = head.ranking.function(),
                id,
                order = order_by(head.order)
            )
        });
        let depth =
            op.head.as_ref().map_or(0, |head| head.length.saturating_add(self.most_removed(&changes, &[id])));
        let mut input = self.item(op.input);
        if let Some(head) =
            op.head.as_ref().filter(|head| op.keys.is_empty() && head.ranking == Ranking::RowNumber)
        {
            let first = sql!(
                "SELECT * FROM {input}{order} LIMIT {depth}",
                input,
                order = order_by(head.order),
                depth
            );
            input = sql!("LATERAL {first}", first = subquery(&first));
        }
        let rows = select_from(
            [listed(sql!("{id}, {ranked} AS {rank}", id, ranked, rank))],
            [groups_item, input],
            [in_group],
        );
        let rows = sql!(
            "SELECT {list} FROM {rows} WHERE {rank} <= {depth}",
            list = listed(sql!(
                "{id}, {rank}, {image}, row_number() OVER (PARTITION BY {id}, {image})",
                id,
                rank,
                image
            )),
            rows = subquery(&rows),
            rank,
            depth,
        );
        let rows = self.stage(&rows, [&[id, rank, image_column, copy], &columns[..]].concat());

        let pair = Key::default().equal([neighbor, id]);
        let pairs = self.pairs_that_matter(op, &changes, &rows, [id, rank, removed]);
        self.check_volume(op, &pairs, &rows, id)?;

        // A neighbor that removes n copies of a row removes those numbered up to n.
        let (pairs_item, same_group) = pairs.joined_on(&Key::default().equal([id]));
        let names: Vec<Column> = changes.columns.iter().map(|column| column.twin()).collect();
        let is_removed = sql!(
            "EXISTS (SELECT FROM {removals} WHERE ({n}, {g}, {i}) = ({neighbor}, {id}, {image_column}) AND {copy} <= -{w})",
            removals = changes.item_as(&names),
            n = names[0],
            w = names[1],
            g = names[2],
            i = names[3],
            neighbor,
            id,
            image_column,
            copy,
        );
        let in_head = sql!(
            "{rank} - {removed} <= {length}",
            rank,
            removed,
            length = op.head.as_ref().map_or(0, |head| head.length)
        );
        let kept = select_from(
            [listed(sql!("{neighbor}, {id}", neighbor, id))],
            [rows.item(), pairs_item],
            [same_group, in_head, sql!("NOT {is_removed}", is_removed)],
        );
        let (pairs_item, same_pair) = pairs.joined_on(&pair);
        let added = select_from(
            [listed(sql!("{neighbor}, {id}", neighbor, id))],
            [changes.item(), pairs_item, sql!("generate_series(1, {weight})", weight)],
            [same_pair],
        );
        let new = self.applied(op, &Sql::union_all([kept, added]), &pairs, vec![neighbor, id]);
        let old = self.applied(op, &select_from([listed(id.sql())], [rows.item()], []), &groups, vec![id]);

        let by_id = Key::default().equal([id]);
        let result = |sign: Sql, mut from: Vec<Sql>, mut conditions: Vec<Sql>| {
            // Of the groups' own columns, only the outer ones are wanted.
            let names: Vec<Column> = groups
                .columns
                .iter()
                .map(|c| if op.input.free.contains(c) { *c } else { c.twin() })
                .collect();
            from.push(groups.item_as(&names));
            conditions.push(sql!("{id} = {other}", id, other = names[names.len() - 1]));
            let signs = [neighbor.sql(), sql!("{sign}::bigint AS {weight}", sign, weight)];
            select_from(
                signs.into_iter().chain(delta_columns(op.plan).into_iter().map(Column::sql)),
                from,
                conditions,
            )
        };
        let (pairs_item, same_group) = pairs.joined_on(&by_id);
        Ok(vec![
            result(sql!("(-1)"), vec![old, pairs_item], vec![same_group]),
            result(sql!("1"), vec![new], Vec::new()),
        ])
    }

    /// The most rows that one neighbor removes from one group.
    pub(super) fn most_removed(&self, changes: &Staged, group: &[Column]) -> i64 {
        let (weight, removed) = (self.weight, self.weight.twin());
        let removals = sql!("{changes} WHERE {weight} < 0", changes = changes.item(), weight);
        let key = Key::default().equal([self.neighbor]).equal(group.to_vec());
        let each = key.group([(removed, sql!("-sum({weight})", weight))], &removals);
        let most =
            sql!("SELECT coalesce(max({removed}), 0)::bigint FROM {each}", removed, each = subquery(&each));
        most.statement().first(|row| row.bigint(0)).unwrap_or(0)
    }

    /// The pairs of a neighbor and a group, with the rows that it removes there,
    /// but for those whose changes all sort after the head.
    fn pairs_that_matter(
        &mut self,
        op: &Keyed,
        changes: &Staged,
        rows: &Staged,
        [id, rank, removed]: [Column; 3],
    ) -> Staged {
        let (neighbor, weight) = (self.neighbor, self.weight);
        let count =
            [(removed, sql!("coalesce(-sum({weight}) FILTER (WHERE {weight} < 0), 0)::bigint", weight))];
        let pair = Key::default().equal([neighbor, id]);
        let query = match &op.head {
            None => pair.group(count, &changes.item()),
            Some(head) => {
                let list = |signs: Sql| {
                    [signs, id.sql()]
                        .into_iter()
                        .chain(unique(sort_columns(head.order)).into_iter().map(Column::sql))
                };
                let both = Sql::union_all([
                    select_from(list(sql!("{neighbor}, {weight}", neighbor, weight)), [changes.item()], []),
                    select_from(
                        list(sql!("NULL, NULL")),
                        [rows.item()],
                        [sql!("{rank} >= {length}", rank, length = head.length)],
                    ),
                ]);
                let placed = sql!(
                    "SELECT *, count(*) FILTER (WHERE {neighbor} IS NULL)
                                   OVER (PARTITION BY {id}{order}, {neighbor} NULLS LAST) AS behind
                     FROM {both}",
                    neighbor,
                    id,
                    order = order_by(head.order).or(sql!(" ORDER BY {id}", id)),
                    both = subquery(&both),
                );
                let placed =
                    sql!("{placed} WHERE {neighbor} IS NOT NULL", placed = subquery(&placed), neighbor);
                sql!("{pairs} HAVING min(behind) = 0", pairs = pair.group(count, &placed))
            }
        };
        self.stage(&query, vec![neighbor, id, removed])
    }

    /// Counts the rows to be reread before reading any.
    fn check_volume(&self, op: &Keyed, pairs: &Staged, rows: &Staged, id: Column) -> Outcome<()> {
        let query = sql!(
            "SELECT coalesce(sum(neighbors * rows), 0)::float8
             FROM (SELECT {id}, count(*) AS neighbors FROM {pairs} GROUP BY 1) p
             JOIN (SELECT {id}, count(*) AS rows FROM {rows} GROUP BY 1) r USING ({id})",
            id,
            pairs = pairs.item(),
            rows = rows.item(),
        );
        let volume = query.statement().first(|row| row.double(0)).unwrap_or(0.0);
        check_work(volume, op.construct).map_err(Stop::TooMuchWork)?;
        check_size(volume)
    }

    /// The operator on each version of a group, as a FROM item. `versions` lists them all.
    fn applied(&mut self, op: &Keyed, rows: &Sql, versions: &Staged, keys: Vec<Column>) -> Sql {
        let mut columns = [&keys[..], &op.input.columns[..]].concat();
        let mut rows = rows.clone();
        if let Some(is_real) = op.is_real {
            let nulls = op.input.columns.iter().map(|column| column.ty).chain([Type::BOOL]).map(Type::null);
            let extra = select_from(keys.iter().map(|key| key.sql()).chain(nulls), [versions.item()], []);
            rows = Sql::union_all([sql!("SELECT *, true FROM {rows}", rows = subquery(&rows)), extra]);
            columns.push(is_real);
        }
        Tables.item(&(op.apply)(Plan::rendered(&rows, columns), keys))
    }
}
