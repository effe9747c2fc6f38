//! Keeps rows owned through a change that gives them other names, under any model.
//!
//! Before a table is dropped or its columns change, each row leaves an *imprint*: its name, and a
//! hash of each cell that is the same in any wider type. Afterwards the rows are matched on the
//! columns that both sides have.
//!
//!     before   name   id  city   rent        after   name   id  rent
//!              a      1   Oslo   10                  x      1   10.00     x is an alias of a
//!              b      2   Turin  20                  y      2   25.00     y is new, and b is retired
//!
//! If a successor lacks a column, its hashes stay as a *remnant*, by which the rows are judged when
//! the column is back.

use std::ops::ControlFlow;

use itertools::{EitherOrBoth, Itertools};
use rustc_hash::FxHashMap;

use super::chosen_for;
use crate::catalog::alias::{self, Alias, Name};
use crate::catalog::imprint::{self, Facet, ImprintedRow};
use crate::catalog::keys::related_tables;
use crate::catalog::{Dataset, Member, former_column, history};
use crate::pg::ddl::{Change, warning};
use crate::pg::{
    Cell, Lack, Result, Rights, Sql, SqlState, attempt_for_now, check_interrupts, hash_in_any_type,
    mix, portable, try_for_now, with_new_snapshot, with_settings, without_workers,
};

/// Matching takes about 100 bytes of memory for each row.
const MOST_ROWS: usize = 20_000_000;
/// The cells of about four megabytes of an imprint.
const CELLS_PER_CHUNK: usize = 1 << 19;

/// How a model's histories know a table's rows, or the values of one column.
pub trait Naming {
    fn facet(&self) -> Facet {
        0
    }

    /// The positions of the columns that make a row what it is.
    fn columns(&self) -> Vec<usize>;

    /// Returns those columns, and then what else [`Self::read`] needs.
    fn query(&self) -> Sql;

    /// What the values of one row of the query make of its name.
    fn read(&self, cells: &[Cell]) -> Name;

    /// The names of rows that were read so, with what the catalog knows of their versions.
    fn complete(&self, read: &[Name]) -> Vec<Name> {
        read.to_vec()
    }

    /// Sees to it that no later row has the name of the rows with these ids or, without ids, of any
    /// row so far. A name that is made of all the values needs nothing.
    fn retire(&self, _ids: Option<&[i64]>) {}
}

/// How the rows from before a change are paired with those after it.
#[derive(Clone, Copy, PartialEq)]
pub enum Pairing {
    ByValues,
    /// By the values of PostgreSQL's own types, and then by the order in which they are stored.
    InPlace,
}

impl Pairing {
    pub fn through(change: Change) -> Self {
        if change == Change::Respelling { Self::InPlace } else { Self::ByValues }
    }

    fn hash(self, cell: Cell) -> u64 {
        if self == Self::InPlace && cell.has_users_type() { 0 } else { hash_in_any_type(cell) }
    }

    fn scanning<T>(self, work: impl FnOnce() -> T) -> T {
        match self {
            Self::ByValues => work(),
            Self::InPlace => {
                without_workers(|| with_settings(&[(c"synchronize_seqscans", c"off")], work))
            }
        }
    }

    fn sort<T>(self, rows: &mut [T], hash: impl Fn(&T) -> u64) {
        check_interrupts();
        match self {
            Self::ByValues => rows.sort_unstable_by_key(hash),
            Self::InPlace => rows.sort_by_key(hash),
        }
    }
}

/// Runs `work` as the table's owner, and so that values hash alike in every session.
pub fn as_seller<T>(member: &Member, work: impl FnOnce() -> T) -> T {
    Rights::of_seller(member.table.owner, related_tables(&member.table)).run(|| portable(work))
}

/// One hash for some cells of a row, from theirs.
pub fn combined(cells: impl IntoIterator<Item = u64>) -> u64 {
    cells.into_iter().fold(0, |hash, cell| mix(hash.rotate_left(1) ^ cell))
}

fn namings(dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
    let model = chosen_for(dataset).filter(|_| dataset.history != history::NONE);
    model.map_or(Vec::new(), |model| model.namings(dataset, member))
}

/// Takes an imprint of a table that is about to change, if any buyer could own a row of it.
/// A table that cannot be read changes all the same.
pub fn prepare(dataset: &Dataset, member: &Member, pairing: Pairing) {
    try_to_carry_over(dataset, member, Pairing::ByValues);
    with_new_snapshot(|| {
        if imprint::exists(member) || !history::any_in(dataset) {
            return;
        }
        let (member, namings) = (&member.reloaded(), namings(dataset, member));
        let take = |naming: &dyn Naming| pairing.scanning(|| take(member, naming, pairing));
        let take_all = || namings.iter().try_for_each(|naming| take(&**naming));
        if let Err(error) = try_for_now(take_all) {
            namings.iter().for_each(|naming| naming.retire(None));
            warning(
                format!("buyers may have to pay again for the rows of {}", member.table),
                format!("They could not be noted: {}.", error.message),
            );
        }
    });
}

fn take(member: &Member, naming: &dyn Naming, pairing: Pairing) -> Result<()> {
    let slots: Vec<i32> = naming.columns().into_iter().map(|p| member.slot(p)).collect();
    let (mut read, mut cells) = (Vec::new(), Vec::new());
    let (mut chunks, mut rows) = (0, 0);
    let mut flush = |read: &mut Vec<Name>, cells: &mut Vec<u64>| {
        let imprinted = itertools::izip!(&*read, naming.complete(read), cells.chunks(slots.len()))
            .map(|(read, name, cells)| ImprintedRow {
                id: read.id,
                name: member.aliases.resolve(name),
                cells,
            });
        imprint::add(member, naming.facet(), chunks, &slots, imprinted);
        chunks += 1;
        read.clear();
        cells.clear();
    };
    if slots.is_empty() {
        return Ok(());
    }
    let outcome = as_seller(member, || {
        without_workers(|| {
            naming.query().statement().scan(|row| {
                read.push(naming.read(row.cells(0..)));
                cells.extend(row.cells(0..)[..slots.len()].iter().map(|cell| pairing.hash(*cell)));
                if cells.len() >= CELLS_PER_CHUNK {
                    flush(&mut read, &mut cells);
                }
                rows += 1;
                match rows > MOST_ROWS {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            })
        })
    });
    if outcome.is_break() {
        return Err(SqlState::LimitExceeded.error(format!("there are more than {MOST_ROWS}")));
    }
    flush(&mut read, &mut cells);
    Ok(())
}

/// Gives the rows that a change has left as they were their former names. It follows [`prepare`],
/// once the model knows the table as it is now. An empty table's imprint waits for its rows.
pub fn carry_over(dataset: &Dataset, member: &Member, pairing: Pairing) {
    with_new_snapshot(|| {
        if !imprint::exists(member) {
            return;
        }
        if !imprint::has_rows(member) {
            if !namings(dataset, member).is_empty() {
                warning(
                    format!("{} was changed while it was empty", member.table),
                    "If its columns differ, buyers pay again for rows that it had before. Change a table before you empty it.",
                );
            }
            return imprint::delete(member);
        }
        let namings = namings(dataset, member);
        if namings.is_empty() {
            return;
        }
        if !has_rows(member) {
            return namings.iter().for_each(|naming| naming.retire(None));
        }
        let match_rows =
            |naming: &dyn Naming| pairing.scanning(|| match_rows(member, naming, pairing));
        let matches = namings.iter().map(|naming| match_rows(&**naming)).collect_vec();
        if matches.iter().any(|found| found.has_lost_most) {
            warn_of_changed_rows(member);
        }
        alias::replace(member, matches.into_iter().flat_map(|found| found.aliases).collect());
        keep_remnants(member);
        imprint::delete(member);
    });
}

fn keep_remnants(member: &Member) {
    let lapsed = former_column::lapsed_slots(member);
    let slots = imprint::slots(member, 0).unwrap_or_default();
    let is_new = |slot: i32| {
        lapsed.contains(&slot) && imprint::slots(member, imprint::remnant_of(slot)).is_none()
    };
    for (place, slot) in slots.into_iter().enumerate().filter(|(_, slot)| is_new(*slot)) {
        let mut cells = Vec::new();
        imprint::for_each(member, 0, |row| cells.push((row.name, [row.cells[place]])));
        for (number, chunk) in (0..).zip(cells.chunks(CELLS_PER_CHUNK)) {
            let rows = chunk.iter().map(|(name, cells)| ImprintedRow { id: 0, name: *name, cells });
            imprint::add(member, imprint::remnant_of(slot), number, &[slot], rows);
        }
    }
}

/// The columns that are back after they had lapsed, by their places among the naming's, each with
/// the hashes that it had in the rows of some names.
fn remnants(member: &Member, naming: &dyn Naming) -> Vec<(usize, FxHashMap<Name, u64>)> {
    let remnant = |(place, position): (usize, usize)| {
        let mut cells = FxHashMap::default();
        let facet = imprint::remnant_of(member.slot(position));
        imprint::for_each(member, facet, |row| _ = cells.insert(row.name, row.cells[0]));
        (!cells.is_empty()).then_some((place, cells))
    };
    let columns = naming.columns().into_iter().filter(|_| naming.facet() == 0);
    columns.enumerate().filter_map(remnant).collect()
}

/// A few changed rows are a load's purpose. Most of them may well be an accident.
pub fn warn_of_changed_rows(member: &Member) {
    warning(
        format!(
            "most rows of {} have changed or are gone, and buyers pay again for those",
            member.table
        ),
        "A row also changes when a value is written differently in a new type.",
    );
}

/// [`carry_over`] within DDL, which must succeed. If the table cannot be read, its imprint waits.
pub fn try_to_carry_over(dataset: &Dataset, member: &Member, pairing: Pairing) {
    drop(attempt_for_now(|| carry_over(dataset, member, pairing)));
}

/// Refuses to price rows that buyers may own under names which only a refresh can restore.
pub fn require_carried_over(dataset: &Dataset, member: &Member) -> Result<()> {
    if member.is_imprinted && !namings(dataset, member).is_empty() && has_rows(member) {
        return Err(SqlState::WrongState
            .error(format!("{} was loaded after its last refresh", member.table))
            .for_lack_of(Lack::Refresh)
            .hint(format!(
                "The seller must call pricing.refresh_dataset for dataset \"{}\".",
                dataset.name
            )));
    }
    Ok(())
}

pub fn has_rows(member: &Member) -> bool {
    as_seller(member, || {
        sql!("SELECT FROM {table}", table = member.table.rows()).statement().has_rows()
    })
}

#[derive(Default)]
struct Matches {
    aliases: Vec<Alias>,
    /// Most rows of the imprint have no match.
    has_lost_most: bool,
}

fn match_rows(member: &Member, naming: &dyn Naming, pairing: Pairing) -> Matches {
    let Some(former_slots) = imprint::slots(member, naming.facet()) else {
        return Matches::default();
    };
    let (former_places, places): (Vec<usize>, Vec<usize>) =
        (naming.columns().into_iter().enumerate())
            .filter_map(|(place, position)| {
                Some((former_slots.iter().position(|slot| *slot == member.slot(position))?, place))
            })
            .unzip();
    if places.is_empty() {
        naming.retire(None);
        return Matches { aliases: Vec::new(), has_lost_most: true };
    }
    let (mut before, mut after) = (Vec::new(), Vec::new());
    // For each row in turn, its cells in the columns that have remnants.
    let (remnants, mut returned) = (remnants(member, naming), Vec::new());
    imprint::for_each(member, naming.facet(), |row| {
        before.push((
            combined(former_places.iter().map(|place| row.cells[*place])),
            row.id,
            row.name,
        ));
    });
    as_seller(member, || {
        naming.query().statement().for_each(|row| {
            let shared = combined(places.iter().map(|place| pairing.hash(row.cell(*place))));
            after.push((shared, naming.read(row.cells(0..)), returned.len()));
            returned.extend(remnants.iter().map(|(place, _)| hash_in_any_type(row.cell(*place))));
        });
    });
    pairing.sort(&mut before, |row| row.0);
    pairing.sort(&mut after, |row| row.0);
    let is_as_before = |name: &Name, start: usize| {
        let mut cells = remnants.iter().zip(&returned[start..]);
        cells.all(|((_, former), cell)| former.get(name).is_none_or(|former| former == cell))
    };

    let (mut read, mut former, mut retired) = (Vec::new(), Vec::new(), Vec::new());
    for pair in before.into_iter().merge_join_by(after, |old, new| old.0.cmp(&new.0)) {
        match pair {
            EitherOrBoth::Both((.., name), (_, own, start)) if is_as_before(&name, start) => {
                former.push(name);
                read.push(own);
            }
            EitherOrBoth::Left((_, id, _)) | EitherOrBoth::Both((_, id, _), _) => retired.push(id),
            EitherOrBoth::Right(_) => {}
        }
    }
    // An alias is several times as quick to store as a row is to retire.
    naming.retire((4 * retired.len() <= read.len()).then_some(&retired[..]));
    let present = with_new_snapshot(|| naming.complete(&read));
    let aliases =
        present.into_iter().zip(former).map(|(present, former)| Alias { present, former });
    Matches {
        aliases: aliases.filter(|alias| alias.present != alias.former).collect(),
        has_lost_most: retired.len() > read.len(),
    }
}
