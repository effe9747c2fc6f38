//! Checks and stores what a seller says about a table's rows, and takes its census.

use super::datasets::{self, change, change_table};
use super::pricing;
use crate::catalog::coupon::Key;
use crate::catalog::row_model::{self, RowModel};
use crate::catalog::row_terms::{self, Columns};
use crate::catalog::{Dataset, Member, Memory, ModelName, Party, row_change};
use crate::lineage::{Grid, SourceTable, WantedDetails, label, present_key};
use crate::pg::analyze::analyze;
use crate::pg::{
    Error, Object, Oid, Result, Rights, Role, Sql, SqlState, Trust, Type, Volatility, with_new_snapshot,
};
use crate::query::{Column, Expr, Op, Render, Tables, admit, lower};

fn invalid(message: String) -> Error {
    SqlState::InvalidArgument.error(message)
}

fn prices_rows(dataset: &Dataset) -> bool {
    matches!(dataset.model, Some(ModelName::Provenance | ModelName::Tuples))
}

pub(super) fn require_row_model(dataset: &Dataset) -> Result<()> {
    match prices_rows(dataset) {
        true => Ok(()),
        false => Err(SqlState::WrongState.error(format!(
            "dataset \"{}\" is under neither provenance pricing nor tuple pricing",
            dataset.name
        ))),
    }
}

pub fn use_model(
    name: &str,
    model: ModelName,
    memory: Memory,
    settings: RowModel,
    reset_history: bool,
) -> Result<()> {
    pricing::use_model(name, model, memory, reset_history, |dataset| {
        settings.save(dataset);
        let needs_key = memory == Memory::Coupons && with_new_snapshot(|| Key::list(dataset.id).is_empty());
        if needs_key { Key::add(dataset) } else { Ok(()) }
    })
}

pub fn set_buyer_norm(name: &str, buyer: Role, norm: Option<f64>) -> Result<()> {
    change(name, |dataset| {
        row_model::set_buyer_norm(dataset, Party::enroll(buyer), norm);
        Ok(())
    })
}

/// Changes a table's terms, which wait unchecked against its rows until its dataset has a model that uses them.
fn amend(relation: Oid, amendment: impl FnOnce(&Member) -> Result<()>) -> Result<()> {
    change_table(relation, |dataset, member| {
        row_terms::enroll(member)?;
        amendment(member)?;
        if prices_rows(dataset) { survey(dataset, member) } else { Ok(()) }
    })
}

/// No names take the setting back.
pub fn set_columns(relation: Oid, columns: Columns, names: &[String]) -> Result<()> {
    amend(relation, |member| {
        let positions = datasets::positions(&member.table, names)?;
        let most = if let Columns::Dimensions = columns {
            Grid::MOST_DIMENSIONS
        } else {
            SourceTable::MOST_KEY_COLUMNS
        };
        if positions.len() > most {
            return Err(SqlState::LimitExceeded.error(format!("cannot name more than {most} columns")));
        }
        if let Columns::Key = columns {
            row_terms::set_key_declared(member, !names.is_empty());
            if names.is_empty() {
                return Ok(());
            }
        }
        row_terms::set_columns(member, columns, &positions);
        Ok(())
    })
}

pub fn set_price(relation: Oid, expression: &str) -> Result<()> {
    // Names mean what they do to the seller, so this comes before the search path is pinned.
    let rows = datasets::change_table(relation, |_, member| Ok(member.table.rows()))?;
    let analysis = analyze(&format!("SELECT (\n{expression}\n) FROM {rows}"))?;
    amend(relation, |member| {
        let seller = member.table.owner;
        admit::check(&analysis, &Trust::new(vec![seller], seller, vec![relation]), &[])
            .map_err(|error| error.hint("Store the result in a column, and name that."))?;
        let refusal = |reason: String| invalid(format!("the row price of {} {reason}", member.table));
        if let Some(function) =
            analysis.functions.iter().find(|function| function.volatility != Volatility::Immutable)
        {
            return Err(refusal(format!("calls {}, which is not immutable", function.signature())));
        }
        // In a query over several sellers' tables, a domain's constraint would be one seller's code amid the others' data.
        let could_carry_code = |object: &&Object| {
            let is_inert = admit::is_enum(**object) || object.is_collation() || object.is_for_text_search();
            !is_inert && object.owner().is_some_and(|owner| !owner.is_superuser())
        };
        if let Some(object) = analysis.definitions.iter().find(could_carry_code) {
            return Err(refusal(format!("uses {object}, which could carry code")));
        }
        let plan = lower(&analysis.query, None)?.plan;
        let over_row = plan
            .as_select()
            .filter(|select| select.filters.is_empty() && plan.op.children().len() == 1)
            .and_then(|select| match (&select.inputs.first()?.op, &select.outputs[..]) {
                (Op::Scan { table, columns }, [(_, value)]) if table.oid == relation => {
                    Some((columns, value))
                }
                _ => None,
            });
        let (columns, value) = over_row.ok_or_else(|| {
            refusal("must be one expression over the row".into())
                .detail("It cannot have a subquery, an aggregate or a set-returning function.")
        })?;
        let value = match value.ty() {
            ty if ty.is_integer() => value.clone(),
            ty if ty.is(Type::NUMERIC) || ty.is_float() || ty.is(Type::MONEY) => {
                value.clone().cast(Type::NUMERIC)
            }
            ty => return Err(refusal(format!("has type {}, and must be a number", ty.name()))),
        };
        let holes: Vec<(Column, Expr)> = (1..)
            .zip(columns)
            .map(|(i, (column, _)): (usize, _)| (*column, Expr::call(column.ty, sql!("${i}", i), [])))
            .collect();
        row_terms::set_price(member, expression, &Tables.expr(&value.substitute(&holes)));
        row_terms::set_columns(
            member,
            Columns::Price,
            &columns.iter().map(|(_, position)| *position).collect::<Vec<usize>>(),
        );
        Ok(())
    })
}

pub fn refresh(dataset: &Dataset) -> Result<()> {
    dataset
        .members
        .iter()
        .try_for_each(|member| row_terms::enroll(member).and_then(|()| survey(dataset, member)))
}

/// Settles a table's key and triggers, and reads all of its rows' prices.
fn survey(dataset: &Dataset, member: &Member) -> Result<()> {
    let terms = with_new_snapshot(|| row_terms::load(member)).expect("the table is enrolled");
    let key = with_new_snapshot(|| present_key(member, &terms))?;
    if terms.key.is_none() {
        row_terms::set_key_declared(member, false);
    }
    row_terms::set_columns(member, Columns::Key, &key);
    // Any row may have changed while a trigger was disabled or gone.
    if dataset.memory.counts_changes()
        && with_new_snapshot(|| row_change::start_counting(member))
        && terms.census.is_watched
    {
        row_terms::renew_rows(member);
    }
    let source =
        SourceTable { dataset: 0, member: member.clone(), terms, key, wanted: WantedDetails::default() };
    let (caller, as_seller) =
        (Role::current(), Rights::of_seller(member.table.owner, vec![member.table.oid]));
    let census = with_new_snapshot(|| {
        as_seller.run(|| check_declared_key(&source).and_then(|()| source.census(caller)))
    })?;
    row_terms::set_census(member, &census);
    Ok(())
}

fn check_declared_key(source: &SourceTable) -> Result<()> {
    let table = &source.member.table;
    let key = Sql::list(source.key.iter().map(|position| table.attributes[*position].sql()));
    let repeated =
        sql!("SELECT {key} FROM {table} GROUP BY {key} HAVING count(*) > 1", key, table = table.rows());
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
