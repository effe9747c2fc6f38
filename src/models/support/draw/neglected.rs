//! Neighbors for the columns that have none: those that are new, had one value, or were a key.
//!
//!     every row's country was 'NL', and now a tenth say 'BE'
//!     nine tenths of the column's neighbors stand on the 'NL' rows, and are refills
//!
//! So whoever bought the whole table pays only for the cells that differ.

use super::table::TableDraw;
use crate::catalog::{Dataset, Member, history};
use crate::models::support::catalog::neighbor::{self, Age};
use crate::models::support::catalog::support_rows::{self, Neighbor, column_bit, image};
use crate::models::support::source::Source;
use crate::pg::ddl::warning;
use crate::pg::{Sql, Value};
use crate::query::unique;

/// With fewer neighbors for each column, one may have none by chance.
const FEWEST_PER_COLUMN: usize = 4;
/// So many stored neighbors tell whether a column had one value.
const NEIGHBORS_READ: usize = 64;

/// What each column held at the last refresh.
pub struct FormerValues(Vec<Former>);

enum Former {
    Nothing,
    One(u128),
    Several,
}

impl FormerValues {
    /// It must run before the stored rows are revised.
    pub fn load(source: &Source) -> Self {
        let ages = neighbor::ages(source.member);
        let ids = Vec::from_iter(ages.iter().take(NEIGHBORS_READ).map(|age| age.id));
        let stored = support_rows::load(source.member, &ids, 0);
        let former = |position: usize| {
            let rows = stored.iter().flat_map(|(_, neighbor)| &neighbor.old);
            match unique(rows.map(|row| image(&row[position])).collect::<Vec<_>>())[..] {
                _ if source.census.added.contains(&position) => Former::Nothing,
                [] => Former::Nothing,
                [only] => Former::One(only),
                _ => Former::Several,
            }
        };
        Self((0..source.member.table.attributes.len()).map(former).collect())
    }

    fn had(&self, position: usize, value: &Value) -> bool {
        match self.0[position] {
            Former::Nothing => false,
            Former::One(only) => only == image(value),
            Former::Several => true,
        }
    }
}

/// Their share of `count` neighbors for the columns that none of the `kept` changes. First come
/// those on the cells that were on sale before, and then the others.
pub fn draw(
    draw: &mut TableDraw,
    kept: &[Age],
    former: &FormerValues,
    old_rows: &[usize],
    count: usize,
    swap_ratio: f64,
) -> [Vec<Neighbor>; 2] {
    let covered = kept.iter().fold(0, |mask, age| mask | age.changed);
    let mut columns = draw.variable_columns();
    columns.retain(|position| !draw.key.contains(position));
    let mut drawn = [Vec::new(), Vec::new()];
    if kept.len() < FEWEST_PER_COLUMN * columns.len() {
        return drawn;
    }
    for &position in columns.iter().filter(|position| covered & column_bit(**position) == 0) {
        let rows = &draw.sample.rows;
        let (known, new): (Vec<usize>, Vec<usize>) = (0..rows.len()).partition(|index| {
            old_rows.binary_search(index).is_ok() && former.had(position, &rows[*index][position])
        });
        let own = count / columns.len();
        let for_new = (own * new.len()).div_ceil(rows.len().max(1));
        for (part, rows, count) in [(0, known, own - for_new), (1, new, for_new)] {
            if count > 0 && !rows.is_empty() {
                drawn[part].extend(draw.changing(&[position], &rows, count, swap_ratio));
            }
        }
    }
    drawn
}

pub fn warn(dataset: &Dataset, member: &Member, on_known_cells: &[Neighbor]) {
    if on_known_cells.is_empty() || !history::any_in(dataset) {
        return;
    }
    let columns = unique(Vec::from_iter(on_known_cells.iter().flat_map(Neighbor::changed_columns)));
    let names = Sql::list(columns.iter().map(|position| member.table.attributes[*position].sql()));
    warning(
        format!("columns of {} that had no share of its price now have one: {names}", member.table),
        "Buyers of the whole table own what they have seen of them. Other buyers pay for it.",
    );
}
