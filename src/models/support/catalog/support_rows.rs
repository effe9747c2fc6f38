//! The rows that neighbors take out of a table and put in, stored with the table's own types.

use super::neighbor::NeighborId;
use crate::catalog::keys::primary_key;
use crate::catalog::{Member, define, write, write_returning};
use crate::pg::{
    Cell, Hasher, Likeness, Param, Sql, SqlState, Stage, Table, Type, Value, check_interrupts,
    with_new_snapshot,
};

/// Columns of `pricing.support_row`, which every table of support rows starts with.
pub const OWN_COLUMNS: usize = 4;

/// A database that differs from the seller's in one row or, for a swap, in two.
#[derive(Clone, Default)]
pub struct Neighbor {
    pub old: Vec<Vec<Value>>,
    pub new: Vec<Vec<Value>>,
    /// The [`column_bit`] of each column that it changes.
    pub changed: i64,
}

impl Neighbor {
    /// The positions of the columns that it changes.
    pub fn changed_columns(&self) -> Vec<usize> {
        let differs = |position: &usize| {
            self.old
                .iter()
                .zip(&self.new)
                .any(|(old, new)| image(&old[*position]) != image(&new[*position]))
        };
        (0..self.old[0].len()).filter(differs).collect()
    }

    /// Notes the columns that change, unless the table is the same bag of rows as before.
    pub fn if_different(self) -> Option<Self> {
        check_interrupts();
        let bag = |rows: &[Vec<Value>]| {
            rows.iter()
                .map(|row| Hasher::seeded(0).hash_values(row, Likeness::ByValue))
                .fold(0, u128::wrapping_add)
        };
        (bag(&self.old) != bag(&self.new))
            .then(|| Self { changed: column_mask(self.changed_columns()), ..self })
    }
}

/// The same for two values that no expression can tell apart.
pub fn image(value: &Value) -> u128 {
    Hasher::seeded(0).hash([&value.cell()], Likeness::Identical)
}

/// Columns share bits past the 64th, which makes a mask a superset.
pub fn column_bit(position: usize) -> i64 {
    1 << (position % 64)
}

pub fn column_mask(positions: impl IntoIterator<Item = usize>) -> i64 {
    positions.into_iter().fold(0, |mask, position| mask | column_bit(position))
}

/// The name of a table's column in its table of support rows.
pub fn value_column(position: usize) -> Sql {
    sql!("v{number}", number = position + 1)
}

fn bare_name(member: i32) -> Sql {
    sql!("support_row_{member}", member)
}

pub fn name(member: &Member) -> Sql {
    sql!("pricing.{name}", name = bare_name(member.id))
}

/// Whether the member has a table of support rows with its present column types.
/// One that is newer than the snapshot would seem empty, and does not count.
pub fn fit(member: &Member) -> bool {
    Table::in_catalog(bare_name(member.id).as_str()).is_some_and(|rows| {
        let stored = rows.attributes.iter().skip(OWN_COLUMNS).map(|a| a.ty);
        stored.eq(member.table.attributes.iter().map(|a| a.ty))
            && sql!("SELECT FROM pg_class WHERE oid = $1").with(&[Param::Oid(rows.oid)]).has_rows()
    })
}

/// Follows columns that were added at the table's end, as NULL.
/// A domain's constraints would run here, so none is taken.
pub fn add_columns(member: &Member) {
    let Some(rows) = Table::in_catalog(bare_name(member.id).as_str()) else { return };
    let (stored, present) = (&rows.attributes[OWN_COLUMNS..], &member.table.attributes);
    let Some((old, added)) = present.split_at_checked(stored.len()) else { return };
    if stored.iter().zip(old).all(|(a, b)| a.ty == b.ty)
        && added.iter().all(|a| a.ty.is_builtin() || a.ty.is_enum())
    {
        for (position, attribute) in (stored.len()..).zip(added) {
            define(&sql!(
                "ALTER TABLE {rows} ADD {column}",
                rows = rows.name(),
                column = definition(position, attribute.ty)
            ));
            super::added::note(member, [position]);
        }
    }
}

fn definition(position: usize, ty: Type) -> Sql {
    sql!(
        "{name} {ty}{collate}",
        name = value_column(position),
        ty = ty.name(),
        collate = ty.collate()
    )
}

pub fn drop(member: &Member) {
    drop_of(member.id);
}

pub(super) fn drop_of(member: i32) {
    if let Some(rows) = Table::in_catalog(bare_name(member).as_str()) {
        define(&sql!("DROP TABLE {rows}", rows = rows.name()));
    }
}

/// A publication FOR ALL TABLES refuses deletes from a table that has no replica identity.
/// One from a dump of release 0.1.0 has none.
pub fn allow_publication(member: &Member) {
    let lacking = sql!(
        "SELECT FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relname = $1::name AND relreplident <> 'f'"
    );
    let bare = bare_name(member.id);
    if with_new_snapshot(|| lacking.with(&[Param::Text(bare.as_str())]).has_rows()) {
        define(&sql!("ALTER TABLE {rows} REPLICA IDENTITY FULL", rows = name(member)));
    }
}

/// PostgreSQL's most, less the four of `pricing.support_row`.
const MOST_COLUMNS: usize = 1596;

/// Leaves the member with an empty table of support rows. A table that fits is
/// kept, so that pricing can go on under an older snapshot.
pub fn clear(member: &Member) {
    let (rows, attributes) = (name(member), &member.table.attributes);
    if attributes.len() > MOST_COLUMNS {
        let message = format!(
            "{} has more than the {MOST_COLUMNS} columns that support pricing covers",
            member.table
        );
        SqlState::LimitExceeded.error(message).raise();
    }
    if fit(member) {
        // The statistics have values too, and ANALYZE keeps those of a table that is empty.
        let delete = sql!(
            "DELETE FROM {rows}; DELETE FROM pg_statistic WHERE starelid = $1::regclass",
            rows
        );
        return write(&delete, &[Param::Text(rows.as_str())]);
    }
    drop(member);
    let columns = attributes.iter().enumerate().map(|(position, a)| definition(position, a.ty));
    define(&sql!(
        "CREATE TABLE {rows} ({columns}) INHERITS (pricing.support_row)",
        rows,
        columns = Sql::list(columns)
    ));
    Table::in_catalog(bare_name(member.id).as_str())
        .expect("it was just made")
        .drop_with_extension();
    define(&sql!("CREATE INDEX ON {rows} (neighbor)", rows));
    allow_publication(member);
    let key = primary_key(&member.table);
    if !key.is_empty() {
        define(&sql!(
            "CREATE INDEX ON {rows} ({key})",
            rows,
            key = Sql::list(key.into_iter().map(value_column))
        ));
    }
    // ANALYZE runs as the catalog's owner, and a seller's range type would have it call a function.
    for position in
        (0..attributes.len()).filter(|position| !attributes[*position].ty.base().is_builtin())
    {
        define(&sql!(
            "ALTER TABLE {rows} ALTER {column} SET STATISTICS 0",
            rows,
            column = value_column(position)
        ));
    }
    // ALTER DEFAULT PRIVILEGES may have granted the new table to somebody.
    let grantees = sql!(
        "SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
         FROM pg_class, aclexplode(relacl) WHERE oid = $1::regclass AND grantee <> relowner"
    );
    for grantee in write_returning(&grantees, &[Param::Text(rows.as_str())], |row| row.deparsed(0))
    {
        define(&sql!("REVOKE ALL ON {rows} FROM {grantee}", rows, grantee));
    }
}

/// Neighbors and their ids, as rows with the columns of a table of support rows.
pub fn stage<'a>(
    table: &Table,
    neighbors: impl IntoIterator<Item = (NeighborId, &'a Neighbor)>,
) -> Stage {
    let values = table.attributes.iter().map(|a| a.ty);
    let mut stage =
        Stage::new([Type::INT, Type::INT, Type::INT, Type::BIGINT].into_iter().chain(values));
    for (id, neighbor) in neighbors {
        for (sign, rows) in [(-1, &neighbor.old), (1, &neighbor.new)] {
            for (place, row) in (0..).zip(rows) {
                let own = [
                    Cell::int(id.get()),
                    Cell::int(sign),
                    Cell::int(place),
                    Cell::bigint(neighbor.changed),
                ];
                stage.push(own.into_iter().chain(row.iter().map(Value::cell)));
            }
        }
    }
    stage
}

pub fn insert<'a>(
    member: &Member,
    neighbors: impl IntoIterator<Item = (NeighborId, &'a Neighbor)>,
) {
    let stage = stage(&member.table, neighbors);
    write(
        &sql!(
            "INSERT INTO {rows} SELECT * FROM {stage}",
            rows = name(member),
            stage = stage.name()
        ),
        &[],
    );
}

pub fn delete(member: &Member, ids: &[NeighborId]) {
    write(
        &sql!("DELETE FROM {rows} WHERE neighbor = ANY ($1)", rows = name(member)),
        &[Param::Ints(&NeighborId::numbers(ids))],
    );
}

pub fn analyze(member: &Member) {
    write(&sql!("ANALYZE {rows}", rows = name(member)), &[]);
}

/// The neighbors with these ids or that change a column of the mask, by ascending id.
pub fn load(member: &Member, ids: &[NeighborId], mask: i64) -> Vec<(NeighborId, Neighbor)> {
    let query = sql!(
        "SELECT * FROM {rows} WHERE neighbor = ANY ($1) OR ($2 <> 0 AND changed & $2 <> 0)
         ORDER BY neighbor, place",
        rows = name(member)
    );
    let mut neighbors: Vec<(NeighborId, Neighbor)> = Vec::new();
    query.with(&[Param::Ints(&NeighborId::numbers(ids)), Param::BigInt(mask)]).for_each(|row| {
        if neighbors.last().is_none_or(|(id, _)| *id != NeighborId::in_row(row, 0)) {
            neighbors.push((
                NeighborId::in_row(row, 0),
                Neighbor { changed: row.bigint(3), ..Neighbor::default() },
            ));
        }
        let (_, neighbor) = neighbors.last_mut().expect("one was just added");
        (if row.int(1) < 0 { &mut neighbor.old } else { &mut neighbor.new })
            .push(row.values(OWN_COLUMNS..));
    });
    neighbors
}

/// Gives each of the `ids` a copy of one of the `originals`, and of its rows.
pub fn copy(member: &Member, epoch: i32, ids: &[NeighborId], originals: &[NeighborId]) {
    if ids.is_empty() {
        return;
    }
    let values = Sql::list((0..member.table.attributes.len()).map(value_column));
    write(
        &sql!(
            "WITH copies (id, original) AS (SELECT * FROM unnest($3, $4)),
                  copied AS (INSERT INTO {rows}
                             SELECT id, sign, place, changed, {values}
                             FROM copies JOIN {rows} ON neighbor = original)
             INSERT INTO pricing.neighbor
                 (member, id, changed, drawn_in, is_refill, copy_of, weight, revised_in, versions)
             SELECT member, c.id, changed, $2, false, original, weight, revised_in, versions
             FROM copies c JOIN pricing.neighbor n ON member = $1 AND n.id = original",
            rows = name(member),
            values,
        ),
        &[
            Param::Int(member.id),
            Param::Int(epoch),
            Param::Ints(&NeighborId::numbers(ids)),
            Param::Ints(&NeighborId::numbers(originals)),
        ],
    );
}
