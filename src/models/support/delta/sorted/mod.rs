//! Sorts each group that a neighbor touches, once for all neighbors.
//!
//!     Oslo's rents, sorted                  5, 10, 20, 30
//!     neighbor 7 raises 10 to 25            its *version* of Oslo is [5] [20] 25 [30]
//!     neighbor 8 moves a 7 to Oslo          and that one's is [5] 7 [10, 20, 30]
//!
//! A version is a few *pieces*: stretches of the base, and added rows. So its median, the rank of
//! a row or the sum of a frame is a look-up, whatever the size of the group.
//!
//! One statement sorts the base's rows together with all that neighbors add. A row's *number* is
//! its place in that order, and its *position* is its place in one version of its group.

mod folds;
mod read;
mod version;

use std::ops::Range;
use std::rc::Rc;

pub use self::folds::{Fold, Folder, Folding, State};
pub use self::read::{Head, Reading};
pub use self::version::{Rows, Version, View};
use super::rows::{Neighbors, Staged, Tags};
use super::rules::Rules;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::pg::{Cell, Sql, Stage, Type, Value};
use crate::query::*;

pub struct Sorted {
    /// The keys of each group, and then its number.
    pub groups: Staged,
    /// If they were asked for: each row's number and its group's, and then its columns.
    pub rows: Staged,
    /// In the order of the groups.
    versions: Vec<Version>,
    /// The numbers of the base's rows.
    base: Vec<u32>,
    /// For each column that was asked for, each row's value.
    values: Vec<(Column, Vec<Value>)>,
    /// For each row, the numbers of those that the window's order does not tell from it.
    peers: Vec<Range<u32>>,
    /// For each of the base's rows, how many sets of its peers come before.
    sets_before: Vec<u32>,
    /// For each row, the numbers of those in its frame.
    frames: Vec<Range<u32>>,
}

impl Sorted {
    pub fn versions<'a>(&'a self, neighbors: &'a Neighbors) -> impl Iterator<Item = &'a Version> {
        self.versions.iter().filter(|version| neighbors.contains(&version.neighbor))
    }

    /// The column of `groups` and of `rows` that has it.
    pub fn group_number(&self) -> Column {
        self.rows.columns[1]
    }

    pub fn values(&self, column: Column) -> &[Value] {
        &self.values.iter().find(|(own, _)| *own == column).expect("it was asked for").1
    }

    /// The number of a row of the base.
    pub fn number(&self, index: usize) -> usize {
        self.base[index] as usize
    }

    /// None for a row that a neighbor adds.
    pub fn index(&self, number: usize) -> Option<usize> {
        self.base.binary_search(&(number as u32)).ok()
    }

    pub fn peers(&self, number: usize) -> Range<usize> {
        self.peers[number].start as usize..self.peers[number].end as usize
    }

    pub fn frame(&self, number: usize) -> Range<usize> {
        self.frames[number].start as usize..self.frames[number].end as usize
    }
}

/// Rows of a delta that name a row or a group by its number, and have some values of their own.
pub struct Numbered {
    stage: Stage,
    columns: Vec<Column>,
}

impl Numbered {
    pub fn new(tags: Tags, own: &[Column]) -> Self {
        let columns = [&tags.before(&[Column::new(Type::INT)]), own].concat();
        Self { stage: Stage::new(columns.iter().map(|column| column.ty)), columns }
    }

    pub fn push(&mut self, neighbor: NeighborId, copies: i64, number: usize, own: &[Value]) {
        let first = [Cell::int(neighbor.get()), Cell::bigint(copies), Cell::int(number as i32)];
        self.stage.push(first.into_iter().chain(own.iter().map(Value::cell)));
    }

    /// Adds the rows at some positions of a version.
    pub fn extend(
        &mut self,
        neighbor: NeighborId,
        copies: i64,
        view: &View,
        positions: Range<usize>,
    ) {
        positions.for_each(|position| self.push(neighbor, copies, view.number_at(position), &[]));
    }

    pub fn len(&self) -> usize {
        self.stage.len()
    }

    pub fn with_rows(self, rules: &mut Rules, sorted: &Sorted, outputs: &[(Column, Expr)]) -> Sql {
        self.joined(rules, &sorted.rows, sorted.rows.columns[0], outputs)
    }

    pub fn with_groups(
        self,
        rules: &mut Rules,
        sorted: &Sorted,
        outputs: &[(Column, Expr)],
    ) -> Sql {
        self.joined(rules, &sorted.groups, sorted.group_number(), outputs)
    }

    /// The tags, and outputs of their own columns and those of what they name.
    fn joined(
        self,
        rules: &mut Rules,
        named: &Staged,
        number: Column,
        outputs: &[(Column, Expr)],
    ) -> Sql {
        let own = Staged { stage: Rc::new(self.stage), columns: self.columns };
        rules.keep_alive([&own, named]);
        let outputs = [passed(rules.tags.before(&[])), outputs.to_vec()].concat();
        let is_named = sql!("{own} = {number}", own = own.columns[2], number);
        let from = [own.item(), named.item()];
        select_from(Tables.outputs(&outputs), from, [is_named])
    }
}
