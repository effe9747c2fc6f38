//! min and max under a change. The old extreme stands unless a neighbor removes
//! a row that has it. Only for those groups are the runners-up read.

use super::aggregate::Extremum;
use super::{Delta, Engine, Staged};
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, equal};
use crate::query::*;

impl Engine<'_> {
    /// Queries, with their columns, for the values among which each touched
    /// group's old and new extreme are.
    pub(super) fn candidates(
        &mut self,
        aggregate: &Aggregate,
        group: &Key,
        extremum: &Extremum,
        changes: &Delta,
        touched: &Staged,
        old_state: &Staged,
    ) -> [(Sql, Vec<Column>); 2] {
        let (neighbor, weight, value, old) = (self.neighbor, self.weight, extremum.of, extremum.old);
        let pair = group.clone().equal([neighbor]);
        let with = |column: Column| [pair.columns(), vec![column]].concat();
        let list = |value: Column, weight: Sql| {
            pair.columns().into_iter().map(Column::sql).chain([value.sql(), weight])
        };
        let is_present = sql!("{value} IS DISTINCT FROM NULL", value);

        let extremes = group.group([(old, extremum.over(old))], &old_state.item());
        let extremes = self.stage(&extremes, [group.columns(), vec![old]].concat());
        let beside_extreme = |rows: &Staged| {
            let (item, in_group) = extremes.joined_on(group);
            sql!("{rows} JOIN {item} ON {in_group}", rows = rows.item(), item, in_group)
        };

        // The neighbors that remove the extreme, and how many rows each removes from its group.
        let (removed, better) = (Column::new(Type::BIGINT), old.twin());
        let removals = sql!(
            "{rows}, LATERAL (SELECT {choose}({value}, {old})) AS better ({better}) WHERE {weight} < 0 AND {is_present}",
            rows = beside_extreme(&changes.rows),
            choose = if extremum.greatest { sql!("greatest") } else { sql!("least") },
            value,
            old,
            better,
            weight,
            is_present,
        );
        let losers = sql!(
            "{removals} HAVING bool_or({is_extreme})",
            removals = pair.group([(removed, sql!("count(*)"))], &removals),
            is_extreme = equal(value, better, false),
        );
        let losers = self.stage(&losers, with(removed));

        // Each value with a count: the changes, and the old extreme once.
        let mut counted = vec![
            select_from(list(value, weight.sql()), [changes.rows.item()], [is_present.clone()]),
            select_from(list(old, sql!("1")), [beside_extreme(touched)], []),
        ];
        if !losers.stage.is_empty() {
            let (copies, rank) = (weight.twin(), weight.twin());
            let rows = subquery(&self.rows_in_groups(&aggregate.input, &aggregate.keys, &losers));
            let values = group
                .clone()
                .identical([value])
                .group([(copies, sql!("count(*)"))], &sql!("{rows} WHERE {is_present}", rows, is_present));
            let order =
                [if extremum.greatest { SortKey::descending(value) } else { SortKey::ascending(value) }];
            let ranked = sql!(
                "SELECT *, dense_rank() OVER ({partition}{order}) AS {rank} FROM {values}",
                partition = Sql::clause("PARTITION BY", group.grouping()),
                order = order_by(&order),
                rank,
                values = subquery(&values),
            );
            let depth = sql!(
                "{rank} <= (SELECT max({removed}) + 1 FROM {losers})",
                rank,
                removed,
                losers = losers.item()
            );
            let heads = self.stage(
                &select_from([sql!("*")], [subquery(&ranked)], [depth]),
                [group.columns(), vec![value, copies, rank]].concat(),
            );
            let (heads, in_group) = heads.joined_on(group);
            counted.push(select_from(list(old, sql!("-1")), [beside_extreme(&losers)], []));
            counted.push(select_from(
                list(value, copies.sql()),
                [losers.item(), heads],
                [in_group, sql!("{rank} <= {removed} + 1", rank, removed)],
            ));
        }
        let surviving = sql!(
            "{values} HAVING sum({weight}) > 0",
            values = pair.clone().identical([value]).group([], &subquery(&Sql::union_all(counted))),
            weight
        );
        let renamed = pair.columns().into_iter().map(Column::sql).chain([sql!(
            "{value} AS {new}",
            value,
            new = extremum.new
        )]);
        [
            (select_from(with(old).into_iter().map(Column::sql), [beside_extreme(touched)], []), with(old)),
            (select_from(renamed, [subquery(&surviving)], []), with(extremum.new)),
        ]
    }
}
