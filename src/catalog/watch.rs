//! Notices writes to a table on sale, at the cost of one lookup a statement.
//!
//! A trigger on the table and on each partition records the first write after a
//! draw. Whatever could get past the triggers (a rewrite, a new partition, a
//! restore) changes the table's signature instead. Either way pricing then
//! checks the stored rows against the table, so a false alarm costs only time.

use super::{Member, write};
use crate::pg::{Param, Result, Sql, Table, random_bytes, snapshot_is_fixed};

#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    None,
    Inserts,
    Any,
}

/// The table `$1` and its partitions, as `relid`.
pub fn family() -> Sql {
    sql!("(SELECT $1::oid UNION SELECT relid::oid FROM pg_partition_tree($1::regclass)) AS family (relid)")
}

/// NULL where triggers cannot see every write: an unlogged table is emptied by
/// a crash, and a subscriber fires no statement triggers.
fn signature() -> Sql {
    sql!(
        "(SELECT CASE WHEN bool_and(c.relpersistence = 'p' AND t.tgenabled IS NOT DISTINCT FROM 'A'
                                    AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid))
                 THEN string_agg(concat_ws(':', c.oid, pg_relation_filenode(c.oid), c.relnatts, t.xmin), ' ' ORDER BY c.oid) END
          FROM {family} JOIN pg_class c ON c.oid = relid
          LEFT JOIN pg_trigger t ON t.tgrelid = c.oid AND t.tgname = 'pricing_watch')",
        family = family(),
    )
}

fn family_names(table: &Table) -> Vec<Sql> {
    let query = sql!("SELECT relid::regclass::text FROM {family} ORDER BY relid", family = family());
    query.with(&[Param::Oid(table.oid)]).map(|row| row.deparsed(0))
}

/// Starts afresh. Writers wait from here until the transaction ends, so a
/// snapshot taken after this call misses no write.
pub fn start(member: &Member) -> Result<()> {
    // In the trigger's argument, where even a writer with an old snapshot reads the current one.
    let token = i64::from_ne_bytes(random_bytes()?);
    write(&sql!("LOCK TABLE {table} IN SHARE ROW EXCLUSIVE MODE", table = member.table.rows()), &[]);
    for table in crate::pg::with_new_snapshot(|| family_names(&member.table)) {
        let create = sql!(
            "CREATE OR REPLACE TRIGGER pricing_watch AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table}
             FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('{token}');
             ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER pricing_watch",
            table,
            token,
        );
        write(&create, &[]);
    }
    let record = sql!(
        "WITH forgotten AS (DELETE FROM pricing.write WHERE token = (SELECT token FROM pricing.member WHERE id = $2))
         UPDATE pricing.member SET token = $3, signature = CASE WHEN $4 THEN {signature} END WHERE id = $2",
        signature = signature(),
    );
    // A fixed snapshot is older than the lock, and so may have missed a write.
    let params = [
        Param::Oid(member.table.oid),
        Param::Int(member.id),
        Param::BigInt(token),
        Param::Bool(!snapshot_is_fixed()),
    ];
    write(&record, &params);
    Ok(())
}

pub fn stop(table: &Table) {
    let query = sql!(
        "SELECT relid::regclass::text FROM {family} JOIN pg_trigger ON tgrelid = relid AND tgname = 'pricing_watch'",
        family = family(),
    );
    for table in query.with(&[Param::Oid(table.oid)]).map(|row| row.deparsed(0)) {
        write(&sql!("DROP TRIGGER pricing_watch ON {table}", table), &[]);
    }
}

/// What may have been written since [`start`].
pub fn writes(member: &Member) -> Writes {
    let query = sql!(
        "SELECT (signature = {signature}) IS TRUE,
                (SELECT bool_and(is_insert) FROM pricing.write w WHERE w.token = m.token)
         FROM pricing.member m WHERE id = $2",
        signature = signature(),
    );
    let params = [Param::Oid(member.table.oid), Param::Int(member.id)];
    let found = query.with(&params).first(|row| match row.bool(0) {
        true if row.cell(1).is_null() => Writes::None,
        true if row.bool(1) => Writes::Inserts,
        _ => Writes::Any,
    });
    found.unwrap_or(Writes::Any)
}
