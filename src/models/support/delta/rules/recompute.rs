//! Aggregates and windows that have no other rule: run the operator again on each group that a
//! neighbor touches. The delta is the new result less the old one.
//!
//!     SELECT city, bit_or(rent) FROM shop GROUP BY city       gives (Oslo, 30), (Turin, 5)
//!     neighbor 7 raises a rent in Oslo from 10 to 11          its version of Oslo is 11, 20
//!     so its delta is                                         -1 (Oslo, 30), +1 (Oslo, 31)
//!
//! Turin is not read. One statement serves all neighbors, since the operator runs with the
//! neighbor as one more key. A group is still copied for each neighbor that touches it, so the
//! work is counted first.

use super::Rules;
use crate::models::support::delta::batch::{Outcome, Stop, check_size};
use crate::models::support::delta::rows::{Change, delta_columns};
use crate::models::support::delta::sorted::{Numbered, Reading, Sorted, Version};
use crate::models::support::general::check_work;
use crate::pg::{Sql, Type};
use crate::query::*;

/// An operator that works on each group of its input alone.
struct Grouped<'a> {
    plan: &'a Plan,
    input: &'a Plan,
    keys: &'a [Column],
    /// Names it in an error.
    construct: &'static str,
    /// The operator over other rows, with more keys.
    apply: &'a dyn Fn(Plan, Vec<Column>) -> Plan,
    /// Set for an operator that has a result for no rows. It is then given one
    /// more row in each group, in which this column is NULL.
    is_real: Option<Column>,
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
        construct: "an aggregate that needs all the rows of its group",
        apply: &|rows, keys| {
            rows.aggregate([keys, aggregate.keys.clone()].concat(), measures.clone())
        },
        is_real,
    };
    op.changes(rules)
}

pub fn window_changes(rules: &mut Rules, plan: &Plan, window: &Window) -> Outcome<Vec<Change>> {
    let op = Grouped {
        plan,
        input: &window.input,
        keys: &window.partition,
        construct: "a window function",
        apply: &|input, partition| Op::Window(Window { input, partition, ..window.clone() }).plan(),
        is_real: None,
    };
    op.changes(rules)
}

impl Grouped<'_> {
    fn changes(&self, rules: &mut Rules) -> Outcome<Vec<Change>> {
        let delta = rules.delta(self.input)?;
        if delta.is_empty() {
            return Ok(Vec::new());
        }
        let sorted = Reading { keeps_rows: true, ..Reading::new(self.input, self.keys) }
            .sort(rules, &delta)?;
        let versions: Vec<&Version> = sorted.versions(&delta.neighbors).collect();
        let volume = versions.iter().map(|version| version.views(&sorted)[1].len() as f64).sum();
        check_work(volume, self.construct).map_err(Stop::Refused)?;
        check_size(volume)?;

        // Each group's old result is computed once, and taken away for each of its versions.
        let firsts: Vec<&Version> =
            versions.chunk_by(|a, b| a.group == b.group).map(|all| all[0]).collect();
        let (neighbor, group) = (rules.tags.neighbor, sorted.group_number());
        let old = self.results(rules, &sorted, &firsts, 0, &[group]);
        let new = self.results(rules, &sorted, &versions, 1, &[group, neighbor]);
        let pairs = self.pairs(rules, &sorted, &versions);
        let change = |sign: i32, results: Sql, keys: Sql| {
            let copies = sql!("({sign})::bigint AS {copies}", sign, copies = rules.tags.copies);
            let columns = delta_columns(self.plan).into_iter().map(Column::sql);
            let from = sql!(
                "{pairs} JOIN {results} USING ({keys})",
                pairs = subquery(&pairs),
                results,
                keys
            );
            Change::new(select_from(
                [neighbor.sql(), copies].into_iter().chain(columns),
                [from],
                [],
            ))
        };
        Ok(vec![change(-1, old, group.sql()), change(1, new, Sql::list([group, neighbor]))])
    }

    /// For each version, its neighbor, its group's number and the group's outer columns.
    fn pairs(&self, rules: &mut Rules, sorted: &Sorted, versions: &[&Version]) -> Sql {
        let mut pairs = Numbered::new(rules.tags, &[]);
        versions.iter().for_each(|version| pairs.push(version.neighbor, 1, version.group, &[]));
        let columns = [sorted.group_number()].into_iter().chain(self.input.free.clone());
        let rows = pairs.with_groups(rules, sorted, &passed(columns.clone()));
        select_from(
            [rules.tags.neighbor].into_iter().chain(columns).map(Column::sql),
            [subquery(&rows)],
            [],
        )
    }

    /// The operator on the old or the new side of each version, as a FROM item.
    fn results(
        &self,
        rules: &mut Rules,
        sorted: &Sorted,
        versions: &[&Version],
        side: usize,
        keys: &[Column],
    ) -> Sql {
        let mut listed = Numbered::new(rules.tags, &[]);
        for version in versions {
            let view = &version.views(sorted)[side];
            listed.extend(version.neighbor, 1, view, 0..view.len());
        }
        let own = [sorted.group_number()].into_iter().chain(self.input.columns.clone());
        let mut columns = [keys, &self.input.columns[..]].concat();
        let list = |columns: &[Column]| Vec::from_iter(columns.iter().map(|column| column.sql()));
        let listed = subquery(&listed.with_rows(rules, sorted, &passed(own)));
        let mut rows = select_from(list(&columns), [listed], []);
        if let Some(is_real) = self.is_real {
            let types = self.input.columns.iter().map(|column| column.ty).chain([Type::BOOL]);
            let pairs = subquery(&self.pairs(rules, sorted, versions));
            let extra =
                select_from(list(keys).into_iter().chain(types.map(Type::null)), [pairs], []);
            rows =
                Sql::union_all([sql!("SELECT *, true FROM {rows}", rows = subquery(&rows)), extra]);
            columns.push(is_real);
        }
        Tables.item(&(self.apply)(Plan::rendered(&rows, columns), keys.to_vec()))
    }
}
