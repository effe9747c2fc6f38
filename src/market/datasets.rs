//! Who may create and change a dataset, and what may be in one.

use super::tables;
use crate::catalog::place::{self, Vacancy};
use crate::catalog::{Dataset, Member, history, stored_answer, watch};
use crate::models;
use crate::pg::ddl::warning;
use crate::pg::{
    Function, Oid, Result, Role, SqlState, Table, Volatility, notice, with_fixed_settings,
    with_new_snapshot,
};
use crate::query::unique;

const LONGEST_NAME: usize = 200;

pub fn create(name: &str, tables: &[Oid]) -> Result<()> {
    let invalid = |message: String| SqlState::InvalidArgument.error(message);
    if name.trim().is_empty() || name.chars().count() > LONGEST_NAME {
        return Err(invalid(format!(
            "a dataset's name must have 1 to {LONGEST_NAME} characters, not all blank"
        )));
    }
    let tables: Vec<Table> =
        unique(tables).into_iter().map(|oid| sellable(*oid)).collect::<Result<_>>()?;
    let first =
        tables.first().ok_or_else(|| invalid("a dataset needs at least one table".into()))?;
    if let Some(other) = tables.iter().find(|table| table.owner != first.owner) {
        return Err(invalid(format!("tables {first} and {other} have different owners"))
            .detail("A dataset has one seller."));
    }
    if let Some(bare) = locked_if_bare(name) {
        let is_sellers = bare.present_or_last_seller().is_none_or(|seller| seller == first.owner)
            && bare.is_sold_by(Role::current());
        let successors: Vec<Oid> =
            place::vacancies(&bare).iter().flat_map(Vacancy::namesakes).collect();
        if is_sellers && tables.iter().any(|table| successors.contains(&table.oid)) {
            return revive(&bare, &tables);
        }
        if is_sellers {
            delete(&bare);
        } else {
            // Its seller may be in the middle of a load.
            notice(format!("the former dataset \"{name}\" is now \"{}\"", bare.rename_aside()));
        }
    }
    Dataset::create(name, &tables)?;
    with_new_snapshot(|| Dataset::named(name).map(|own| own.members.iter().for_each(watch::start)))
}

fn locked_if_bare(name: &str) -> Option<Dataset> {
    let bare = || {
        with_new_snapshot(|| Dataset::even_if_bare(name).ok().filter(|own| own.members.is_empty()))
    };
    bare()?.lock();
    bare()
}

/// A script that drops its tables and starts over gets its dataset back, with its buyers.
fn revive(bare: &Dataset, tables: &[Table]) -> Result<()> {
    tables.iter().try_for_each(|table| tables::enter(bare, table.oid))?;
    bare.set_revived(true);
    notice(format!(
        "dataset \"{}\" keeps its settings, its buyers and what they own, unless you choose another model",
        bare.name
    ));
    change(&bare.name, tables::refresh_successors)
}

/// Whether `create_dataset` must leave a revived dataset under its model, though it was given a
/// support price. That price is too casual a reason to void what buyers own.
pub fn declines_support_price(dataset: &Dataset) -> bool {
    let is_owned = dataset.history != history::NONE && history::any_in(dataset);
    let Some(model) = models::chosen_for(dataset).filter(|_| is_owned) else { return false };
    warning(
        format!(
            "dataset \"{}\" stays under {}, and the price is not used",
            dataset.name,
            model.title()
        ),
        "pricing.use_support_pricing changes the model, and buyers then lose what they own.",
    );
    true
}

pub(super) fn sellable(oid: Oid) -> Result<Table> {
    let invalid = |message: String| SqlState::InvalidArgument.error(message);
    let table = Table::open(oid)
        .ok_or_else(|| invalid(format!("relation with OID {} does not exist", oid.to_u32())))?;
    if !Role::current().acts_for(table.owner) {
        return Err(SqlState::NotAllowed.error(format!("must be owner of {table} to sell it")));
    }
    if table.is_view() {
        return Err(invalid(format!(
            "{table} is a view, and only a materialized view can be sold"
        ))
        .hint("Sell a summary or a part of a private table with CREATE MATERIALIZED VIEW."));
    }
    if !table.is_table() && !table.is_materialized_view() {
        return Err(invalid(format!("{table} is not a table or a materialized view")));
    }
    if table.is_partition {
        return Err(
            invalid(format!("{table} is a partition")).hint("Put its partitioned table on sale.")
        );
    }
    if table.is_temporary || table.is_system() || table.name().as_str().starts_with("pricing.") {
        return Err(invalid(format!("{table} is a temporary table or part of a catalog")));
    }
    Ok(table)
}

/// The dataset, if the caller is its seller or acts for them.
pub fn owned(name: &str) -> Result<Dataset> {
    let dataset = Dataset::named(name)?;
    require_seller(&dataset)?;
    Ok(dataset)
}

pub fn require_seller(dataset: &Dataset) -> Result<()> {
    if dataset.is_sold_by(Role::current()) {
        return Ok(());
    }
    let error =
        SqlState::NotAllowed.error(format!("must be the seller of dataset \"{}\"", dataset.name));
    Err(match displaced_by(dataset) {
        None => error,
        Some(own) => error.hint(how_displaced(&own)),
    })
}

/// The caller's dataset that had this one's name.
fn displaced_by(dataset: &Dataset) -> Option<Dataset> {
    let is_own = |former: &Dataset| former.is_sold_by(Role::current());
    with_fixed_settings(|| Dataset::former_namesakes(&dataset.name).into_iter().find(is_own))
}

fn how_displaced(own: &Dataset) -> String {
    format!(
        "Another seller took the name while your tables were gone. Your dataset is now \"{}\", with its buyers.",
        own.name
    )
}

/// The name of the dataset that the caller knows by this one. A nightly load must not fail because
/// another seller has taken the name.
pub fn meant_by(name: String) -> String {
    let own = with_fixed_settings(|| {
        with_new_snapshot(|| {
            let is_own = |dataset: &Dataset| dataset.is_sold_by(Role::current());
            let own = Dataset::former_namesakes(&name).into_iter().find(is_own)?;
            (!Dataset::even_if_bare(&name).is_ok_and(|named| is_own(&named))).then_some(own)
        })
    });
    own.inspect(|own| {
        warning(format!("dataset \"{name}\" is taken to mean \"{}\"", own.name), how_displaced(own))
    })
    .map_or(name, |own| own.name)
}

/// Changes a dataset of the caller's, one change at a time.
pub fn change<T>(name: &str, work: impl FnOnce(&Dataset) -> Result<T>) -> Result<T> {
    locking(|| owned(name), work)
}

/// The same for a dataset that may have no table.
pub fn change_even_if_bare<T>(name: &str, work: impl FnOnce(&Dataset) -> Result<T>) -> Result<T> {
    locking(|| Dataset::even_if_bare(name).and_then(|own| require_seller(&own).map(|()| own)), work)
}

fn locking<T>(
    find: impl Fn() -> Result<Dataset>,
    work: impl FnOnce(&Dataset) -> Result<T>,
) -> Result<T> {
    with_fixed_settings(|| {
        let dataset = with_new_snapshot(&find)?;
        dataset.lock();
        if place::has_moved_on(&dataset) {
            return Err(SqlState::Conflict.error(format!(
                "dataset \"{}\" was changed during this transaction",
                dataset.name
            )));
        }
        with_new_snapshot(|| work(&find()?))
    })
}

/// Changes the dataset that a table of the caller's is in.
pub fn change_table<T>(
    relation: Oid,
    work: impl FnOnce(&Dataset, &Member) -> Result<T>,
) -> Result<T> {
    let invalid = |message: String| SqlState::InvalidArgument.error(message);
    let table = Table::open(relation).ok_or_else(|| {
        invalid(format!("relation with OID {} does not exist", relation.to_u32()))
    })?;
    let missing = || invalid(format!("{table} is not in a dataset"));
    let dataset = with_fixed_settings(|| with_new_snapshot(|| Dataset::containing(relation)))?
        .ok_or_else(missing)?;
    change(&dataset.name, |dataset| work(dataset, dataset.member(relation).ok_or_else(missing)?))
}

pub fn drop(name: &str) -> Result<()> {
    change_even_if_bare(name, |dataset| {
        delete(dataset);
        Ok(())
    })
}

fn delete(dataset: &Dataset) {
    // The tables first, in the order that a purchase locks them.
    dataset.members.iter().for_each(watch::stop);
    history::warn_of_loss(dataset);
    models::chosen_for(dataset).inspect(|model| model.leave(dataset));
    dataset.delete();
}

/// Frees the stored answers that a dataset has had a part in, and says how many there were.
/// Without a time, it ends an erasure, and the hashes of deleted rows go too.
pub fn discard_sold_answers(name: &str, sold_before: i64) -> Result<i64> {
    change_even_if_bare(name, |dataset| {
        if sold_before == i64::MAX {
            models::chosen_for(dataset).inspect(|model| model.forget_deleted_rows(dataset));
        }
        Ok(stored_answer::discard_sold(dataset, sold_before))
    })
}

pub fn set_admitted(name: &str, function: &Function, is_admitted: bool) -> Result<()> {
    change(name, |dataset| {
        let (seller, signature) = (dataset.seller()?, function.signature());
        if is_admitted && (function.builtin_name().is_some() || function.is_known_impure()) {
            return Err(SqlState::NotAllowed
                .error(format!("function {signature} cannot be admitted"))
                .detail("Of the functions that come with PostgreSQL, queries may call just the pure ones."));
        }
        if is_admitted && function.owner != seller && !function.owner.is_superuser() {
            return Err(SqlState::NotAllowed
                .error(format!(
                    "function {signature} is neither the seller's own nor a superuser's"
                ))
                .detail(format!("{} could replace it.", function.owner)));
        }
        if is_admitted && function.volatility == Volatility::Volatile {
            return Err(SqlState::InvalidArgument
                .error(format!("function {signature} is volatile"))
                .hint("If its result depends on its arguments alone, declare it IMMUTABLE."));
        }
        dataset.set_admitted(function, is_admitted);
        Ok(())
    })
}
