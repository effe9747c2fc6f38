//! The window functions whose value for a row is a look-up in its sorted partition, and the proofs
//! that a whole stretch of rows keeps its values.

use std::ops::Range;

use crate::models::support::delta::shapes::{constant, integer_value};
use crate::models::support::delta::sorted::{Fold, Folder, Folding, Reading, Sorted, View};
use crate::pg::analyze::tree::{Bound, Unit};
use crate::pg::{Cell, Hasher, Type, Value};
use crate::query::*;

pub struct Calls<'a> {
    pub(super) window: &'a Window,
    calls: Vec<Call>,
}

#[derive(Clone, Copy)]
enum Call {
    Ranking(Ranking),
    PercentRank,
    CumeDist,
    Ntile(usize),
    /// Of the rows from one edge up to another.
    Framed([Edge; 2], OfFrame),
}

#[derive(Clone, Copy)]
enum OfFrame {
    Fold(Fold),
    /// `lag` and `lead` have a frame of one row, and a value for when it is empty.
    First {
        of: Column,
        otherwise: Option<Column>,
    },
    Last(Column),
}

/// A place between two rows, for a current row. It never moves back as that row moves on.
#[derive(Clone, Copy, PartialEq)]
enum Edge {
    First,
    Last,
    /// So many rows after the place just before the current one.
    Offset(i64),
    PeersStart,
    PeersEnd,
    RangeStart,
    RangeEnd,
}

impl Edge {
    fn at(self, view: &View, position: usize) -> usize {
        let frame = || view.sorted.frame(view.number_at(position));
        match self {
            Self::First => 0,
            Self::Last => view.len(),
            Self::Offset(rows) => {
                (position as i64).saturating_add(rows).clamp(0, view.len() as i64) as usize
            }
            Self::PeersStart => view.peers_at(position).start,
            Self::PeersEnd => view.peers_at(position).end,
            Self::RangeStart => view.count_before(frame().start),
            Self::RangeEnd => view.count_before(frame().end),
        }
    }

    fn of_frame(window: &Window) -> Option<[Self; 2]> {
        let frame = window.frame;
        if frame.exclusion.is_some() || frame.unit == Unit::Groups && !window.offsets.is_empty() {
            return None;
        }
        if frame.unit == Unit::Range && !window.offsets.is_empty() {
            return Some([Self::RangeStart, Self::RangeEnd]);
        }
        let mut offsets =
            window.offsets.iter().map(|offset| integer_value(offset).filter(|rows| *rows >= 0));
        let mut edge = |bound: Bound, unbounded: Self, of_peers: Self, past: i64| {
            Some(match bound {
                Bound::Unbounded => unbounded,
                Bound::CurrentRow if frame.unit != Unit::Rows => of_peers,
                Bound::CurrentRow => Self::Offset(past),
                Bound::Preceding => Self::Offset(past - offsets.next()??),
                Bound::Following => Self::Offset(past.saturating_add(offsets.next()??)),
            })
        };
        Some([
            edge(frame.start, Self::First, Self::PeersStart, 0)?,
            edge(frame.end, Self::Last, Self::PeersEnd, 1)?,
        ])
    }
}

impl Call {
    fn of(window: &Window, measure: &Measure) -> Option<Self> {
        let framed = |what: OfFrame| Some(Self::Framed(Edge::of_frame(window)?, what));
        let Measure::Other(call) = measure else {
            return framed(OfFrame::Fold(Fold::of(measure)?));
        };
        if let Some(ranking) = call.ranking {
            return Some(Self::Ranking(ranking));
        }
        let number = |column: &Column| integer_value(&constant(&window.input, *column)?);
        match (call.builtin_name()?, &call.args[..]) {
            ("percent_rank", []) => Some(Self::PercentRank),
            ("cume_dist", []) => Some(Self::CumeDist),
            ("ntile", [tiles]) => {
                Some(Self::Ntile(number(tiles).filter(|tiles| *tiles > 0)? as usize))
            }
            ("first_value", [of]) => framed(OfFrame::First { of: *of, otherwise: None }),
            (name @ ("min" | "max"), [of]) if of.ty.is_float() || of.ty.is(Type::NUMERIC) => {
                framed(OfFrame::Fold(Fold::Extreme {
                    of: *of,
                    greatest: name == "max",
                    by_scale: false,
                }))
            }
            ("last_value", [of]) => framed(OfFrame::Last(*of)),
            (name @ ("lag" | "lead"), [of, more @ ..]) => {
                let rows =
                    more.first().map_or(Some(1), number)? * if name == "lag" { -1 } else { 1 };
                let what = OfFrame::First { of: *of, otherwise: more.get(1).copied() };
                Some(Self::Framed([Edge::Offset(rows), Edge::Offset(rows + 1)], what))
            }
            _ => None,
        }
    }

    fn has_edge(&self, edges: &[Edge]) -> bool {
        matches!(self, Self::Framed(own, _) if own.iter().any(|edge| edges.contains(edge)))
    }

    fn needs_peers(&self) -> bool {
        match self {
            Self::Ranking(ranking) => *ranking != Ranking::RowNumber,
            Self::PercentRank | Self::CumeDist => true,
            _ => self.has_edge(&[Edge::PeersStart, Edge::PeersEnd]),
        }
    }

    fn columns(&self) -> Vec<Column> {
        match *self {
            Self::Framed(_, OfFrame::Fold(fold)) => fold.columns(),
            Self::Framed(_, OfFrame::First { of, otherwise }) => {
                [of].into_iter().chain(otherwise).collect()
            }
            Self::Framed(_, OfFrame::Last(of)) => vec![of],
            _ => Vec::new(),
        }
    }
}

impl<'a> Calls<'a> {
    /// None unless all of the window's calls are look-ups.
    pub fn of(window: &'a Window) -> Option<Self> {
        let calls = window.measures.iter().map(|(_, measure)| Call::of(window, measure));
        Some(Self { window, calls: calls.collect::<Option<_>>()? })
    }

    /// Whether PostgreSQL could raise an error for the window, on some rows.
    pub fn can_fail(&self) -> bool {
        !self.window.offsets.is_empty() && self.window.frame.unit == Unit::Range
            || self
                .window
                .offsets
                .iter()
                .any(|rows| integer_value(rows).is_none_or(|rows| rows < 0))
    }

    pub(super) fn reading(&self) -> Reading<'a> {
        let Window { input, partition, order, ties, frame, offsets, .. } = self.window;
        let has_range = self.calls.iter().any(|call| call.has_edge(&[Edge::RangeEnd]));
        Reading {
            order,
            ties,
            needs_peers: self.calls.iter().any(Call::needs_peers),
            frame: has_range.then_some((*frame, offsets)),
            values: unique(self.calls.iter().flat_map(Call::columns)),
            keeps_rows: true,
            ..Reading::new(input, partition)
        }
    }

    pub(super) fn functions<'s>(&self, sorted: &'s Sorted, hasher: Hasher) -> Vec<Function<'s>> {
        let function = |(call, result): (&Call, Column)| Function {
            call: *call,
            folder: match call {
                Call::Framed(_, OfFrame::Fold(fold)) => {
                    Some(Folder::new(*fold, result.ty, sorted, hasher))
                }
                _ => None,
            },
            null: Value::null(result.ty),
        };
        self.calls.iter().zip(defined(&self.window.measures)).map(function).collect()
    }
}

/// A call, ready for the rows of one [`Sorted`].
pub struct Function<'a> {
    call: Call,
    folder: Option<Folder<'a>>,
    null: Value,
}

/// A call on one version of one partition.
struct Applied<'a> {
    function: &'a Function<'a>,
    view: &'a View<'a>,
    folding: Option<Folding<'a>>,
}

impl Applied<'_> {
    fn value(&self, position: usize) -> Value {
        let (view, count) = (self.view, self.view.len());
        let place = |from_zero: usize| Cell::bigint(from_zero as i64 + 1);
        let cell = match self.function.call {
            Call::Ranking(Ranking::RowNumber) => place(position),
            Call::Ranking(Ranking::Rank) => place(view.peers_at(position).start),
            Call::Ranking(Ranking::DenseRank) => place(view.dense_rank(position) - 1),
            Call::PercentRank => {
                Cell::double(view.peers_at(position).start as f64 / (count - 1).max(1) as f64)
            }
            Call::CumeDist => Cell::double(view.peers_at(position).end as f64 / count as f64),
            Call::Ntile(tiles) => Cell::int(tile(position, count, tiles) as i32 + 1),
            Call::Framed(edges, what) => {
                let [start, end] = edges.map(|edge| edge.at(view, position));
                let otherwise = match what {
                    OfFrame::First { otherwise, .. } => otherwise.map(|of| self.cell(of, position)),
                    _ => None,
                };
                return self
                    .of_frame(what, start..end)
                    .or(otherwise)
                    .unwrap_or_else(|| self.function.null.clone());
            }
        };
        cell.to_value()
    }

    fn cell(&self, column: Column, position: usize) -> Value {
        self.view.sorted.values(column)[self.view.number_at(position)].clone()
    }

    /// None for a row of a frame that has none.
    fn of_frame(&self, what: OfFrame, mut frame: Range<usize>) -> Option<Value> {
        match what {
            OfFrame::Fold(_) => self.folding.as_ref().map(|own| own.folder.value(&own.over(frame))),
            OfFrame::First { of, .. } => Some(self.cell(of, frame.next()?)),
            OfFrame::Last(of) => Some(self.cell(of, frame.next_back()?)),
        }
    }
}

/// From 0. The first tiles take one row more where the rows do not divide evenly.
fn tile(position: usize, rows: usize, tiles: usize) -> usize {
    let (size, larger) = (rows / tiles, rows % tiles);
    match position.checked_sub(larger * (size + 1)) {
        Some(later) => larger + later / size,
        None => position / (size + 1),
    }
}

/// The calls on a partition of the base, which is side 0, and on a version of it.
pub struct Compared<'a>(Vec<[Applied<'a>; 2]>);

impl<'a> Compared<'a> {
    pub fn new(functions: &'a [Function<'a>], views: &'a [View<'a>; 2]) -> Self {
        let on_both = |function: &'a Function<'a>| {
            views.each_ref().map(|view| Applied {
                function,
                view,
                folding: function.folder.as_ref().map(|own| own.on(view)),
            })
        };
        Self(functions.iter().map(on_both).collect())
    }

    pub fn values(&self, side: usize, position: usize) -> Vec<Value> {
        self.0.iter().map(|sides| sides[side].value(position)).collect()
    }

    /// The values of a row with these positions on the two sides, unless they are the same.
    pub fn change(&self, positions: [usize; 2]) -> Option<[Vec<Value>; 2]> {
        let [old, new] = [0, 1].map(|side| self.values(side, positions[side]));
        old.iter().zip(&new).any(|(old, new)| !old.is_identical(new)).then_some([old, new])
    }

    /// Whether the rows from one to another of the same stretch are sure to keep their values.
    pub fn is_steady(&self, first: [usize; 2], last: [usize; 2]) -> bool {
        self.0.iter().all(|sides| is_steady(sides, first, last))
    }
}

fn is_steady([old, new]: &[Applied; 2], first: [usize; 2], last: [usize; 2]) -> bool {
    // The rows that an edge passes on each side, as the current row goes from the first to the last.
    let passed = |edge: Edge| {
        [(old.view, 0), (new.view, 1)]
            .map(|(view, side)| edge.at(view, first[side])..edge.at(view, last[side]))
    };
    let are_shared = |[own, others]: [Range<usize>; 2]| old.view.shares(own, new.view, others);
    let starts_alike = || old.value(first[0]).is_identical(&new.value(first[1]));
    let is_as_long = old.view.len() == new.view.len();
    match old.function.call {
        Call::Ranking(Ranking::RowNumber | Ranking::DenseRank) => starts_alike(),
        Call::Ranking(Ranking::Rank) => starts_alike() && are_shared(passed(Edge::PeersStart)),
        Call::PercentRank => is_as_long && starts_alike() && are_shared(passed(Edge::PeersStart)),
        Call::CumeDist => is_as_long && starts_alike() && are_shared(passed(Edge::PeersEnd)),
        Call::Ntile(_) => {
            let tile = old.value(first[0]);
            let others = [old.value(last[0]), new.value(first[1]), new.value(last[1])];
            is_as_long && first[0] == first[1]
                || others.iter().all(|other| other.is_identical(&tile))
        }
        Call::Framed(edges, what) => {
            let [starts, ends] = edges.map(passed);
            let in_all = [0, 1].map(|side| starts[side].end..ends[side].start);
            let in_any = [0, 1].map(|side| starts[side].start..ends[side].end);
            // Each frame is some rows that the start passes, those in all, and some that the end does.
            let is_same_in_all = || match (&old.folding, &new.folding) {
                (Some(a), Some(b)) => {
                    a.folder.is_same(&a.over(in_all[0].clone()), &b.over(in_all[1].clone()))
                }
                _ => (old
                    .of_frame(what, in_all[0].clone())
                    .zip(new.of_frame(what, in_all[1].clone())))
                .is_some_and(|(a, b)| a.is_identical(&b)),
            };
            are_shared(starts)
                && are_shared(ends)
                && (are_shared(in_any)
                    || in_all.iter().all(|rows| rows.start <= rows.end) && is_same_in_all())
        }
    }
}
