//! How often each row was updated or deleted. Triggers count it, and a row that never was has no entry.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use crate::catalog::keys::family;
use crate::catalog::{Member, define, write};
use crate::pg::{Param, Sql};

fn triggers() -> [(Sql, Sql); 3] {
    let old_rows = sql!("REFERENCING OLD TABLE AS old_rows");
    [
        (sql!("update"), old_rows.clone()),
        (sql!("delete"), old_rows),
        (sql!("truncate"), Sql::default()),
    ]
}

/// Adds the triggers that are missing, and says whether any were. Only then do writers wait, until the transaction ends.
pub fn start_counting(member: &Member) -> bool {
    let mut was_missing = false;
    for (event, transition) in triggers() {
        // Truncating one partition must not renew the rows of the others.
        let unwatched = sql!(
            "SELECT relid::regclass::text FROM {family} JOIN pg_class c ON c.oid = relid AND relkind IN ('r', 'p')
             WHERE CASE '{event}' WHEN 'truncate' THEN relid = $1 ELSE NOT {has_shards} END AND NOT EXISTS (
                 SELECT FROM pg_trigger WHERE tgrelid = relid AND tgname = 'pricing_count_{event}' AND tgenabled = 'A' AND {is_own})
             ORDER BY relid",
            family = family(),
            event,
            has_shards = has_shards(),
            is_own = is_own(member),
        );
        for table in unwatched.with(&[Param::Oid(member.table.oid)]).map(|row| row.deparsed(0)) {
            let create = sql!(
                "CREATE OR REPLACE TRIGGER pricing_count_{event} AFTER {event} ON {table} {transition}
                 FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('{id}');
                 ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER pricing_count_{event};
                 ALTER TRIGGER pricing_count_{event} ON {table} DEPENDS ON EXTENSION pg_pricing",
                event,
                table,
                transition,
                id = member.id,
            );
            define(&create);
            was_missing = true;
        }
    }
    was_missing
}

/// The condition that table `relid` has foreign partitions.
/// A trigger that asks for the old rows would make its updates and deletes fail.
fn has_shards() -> Sql {
    sql!(
        "EXISTS (SELECT FROM pg_partition_tree(c.oid) p JOIN pg_foreign_table ON ftrelid = p.relid)"
    )
}

fn drop_triggers(member: &Member, condition: &Sql) {
    let drops = sql!(
        "SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
         FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid WHERE {is_own} AND {condition}",
        is_own = is_own(member),
        condition
    );
    drops.statement().map(|row| row.deparsed(0)).iter().for_each(define);
}

pub fn stop_counting_on_shards(member: &Member) {
    drop_triggers(
        member,
        &sql!("tgoldtable IS NOT NULL AND {has_shards}", has_shards = has_shards()),
    );
}

/// The counts stay as they are.
pub fn stop_counting(member: &Member) {
    drop_triggers(member, &sql!("true"));
}

pub fn forget(member: &Member) {
    write(&sql!("DELETE FROM pricing.row_change WHERE member = $1"), &[Param::Int(member.id)]);
}

/// Counts a change of some rows, as the triggers do.
pub fn count(member: &Member, ids: &[i64]) {
    let upsert = sql!(
        "INSERT INTO pricing.row_change AS c SELECT DISTINCT $1, unnest($2), 1
         ON CONFLICT (member, id) DO UPDATE SET count = c.count + 1"
    );
    write(&upsert, &[Param::Int(member.id), Param::BigInts(ids)]);
}

/// The counts that are not 0, of ids in any order.
pub fn counts_among(member: &Member, ids: impl Iterator<Item = i64>) -> FxHashMap<i64, i64> {
    let mut ids: Vec<i64> = ids.collect();
    ids.sort_unstable();
    ids.dedup();
    let counts = counts(member, &ids);
    ids.into_iter().zip(counts).filter(|(_, count)| *count > 0).collect()
}

fn is_own(member: &Member) -> Sql {
    sql!(
        "tgfoid = 'pricing.count_changes()'::regprocedure AND tgargs = textsend('{id}') || '\\x00'::bytea",
        id = member.id
    )
}

/// Whether the triggers see every change. They miss a partition that is swapped, a crash that
/// empties an unlogged table, a subscriber's writes, and those through a parent table.
pub fn sees_all(member: &Member) -> bool {
    let query = sql!(
        "SELECT FROM pg_class c WHERE oid = $1 AND relkind = 'r' AND relpersistence = 'p'
             AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = $1) AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $1)"
    );
    query.with(&[Param::Oid(member.table.oid)]).has_rows()
}

/// The count of each of some ids, which ascend.
pub fn counts(member: &Member, ids: &[i64]) -> Vec<i64> {
    let mut counts = vec![0; ids.len()];
    let (Some(first), Some(last)) = (ids.first(), ids.last()) else { return counts };
    let mut note =
        |id: i64, count: i64| ids.binary_search(&id).map_or((), |place| counts[place] = count);
    // One pass over their range is quickest, unless it holds many other rows.
    let mut patience = 4 * ids.len() + 100;
    let in_range =
        sql!("SELECT id, count FROM pricing.row_change WHERE member = $1 AND id BETWEEN $2 AND $3");
    let outcome = in_range
        .with(&[Param::Int(member.id), Param::BigInt(*first), Param::BigInt(*last)])
        .scan(|row| {
            note(row.bigint(0), row.bigint(1));
            patience -= 1;
            if patience == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    for ids in ids.chunks(10_000).filter(|_| outcome.is_break()) {
        let listed =
            sql!("SELECT id, count FROM pricing.row_change WHERE member = $1 AND id = ANY ($2)");
        listed
            .with(&[Param::Int(member.id), Param::BigInts(ids)])
            .for_each(|row| note(row.bigint(0), row.bigint(1)));
    }
    counts
}
