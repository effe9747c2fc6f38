//! Shows a seller what buyers would be asked for each table, column, single row and average.
//! Each figure is the list price of a query that the report shows too.

use std::slice;

use itertools::Itertools;

use super::order::{Order, Purpose};
use crate::catalog::{Amount, Dataset, Member, keys};
use crate::models::renaming::as_seller;
use crate::models::report::{Line, Section, Subject, Warning, call_for_refresh};
use crate::models::{self, Model};
use crate::pg::{Lack, Result, Sql, Table, Type, attempt};

/// A key is guessed from so many rows, and the single ones are among them.
const FIRST_ROWS: usize = 1000;
/// Prices vary from row to row, so the report has the middle one of several.
const SINGLE_ROWS: usize = 3;

pub fn report(dataset: &Dataset) -> Result<Vec<Section<'_>>> {
    let model = models::required_for(dataset)?;
    let mut sections = dataset.members.iter().map(|member| section(model, member)).collect_vec();
    for section in &mut sections {
        section.mend_with(Lack::Refresh, call_for_refresh(dataset));
    }
    model.advise(dataset, &mut sections)?;
    Ok(sections)
}

fn section<'a>(model: &dyn Model, member: &'a Member) -> Section<'a> {
    let table = &*member.table;
    let key = Some(keys::row_key(table)).filter(|key| !key.is_empty());
    let key = key.unwrap_or_else(|| as_seller(member, || likely_key(table)));
    let select = |list: Sql| sql!("SELECT {list} FROM {table}", list, table = table.name());
    let mut lines = vec![line(Subject::Table, select(sql!("*")))];
    if lines[0].price.is_none() {
        return Section { member, key, lines };
    }
    let name = |position: &usize| Sql::plain_identifier(&table.attributes[*position].name);
    for position in (0..table.attributes.len()).filter(|_| model.prices_columns()) {
        // Without the key, an answer would not say which row has which value.
        let is_bare = key.contains(&position) || key.len() == table.attributes.len();
        let shown = key.iter().filter(|_| !is_bare).chain([&position]);
        lines.push(line(Subject::Column(position), select(Sql::list(shown.map(name)))));
    }
    let lookup = |condition: Sql| {
        line(Subject::Row, sql!("{all} WHERE {condition}", all = lines[0].query, condition))
    };
    let conditions = as_seller(member, || single_rows(table, &key));
    let rows = conditions.into_iter().map(lookup).sorted_by_key(|line| line.price).collect_vec();
    let middle = rows.len() / 2;
    lines.extend(rows.into_iter().nth(middle));
    let average = |position: usize| {
        line(Subject::Average(position), select(sql!("avg({name})", name = name(&position))))
    };
    lines.extend(measure(table, &key).map(average));
    Section { member, key, lines }
}

fn line(subject: Subject, query: Sql) -> Line {
    let text = query.as_str().to_owned();
    let list_price = || -> Result<Amount> {
        Order::admit(slice::from_ref(&text), Purpose::Selling)?.list_price()
    };
    match attempt(list_price).flatten() {
        Ok(price) => Line { subject, query, price: Some(price), warning: None },
        Err(error) => {
            let warning = Some(Warning { text: error.message, remedy: None, lack: error.lack });
            Line { subject, query, price: None, warning }
        }
    }
}

/// The first column that tells the first rows apart, or else all that can be compared.
fn likely_key(table: &Table) -> Vec<usize> {
    let comparable =
        table.attributes.iter().positions(|attribute| attribute.ty.is_sortable()).collect_vec();
    let is_distinct = |position: &usize| {
        let query = sql!(
            "SELECT count(DISTINCT value) = count(*) FROM (SELECT {column} FROM {table} LIMIT {most}) t (value)",
            column = table.attributes[*position].sql(),
            table = table.rows(),
            most = FIRST_ROWS
        );
        query.statement().only(|row| row.bool(0))
    };
    comparable.iter().copied().find(is_distinct).map_or(comparable, |position| vec![position])
}

/// Conditions that each pick one row.
fn single_rows(table: &Table, key: &[usize]) -> Vec<Sql> {
    let columns = || key.iter().map(|position| &table.attributes[*position]);
    let query = sql!(
        "SELECT {columns} FROM {table} LIMIT {most}",
        columns = Sql::list(columns().map(|attribute| attribute.sql())),
        table = table.rows(),
        most = if key.is_empty() { 0 } else { FIRST_ROWS }
    );
    let conditions = query.statement().map(|row| {
        let tests = columns().zip(row.cells(0..)).map(|(attribute, cell)| {
            let column = Sql::plain_identifier(&attribute.name);
            let equals = attribute.ty.equality().filter(|_| !attribute.ty.is_builtin());
            match cell.text() {
                None => sql!("{column} IS NULL", column),
                Some(text) => sql!(
                    "{column} {equals} {value}{cast}",
                    column,
                    cast = Sql::clause("::", equals.is_some().then(|| attribute.ty.name())),
                    equals = equals.unwrap_or(sql!("=")),
                    value = Sql::literal(&text)
                ),
            }
        });
        Sql::join(tests, " AND ")
    });
    let step = conditions.len().div_ceil(SINGLE_ROWS).max(1);
    conditions.into_iter().step_by(step).collect()
}

/// The column that is likeliest to be averaged: the last number that is part of no key.
fn measure(table: &Table, key: &[usize]) -> Option<usize> {
    let referring = keys::referring_columns(table);
    let is_guess = key.len() == table.attributes.len();
    (0..table.attributes.len()).rfind(|position| {
        let ty = table.attributes[*position].ty.base();
        (ty.is_integer() || ty.is_float() || ty.is(Type::NUMERIC))
            && (is_guess || !key.contains(position))
            && !referring.contains(position)
    })
}
