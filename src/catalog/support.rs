//! Support sets: their settings, their neighbors' weights, and the rows that
//! the neighbors take out of each table and put in.

use super::{Amount, Dataset, Member, write};
use crate::pg::{Cell, Param, Sql, Stage, Table, Type, Value};

pub struct Settings {
    pub price: Amount,
    pub size: usize,
    pub swap_ratio: f64,
    pub seed: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Row,
    Swap,
}

/// A database that differs from the seller's in one row or two.
#[derive(Clone)]
pub struct Neighbor {
    pub kind: Kind,
    pub old: Vec<Vec<Value>>,
    pub new: Vec<Vec<Value>>,
    /// The [`column_bit`] of each column that it changes.
    pub changed: i64,
}

/// What was true of a table when its neighbors were drawn.
pub struct Census {
    pub rows: i64,
    /// Positions of the columns that held a `numeric` NaN or infinity.
    pub special_columns: Vec<i32>,
}

/// Columns share bits past the 64th, which makes a mask a superset.
pub fn column_bit(position: usize) -> i64 {
    1 << (position % 64)
}

/// The name of a table's column in its table of support rows.
pub fn value_column(position: usize) -> Sql {
    sql!("v{number}", number = position + 1)
}

impl Settings {
    pub fn load(dataset: &Dataset) -> Option<Self> {
        let query = sql!("SELECT price, size, swap_ratio, seed FROM pricing.support WHERE dataset = $1");
        query.with(&[Param::Int(dataset.id)]).first(|row| Self {
            price: amount(row.cell(0)),
            size: row.int(1) as usize,
            swap_ratio: row.double(2),
            seed: row.bigint(3),
        })
    }

    /// Replaces the dataset's support set with one that has no neighbors yet.
    pub fn save(&self, dataset: &Dataset) {
        let id = Param::Int(dataset.id);
        write(&sql!("DELETE FROM pricing.support WHERE dataset = $1"), &[id]);
        write(
            &sql!(
                "DELETE FROM pricing.neighbor WHERE member IN (SELECT id FROM pricing.member WHERE dataset = $1)"
            ),
            &[id],
        );
        write(
            &sql!(
                "INSERT INTO pricing.support (dataset, price, size, swap_ratio, seed) VALUES ($1, $2::numeric, $3, $4, $5)"
            ),
            &[
                id,
                Param::Text(&self.price.to_string()),
                Param::Int(self.size as i32),
                Param::Double(self.swap_ratio),
                Param::BigInt(self.seed),
            ],
        );
    }
}

impl Census {
    pub fn load(member: &Member) -> Option<Self> {
        let query = sql!("SELECT row_count, special_columns FROM pricing.census WHERE member = $1");
        query
            .with(&[Param::Int(member.id)])
            .first(|row| Self { rows: row.bigint(0), special_columns: row.ints(1) })
    }

    pub fn save(&self, member: &Member) {
        let upsert = sql!(
            "INSERT INTO pricing.census (member, row_count, special_columns) VALUES ($1, $2, $3)
             ON CONFLICT (member) DO UPDATE SET row_count = $2, special_columns = $3"
        );
        write(
            &upsert,
            &[Param::Int(member.id), Param::BigInt(self.rows), Param::Ints(&self.special_columns)],
        );
    }
}

fn amount(cell: Cell) -> Amount {
    cell.text().and_then(|text| Amount::parse(&text)).unwrap_or_default()
}

/// Columns of `pricing.support_row`, which every table of support rows starts with.
const INHERITED_COLUMNS: usize = 4;

fn rows_name(member: &Member) -> Sql {
    sql!("support_row_{id}", id = member.id)
}

/// The member's table of support rows, if it still has the member's column types.
pub fn rows_table(member: &Member) -> Option<Table> {
    let rows = Table::in_catalog(rows_name(member).as_str())?;
    let stored = rows.attributes.iter().skip(INHERITED_COLUMNS).map(|a| a.ty);
    stored.eq(member.table.attributes.iter().map(|a| a.ty)).then_some(rows)
}

pub fn drop_rows(member: &Member) {
    if let Some(rows) = Table::in_catalog(rows_name(member).as_str()) {
        write(&sql!("DROP TABLE {rows}", rows = rows.name()), &[]);
    }
}

/// Leaves the member with an empty table of support rows. A table that fits is
/// kept, so that pricing can go on under an older snapshot.
pub fn clear_rows(member: &Member, key: &[usize]) {
    let rows = sql!("pricing.{name}", name = rows_name(member));
    if rows_table(member).is_some() {
        return write(&sql!("DELETE FROM {rows}", rows), &[]);
    }
    drop_rows(member);
    let columns = member.table.attributes.iter().enumerate().map(|(position, a)| {
        sql!(
            "{name} {ty}{collate}",
            name = value_column(position),
            ty = a.ty.name(),
            collate = a.ty.collate()
        )
    });
    write(
        &sql!(
            "CREATE TABLE {rows} ({columns}) INHERITS (pricing.support_row)",
            rows,
            columns = Sql::list(columns)
        ),
        &[],
    );
    write(&sql!("CREATE INDEX ON {rows} (neighbor)", rows), &[]);
    if !key.is_empty() {
        write(
            &sql!(
                "CREATE INDEX ON {rows} ({key})",
                rows,
                key = Sql::list(key.iter().map(|p| value_column(*p)))
            ),
            &[],
        );
    }
}

/// Adds neighbors, each with its id and weight.
pub fn insert(member: &Member, neighbors: &[(i32, Amount, Neighbor)]) {
    let values = member.table.attributes.iter().map(|a| a.ty);
    let mut rows = Stage::new([Type::INT, Type::INT, Type::INT, Type::BIGINT].into_iter().chain(values));
    for (id, _, neighbor) in neighbors {
        for (sign, versions) in [(-1, &neighbor.old), (1, &neighbor.new)] {
            for (place, row) in (0..).zip(versions) {
                let head =
                    [Cell::int(*id), Cell::int(sign), Cell::int(place), Cell::bigint(neighbor.changed)];
                rows.push(head.into_iter().chain(row.iter().map(Value::cell)));
            }
        }
    }
    let table = sql!("pricing.{name}", name = rows_name(member));
    write(&sql!("INSERT INTO {table} SELECT * FROM {rows}", table, rows = rows.name()), &[]);
    write(&sql!("ANALYZE {table}", table), &[]);

    let ids: Vec<i32> = neighbors.iter().map(|(id, ..)| *id).collect();
    let kinds: Vec<&str> =
        neighbors.iter().map(|(.., n)| if n.kind == Kind::Row { "row" } else { "swap" }).collect();
    let weights: Vec<String> = neighbors.iter().map(|(_, weight, _)| weight.to_string()).collect();
    write(
        &sql!(
            "INSERT INTO pricing.neighbor (member, id, kind, weight)
             SELECT $1, * FROM unnest($2, string_to_array($3, ','), string_to_array($4, ',')::numeric[])"
        ),
        &[
            Param::Int(member.id),
            Param::Ints(&ids),
            Param::Text(&kinds.join(",")),
            Param::Text(&weights.join(",")),
        ],
    );
}

/// The total weight of some of a member's neighbors.
pub fn weight(member: &Member, ids: &[i32]) -> Amount {
    if ids.is_empty() {
        return Amount::ZERO;
    }
    // As a subquery the list is opaque to the planner, which would estimate each id.
    let query =
        sql!("SELECT sum(weight) FROM pricing.neighbor WHERE member = $1 AND id = ANY ((SELECT $2)::int[])");
    query
        .with(&[Param::Int(member.id), Param::Ints(ids)])
        .first(|row| amount(row.cell(0)))
        .unwrap_or_default()
}

/// The positions of the table's primary key, which is empty if it has none.
pub fn primary_key(table: &Table) -> Vec<usize> {
    let query = sql!("SELECT conkey::int[] FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'");
    let numbers = query.with(&[Param::Oid(table.oid)]).first(|row| row.ints(0)).unwrap_or_default();
    numbers
        .iter()
        .filter_map(|number| table.attributes.iter().position(|a| i32::from(a.number) == *number))
        .collect()
}
