//! Notices writes to a table on sale, at the cost of one lookup a statement.
//!
//! A trigger on the table and on each partition leaves a marker for the first
//! write. Whatever could get past the triggers (a rewrite, a new partition or
//! constraint, a restore) changes the table's signature instead. Refreshing a
//! materialized view and subscribing leave a marker through an event trigger. Either way
//! pricing then checks the stored rows against the table, so a false alarm
//! costs only time. A second trigger lists the first few [updates](super::updates).

use super::keys::{family, family_of};
use super::{Dataset, Member, define, write, write_returning};
use crate::pg::{Oid, Param, Sql, Table, has_no_writers, snapshot_is_fixed, with_new_snapshot};

/// What may have happened since a table's last refresh.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Writes {
    None,
    /// To other tables of the dataset.
    Elsewhere,
    Inserts,
    Any,
    /// Also changes to its constraints.
    Unknown,
}

/// The condition that trigger `t` reports the writes to member `$2`.
fn is_watching() -> Sql {
    sql!(
        "t.tgname = 'pricing_watch' AND t.tgfoid = 'pricing.note_write()'::regprocedure
         AND t.tgargs = textsend($2::text) || '\\x00'::bytea"
    )
}

/// The condition that trigger `u` lists the updates of member `$2`.
pub(super) fn is_listing() -> Sql {
    sql!("u.tgname = 'pricing_watch_update' AND u.tgargs = textsend($2::text) || '\\x00'::bytea")
}

/// NULL where triggers cannot see every write: an unlogged table is emptied by
/// a crash, and neither a subscriber, a write through a parent nor one on a shard fires them.
fn signature(member: &Member) -> Sql {
    // Renaming a label changes the values that have it.
    let types = member
        .table
        .attributes
        .iter()
        .map(|column| column.ty.element().unwrap_or(column.ty).base());
    let enums: Vec<Sql> = types
        .filter(|ty| ty.is_enum())
        .map(|ty| sql!("pg_typeof({null})", null = ty.null()))
        .collect();
    let has_enums = !enums.is_empty();
    sql!(
        "(SELECT CASE WHEN bool_and(c.relpersistence = 'p' AND (t.xmin IS NOT NULL OR c.relkind = 'm')
                                    AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid))
                           AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $1)
                 THEN string_agg(concat_ws(':', c.oid, pg_relation_filenode(c.oid), t.xmin,
                     (SELECT u.xmin FROM pg_trigger u WHERE u.tgrelid = c.oid AND {is_listing}),
                     ARRAY(SELECT oid FROM pg_constraint WHERE conrelid = c.oid UNION ALL
                           SELECT indexrelid FROM pg_index WHERE indrelid = c.oid AND indisunique ORDER BY 1),
                     ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum){labels}
                 ), ' ' ORDER BY c.oid) END
          FROM {family} JOIN pg_class c ON c.oid = relid
          LEFT JOIN pg_trigger t ON t.tgrelid = c.oid AND t.tgenabled = 'A' AND {is_watching})",
        family = family_of(&member.table),
        is_watching = is_watching(),
        is_listing = is_listing(),
        labels = Sql::clause(",", has_enums.then(|| sql!(
            "ARRAY(SELECT xmin FROM pg_enum WHERE enumtypid = ANY (ARRAY[{types}]::oid[]) ORDER BY oid)",
            types = Sql::list(enums),
        ))),
    )
}

fn params(member: &Member) -> [Param<'static>; 2] {
    [Param::Oid(member.table.oid), Param::Int(member.id)]
}

pub fn writes(dataset: &Dataset, member: &Member) -> Writes {
    let query = sql!(
        "SELECT ((SELECT signature FROM pricing.watch WHERE member = $2) = {signature}) IS TRUE,
                bool_and(is_insert) FILTER (WHERE member = $2), count(*) > 0
         FROM pricing.write WHERE member = ANY ({members})",
        signature = signature(member),
        members = Sql::ints(dataset.members.iter().map(|member| member.id)),
    );
    query.with(&params(member)).only(|row| match row.cell(1).is_null() {
        _ if !row.bool(0) => Writes::Unknown,
        false if row.bool(1) => Writes::Inserts,
        false => Writes::Any,
        true if row.bool(2) => Writes::Elsewhere,
        true => Writes::None,
    })
}

/// Whether what the last refresh found of a table may be out of date.
pub fn is_written(dataset: &Dataset, member: &Member) -> bool {
    writes(dataset, member) > Writes::Elsewhere
}

/// Adds the triggers that are missing. Only then do writers wait, until the transaction ends.
pub fn start(member: &Member) {
    let unwatched = sql!(
        "SELECT relid::regclass::text FROM {family} JOIN pg_class c ON c.oid = relid AND relkind IN ('r', 'p')
         WHERE NOT EXISTS (SELECT FROM pg_trigger t WHERE t.tgrelid = relid AND t.tgenabled = 'A' AND {is_watching})
         ORDER BY relid",
        family = family(),
        is_watching = is_watching(),
    );
    for table in unwatched.with(&params(member)).map(|row| row.deparsed(0)) {
        let create = sql!(
            "CREATE OR REPLACE TRIGGER pricing_watch AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table}
             FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('{id}');
             ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER pricing_watch;
             ALTER TRIGGER pricing_watch ON {table} DEPENDS ON EXTENSION pg_pricing",
            table,
            id = member.id,
        );
        define(&create);
    }
    // Transition tables would make the updates of a foreign partition or child fail.
    let table = &member.table;
    let is_listed = sql!(
        "SELECT FROM pg_trigger u WHERE u.tgrelid = $1 AND u.tgenabled = 'A' AND {is_listing}",
        is_listing = is_listing()
    );
    if table.is_table()
        && !table.is_partitioned()
        && !table.has_children
        && !is_listed.with(&params(member)).has_rows()
    {
        define(&sql!(
            "CREATE OR REPLACE TRIGGER pricing_watch_update AFTER UPDATE ON {table}
             REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
             FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_update('{id}');
             ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER pricing_watch_update;
             ALTER TRIGGER pricing_watch_update ON {table} DEPENDS ON EXTENSION pg_pricing",
            table = table.name(),
            id = member.id,
        ));
    }
}

/// Undoes `DISABLE TRIGGER` and `ENABLE TRIGGER` for the triggers that are ours. Loaders say those
/// to skip foreign keys, and a write that we missed could be made up for only by charging again.
pub fn keep_enabled(member: &Member) {
    let commands = sql!(
        "SELECT format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname)
         FROM {family} JOIN pg_trigger ON tgrelid = relid JOIN pg_proc p ON p.oid = tgfoid
         WHERE tgenabled <> 'A' AND pronamespace = 'pricing'::regnamespace",
        family = family()
    );
    commands.with(&params(member)).map(|row| row.deparsed(0)).iter().for_each(define);
}

/// Drops the trigger that lists updates from each table that has gained a foreign heir.
pub fn stop_listing_foreign_heirs() {
    let commands = sql!(
        "WITH RECURSIVE ancestor (id) AS (
             SELECT inhparent FROM pg_inherits JOIN pg_foreign_table ON ftrelid = inhrelid
             UNION SELECT inhparent FROM pg_inherits JOIN ancestor ON id = inhrelid)
         SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
         FROM ancestor JOIN pg_trigger ON tgrelid = id
         WHERE tgfoid = to_regprocedure('pricing.note_update()')"
    );
    commands.statement().map(|row| row.deparsed(0)).iter().for_each(define);
}

/// Leaves the marker that a trigger would.
pub fn mark_written(member: &Member) {
    let insert = sql!(
        "INSERT INTO pricing.write SELECT $1, coalesce(pg_sequence_last_value('pricing.generation'), 0), false, false
         EXCEPT SELECT * FROM pricing.write WHERE member = $1"
    );
    write(&insert, &[Param::Int(member.id)]);
}

pub fn is_marked(member: i32, generation: i64, is_insert: bool, is_listed: bool) -> bool {
    Table::in_catalog("write").expect("the extension is installed").has_row_outside_snapshot(
        |row| {
            (row.int(0), row.bigint(1), row.bool(2), row.bool(3))
                == (member, generation, is_insert, is_listed)
        },
    )
}

/// Also removes the triggers of partitions that were detached.
pub fn stop(member: &Member) {
    let query = sql!(
        "SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
         FROM (SELECT t.* FROM pg_trigger t WHERE {is_watching}
               UNION ALL SELECT u.* FROM pg_trigger u WHERE u.tgrelid = $1 AND {is_listing}) AS own",
        is_watching = is_watching(),
        is_listing = is_listing()
    );
    query.with(&params(member)).map(|row| row.deparsed(0)).iter().for_each(define);
}

/// What tells later whether a table was written to after some snapshot.
pub struct Mark {
    pub generation: i64,
    pub signature: Option<String>,
    /// Some were at work, and may commit after the snapshot with a marker of an older generation.
    pub has_writers: bool,
}

/// Runs `work` under a snapshot that every later write will be reported against.
/// It gets a mark for each table.
///
/// Writers mark the generation that they find. If none is at work once it has
/// advanced, the snapshot shows all that the older markers stand for.
pub fn marking<T>(dataset: &Dataset, work: impl FnOnce(Vec<Mark>) -> T) -> T {
    dataset.members.iter().for_each(start);
    let generation =
        write_returning(&sql!("SELECT nextval('pricing.generation')"), &[], |row| row.bigint(0))[0];
    let has_writers = |member: &Member| {
        let tables: Vec<Oid> = sql!("SELECT relid FROM {family}", family = family())
            .with(&params(member))
            .map(|row| row.oid(0));
        snapshot_is_fixed() || !tables.into_iter().all(has_no_writers)
    };
    let busy: Vec<bool> = dataset.members.iter().map(has_writers).collect();
    with_new_snapshot(|| {
        let mark = |(member, has_writers): (&Member, bool)| {
            let query = sql!("SELECT {signature}", signature = signature(member));
            Mark {
                generation,
                signature: query.with(&params(member)).only(|row| row.cell(0).text()),
                has_writers,
            }
        };
        work(dataset.members.iter().zip(busy).map(mark).collect())
    })
}

/// Watches a dataset afresh, and runs `store` as [`marking`] does. It gets the writes until then.
pub fn restart<T>(dataset: &Dataset, store: impl FnOnce(Vec<Writes>) -> T) -> T {
    marking(dataset, |marks| {
        let before = dataset.members.iter().map(|member| writes(dataset, member)).collect();
        for (member, Mark { generation, signature, has_writers }) in
            dataset.members.iter().zip(marks)
        {
            write(
                &sql!(
                    "WITH forgotten AS (DELETE FROM pricing.write WHERE member = $1 AND generation < $2 RETURNING generation),
                          kept AS (UPDATE pricing.sample SET is_written = true WHERE member = $1 AND generation <= ANY (TABLE forgotten)),
                          unlisted AS (DELETE FROM pricing.updated_row WHERE member = $1 AND generation < $2),
                          doubted AS (INSERT INTO pricing.write SELECT $1, $2, false WHERE $3)
                     INSERT INTO pricing.watch VALUES ($1, $4) ON CONFLICT (member) DO UPDATE SET signature = $4"
                ),
                &[Param::Int(member.id), Param::BigInt(generation), Param::Bool(has_writers), Param::optional(signature.as_deref())],
            );
        }
        store(before)
    })
}

/// Why a table may differ from its sample in the join graph. None if it does not.
pub fn since_sample(member: &Member) -> Option<&'static str> {
    let query = sql!(
        "SELECT is_written OR EXISTS (SELECT FROM pricing.write w WHERE w.member = $2 AND w.generation >= s.generation),
                signature IS NULL, signature IS DISTINCT FROM {signature}
         FROM pricing.sample s WHERE member = $2",
        signature = signature(member),
    );
    let reasons = [
        "it was written to",
        "its writes cannot be noticed",
        "it was altered, rewritten or restored",
    ];
    query
        .with(&params(member))
        .first(|row| (0..3).find(|reason| row.bool(*reason)))
        .flatten()
        .map(|reason| reasons[reason])
}
