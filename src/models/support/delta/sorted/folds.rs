//! An aggregate over any stretch of a version, from a tree of partial results over the base.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Rows, Sorted, View};
use crate::models::support::fingerprint::{Stretch, residue};
use crate::pg::{Cell, Comparer, Decimal, Hasher, Likeness, Type, Value, check_interrupts};
use crate::query::{Column, Measure};

/// The tree's lowest nodes stand for so many rows, which saves most of its memory.
const ROWS_PER_NODE: usize = 4;
/// A version with more pieces gets a tree of its own over them.
const MOST_PIECES_WITHOUT_TREE: usize = 8;

/// An aggregate whose results for two stretches give that for both.
#[derive(Clone, Copy)]
pub enum Fold {
    CountRows,
    Count(Column),
    Sum(Column),
    /// Of equal values it takes the last, unless they go by their numbers of decimals too.
    Extreme {
        of: Column,
        greatest: bool,
        by_scale: bool,
    },
    /// A hash of the sequence of values, for the rows that pass the filter.
    Sequence {
        of: Column,
        filter: Option<Column>,
        likeness: Likeness,
    },
    /// A hash of the text that `string_agg` gives.
    Text {
        of: Column,
        separator: Column,
    },
}

impl Fold {
    pub fn of(measure: &Measure) -> Option<Self> {
        Some(match *measure {
            Measure::CountRows => Self::CountRows,
            Measure::Count { of, distinct: false } => Self::Count(of),
            Measure::Sum { of, distinct: false } => Self::Sum(of),
            // Among other values that are equal, a rule of its own chooses.
            Measure::Extreme { of, greatest }
                if of.ty.is_sortable()
                    && (of.ty.has_unique_form() || of.ty.is_float() || of.ty.is(Type::NUMERIC)) =>
            {
                Self::Extreme { of, greatest, by_scale: true }
            }
            _ => return None,
        })
    }

    pub fn columns(self) -> Vec<Column> {
        match self {
            Self::CountRows => Vec::new(),
            Self::Count(of) | Self::Sum(of) | Self::Extreme { of, .. } => vec![of],
            Self::Sequence { of, filter, .. } => [of].into_iter().chain(filter).collect(),
            Self::Text { of, separator } => vec![of, separator],
        }
    }
}

#[derive(Clone)]
pub enum State {
    /// No row counts.
    Empty,
    Count(i64),
    Sum(Decimal),
    /// The number of the row with the extreme.
    Best(usize),
    /// The first row's separator, which is left out unless other rows come before, and the rest.
    Hash([Stretch; 2]),
}

/// The partial results of some items, in ever longer stretches.
#[derive(Default)]
struct Tree(Vec<Vec<State>>);

/// One fold over the rows of a [`Sorted`].
pub struct Folder<'a> {
    fold: Fold,
    sorted: &'a Sorted,
    /// Those of the fold's columns.
    values: Vec<&'a [Value]>,
    comparer: Option<Comparer>,
    hasher: Hasher,
    ratio: u64,
    null: Value,
    tree: Tree,
}

impl<'a> Folder<'a> {
    /// `ty` is that of its result.
    pub fn new(fold: Fold, ty: Type, sorted: &'a Sorted, hasher: Hasher) -> Self {
        let mut folder = Self {
            fold,
            sorted,
            values: fold.columns().into_iter().map(|column| sorted.values(column)).collect(),
            comparer: matches!(fold, Fold::Extreme { .. })
                .then(|| Comparer::of(fold.columns()[0].ty)),
            hasher,
            ratio: residue(hasher.finish()),
            null: Value::null(ty),
            tree: Tree::default(),
        };
        if !matches!(fold, Fold::CountRows) {
            folder.tree = folder.tree_over(sorted.base.len(), |index| folder.of_base_row(index));
        }
        folder
    }

    fn of_base_row(&self, index: usize) -> State {
        self.of_row(self.sorted.number(index))
    }

    fn of_row(&self, number: usize) -> State {
        let cell = |column: usize| self.values[column][number].cell();
        let of_text = |text: Cell| {
            let byte = |byte: &u8| Stretch::row(u128::from(*byte) + 1, self.ratio);
            text.bytes().iter().map(byte).fold(Stretch::EMPTY, Stretch::then)
        };
        match self.fold {
            Fold::CountRows => State::Count(1),
            Fold::Sequence { filter: Some(_), .. } if !cell(1).is_true() => State::Empty,
            Fold::Sequence { likeness, .. } => {
                let hash = self.hasher.hash([&cell(0)], likeness);
                State::Hash([Stretch::EMPTY, Stretch::row(hash, self.ratio)])
            }
            _ if cell(0).is_null() => State::Empty,
            Fold::Count(_) => State::Count(1),
            Fold::Sum(_) => Decimal::of(cell(0)).map_or(State::Empty, State::Sum),
            Fold::Extreme { .. } => State::Best(number),
            Fold::Text { .. } => State::Hash([of_text(cell(1)), of_text(cell(0))]),
        }
    }

    fn compare(&self, a: usize, b: usize) -> Ordering {
        let comparer = self.comparer.as_ref().expect("an extreme has one");
        let [a, b] = [a, b].map(|number| self.values[0][number].cell());
        comparer.compare(a, b).then_with(|| match self.fold {
            Fold::Extreme { by_scale: true, .. } => a.scale().cmp(&b.scale()),
            _ => Ordering::Equal,
        })
    }

    fn then(&self, first: State, next: &State) -> State {
        match (first, next) {
            (first, State::Empty) => first,
            (State::Count(a), State::Count(b)) => State::Count(a + b),
            (State::Sum(a), State::Sum(b)) => State::Sum(a.plus(b)),
            (State::Best(a), State::Best(b)) => {
                let greatest = matches!(self.fold, Fold::Extreme { greatest: true, .. });
                let better = if greatest { Ordering::Greater } else { Ordering::Less };
                State::Best(if self.compare(a, *b) == better { a } else { *b })
            }
            (State::Hash([lead, a]), State::Hash([separator, b])) => {
                State::Hash([lead, a.then(*separator).then(*b)])
            }
            _ => next.clone(),
        }
    }

    pub fn is_same(&self, a: &State, b: &State) -> bool {
        match (a, b) {
            (State::Empty, State::Empty) => true,
            (State::Count(a), State::Count(b)) => a == b,
            (State::Sum(a), State::Sum(b)) => a.is_identical(b),
            (State::Best(a), State::Best(b)) => {
                self.values[0][*a].is_identical(&self.values[0][*b])
            }
            (State::Hash(a), State::Hash(b)) => a == b,
            _ => false,
        }
    }

    pub fn value(&self, state: &State) -> Value {
        match (state, self.fold) {
            (State::Empty, Fold::CountRows | Fold::Count(_)) => Cell::bigint(0).to_value(),
            (State::Empty, _) => self.null.clone(),
            (State::Count(count), _) => Cell::bigint(*count).to_value(),
            (State::Sum(sum), _) if self.null.cell().ty().is_integer() => sum.to_bigint(),
            (State::Sum(sum), _) => sum.to_numeric(),
            (State::Best(number), _) => self.values[0][*number].clone(),
            (State::Hash([_, hash]), _) => Cell::bigint(hash.value as i64).to_value(),
        }
    }

    fn in_turn(&self, first: State, items: Range<usize>, item: impl Fn(usize) -> State) -> State {
        items.fold(first, |state, index| self.then(state, &item(index)))
    }

    fn tree_over(&self, count: usize, item: impl Fn(usize) -> State) -> Tree {
        let node = |node: usize| {
            check_interrupts();
            self.in_turn(State::Empty, node * ROWS_PER_NODE..(node + 1) * ROWS_PER_NODE, &item)
        };
        let lowest = Vec::from_iter((0..count / ROWS_PER_NODE).map(node));
        let above = |level: &Vec<State>| {
            let pairs = level.chunks_exact(2).map(|pair| self.then(pair[0].clone(), &pair[1]));
            (level.len() > 1).then(|| pairs.collect())
        };
        Tree(std::iter::successors(Some(lowest), above).collect())
    }

    fn by_tree(&self, tree: &Tree, items: Range<usize>, item: impl Fn(usize) -> State) -> State {
        let (mut node, end) = (items.start.div_ceil(ROWS_PER_NODE), items.end / ROWS_PER_NODE);
        if node >= end || tree.0.is_empty() {
            return self.in_turn(State::Empty, items, item);
        }
        let mut state = self.in_turn(State::Empty, items.start..node * ROWS_PER_NODE, &item);
        while node < end {
            let level = node.trailing_zeros().min((end - node).ilog2());
            state = self.then(state, &tree.0[level as usize][node >> level]);
            node += 1 << level;
        }
        self.in_turn(state, end * ROWS_PER_NODE..items.end, item)
    }

    pub fn on<'v>(&'v self, view: &'v View) -> Folding<'v> {
        let mut folding = Folding { folder: self, view, tree: Tree::default() };
        if view.pieces.len() > MOST_PIECES_WITHOUT_TREE {
            let whole = 0..view.len();
            folding.tree = self.tree_over(view.pieces.len(), |piece| folding.within(piece, &whole));
        }
        folding
    }
}

/// A fold over one version of one group.
pub struct Folding<'a> {
    pub folder: &'a Folder<'a>,
    view: &'a View<'a>,
    tree: Tree,
}

impl Folding<'_> {
    pub fn over(&self, positions: Range<usize>) -> State {
        if positions.is_empty() {
            return State::Empty;
        }
        if matches!(self.folder.fold, Fold::CountRows) {
            return State::Count(positions.len() as i64);
        }
        let [first, last] = [positions.start, positions.end - 1].map(|p| self.view.piece_at(p));
        let (folder, piece) = (self.folder, |piece| self.within(piece, &positions));
        if first == last {
            return piece(first);
        }
        let between = folder.by_tree(&self.tree, first + 1..last, piece);
        folder.then(folder.then(piece(first), &between), &piece(last))
    }

    /// Over those rows of a piece that have one of the positions.
    fn within(&self, piece: usize, positions: &Range<usize>) -> State {
        let (folder, piece) = (self.folder, &self.view.pieces[piece]);
        match &piece.rows {
            Rows::Added(number) => folder.of_row(*number),
            Rows::Base(indexes) => {
                let index = |position: usize| {
                    indexes.start + position.clamp(piece.position, piece.end()) - piece.position
                };
                let indexes = index(positions.start)..index(positions.end);
                folder.by_tree(&folder.tree, indexes, |index| folder.of_base_row(index))
            }
        }
    }
}
