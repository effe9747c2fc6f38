//! What a seller has said about the rows of one table: their key, price, owner and dimensions.

use crate::catalog::{Amount, Member, attribute, write};
use crate::pg::{Param, Result, Sql, random_bytes};

/// Columns are positions in the table. A list that has lost one to `DROP COLUMN` is None.
#[derive(Clone, Default)]
pub struct RowTerms {
    /// A secret that keys the hashes of the table's rows.
    pub salt: i64,
    pub key: Option<Vec<usize>>,
    pub is_key_declared: bool,
    /// An expression with a hole for each of `price_columns`.
    pub price: Sql,
    pub price_columns: Option<Vec<usize>>,
    pub owner: Option<usize>,
    pub dimensions: Vec<usize>,
    /// Counts the events that made every row a new one.
    pub generation: i64,
    pub census: Census,
}

/// What was true of the table at the last refresh.
#[derive(Clone, Default)]
pub struct Census {
    pub total: Amount,
    pub dearest: Amount,
    /// The least and the greatest value of each dimension in turn.
    pub bounds: Vec<f64>,
    /// Triggers see every change to its rows.
    pub is_watched: bool,
}

/// Lists of columns that a seller may set.
pub enum Columns {
    Key,
    Price,
    Owner,
    Dimensions,
}

pub fn load(member: &Member) -> Option<RowTerms> {
    let known = attribute::list(member);
    let query = sql!(
        "SELECT salt, key, is_key_declared, definition, price_attributes, owner, dimensions, generation,
                total, dearest, bounds, is_watched
         FROM pricing.row_terms WHERE member = $1"
    );
    query.with(&[Param::Int(member.id)]).first(|row| {
        let position =
            |id: &i32| known.iter().find(|(own, _)| own == id).map(|(_, position)| *position);
        let columns =
            |column: usize| row.ints(column).iter().map(position).collect::<Option<Vec<usize>>>();
        RowTerms {
            salt: row.bigint(0),
            key: columns(1),
            is_key_declared: row.bool(2),
            price: row.deparsed(3),
            price_columns: columns(4),
            owner: columns(5).and_then(|owner| owner.first().copied()),
            dimensions: columns(6).unwrap_or_default(),
            generation: row.bigint(7),
            census: Census {
                total: Amount::in_row(row, 8),
                dearest: Amount::in_row(row, 9),
                bounds: row.doubles(10),
                is_watched: row.bool(11),
            },
        }
    })
}

/// Gives a table the default terms, unless it has some.
pub fn enroll(member: &Member) -> Result<()> {
    let insert =
        sql!("INSERT INTO pricing.row_terms (member, salt) VALUES ($1, $2) ON CONFLICT DO NOTHING");
    write(&insert, &[Param::Int(member.id), Param::BigInt(i64::from_le_bytes(random_bytes()?))]);
    Ok(())
}

fn update(member: &Member, assignments: &Sql, values: &[Param]) {
    let update = sql!("UPDATE pricing.row_terms SET {assignments} WHERE member = $1", assignments);
    write(&update, &[&[Param::Int(member.id)], values].concat());
}

pub fn set_columns(member: &Member, columns: Columns, positions: &[usize]) {
    let ids: Vec<i32> =
        positions.iter().map(|position| attribute::enroll(member, *position)).collect();
    let assignments = match columns {
        // An id under one key says nothing about the row that has it under another.
        Columns::Key => sql!("key = $2, generation = generation + (key <> $2)::int"),
        Columns::Price => sql!("price_attributes = $2"),
        Columns::Owner => sql!("owner = $2"),
        Columns::Dimensions => sql!("dimensions = $2"),
    };
    update(member, &assignments, &[Param::Ints(&ids)]);
}

/// Gives every row another version.
pub fn renew_rows(member: &Member) {
    update(member, &sql!("generation = generation + 1"), &[]);
}

/// They are values of the table, which only a census keeps up to date.
pub fn forget_bounds(member: &Member) {
    update(member, &sql!("bounds = '{{}}'"), &[]);
}

pub fn set_watched(member: &Member, is_watched: bool) {
    update(member, &sql!("is_watched = $2"), &[Param::Bool(is_watched)]);
}

pub fn set_key_declared(member: &Member, is_declared: bool) {
    update(member, &sql!("is_key_declared = $2"), &[Param::Bool(is_declared)]);
}

pub fn set_price(member: &Member, expression: &str, definition: &Sql) {
    update(
        member,
        &sql!("price = $2, definition = $3"),
        &[Param::Text(expression), Param::Text(definition.as_str())],
    );
}

pub fn set_census(member: &Member, census: &Census) {
    update(
        member,
        &sql!("total = $2::numeric, dearest = $3::numeric, bounds = $4, is_watched = $5"),
        &[
            Param::Text(&census.total.to_string()),
            Param::Text(&census.dearest.to_string()),
            Param::Doubles(&census.bounds),
            Param::Bool(census.is_watched),
        ],
    );
}
