//! Tables that enter and leave a dataset, by the seller's call or by DDL.
//!
//! Whatever the cause, the same two steps keep what buyers own. [`set_aside`] runs while the table
//! is still as they bought it, and [`put_back`] once it, or its successor, is there again.

use std::rc::Rc;

use super::datasets::{change, change_even_if_bare, sellable};
use crate::catalog::keys::tied_by_foreign_keys;
use crate::catalog::place::{self, State, Touched, Vacancy};
use crate::catalog::{Dataset, Member, former_column, history, watch};
use crate::models;
use crate::models::renaming::{self, Pairing};
use crate::pg::ddl::{self, Change, Event, warning};
use crate::pg::{
    Error, Oid, Result, Role, SqlState, Table, notice, snapshot_is_fixed, try_for_now,
    with_fixed_settings, with_latest_snapshot, with_new_snapshot, with_snapshot_moved_up,
};

fn set_aside(dataset: &Dataset, member: &Member, change: Change) {
    place::remember(&member.table);
    place::set_key(member, &place::key(member));
    former_column::note(member);
    let Some(model) = models::chosen_for(dataset) else { return };
    if change != Change::EmptyColumns || model.is_renamed_by_empty_columns() {
        renaming::prepare(dataset, member, Pairing::through(change));
    }
    with_new_snapshot(|| model.set_aside(dataset, member, change));
}

fn put_back(dataset: &Dataset, member: &Member, change: Change) {
    settle_columns(dataset, member);
    if let Some(model) = models::chosen_for(dataset) {
        model.put_back(dataset, member, change);
        renaming::try_to_carry_over(dataset, member, Pairing::through(change));
    }
}

fn is_owned(dataset: &Dataset) -> bool {
    dataset.history != history::NONE && history::any_in(dataset)
}

fn settle_columns(dataset: &Dataset, member: &Member) {
    let respelled = former_column::settle(member);
    if !respelled.is_empty() && is_owned(dataset) {
        warning(
            format!("{} has another kind of type in: {}", member.table, respelled.join(", ")),
            "Buyers pay again for the rows whose values the new type writes differently.",
        );
    }
}

/// Runs `work` on a table that is still on sale. The dataset's other tables are left unlocked, so
/// that loads of two of them do not wait for each other.
fn with_member(table: Oid, work: impl FnOnce(&Dataset, &Member)) {
    let is_outdated = || Dataset::narrowed_to(table).is_some_and(|own| place::has_moved_on(&own));
    let run = || {
        if let Some(dataset) = Dataset::narrowed_to(table) {
            work(&dataset, &dataset.members[0]);
        }
    };
    // What others have stored since the snapshot was taken could be neither read nor replaced.
    match snapshot_is_fixed() && with_new_snapshot(is_outdated) {
        true => with_snapshot_moved_up(run),
        false => with_new_snapshot(run),
    }
}

/// The dataset of one of the tables that some queries `read`.
///
/// Unless it `needs_all`, it lacks the tables that are being loaded and have no part in the price.
/// To wait for those while holding the others could close a circle with their loader.
pub(super) fn dataset_of(table: &Table, read: &[Rc<Table>], needs_all: bool) -> Result<Dataset> {
    let missing = || match with_latest_snapshot(|| place::require_unsold(table)) {
        Ok(()) => SqlState::NotAllowed
            .error(format!("{table} is not in a dataset"))
            .hint("Its owner can put it on sale with pricing.create_dataset."),
        Err(_) => {
            SqlState::Conflict.error(format!("{table} was put on sale during this transaction"))
        }
    };
    let (dataset, busy) = Dataset::glancing_at(table.oid)?.ok_or_else(missing)?;
    let mut others = [busy.clone(), dataset.table_ids()].concat();
    others.retain(|oid| read.iter().all(|table| table.oid != *oid));
    let reads_all =
        || models::chosen_for(&dataset).is_some_and(|model| model.reads_all_tables(&dataset));
    if !others.is_empty() && !needs_all && !reads_all() {
        let tied = tied_by_foreign_keys(read.iter().map(|table| table.oid));
        others.retain(|oid| tied.contains(oid));
    }
    if others.is_empty() {
        return Ok(dataset);
    }
    others.into_iter().try_for_each(Table::lock_or_give_way)?;
    // They may have changed before they were locked.
    Ok(Dataset::glancing_at(table.oid)?.ok_or_else(missing)?.0)
}

pub fn before_ddl(event: &Event) {
    let Some(command) = event.command() else { return };
    with_fixed_settings(|| {
        for table in place::reached_by(&command) {
            ddl::lock_for(command.change, table);
            if command.change == Change::Respelling {
                // Its lock on the table does not keep a refresh out.
                with_member(table, |dataset, _| dataset.lock());
            }
            with_member(table, |dataset, member| {
                set_aside(dataset, member, command.change);
                place::set_state(member, State::Changing);
            });
        }
    });
}

pub fn after_ddl(event: &Event) {
    let change = if event.respells() { Change::Respelling } else { Change::Columns };
    with_fixed_settings(|| {
        with_new_snapshot(place::keep_lookups_enabled);
        with_new_snapshot(watch::stop_listing_foreign_heirs);
        for Touched { table, is_changing } in
            with_new_snapshot(|| place::touched(event.subscribes()))
        {
            with_member(table, |dataset, member| {
                place::remember_name(member);
                watch::keep_enabled(member);
                if event.writes_past_triggers() {
                    watch::mark_written(member);
                }
                if is_changing {
                    place::set_state(member, State::Sold);
                    put_back(dataset, member, change);
                }
            });
            with_member(table, |dataset, member| {
                models::chosen_for(dataset).inspect(|model| model.follow_ddl(dataset, member));
            });
        }
    });
}

/// Takes up the tables that have replaced dropped ones, and brings the prices up to date.
pub fn refresh(name: &str) -> Result<()> {
    let has_successors = change_even_if_bare(name, |dataset| {
        models::required_for(dataset)?;
        dataset.set_revived(false);
        let mut has_successors = false;
        for vacancy in place::vacancies(dataset).iter().filter(|vacancy| !vacancy.is_removed) {
            let Some(successor) = vacancy.namesakes().first().copied() else { continue };
            match admissible(successor, dataset.present_or_last_seller()) {
                Ok(table) => {
                    take_up(dataset, vacancy, &table)?;
                    has_successors = true;
                }
                Err(error) => warning(
                    format!(
                        "dataset \"{name}\" cannot take up the successor of {}",
                        vacancy.names[0]
                    ),
                    format!("The reason is: {}.", error.message),
                ),
            }
        }
        Ok(has_successors)
    })?;
    change(name, if has_successors { refresh_successors } else { refresh_present })
}

/// Refreshes a dataset that has just taken up tables. What fails is only warned of: an error would
/// undo that for all of them, and the terms of a table can be mended only while it is in a dataset.
pub(super) fn refresh_successors(dataset: &Dataset) -> Result<()> {
    let warn = |what: String, error: Error| {
        let hint = error.hint.map_or(String::new(), |hint| format!(" {hint}"));
        warning(
            format!("{what} could not be refreshed: {}", error.message),
            format!("Mend that, and call pricing.refresh_dataset again.{hint}"),
        );
    };
    note_tables(dataset);
    let Some(model) = models::chosen_for(dataset) else { return Ok(()) };
    if let Some(failures) = model.refresh_each(dataset) {
        failures.into_iter().for_each(|(member, error)| warn(member.table.to_string(), error));
    } else if let Err(error) = try_for_now(|| refresh_model(dataset)) {
        warn(format!("dataset \"{}\"", dataset.name), error);
    }
    Ok(())
}

/// Refreshes a dataset on the tables that it has.
fn refresh_present(dataset: &Dataset) -> Result<()> {
    note_tables(dataset);
    refresh_model(dataset)
}

fn note_tables(dataset: &Dataset) {
    for member in &dataset.members {
        place::remember(&member.table);
        watch::start(member);
        for name in place::forget_free_names(member) {
            warning(
                format!(
                    "dataset \"{}\" sells {}, and not the new {name}",
                    dataset.name, member.table
                ),
                "A table stays on sale when it is renamed. Drop or remove it to sell its successor.",
            );
        }
    }
}

fn refresh_model(dataset: &Dataset) -> Result<()> {
    let Some(model) = models::chosen_for(dataset) else { return Ok(()) };
    model.refresh(dataset)?;
    dataset
        .members
        .iter()
        .for_each(|member| renaming::carry_over(dataset, member, Pairing::ByValues));
    Ok(())
}

/// The table, if it may join a dataset of this seller's.
fn admissible(oid: Oid, seller: Option<Role>) -> Result<Table> {
    let table = sellable(oid)?;
    with_new_snapshot(|| place::require_unsold(&table))?;
    match seller.filter(|seller| *seller != table.owner) {
        None => Ok(table),
        Some(seller) => Err(SqlState::InvalidArgument
            .error(format!("{table} belongs to {}, and not to the seller {seller}", table.owner))
            .detail("A dataset has one seller.")),
    }
}

fn take_up(dataset: &Dataset, vacancy: &Vacancy, table: &Table) -> Result<()> {
    vacancy.fill(table)?;
    with_member(table.oid, |dataset, member| {
        settle_columns(dataset, member);
        models::chosen_for(dataset).inspect(|model| model.take_up(dataset, member));
    });
    notice(format!("dataset \"{}\" has taken up {table}", dataset.name));
    let lacking = vacancy.columns_missing_from(table);
    if !lacking.is_empty() && is_owned(dataset) {
        warning(
            format!("{table} lacks columns that it had: {}", lacking.join(", ")),
            "If a later successor has them again, buyers pay only for the rows that differ.",
        );
    }
    Ok(())
}

/// Gives a table the vacant place that had its name, or else a new one.
pub(super) fn enter(dataset: &Dataset, oid: Oid) -> Result<()> {
    // The caller acts for the last seller and for the table's owner, and so may hand over a bare
    // dataset, which REASSIGN OWNED cannot reach.
    let table = admissible(oid, dataset.members.first().map(|member| member.table.owner))?;
    let vacancies = with_new_snapshot(|| place::vacancies(dataset));
    match vacancies.iter().rfind(|vacancy| vacancy.namesakes().contains(&oid)) {
        Some(vacancy) => take_up(dataset, vacancy, &table),
        None => place::add(dataset.id, &table),
    }
}

/// `reprice` runs once the table is in the dataset, and before the refresh.
pub fn add(name: &str, table: Oid, reprice: impl FnOnce(&Dataset) -> Result<()>) -> Result<()> {
    change_even_if_bare(name, |dataset| enter(dataset, table))?;
    change(name, reprice)?;
    change(name, |dataset| {
        let member = dataset.member(table).expect("it was just added");
        match models::chosen_for(dataset).and_then(|model| model.missing_terms(member)) {
            None => return refresh_present(dataset),
            Some(missing) => notice(format!("{} is not for sale until {missing}", member.table)),
        }
        watch::start(member);
        Ok(())
    })
}

pub fn remove(name: &str, table: Oid) -> Result<()> {
    let has_others = change(name, |dataset| {
        let member = dataset.member(table).ok_or_else(|| {
            let table = Table::open(table).map_or(table.to_u32().to_string(), |t| t.to_string());
            SqlState::InvalidArgument.error(format!("{table} is not in dataset \"{name}\""))
        })?;
        ddl::lock_for(Change::Drop, table);
        with_new_snapshot(|| set_aside(dataset, member, Change::Drop));
        watch::stop(member);
        models::chosen_for(dataset).inspect(|model| model.release(member));
        place::vacate(member);
        Ok(dataset.members.len() > 1)
    })?;
    if !has_others {
        return Ok(());
    }
    change(name, |dataset| {
        models::chosen_for(dataset).inspect(|model| model.note_removal(dataset));
        refresh_present(dataset)
    })
}
