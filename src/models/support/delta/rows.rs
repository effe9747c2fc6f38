//! What the rules hand each other: stored rows, deltas, and queries for the rows of a delta.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use crate::models::support::catalog::neighbor::NeighborId;
use crate::pg::{Sql, Stage, Type, log};
use crate::query::compare::Key;
use crate::query::{Column, Plan, select_from, subquery};

pub type Neighbors = FxHashSet<NeighborId>;

/// The two columns that every delta starts with.
#[derive(Clone, Copy)]
pub struct Tags {
    pub neighbor: Column,
    /// Negative for rows that the neighbor takes away.
    pub copies: Column,
}

impl Tags {
    pub fn new() -> Self {
        Self { neighbor: Column::new(Type::INT), copies: Column::new(Type::BIGINT) }
    }

    /// These two, and then `columns`.
    pub fn before(self, columns: &[Column]) -> Vec<Column> {
        [&[self.neighbor, self.copies], columns].concat()
    }

    /// The most rows that one neighbor removes from one group.
    pub fn most_removed(self, changes: &Staged, group: &[Column]) -> i64 {
        let (copies, removed) = (self.copies, self.copies.twin());
        let removals = sql!("{changes} WHERE {copies} < 0", changes = changes.item(), copies);
        let key = Key::default().equal([self.neighbor]).equal(group.to_vec());
        let each = key.group([(removed, sql!("-sum({copies})", copies))], &removals);
        let most = sql!(
            "SELECT coalesce(max({removed}), 0)::bigint FROM {each}",
            removed,
            each = subquery(&each)
        );
        most.statement().first(|row| row.bigint(0)).unwrap_or(0)
    }
}

/// The columns of an operator's delta, after its [`Tags`]: the outer ones that it reads, if it is
/// within a correlated subquery, and then its own.
pub fn delta_columns(plan: &Plan) -> Vec<Column> {
    [&plan.free[..], &plan.columns[..]].concat()
}

/// Stored rows, and the columns that SQL reads them as.
#[derive(Clone)]
pub struct Staged {
    pub stage: Rc<Stage>,
    pub columns: Vec<Column>,
}

/// An item for a FROM clause, and the condition that joins it to the others.
pub struct Joined {
    pub item: Sql,
    pub condition: Sql,
}

impl Staged {
    /// The rows as an item of a FROM clause.
    pub fn item(&self) -> Sql {
        self.item_as(&self.columns)
    }

    pub fn item_as(&self, names: &[Column]) -> Sql {
        let alias = Sql::alias(sql!("t{alias}", alias = Column::new(Type::RECORD)), names);
        sql!("{stage} AS {alias}", stage = self.stage.name(), alias)
    }

    pub fn rows(&self) -> Sql {
        sql!("SELECT * FROM {item}", item = self.item())
    }

    pub fn has_null(&self, column: Column) -> bool {
        self.columns
            .iter()
            .position(|c| *c == column)
            .is_none_or(|index| self.stage.has_null(index))
    }

    /// The rows, to be joined with others that have the key's columns. Its own copies of those
    /// get new names, which the condition matches up.
    pub fn joined_on(&self, key: &Key) -> Joined {
        let key_columns = key.columns();
        let twins: Vec<Column> = key_columns.iter().map(|column| column.twin()).collect();
        let rename = |column: &Column| {
            key_columns.iter().position(|c| c == column).map_or(*column, |i| twins[i])
        };
        let names: Vec<Column> = self.columns.iter().map(rename).collect();
        Joined {
            item: self.item_as(&names),
            condition: key.matches(&twins, |column| self.has_null(column)),
        }
    }
}

/// A stored delta.
pub struct Delta {
    /// They start with the [`Tags`].
    pub rows: Staged,
    /// Those that have a row in it.
    pub neighbors: Neighbors,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.neighbors.is_empty()
    }

    pub fn len(&self) -> usize {
        self.rows.stage.len()
    }

    /// Without the tags.
    pub fn columns(&self) -> &[Column] {
        &self.rows.columns[2..]
    }
}

/// A query for some rows of a delta, which has not run yet. Its rows may cancel each other, or
/// those of the operator's other changes.
pub struct Change {
    pub query: Sql,
    /// The rule that wrote it, for the log.
    pub rule: &'static str,
}

impl Change {
    pub fn new(query: Sql) -> Self {
        Self { query, rule: log::current_rule() }
    }

    /// Other outputs of those of its rows that meet the conditions.
    pub fn select(
        &self,
        outputs: impl IntoIterator<Item = Sql>,
        conditions: impl IntoIterator<Item = Sql>,
    ) -> Self {
        Self { query: select_from(outputs, [subquery(&self.query)], conditions), rule: self.rule }
    }

    pub fn filter(&self, condition: &Sql) -> Self {
        self.select([sql!("*")], [condition.clone()])
    }
}
