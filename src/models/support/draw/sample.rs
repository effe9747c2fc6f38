//! One pass over a table that samples its rows and each column's domain.
//!
//! Each sample is the items with the least seeded hashes. That is uniform over
//! distinct items, and does not depend on the order in which they are met.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::Progress;
use crate::catalog::keys::primary_key;
use crate::catalog::support::Census;
use crate::pg::{Hasher, Likeness, Result, Sql, SqlState, Table, Value};

const LARGEST_DOMAIN_SAMPLE: usize = 10_000;
const MEMORY_LIMIT: usize = 1 << 30;

pub struct Sample {
    pub rows: Vec<Vec<Value>>,
    /// Of each row, ascending. A row keeps its priority for as long as it keeps its key.
    pub priorities: Vec<u64>,
    /// For each column, distinct values that it may be given.
    pub domains: Vec<Vec<Value>>,
    pub census: Census,
}

impl Sample {
    /// Enough for `neighbors` neighbors. Only rows that are `wanted` are sampled, but the values of all.
    pub fn take(
        table: &Table,
        neighbors: usize,
        wanted: &Sql,
        hasher: Hasher,
        progress: &mut Progress,
    ) -> Result<Self> {
        let key = &primary_key(table)[..];
        let width = table.attributes.len();
        let mut rows = Least::new(2 * neighbors + 64);
        let mut domains: Vec<Least> =
            (0..width).map(|_| Least::new(neighbors.clamp(64, LARGEST_DOMAIN_SAMPLE))).collect();
        let mut is_special = vec![false; width];
        let mut count: i64 = 0;

        let columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql()));
        // Without a key, the copies of a row are numbered so that each has its own chance.
        let copy = match key {
            [] => sql!("row_number() OVER (PARTITION BY hashtextextended(ROW({columns})::text, 0))", columns),
            _ => sql!("0"),
        };
        let list = Sql::list(
            [sql!("({wanted}) IS TRUE", wanted), copy]
                .into_iter()
                .chain(table.attributes.iter().map(|attribute| attribute.sql())),
        );
        let outcome =
            sql!("SELECT {list} FROM {table}", list, table = table.rows()).statement().scan(|row| {
                let cells = row.cells(2..);
                let priority = match key {
                    [] => hasher.hash(row.cells(1..), Likeness::Identical),
                    _ => hasher
                        .salted(1)
                        .hash(key.iter().map(|position| &cells[*position]), Likeness::Identical),
                };
                if row.bool(0) {
                    rows.offer(priority, || row.values(2..));
                }
                for (position, cell) in cells.iter().enumerate() {
                    is_special[position] |= cell.is_special_numeric();
                    domains[position]
                        .offer(hasher.hash([cell], Likeness::Identical), || vec![cell.to_value()]);
                }
                count += 1;
                if count % 0x10000 == 0 {
                    progress.report(|| format!("read {count} rows of {table}"));
                }
                match rows.bytes + domains.iter().map(|domain| domain.bytes).sum::<usize>() > MEMORY_LIMIT {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            });
        if outcome.is_break() {
            return Err(SqlState::LimitExceeded
                .error(format!("the rows of {neighbors} neighbors of {table} take more than 1 GB"))
                .hint("Use a smaller support_size."));
        }
        Ok(Self {
            priorities: rows.items.keys().map(|priority| (priority >> 64) as u64).collect(),
            rows: rows.items.into_values().collect(),
            domains: domains
                .into_iter()
                .map(|domain| domain.items.into_values().flatten().collect())
                .collect(),
            census: Census {
                rows: count,
                special_columns: (0..).zip(is_special).filter(|(_, s)| *s).map(|(p, _)| p).collect(),
                ..Census::default()
            },
        })
    }
}

/// The items with the least priorities offered so far.
struct Least {
    items: BTreeMap<u128, Vec<Value>>,
    capacity: usize,
    /// No priority from this one up can get in.
    bound: u128,
    bytes: usize,
}

impl Least {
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
