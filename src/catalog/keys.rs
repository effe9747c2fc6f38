//! What PostgreSQL's catalogs say about a table's keys and partitions.

use crate::pg::{Oid, Param, Sql, Table};

/// The table `$1` and its partitions, as `relid`.
pub fn family() -> Sql {
    sql!(
        "(SELECT $1::oid UNION SELECT relid::oid FROM pg_partition_tree($1::regclass)) AS family (relid)"
    )
}

/// The same for a table at hand. The planner takes any tree of partitions for a thousand tables.
pub fn family_of(table: &Table) -> Sql {
    if table.is_partitioned() { family() } else { sql!("(SELECT $1::oid) AS family (relid)") }
}

pub fn has_foreign_partitions(table: &Table) -> bool {
    let query =
        sql!("SELECT FROM {family} JOIN pg_foreign_table ON ftrelid = relid", family = family());
    table.is_partitioned() && query.with(&[Param::Oid(table.oid)]).has_rows()
}

/// The positions of the table's primary key, which is empty if it has none.
pub fn primary_key(table: &Table) -> Vec<usize> {
    positions(
        table,
        &sql!("SELECT conkey::int[] FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'"),
    )
}

/// The columns that tell which row an updated row was: the primary key, or else
/// the first unique constraint without NULLs. It is empty if there is neither.
pub fn row_key(table: &Table) -> Vec<usize> {
    let query = sql!(
        "SELECT conkey::int[] FROM pg_constraint WHERE conrelid = $1 AND contype IN ('p', 'u')
         ORDER BY contype, conkey"
    );
    let keys = query.with(&[Param::Oid(table.oid)]).map(|row| numbered(table, &row.ints(0)));
    let has_no_nulls =
        |key: &Vec<usize>| key.iter().all(|position| table.attributes[*position].not_null);
    keys.into_iter().find(has_no_nulls).unwrap_or_default()
}

/// The sets of columns on which no two rows agree, unless in a NULL.
pub fn unique_keys(table: &Table) -> Vec<Vec<usize>> {
    let query = sql!(
        "SELECT DISTINCT (indkey::smallint[])[:indnkeyatts - 1]::int[] FROM pg_index
         WHERE indrelid = $1 AND indisunique AND indisvalid AND indimmediate AND indexprs IS NULL AND indpred IS NULL
         ORDER BY 1"
    );
    query.with(&[Param::Oid(table.oid)]).map(|row| numbered(table, &row.ints(0)))
}

/// A unique index of a materialized view, which can have no constraint.
pub fn index_key(table: &Table) -> Option<Vec<usize>> {
    table.is_materialized_view().then(|| unique_keys(table).into_iter().next()).flatten()
}

/// The positions of the columns of a table that have some numbers, as an `int[]`.
pub fn positions_of(table: &Sql, numbers: &Sql) -> Sql {
    sql!(
        "ARRAY(SELECT (SELECT count(*)::int FROM pg_attribute WHERE attrelid = {table} AND attnum BETWEEN 1 AND number - 1 AND NOT attisdropped)
               FROM unnest({numbers}) WITH ORDINALITY AS listed (number, place) ORDER BY place)",
        table,
        numbers
    )
}

fn positions(table: &Table, numbers: &Sql) -> Vec<usize> {
    numbered(
        table,
        &numbers.with(&[Param::Oid(table.oid)]).first(|row| row.ints(0)).unwrap_or_default(),
    )
}

fn numbered(table: &Table, numbers: &[i32]) -> Vec<usize> {
    numbers
        .iter()
        .filter_map(|number| table.attributes.iter().position(|a| i32::from(a.number) == *number))
        .collect()
}

/// The columns that a unique index or an exclusion constraint reads, or that a
/// foreign key refers to: those whose values depend on other rows of the table.
pub fn indexed_columns(table: &Table) -> Vec<usize> {
    let query = sql!(
        "SELECT DISTINCT attname FROM {family} JOIN pg_index ON indrelid = relid JOIN pg_attribute ON attrelid = relid
         WHERE (indisunique OR indisexclusion) AND (attnum = ANY ((indkey::smallint[])[:indnkeyatts - 1])
             OR (indexprs IS NOT NULL OR indpred IS NOT NULL) AND EXISTS (
                 SELECT FROM pg_depend WHERE (classid, objid) = ('pg_class'::regclass::oid, indexrelid)
                     AND (refobjid, refobjsubid) = (relid, attnum::int)))",
        family = family_of(table),
    );
    named(table, &query)
}

/// The columns of the table's foreign keys.
pub fn referring_columns(table: &Table) -> Vec<usize> {
    let query = sql!(
        "SELECT DISTINCT attname FROM {family} JOIN pg_constraint ON conrelid = relid AND contype = 'f'
         JOIN pg_attribute ON attrelid = relid AND attnum = ANY (conkey)",
        family = family_of(table),
    );
    named(table, &query)
}

fn named(table: &Table, names: &Sql) -> Vec<usize> {
    names
        .with(&[Param::Oid(table.oid)])
        .map(|row| table.position_of(&row.text(0)))
        .into_iter()
        .flatten()
        .collect()
}

/// The tables that refer to some tables, or that those refer to.
pub fn tied_by_foreign_keys(tables: impl Iterator<Item = Oid>) -> Vec<Oid> {
    let ids: Vec<i64> = tables.map(|oid| oid.to_u32().into()).collect();
    // Each key has a trigger on both sides, and unlike the keys those are indexed by either.
    sql!("SELECT tgconstrrelid FROM pg_trigger WHERE tgrelid = ANY ($1::oid[]) AND tgconstrrelid <> 0")
        .with(&[Param::BigInts(&ids)])
        .map(|row| row.oid(0))
}

/// The table, its partitions, and the tables that foreign keys tie to those.
pub fn related_tables(table: &Table) -> Vec<Oid> {
    let query = sql!(
        "SELECT relid FROM {family} UNION
         SELECT unnest(ARRAY[conrelid, confrelid])
         FROM {family} JOIN pg_constraint ON contype = 'f' AND relid IN (conrelid, confrelid)",
        family = family_of(table),
    );
    query.with(&[Param::Oid(table.oid)]).map(|row| row.oid(0))
}
