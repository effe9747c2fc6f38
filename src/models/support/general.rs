//! The general path: runs the query once for each neighbor, reading the table
//! less the neighbor's old rows plus its new ones.

use std::ops::ControlFlow;

use super::source::Source;
use crate::catalog::support::value_column;
use crate::pg::{Hasher, Likeness, Param, Prepared, Sql, attempt};
use crate::query::{Answer, Op, Plan, Render, Tables, select_from};

/// Runs the query on the seller's data, and so raises any error that it has there.
pub fn fingerprint(answer: &Answer, hasher: Hasher) -> u128 {
    let query = Tables.answer(answer, answer.is_sequence);
    run(&query.statement().plan(), &[], answer, hasher)
}

/// Those of one table's neighbors on which the answer's fingerprint is not `expected`.
pub fn conflicts(
    answer: &Answer,
    source: &Source,
    neighbors: &[i32],
    hasher: Hasher,
    expected: u128,
) -> Vec<i32> {
    // Under one snapshot a row stays where it is, and copies of it are interchangeable.
    let (old, live, same) = source.old_and_live_rows();
    let locate = sql!(
        "SELECT neighbor, array_agg(partition)::text, array_agg(tid)::text
         FROM (SELECT DISTINCT ON (neighbor, place) neighbor, partition, tid
               FROM {old} JOIN {live} ON {same} WHERE neighbor = ANY ($1)) located
         GROUP BY neighbor",
        old,
        live,
        same,
    );
    let located = locate.with(&[Param::Ints(neighbors)]).map(|row| (row.int(0), row.text(1), row.text(2)));
    assert_eq!(located.len(), neighbors.len(), "the source holds only neighbors whose rows exist");

    let query = OnNeighbor(source).answer(answer, answer.is_sequence);
    let plan = query.with(&[Param::Int(0), Param::Null, Param::Null]).plan();
    let disagrees = |(id, partitions, tids): &(i32, String, String)| {
        let params = [Param::Int(*id), Param::Text(partitions), Param::Text(tids)];
        !attempt(|| run(&plan, &params, answer, hasher)).is_ok_and(|found| found == expected)
    };
    located.into_iter().filter(disagrees).map(|(id, ..)| id).collect()
}

fn run(plan: &Prepared, params: &[Param], answer: &Answer, hasher: Hasher) -> u128 {
    let (mut sum, mut position) = (0_u128, 0);
    let _ = plan.scan::<()>(params, |row| {
        position += u128::from(answer.is_sequence);
        sum = sum.wrapping_add(hasher.salted(position).hash(row.cells(0..), Likeness::ByValue));
        ControlFlow::Continue(())
    });
    sum
}

/// Reads the source's table as neighbor `$1`, whose old rows are in partitions `$2` at `$3`.
struct OnNeighbor<'a>(&'a Source<'a>);

impl Render for OnNeighbor<'_> {
    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        let Op::Scan { table, columns } = &plan.op else { return None };
        if table.oid != self.0.table().oid {
            return None;
        }
        // As subqueries the parameters are read once a run, and not once a row.
        let is_old = [1, 2].map(|i: i32| {
            sql!("ctid = (SELECT ($3::tid[])[{i}]) AND tableoid = (SELECT ($2::oid[])[{i}])", i)
        });
        let kept =
            sql!("{scan} WHERE ({is_old}) IS NOT TRUE", scan = Tables.rows(plan), is_old = Sql::any(is_old));
        let added = select_from(
            columns.iter().map(|(_, position)| value_column(*position)),
            [sql!("{rows} s", rows = self.0.rows())],
            [sql!("neighbor = $1 AND sign > 0")],
        );
        Some(Sql::union_all([kept, added]))
    }
}
