//! The one statement that sorts the groups, and what is kept of its rows.

use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Sorted, Version};
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::{Batch, Outcome, Stop};
use crate::models::support::delta::rows::{Delta, Staged, Tags, delta_columns};
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::tally::favoring_lookups;
use crate::pg::analyze::tree::{Bound, Frame};
use crate::pg::{Cell, Hasher, Likeness, Row, Sql, SqlState, Stage, Type};
use crate::query::compare::Key;
use crate::query::*;

/// The most memory for the sorted rows of one operator.
const MOST_BYTES: usize = 256 << 20;
/// What a row takes apart from its values.
const BYTES_PER_ROW: usize = 32;
/// The statement returns so many columns of its own, and then the input's.
const OWN_COLUMNS: usize = 5;

/// What to sort, and what to keep of it.
#[derive(Clone)]
pub struct Reading<'a> {
    pub input: &'a Plan,
    pub keys: &'a [Column],
    pub order: &'a [SortKey],
    /// The order of peers.
    pub ties: &'a [SortKey],
    pub needs_peers: bool,
    /// A RANGE frame with offsets, which only PostgreSQL can place.
    pub frame: Option<(Frame, &'a [Expr])>,
    /// The columns whose values are looked up.
    pub values: Vec<Column>,
    pub keeps_rows: bool,
    pub head: Option<Head>,
}

/// Only the rows of a group up to this rank matter.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Head {
    pub ranking: Ranking,
    pub length: i64,
}

fn group_key(input: &Plan, keys: &[Column]) -> Key {
    Key::default().identical(input.free.clone()).equal(keys.to_vec())
}

/// The keys of the groups that some neighbor touches, and then a number for each.
fn touched_groups(base: &mut Base, input: &Plan, keys: &[Column], delta: &Delta) -> Staged {
    let (key, number) = (group_key(input, keys), Column::new(Type::INT));
    let query = key.group([(number, sql!("(row_number() OVER ())::int"))], &delta.rows.item());
    base.stage(&query, [key.columns(), vec![number]].concat())
}

impl<'a> Reading<'a> {
    pub fn new(input: &'a Plan, keys: &'a [Column]) -> Self {
        let (order, ties, needs_peers, frame, values, keeps_rows, head) = Default::default();
        Self { input, keys, order, ties, needs_peers, frame, values, keeps_rows, head }
    }

    /// `delta` is the input's.
    pub fn sort(mut self, rules: &mut Rules, delta: &Delta) -> Outcome<Sorted> {
        self.needs_peers |= self.head.is_some_and(|head| head.ranking != Ranking::RowNumber);
        let groups = touched_groups(&mut rules.base, self.input, self.keys, delta);
        let group = *groups.columns.last().expect("it has a number");
        let (tags, hasher) = (rules.tags, rules.hasher);
        let changes = self.changes(tags, delta, &groups, group);
        let mut reader = Reader::new(&self, groups.clone(), hasher);
        let is_removal = sql!("{copies} < 0", copies = tags.copies);
        reader.expect_removals(&select_from([sql!("*")], [subquery(&changes)], [is_removal]));

        let additions = sql!(
            "SELECT rows.* FROM ({changes}) AS rows, generate_series(1, {copies}) WHERE {copies} > 0",
            changes,
            copies = tags.copies
        );
        let rows =
            Sql::union_all([additions, self.old_rows(&mut rules.base, &groups, reader.depth)]);
        if self.key().columns().is_empty() {
            rules.base.read_whole.push(self.input.clone());
        }
        let sorted = self.sorted(tags, &rows, group);
        match favoring_lookups(|| sorted.statement().scan(|row| reader.read(row))) {
            ControlFlow::Break(stop) => Err(stop),
            ControlFlow::Continue(()) => Ok(reader.finish()),
        }
    }

    fn key(&self) -> Key {
        group_key(self.input, self.keys)
    }

    /// The tags, the group's number, and then the input's columns.
    fn list(
        &self,
        tags: impl IntoIterator<Item = Sql>,
        group: Column,
    ) -> impl Iterator<Item = Sql> {
        let columns = [group].into_iter().chain(delta_columns(self.input));
        tags.into_iter().chain(columns.map(Column::sql))
    }

    fn changes(&self, tags: Tags, delta: &Delta, groups: &Staged, group: Column) -> Sql {
        let groups = groups.joined_on(&self.key());
        let list = self.list([tags.neighbor.sql(), tags.copies.sql()], group);
        select_from(list, [delta.rows.item(), groups.item], [groups.condition])
    }

    /// The base's rows in the touched groups.
    fn old_rows(&self, base: &mut Base, groups: &Staged, depth: Option<Head>) -> Sql {
        let (mut input, group) = (base.item(self.input), groups.columns[groups.columns.len() - 1]);
        if let Some(Head { ranking: Ranking::RowNumber, length }) = depth
            && self.keys.is_empty()
        {
            // With a LIMIT, the planner need not sort all the rows.
            let order = order_by(&[self.order, self.ties].concat());
            let first = sql!("SELECT * FROM {input}{order} LIMIT {length}", input, order, length);
            input = sql!("LATERAL {first}", first = subquery(&first));
        }
        let groups = groups.joined_on(&Key::default().equal(self.keys.to_vec()));
        let list = self.list([sql!("NULL"), sql!("NULL")], group);
        select_from(list, [groups.item, input], [groups.condition])
    }

    fn sorted(&self, tags: Tags, rows: &Sql, group: Column) -> Sql {
        // A sort is quickest on its first key, so the only group's number is left out.
        let partition = Vec::from_iter((!self.key().columns().is_empty()).then_some(group));
        let by_group = Vec::from_iter(partition.iter().copied().map(SortKey::ascending));
        let rows = sql!(
            "SELECT * FROM {rows}{order}",
            rows = subquery(rows),
            order = order_by(&[&by_group[..], self.order, self.ties].concat())
        );
        let count_in = |frame: Frame, offsets: &[Expr]| {
            sql!("count(*) OVER (w {frame})", frame = frame.sql().fill(&Tables.exprs(offsets)))
        };
        let [in_frame, up_to_its_end] = match self.frame {
            None => [sql!("0::bigint"), sql!("0::bigint")],
            Some((frame, offsets)) => [
                count_in(frame, offsets),
                count_in(
                    Frame { start: Bound::Unbounded, ..frame },
                    &offsets[usize::from(frame.start.has_offset())..],
                ),
            ],
        };
        let peers = if self.needs_peers { sql!("rank() OVER w") } else { sql!("0::bigint") };
        // As in a window of the query itself, the rows arrive sorted and are not sorted again.
        sql!(
            "SELECT {peers}, {in_frame}, {up_to_its_end}, {list} FROM {rows} WINDOW w AS ({partition}{order})",
            peers,
            in_frame,
            up_to_its_end,
            list = Sql::list(self.list([tags.neighbor.sql()], group)),
            rows = subquery(&rows),
            partition = Sql::clause("PARTITION BY", partition),
            order = order_by(self.order),
        )
    }
}

struct Reader {
    sorted: Sorted,
    rows: Option<Stage>,
    /// For each column whose values are kept, its place in a row of the statement.
    places: Vec<usize>,
    needs_peers: bool,
    has_frames: bool,
    /// The head, and as many more rows as a neighbor can bring into it.
    depth: Option<Head>,
    hasher: Hasher,
    /// By the hash of a row and its group: who removes it, and how many more copies.
    removals: FxHashMap<u128, Vec<(NeighborId, i64)>>,
    count: usize,
    bytes: usize,
    group: Group,
}

/// The group that is being read.
#[derive(Default)]
struct Group {
    number: usize,
    first_row: usize,
    first_index: usize,
    bytes_before: usize,
    versions: FxHashMap<NeighborId, Version>,
    /// The statement's rank of the last row, and the number of its first peer.
    peers: (i64, usize),
    /// The rank and the dense rank of the last row of the base, among those.
    ranks: (i64, i64),
    is_cut: bool,
}

impl Reader {
    fn new(reading: &Reading, groups: Staged, hasher: Hasher) -> Self {
        let input = delta_columns(reading.input);
        let place = |wanted: &Column| input.iter().position(|column| column == wanted);
        let group = groups.columns[groups.columns.len() - 1];
        let columns = [&[group.twin(), group], &input[..]].concat();
        let stage = || Stage::new(columns.iter().map(|column| column.ty));
        let (versions, base, peers, sets_before, frames) = Default::default();
        let values = reading.values.iter().map(|column| (*column, Vec::new())).collect();
        let rows = Staged { stage: Rc::new(stage()), columns: columns.clone() };
        Self {
            sorted: Sorted { groups, rows, versions, base, values, peers, sets_before, frames },
            rows: reading.keeps_rows.then(stage),
            places: reading.values.iter().filter_map(place).map(|p| OWN_COLUMNS + p).collect(),
            needs_peers: reading.needs_peers,
            has_frames: reading.frame.is_some(),
            depth: reading.head,
            hasher,
            removals: FxHashMap::default(),
            count: 0,
            bytes: 0,
            group: Group::default(),
        }
    }

    fn expect_removals(&mut self, removals: &Sql) {
        let mut counts: FxHashMap<(NeighborId, i32), i64> = FxHashMap::default();
        removals.statement().for_each(|row| {
            let (neighbor, copies) = (NeighborId::in_row(row, 0), -row.bigint(1));
            let hash = self.hasher.hash(row.cells(2..), Likeness::Identical);
            self.removals.entry(hash).or_default().push((neighbor, copies));
            *counts.entry((neighbor, row.int(2))).or_default() += copies;
        });
        if let Some(depth) = &mut self.depth {
            depth.length = depth.length.saturating_add(counts.into_values().max().unwrap_or(0));
        }
    }

    fn read(&mut self, row: Row) -> ControlFlow<Stop> {
        let (rank, group) = (row.bigint(0), row.int(OWN_COLUMNS - 1) as usize);
        if group != self.group.number {
            self.start_group(group);
        }
        let neighbor = (!row.cell(3).is_null()).then(|| NeighborId::in_row(row, 3));
        if self.group.is_cut {
            return ControlFlow::Continue(());
        }
        if rank != self.group.peers.0 {
            self.end_peers();
            self.group.peers = (rank, self.count);
        }
        match neighbor {
            Some(neighbor) => {
                let (index, number) = (self.sorted.base.len(), self.count);
                self.version(neighbor).add(index, number);
            }
            None => self.read_old(row),
        }
        if !self.group.is_cut {
            self.keep(row);
        }
        self.check_memory()
    }

    fn read_old(&mut self, row: Row) {
        let Self { sorted, group, .. } = self;
        let index = sorted.base.len();
        let place = (index - group.first_index) as i64 + 1;
        let has_old_peer = sorted.base.last().is_some_and(|last| *last as usize >= group.peers.1);
        if !has_old_peer {
            group.ranks = (place, group.ranks.1 + 1);
        }
        group.is_cut = self.depth.is_some_and(|Head { ranking, length }| match ranking {
            Ranking::RowNumber => place > length,
            Ranking::Rank => group.ranks.0 > length,
            Ranking::DenseRank => group.ranks.1 > length,
        });
        if group.is_cut {
            return;
        }
        sorted.base.push(self.count as u32);
        sorted.sets_before.extend(self.needs_peers.then_some(group.ranks.1 as u32));
        let hash = self.hasher.hash(row.cells(OWN_COLUMNS - 1..), Likeness::Identical);
        if let Some(mut removers) = self.removals.remove(&hash) {
            removers.retain_mut(|(neighbor, copies)| {
                self.version(*neighbor).remove(index);
                *copies -= 1;
                *copies > 0
            });
            self.removals.extend((!removers.is_empty()).then_some((hash, removers)));
        }
    }

    fn keep(&mut self, row: Row) {
        if let Some(rows) = &mut self.rows {
            let columns = row.cells(OWN_COLUMNS - 1..).iter().copied();
            rows.push([Cell::int(self.count as i32)].into_iter().chain(columns));
        }
        for ((_, values), place) in self.sorted.values.iter_mut().zip(&self.places) {
            let value = row.cell(*place).to_value();
            self.bytes += value.size();
            values.push(value);
        }
        if self.has_frames {
            let end = (self.group.first_row as i64 + row.bigint(2)) as u32;
            self.sorted.frames.push(end - row.bigint(1) as u32..end);
        }
        self.count += 1;
        self.bytes += BYTES_PER_ROW;
    }

    fn check_memory(&self) -> ControlFlow<Stop> {
        if self.bytes <= MOST_BYTES {
            return ControlFlow::Continue(());
        }
        ControlFlow::Break(match self.group.bytes_before > 0 {
            true => Stop::TooLarge { parts: Batch::FEWEST_PARTS },
            false => Stop::Refused(
                SqlState::LimitExceeded
                    .error("a group or a window's partition is too large to price")
                    .detail(format!("The limit is {} MB.", MOST_BYTES >> 20))
                    .hint("Read fewer rows, or divide them into smaller groups."),
            ),
        })
    }

    fn version(&mut self, neighbor: NeighborId) -> &mut Version {
        let Group { number, first_index, .. } = self.group;
        let start = || Version::starting_at(first_index, neighbor, number);
        self.group.versions.entry(neighbor).or_insert_with(start)
    }

    fn end_peers(&mut self) {
        if self.needs_peers {
            self.sorted.peers.resize(self.count, self.group.peers.1 as u32..self.count as u32);
        }
    }

    fn start_group(&mut self, number: usize) {
        self.end_peers();
        let (first_row, first_index) = (self.count, self.sorted.base.len());
        let next = Group {
            number,
            first_row,
            first_index,
            bytes_before: self.bytes,
            peers: (0, first_row),
            ..Group::default()
        };
        let mut versions =
            Vec::from_iter(std::mem::replace(&mut self.group, next).versions.into_values());
        versions.sort_unstable_by_key(|version| version.neighbor);
        versions.iter_mut().for_each(|version| version.finish(first_index));
        self.sorted.versions.append(&mut versions);
    }

    fn finish(mut self) -> Sorted {
        self.start_group(0);
        if let Some(rows) = self.rows {
            self.sorted.rows.stage = Rc::new(rows);
        }
        self.sorted
    }
}
