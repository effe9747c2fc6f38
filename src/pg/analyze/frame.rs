//! A window's frame clause.

use pgrx::pg_sys;

use crate::pg::Sql;

/// The default is SQL's: all rows up to the current one's last peer.
#[derive(Clone, Copy, PartialEq)]
pub struct Frame {
    pub unit: Unit,
    pub start: Bound,
    pub end: Bound,
    pub exclusion: Option<Exclusion>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Range,
    Rows,
    Groups,
}

/// The last two take an offset.
#[derive(Clone, Copy, PartialEq)]
pub enum Bound {
    Unbounded,
    CurrentRow,
    Preceding,
    Following,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Exclusion {
    CurrentRow,
    Group,
    Ties,
}

impl Default for Frame {
    fn default() -> Self {
        Self { unit: Unit::Range, start: Bound::Unbounded, end: Bound::CurrentRow, exclusion: None }
    }
}

impl Bound {
    pub fn has_offset(self) -> bool {
        matches!(self, Self::Preceding | Self::Following)
    }
}

impl Frame {
    pub(super) fn of(options: u32) -> Self {
        use pg_sys::*;
        let has = |option: u32| options & option != 0;
        let bound = |current, preceding, following| match () {
            _ if has(current) => Bound::CurrentRow,
            _ if has(preceding) => Bound::Preceding,
            _ if has(following) => Bound::Following,
            _ => Bound::Unbounded,
        };
        Self {
            unit: match () {
                _ if has(FRAMEOPTION_ROWS) => Unit::Rows,
                _ if has(FRAMEOPTION_GROUPS) => Unit::Groups,
                _ => Unit::Range,
            },
            start: bound(
                FRAMEOPTION_START_CURRENT_ROW,
                FRAMEOPTION_START_OFFSET_PRECEDING,
                FRAMEOPTION_START_OFFSET_FOLLOWING,
            ),
            end: bound(
                FRAMEOPTION_END_CURRENT_ROW,
                FRAMEOPTION_END_OFFSET_PRECEDING,
                FRAMEOPTION_END_OFFSET_FOLLOWING,
            ),
            exclusion: match () {
                _ if has(FRAMEOPTION_EXCLUDE_CURRENT_ROW) => Some(Exclusion::CurrentRow),
                _ if has(FRAMEOPTION_EXCLUDE_GROUP) => Some(Exclusion::Group),
                _ => has(FRAMEOPTION_EXCLUDE_TIES).then_some(Exclusion::Ties),
            },
        }
    }

    pub fn is_unbounded(self) -> bool {
        self.start == Bound::Unbounded && self.end == Bound::Unbounded
    }

    /// Whether it counts rows, and so can end between peers.
    pub fn counts_rows(self) -> bool {
        self.unit == Unit::Rows && !self.is_unbounded()
    }

    /// Whether rows that are not in the frame decide where it lies, as in
    /// `2 PRECEDING AND 2 PRECEDING`.
    pub fn counts_rows_outside(self) -> bool {
        let is_aside = self.start == Bound::Following || self.end == Bound::Preceding;
        let drops_peers = matches!(self.exclusion, Some(Exclusion::Group | Exclusion::Ties));
        self.unit != Unit::Range && (is_aside || drops_peers)
    }

    /// The clause, with holes for the offsets.
    pub fn sql(self) -> Sql {
        let bound = |bound: Bound, hole: usize, unbounded: Sql| match bound {
            Bound::Unbounded => sql!("UNBOUNDED {unbounded}", unbounded),
            Bound::CurrentRow => sql!("CURRENT ROW"),
            Bound::Preceding => sql!("${hole} PRECEDING", hole),
            Bound::Following => sql!("${hole} FOLLOWING", hole),
        };
        sql!(
            "{unit} BETWEEN {start} AND {end}{exclusion}",
            unit = match self.unit {
                Unit::Range => sql!("RANGE"),
                Unit::Rows => sql!("ROWS"),
                Unit::Groups => sql!("GROUPS"),
            },
            start = bound(self.start, 1, sql!("PRECEDING")),
            end = bound(self.end, 1 + usize::from(self.start.has_offset()), sql!("FOLLOWING")),
            exclusion = match self.exclusion {
                None => Sql::default(),
                Some(Exclusion::CurrentRow) => sql!(" EXCLUDE CURRENT ROW"),
                Some(Exclusion::Group) => sql!(" EXCLUDE GROUP"),
                Some(Exclusion::Ties) => sql!(" EXCLUDE TIES"),
            },
        )
    }
}
