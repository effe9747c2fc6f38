//! One pass over a table that samples its rows and each column's domain.
//!
//! Each sample is the items with the least seeded hashes. That is uniform over
//! distinct items, and does not depend on the order in which they are met.
//!
//!     key         Ada    Bo    Cy    Di
//!     priority    .71    .08   .43   .95      a sample of two is Bo and Cy
//!
//! If Ed arrives with .22, the next sample is Bo and Ed. The last one had every row up to .43, so
//! a refresh can tell that Ed is new without having kept a list of the rows.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::progress::Progress;
use crate::catalog::keys::row_key;
use crate::catalog::{Member, place};
use crate::models::support::catalog::settings::Census;
use crate::pg::{Attribute, Hasher, Likeness, Result, Row, Sql, SqlState, Table, Value};

/// A swap takes two rows, and no row is to be used twice before all are used once.
const ROWS_PER_NEIGHBOR: usize = 2;
/// Even a few neighbors need rows and values to choose from, when constraints reject some.
const SPARE_ITEMS: usize = 64;
/// Bounds the memory for each column. Past it, neighbors share new values.
const LARGEST_DOMAIN_SAMPLE: usize = 10_000;
/// A key is usually among a table's first columns, and testing one takes a pass over the table.
const KEY_CANDIDATES: usize = 3;
/// In bytes, for the sample. The stored neighbors may take twice as much.
const MEMORY_LIMIT: usize = 1 << 30;
/// The clock is read once in so many rows.
const ROWS_PER_REPORT: i64 = 0x10000;

pub struct Sample {
    pub rows: Vec<Vec<Value>>,
    /// Of each row, ascending. A row keeps its priority for as long as it keeps its key.
    pub priorities: Vec<u64>,
    /// For each column, distinct values that it may be given.
    pub domains: Vec<Vec<Value>>,
    pub census: Census,
}

/// The columns that tell a table's rows apart: a declared key, or else the key of its place or one
/// of the first columns, if their values all differ.
pub fn identifying_columns(member: &Member) -> Vec<i32> {
    let table = &*member.table;
    let is_distinct = |positions: &Vec<usize>| {
        let columns = || positions.iter().map(|position| &table.attributes[*position]);
        let list = Sql::list(columns().map(Attribute::sql));
        // The first rows rule out most columns, at no cost.
        let repeats = |limit: Sql| {
            let rows =
                sql!("SELECT {list} FROM {table} LIMIT {limit}", list, table = table.rows(), limit);
            sql!("SELECT FROM ({rows}) t GROUP BY {list} HAVING count(*) <> 1 OR num_nulls({list}) > 0", rows, list)
                .statement()
                .has_rows()
        };
        !positions.is_empty()
            && columns().all(|attribute| attribute.ty.has_unique_form())
            && !repeats(sql!("1000"))
            && !repeats(sql!("ALL"))
    };
    let first_columns =
        (0..table.attributes.len().min(KEY_CANDIDATES)).map(|position| vec![position]);
    let declared = Some(row_key(table)).filter(|key| !key.is_empty());
    let key = declared
        .or_else(|| [place::key(member)].into_iter().chain(first_columns).find(is_distinct));
    key.into_iter().flatten().map(|position| position as i32).collect()
}

impl Sample {
    /// Enough for `neighbors` neighbors.
    /// Only rows that are `wanted` are sampled, but the values of all.
    pub fn take(
        table: &Table,
        key: &[i32],
        neighbors: usize,
        wanted: &Sql,
        hasher: Hasher,
    ) -> Result<Self> {
        let width = table.attributes.len();
        let mut rows = Lowest::new(ROWS_PER_NEIGHBOR * neighbors + SPARE_ITEMS);
        let mut domains: Vec<Lowest> = (0..width)
            .map(|_| Lowest::new(neighbors.clamp(SPARE_ITEMS, LARGEST_DOMAIN_SAMPLE)))
            .collect();
        let mut is_special = vec![false; width];
        let (mut count, mut progress) = (0_i64, Progress::new());
        let rows_read = |count: i64| format!("read {count} rows of {table}");

        let outcome = all_rows(table, key, wanted).statement().scan(|row| {
            let cells = row.cells(2..);
            if row.bool(0) {
                rows.offer(priority(row, key, hasher), || row.values(2..));
            }
            for (position, cell) in cells.iter().enumerate() {
                is_special[position] |= cell.is_special_numeric();
                domains[position]
                    .offer(hasher.hash([cell], Likeness::Identical), || vec![cell.to_value()]);
            }
            count += 1;
            if count % ROWS_PER_REPORT == 0 {
                progress.report(|| rows_read(count));
            }
            match rows.bytes + domains.iter().map(|domain| domain.bytes).sum::<usize>()
                > MEMORY_LIMIT
            {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        // A neighbor stores three rows on average, however few the table has.
        if outcome.is_break()
            || 3 * neighbors * rows.bytes / rows.items.len().max(1) > 2 * MEMORY_LIMIT
        {
            return Err(SqlState::LimitExceeded
                .error(format!("the rows of {neighbors} neighbors of {table} take too much space"))
                .hint("Use a smaller support_size."));
        }
        progress.finish(rows_read(count));
        Ok(Self {
            priorities: rows.items.keys().map(|priority| (priority >> 64) as u64).collect(),
            rows: rows.items.into_values().collect(),
            domains: domains
                .into_iter()
                .map(|domain| domain.items.into_values().flatten().collect())
                .collect(),
            census: Census {
                rows: count,
                special_columns: (0..)
                    .zip(is_special)
                    .filter(|(_, s)| *s)
                    .map(|(p, _)| p)
                    .collect(),
                key: key.to_vec(),
                ..Census::default()
            },
        })
    }
}

/// Each row starts with whether it is `wanted`, and which copy it is.
fn all_rows(table: &Table, key: &[i32], wanted: &Sql) -> Sql {
    let columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql()));
    // Without a key, the copies of a row are numbered so that each has its own chance.
    let copy = match key {
        [] => sql!(
            "row_number() OVER (PARTITION BY hashtextextended(ROW({columns})::text, 0))",
            columns
        ),
        _ => sql!("0"),
    };
    let list = Sql::list(
        [sql!("({wanted}) IS TRUE", wanted), copy]
            .into_iter()
            .chain(table.attributes.iter().map(|attribute| attribute.sql())),
    );
    sql!("SELECT {list} FROM {table}", list, table = table.rows())
}

/// Of a row of [`all_rows`].
fn priority(row: Row, key: &[i32], hasher: Hasher) -> u128 {
    let cells = row.cells(2..);
    match key {
        [] => {
            // Without the NULLs at its end, so that a new column does not make it a new row.
            let last = row.cells(1..).iter().rposition(|cell| !cell.is_null()).unwrap_or(0);
            hasher.hash(&row.cells(1..)[..=last], Likeness::Identical)
        }
        _ => hasher
            .salted(1)
            .hash(key.iter().map(|position| &cells[*position as usize]), Likeness::Identical),
    }
}

/// The items with the lowest priorities offered so far.
struct Lowest {
    items: BTreeMap<u128, Vec<Value>>,
    capacity: usize,
    /// No priority from this one up can get in.
    bound: u128,
    bytes: usize,
}

impl Lowest {
    fn new(capacity: usize) -> Self {
        Self { items: BTreeMap::new(), capacity, bound: u128::MAX, bytes: 0 }
    }

    fn offer(&mut self, priority: u128, item: impl FnOnce() -> Vec<Value>) {
        if priority >= self.bound || self.items.contains_key(&priority) {
            return;
        }
        let size = |item: &[Value]| item.iter().map(Value::size).sum::<usize>();
        let item = item();
        self.bytes += size(&item);
        self.items.insert(priority, item);
        if self.items.len() > self.capacity
            && let Some((bound, evicted)) = self.items.pop_last()
        {
            self.bound = bound;
            self.bytes -= size(&evicted);
        }
    }
}
