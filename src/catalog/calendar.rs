//! The times and the time zones by which months are counted.

use crate::pg::{Param, Row, Sql};

/// In microseconds since 1970.
#[derive(Clone, Copy)]
pub struct Moment(i64);

impl Moment {
    /// By the clock. A buyer could keep a statement open, and so stay in a month that is paid for.
    pub(super) fn clock() -> Sql {
        sql!("(extract(epoch FROM clock_timestamp()) * 1000000)::bigint")
    }

    pub fn now() -> Self {
        sql!("SELECT {clock}", clock = Self::clock()).statement().only(|row| Self::in_row(row, 0))
    }

    pub(super) fn in_row(row: Row, column: usize) -> Self {
        Self(row.bigint(column))
    }

    pub(super) fn sql(self) -> Sql {
        let offset = Sql::literal(&format!("{} microseconds", self.0));
        sql!("(timestamptz 'epoch' + {offset}::interval)", offset)
    }
}

/// The zone's name as PostgreSQL spells it. An offset such as `+02` is none, since its sign would be
/// read as POSIX does.
pub fn time_zone_named(name: &str) -> Option<String> {
    let query = sql!("SELECT name FROM pg_timezone_names WHERE lower(name) = lower($1)");
    query.with(&[Param::Text(name)]).first(|row| row.text(0))
}
