//! A sorted group as it is on one neighbor, and how to find a place in it.

use std::borrow::Cow;
use std::ops::Range;

use super::Sorted;
use crate::models::support::catalog::neighbor::NeighborId;

pub struct Version {
    pub neighbor: NeighborId,
    pub group: usize,
    /// The group's stretch of the base.
    pub base: Range<usize>,
    /// The indexes of the base's rows that the neighbor takes out.
    pub removed: Vec<usize>,
    pub pieces: Vec<Piece>,
}

#[derive(Clone)]
pub struct Piece {
    /// That of its first row.
    pub position: usize,
    pub rows: Rows,
}

#[derive(Clone)]
pub enum Rows {
    /// By their indexes in the base. There is at least one.
    Base(Range<usize>),
    /// By its number.
    Added(usize),
}

impl Piece {
    pub fn end(&self) -> usize {
        self.position + if let Rows::Base(indexes) = &self.rows { indexes.len() } else { 1 }
    }
}

impl Version {
    /// It grows as the rows are read. Until it is [finished](Self::finish), `base` is the stretch
    /// that it has passed.
    pub(super) fn starting_at(index: usize, neighbor: NeighborId, group: usize) -> Self {
        Self { neighbor, group, base: index..index, removed: Vec::new(), pieces: Vec::new() }
    }

    fn push(&mut self, rows: Rows) {
        self.pieces.push(Piece { position: self.pieces.last().map_or(0, Piece::end), rows });
    }

    /// Keeps the base's rows before this index.
    pub(super) fn finish(&mut self, index: usize) {
        if self.base.end < index {
            self.push(Rows::Base(self.base.end..index));
            self.base.end = index;
        }
    }

    pub(super) fn add(&mut self, before_index: usize, number: usize) {
        self.finish(before_index);
        self.push(Rows::Added(number));
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.finish(index);
        self.removed.push(index);
        self.base.end += 1;
    }

    /// The group on the base, and on the neighbor.
    pub fn views<'a>(&'a self, sorted: &'a Sorted) -> [View<'a>; 2] {
        let whole = Piece { position: 0, rows: Rows::Base(self.base.clone()) };
        let old = Vec::from_iter((!self.base.is_empty()).then_some(whole));
        [Cow::Owned(old), Cow::Borrowed(&self.pieces[..])].map(|pieces| View { sorted, pieces })
    }
}

/// The rows of a group, by position.
pub struct View<'a> {
    pub sorted: &'a Sorted,
    pub pieces: Cow<'a, [Piece]>,
}

impl View<'_> {
    pub fn len(&self) -> usize {
        self.pieces.last().map_or(0, Piece::end)
    }

    /// Which of the pieces has the position.
    pub fn piece_at(&self, position: usize) -> usize {
        self.pieces.partition_point(|piece| piece.position <= position) - 1
    }

    pub fn number_at(&self, position: usize) -> usize {
        let piece = &self.pieces[self.piece_at(position)];
        match &piece.rows {
            Rows::Base(indexes) => self.sorted.number(indexes.start + position - piece.position),
            Rows::Added(number) => *number,
        }
    }

    /// How many of its rows have a lower number.
    pub fn count_before(&self, number: usize) -> usize {
        let starts_before = |piece: &Piece| match &piece.rows {
            Rows::Base(indexes) => self.sorted.number(indexes.start) < number,
            Rows::Added(own) => *own < number,
        };
        match self.pieces[..self.pieces.partition_point(starts_before)].last() {
            Some(Piece { position, rows: Rows::Base(indexes) }) => {
                let numbers = &self.sorted.base[indexes.clone()];
                position + numbers.partition_point(|own| (*own as usize) < number)
            }
            last => last.map_or(0, Piece::end),
        }
    }

    /// The positions of the peers of the row at a position.
    pub fn peers_at(&self, position: usize) -> Range<usize> {
        let numbers = self.sorted.peers(self.number_at(position));
        self.count_before(numbers.start)..self.count_before(numbers.end)
    }

    pub fn dense_rank(&self, position: usize) -> usize {
        let (mut rank, mut last_peers) = (0, None);
        for piece in &self.pieces[..=self.piece_at(position)] {
            let last = position.min(piece.end() - 1);
            let peers = |position| Some(self.sorted.peers(self.number_at(position)).start);
            rank += usize::from(peers(piece.position) != last_peers);
            if let Rows::Base(indexes) = &piece.rows {
                let sets = &self.sorted.sets_before[indexes.clone()];
                rank += (sets[last - piece.position] - sets[0]) as usize;
            }
            last_peers = peers(last);
        }
        rank
    }

    /// The indexes of the base's rows at these positions, if they are one stretch of it.
    fn stretch(&self, positions: &Range<usize>) -> Option<Range<usize>> {
        let piece = &self.pieces[self.piece_at(positions.start)];
        let Rows::Base(indexes) = &piece.rows else { return None };
        let first = indexes.start + positions.start - piece.position;
        (positions.end <= piece.end()).then(|| first..first + positions.len())
    }

    /// Whether both have the very same rows of the base there, or none.
    pub fn shares(&self, own: Range<usize>, other: &View, others: Range<usize>) -> bool {
        own.len() == others.len()
            && (own.is_empty()
                || self.stretch(&own).is_some_and(|own| other.stretch(&others) == Some(own)))
    }
}
