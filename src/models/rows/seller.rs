//! Checks and stores what a seller says about a table's rows, and takes its census.

use super::catalog::row_change;
use super::catalog::row_model::{RowModel, Versions};
use super::catalog::row_terms::{self, Census, Columns, RowTerms};
use super::lineage::{Grid, SourceTable, WantedDetails, label, present_key};
use super::{counts_changes, prices_rows};
use crate::catalog::{Amount, Dataset, Member, history, imprint, keys, place, watch};
use crate::models::{Model, choose, renaming};
use crate::pg::analyze::{Analysis, analyze};
use crate::pg::ddl::warning;
use crate::pg::{
    Error, Object, Result, Rights, Role, Sql, SqlState, Trust, Type, Volatility, notice,
    try_for_now, with_new_snapshot,
};
use crate::query::{Column, Expr, Op, Render, Style, Tables, admit, lower};

fn invalid(message: String) -> Error {
    SqlState::InvalidArgument.error(message)
}

pub fn require_row_model(dataset: &Dataset) -> Result<()> {
    match prices_rows(dataset) {
        true => Ok(()),
        false => Err(SqlState::WrongState.error(format!(
            "dataset \"{}\" is under neither provenance pricing nor tuple pricing",
            dataset.name
        ))),
    }
}

pub fn adopt(
    dataset: &Dataset,
    model: &dyn Model,
    history: &str,
    settings: RowModel,
    reset_history: bool,
) -> Result<()> {
    let dataset = choose(dataset, model, history, reset_history)?;
    if RowModel::load(&dataset).versions != settings.versions {
        dataset.members.iter().for_each(|member| prepare_other_names(&dataset, member));
    }
    settings.save(&dataset);
    with_new_snapshot(|| model.refresh(&dataset))
}

/// Lets the rows keep their owners, though their versions are about to be made in another way.
fn prepare_other_names(dataset: &Dataset, member: &Member) {
    if counts_changes(&dataset.history) {
        dataset.stop_sales();
        renaming::prepare(dataset, member, renaming::Pairing::ByValues);
        row_terms::renew_rows(member);
    }
}

/// Has the key of a table that was replaced go on, if its successor has none of its own.
pub fn keep_key(member: &Member) {
    let key = row_terms::load(member).and_then(|terms| terms.key);
    if key.is_some_and(|key| !key.is_empty()) && keys::row_key(&member.table).is_empty() {
        row_terms::set_key_declared(member, true);
    }
}

pub fn missing_terms(member: &Member) -> Option<&'static str> {
    let has_lost_price = row_terms::load(member).is_some_and(|terms| terms.price_columns.is_none());
    missing_key(member).or(has_lost_price.then_some("pricing.set_row_price gives it a new price"))
}

fn missing_key(member: &Member) -> Option<&'static str> {
    let has_key = present_key(member, &row_terms::load(member).unwrap_or_default()).is_ok();
    (!has_key && keys::index_key(&member.table).is_none())
        .then_some("it has a primary key, or pricing.set_row_key gives it one")
}

/// Has a row's values be part of its version, as soon as the triggers could miss a write.
pub fn follow_ddl(dataset: &Dataset, member: &Member) {
    row_change::stop_counting_on_shards(member);
    let is_watched = row_terms::load(member).is_some_and(|terms| terms.census.is_watched);
    if is_watched && !row_change::sees_all(member) {
        prepare_other_names(dataset, member);
        row_terms::set_watched(member, false);
        renaming::try_to_carry_over(dataset, member, renaming::Pairing::ByValues);
    }
}

/// Changes a table's terms, which wait unchecked against its rows until its dataset has a model that uses them.
fn amend(dataset: &Dataset, member: &Member, amendment: impl FnOnce()) -> Result<()> {
    row_terms::enroll(member)?;
    amendment();
    if prices_rows(dataset) { survey(dataset, member) } else { Ok(()) }
}

/// No names take the setting back.
pub fn set_columns(
    dataset: &Dataset,
    member: &Member,
    columns: Columns,
    names: &[String],
) -> Result<()> {
    let positions = member.table.require_columns(names)?;
    let most = match columns {
        Columns::Dimensions => Grid::MOST_DIMENSIONS,
        _ => SourceTable::MOST_KEY_COLUMNS,
    };
    if positions.len() > most {
        return Err(SqlState::LimitExceeded.error(format!("cannot name more than {most} columns")));
    }
    amend(dataset, member, || {
        if let Columns::Key = columns {
            if row_terms::load(member).is_some_and(|terms| terms.key.as_ref() != Some(&positions)) {
                prepare_other_names(dataset, member);
            }
            place::set_key(member, &positions);
            row_terms::set_key_declared(member, !names.is_empty());
            if names.is_empty() {
                return;
            }
        }
        row_terms::set_columns(member, columns, &positions);
    })
}

/// A row price as the seller wrote it.
pub struct WrittenPrice<'a> {
    expression: &'a str,
    analysis: Analysis,
}

impl<'a> WrittenPrice<'a> {
    /// Names mean what they do to the seller, so this must run under their own search path.
    pub fn parse(expression: &'a str, rows: &Sql) -> Result<Self> {
        Ok(Self {
            expression,
            analysis: analyze(&format!("SELECT (\n{expression}\n) FROM {rows}"))?,
        })
    }
}

fn bad_price(member: &Member, reason: &str) -> Error {
    invalid(format!("the row price of {} {reason}", member.table))
}

pub fn set_price(dataset: &Dataset, member: &Member, written: &WrittenPrice) -> Result<()> {
    check_is_plain(member, &written.analysis)?;
    let plan = lower(&written.analysis.query, Style::default())?.plan;
    let over_row = plan
        .as_select()
        .filter(|select| select.filters.is_empty() && plan.op.children().len() == 1)
        .and_then(|select| match (&select.inputs.first()?.op, &select.outputs[..]) {
            (Op::Scan { table, columns }, [(_, value)]) if table.oid == member.table.oid => {
                Some((columns, value))
            }
            _ => None,
        });
    let (columns, value) = over_row.ok_or_else(|| {
        bad_price(member, "must be one expression over the row")
            .detail("It cannot have a subquery, an aggregate or a set-returning function.")
    })?;
    let value = match value.ty() {
        ty if ty.is_integer() => value.clone(),
        ty if ty.is(Type::NUMERIC) || ty.is_float() || ty.is(Type::MONEY) => {
            value.clone().cast(Type::NUMERIC)
        }
        ty => {
            return Err(bad_price(
                member,
                &format!("has type {}, and must be a number", ty.name()),
            ));
        }
    };
    let holes: Vec<(Column, Expr)> = (1..)
        .zip(columns)
        .map(|(i, (column, _)): (usize, _)| (*column, Expr::call(column.ty, sql!("${i}", i), [])))
        .collect();
    let positions: Vec<usize> = columns.iter().map(|(_, position)| *position).collect();
    let store = || {
        row_terms::set_price(member, written.expression, &Tables.expr(&value.substitute(&holes)));
        row_terms::set_columns(member, Columns::Price, &positions);
    };
    // No error, or a table that has lost both its key and its price could be given neither.
    let Some(missing) = missing_key(member).filter(|_| prices_rows(dataset)) else {
        return amend(dataset, member, store);
    };
    row_terms::enroll(member)?;
    store();
    notice(format!("{} is not for sale until {missing}", member.table));
    Ok(())
}

/// In a query over several sellers' tables, a row price runs amid the others' data. So it may bring no code along.
fn check_is_plain(member: &Member, price: &Analysis) -> Result<()> {
    let seller = member.table.owner;
    admit::check(price, &Trust::new(vec![seller], seller, vec![member.table.oid]), &[])
        .map_err(|error| error.hint("Store the result in a column, and name that."))?;
    if let Some(function) =
        price.functions.iter().find(|function| function.volatility != Volatility::Immutable)
    {
        return Err(bad_price(
            member,
            &format!("calls {}, which is not immutable", function.signature()),
        ));
    }
    let could_carry_code = |object: &&Object| {
        let is_inert =
            admit::is_enum(**object) || object.is_collation() || object.is_for_text_search();
        !is_inert && object.owner().is_some_and(|owner| !owner.is_superuser())
    };
    match price.definitions.iter().find(could_carry_code) {
        Some(object) => Err(bad_price(member, &format!("uses {object}, which could carry code"))),
        None => Ok(()),
    }
}

pub fn refresh(dataset: &Dataset) -> Result<()> {
    watch::restart(dataset, |_| {
        dataset.members.iter().try_for_each(|member| amend(dataset, member, || ()))
    })
}

pub fn refresh_each(dataset: &Dataset) -> Vec<(&Member, Error)> {
    let failure = |member| {
        let error = try_for_now(|| amend(dataset, member, || ())).err()?;
        // A successor has no trigger yet to count its changes.
        if with_new_snapshot(|| imprint::exists(member) || !history::any_in(dataset)) {
            row_terms::set_watched(member, false);
        }
        Some((member, error))
    };
    watch::restart(dataset, |_| dataset.members.iter().filter_map(failure).collect())
}

/// Settles a table's key and triggers, and reads all of its rows' prices.
fn survey(dataset: &Dataset, member: &Member) -> Result<()> {
    let mut terms = with_new_snapshot(|| row_terms::load(member)).expect("the table is enrolled");
    let former_key = terms.key.clone();
    terms.is_key_declared &= terms.key.is_some();
    if let Some(key) = keys::index_key(&member.table).filter(|_| !terms.is_key_declared) {
        // Its columns may hold NULLs, so it is checked as a declared key is.
        (terms.key, terms.is_key_declared) = (Some(key), true);
    }
    let key = with_new_snapshot(|| present_key(member, &terms))?;
    let by_writes = with_new_snapshot(|| RowModel::load(dataset)).versions == Versions::Writes;
    // Two rows that come to share a declared key would share their version.
    let is_watched = by_writes && !terms.is_key_declared && row_change::sees_all(member);
    let was_watched = terms.census.is_watched;
    if former_key.as_ref() != Some(&key) || is_watched != was_watched {
        prepare_other_names(dataset, member);
    }
    row_terms::set_key_declared(member, terms.is_key_declared);
    row_terms::set_columns(member, Columns::Key, &key);
    if !by_writes {
        row_change::stop_counting(member);
    } else if counts_changes(&dataset.history)
        && with_new_snapshot(|| row_change::start_counting(member) && !imprint::exists(member))
        && was_watched
        && history::any_in(dataset)
    {
        row_terms::renew_rows(member);
        warning(
            format!("buyers have to pay again for the rows of {}", member.table),
            "A trigger that counts their changes was missing.",
        );
    } else if was_watched && with_new_snapshot(|| has_lost_owned_rows(dataset, member, &terms)) {
        // A restore without the table's data has taken them past the triggers.
        row_terms::renew_rows(member);
        warning(
            format!("buyers have to pay again for the rows of {}", member.table),
            "It is empty, and with versions by writes a row that is loaded again is a new one.",
        );
    }
    let source = SourceTable {
        dataset: 0,
        member: member.clone(),
        terms,
        key,
        wanted: WantedDetails::default(),
        cells: Vec::new(),
    };
    let (caller, as_seller) =
        (Role::current(), Rights::of_seller(member.table.owner, vec![member.table.oid]));
    let census = with_new_snapshot(|| {
        as_seller.run(|| check_declared_key(&source).and_then(|()| source.census(caller)))
    })?;
    row_terms::set_census(member, &Census { is_watched, ..census });
    renaming::carry_over(dataset, member, renaming::Pairing::ByValues);
    Ok(())
}

/// Whether the table has been emptied since its census, with no imprint to match its rows by.
fn has_lost_owned_rows(dataset: &Dataset, member: &Member, terms: &RowTerms) -> bool {
    counts_changes(&dataset.history)
        && terms.census.total > Amount::ZERO
        && history::any_in(dataset)
        && !imprint::exists(member)
        && !renaming::has_rows(member)
}

fn check_declared_key(source: &SourceTable) -> Result<()> {
    let table = &source.member.table;
    let key = Sql::list(source.key.iter().map(|position| table.attributes[*position].sql()));
    let repeated = sql!(
        "SELECT {key} FROM {table} GROUP BY {key} HAVING count(*) > 1",
        key,
        table = table.rows()
    );
    match source
        .terms
        .is_key_declared
        .then(|| repeated.statement().first(|row| label(table, row.cells(0..))))
        .flatten()
    {
        Some(row) => Err(invalid(format!("several rows have the key of {row}"))),
        None => Ok(()),
    }
}
