//! Checks and stores the prices that a seller sets on views.

use rustc_hash::FxHashSet;

use super::ViewPricing;
use super::catalog::{self, Selection, ViewPrice};
use super::ceiling::distinct_count;
use super::columns::Declared;
use crate::catalog::{Amount, Dataset, Member, attribute, domain, watch};
use crate::models::choose;
use crate::pg::{
    Cell, Error, Parser, Result, Rights, SqlState, Stage, Table, Type, Value, attempt, portable,
    with_new_snapshot,
};
use crate::query::Column;
use crate::query::compare::equal;

/// A price point as the seller wrote it, with its values in the order of their attributes.
pub struct Written {
    pub values: Vec<Option<String>>,
    pub price: Amount,
    pub update_price: Amount,
}

fn invalid(message: String) -> Error {
    SqlState::InvalidArgument.error(message)
}

fn positions(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    if names.is_empty() {
        Err(invalid("a view price needs at least one attribute".into()))
    } else {
        table.require_columns(names)
    }
}

/// The attributes' ids, in the order of the table.
fn enroll(member: &Member, positions: &[usize]) -> Vec<i32> {
    let mut sorted = positions.to_vec();
    sorted.sort_unstable();
    sorted.into_iter().map(|position| attribute::enroll(member, position)).collect()
}

pub fn adopt(dataset: &Dataset, history: &str, reset_history: bool) -> Result<()> {
    let dataset = choose(dataset, &ViewPricing, history, reset_history)?;
    with_new_snapshot(|| refresh(&dataset));
    Ok(())
}

pub fn set(
    member: &Member,
    names: &[String],
    selection: Selection,
    written: Vec<Written>,
) -> Result<()> {
    let positions = positions(&member.table, names)?;
    let points = as_seller(member, || checked(member, &positions, selection, written))?;
    // A refresh counts only the priced columns, so any other's count may be out of date.
    let counted = catalog::priced_positions(member);
    catalog::save(member, &enroll(member, &positions), &points);
    let is_new = |position: &&usize| !counted.contains(position);
    positions.iter().filter(is_new).for_each(|position| count_values(member, *position));
    Ok(())
}

pub fn drop(member: &Member, names: &[String]) -> Result<()> {
    match catalog::remove(member, &enroll(member, &positions(&member.table, names)?)) {
        true => Ok(()),
        false => {
            Err(invalid(format!("{} has no view prices on {}", member.table, names.join(", "))))
        }
    }
}

/// Counts the priced columns' values anew, for ceiling quotes.
pub(super) fn refresh(dataset: &Dataset) {
    watch::restart(dataset, |_| {
        for member in &dataset.members {
            catalog::priced_positions(member)
                .into_iter()
                .for_each(|position| count_values(member, position));
        }
    });
}

fn as_seller<T>(member: &Member, work: impl FnOnce() -> T) -> T {
    Rights::of_seller(member.table.owner, vec![member.table.oid]).run(work)
}

fn count_values(member: &Member, position: usize) {
    attribute::set_distinct_count(
        member,
        position,
        as_seller(member, || distinct_count(&member.table, position)) as i64,
    );
}

fn checked(
    member: &Member,
    positions: &[usize],
    selection: Selection,
    written: Vec<Written>,
) -> Result<Vec<ViewPrice>> {
    if let Some(Written { price, update_price, .. }) =
        written.iter().find(|point| point.update_price > point.price)
    {
        return Err(invalid(format!(
            "the update_price of {update_price} is above the price of {price}"
        )));
    }
    let mut printed: Vec<Vec<Option<String>>> = vec![Vec::new(); written.len()];
    let mut order: Vec<usize> = (0..positions.len()).collect();
    order.sort_by_key(|index| positions[*index]);
    for index in order {
        let own = |point: &'_ Written| {
            if selection == Selection::Value { index..index + 1 } else { 0..point.values.len() }
        };
        let texts = written.iter().flat_map(|point| &point.values[own(point)]);
        let values = read(&member.table, positions[index], texts.map(Option::as_deref))?;
        match selection {
            Selection::Range => check_range(&member.table, positions[index], &values)?,
            _ => check_in_column(member, positions[index], &values)?,
        }
        let mut texts = portable(|| {
            values.iter().map(|value| value.cell().canonical().text()).collect::<Vec<_>>()
        })
        .into_iter();
        printed
            .iter_mut()
            .zip(&written)
            .for_each(|(printed, point)| printed.extend(texts.by_ref().take(own(point).len())));
    }
    let mut seen = FxHashSet::default();
    let point = |(mut values, written): (Vec<Option<String>>, Written)| {
        if selection == Selection::Group {
            values.sort();
            values.dedup();
        }
        let point = ViewPrice::new(selection, values, written.price, written.update_price);
        match seen.insert(point.digest) {
            true => Ok(point),
            false => Err(invalid(format!("the value {} has two prices", shown(&point.values)))),
        }
    };
    printed.into_iter().zip(written).map(point).collect()
}

fn shown(values: &[Option<String>]) -> String {
    let shown = values
        .iter()
        .map(|value| value.as_ref().map_or("NULL".into(), |value| format!("\"{value}\"")));
    shown.collect::<Vec<String>>().join(", ")
}

fn read<'a>(
    table: &Table,
    position: usize,
    texts: impl Iterator<Item = Option<&'a str>>,
) -> Result<Vec<Value>> {
    let (attribute, mut latest) = (&table.attributes[position], None);
    let parsed = attempt(|| {
        let mut parser = Parser::of(attribute.ty.base());
        texts.inspect(|text| latest = *text).map(|text| parser.parse(text).to_value()).collect()
    });
    parsed.map_err(|error| {
        let value = shown(&[latest.map(str::to_owned)]);
        invalid(format!("column \"{}\" of {table} cannot have the value {value}", attribute.name))
            .detail(error.message)
    })
}

fn check_range(table: &Table, position: usize, ends: &[Value]) -> Result<()> {
    let ty = table.attributes[position].ty.base();
    if !ty.is_sortable() {
        return Err(invalid(format!("type {} has no order, and so no ranges", ty.name())));
    }
    let mut stage = Stage::new([ty, ty]);
    stage.push(ends.iter().map(Value::cell));
    let query = sql!(
        "SELECT FROM {stage} WHERE NOT f1 {below} f2",
        stage = stage.name(),
        below = ty.ordering(false)
    );
    match query.statement().has_rows() {
        true => {
            Err(invalid(format!("the range from {} is empty", shown(&[ends[0].cell().text()])))
                .detail("Its high end is not part of it."))
        }
        false => Ok(()),
    }
}

fn check_in_column(member: &Member, position: usize, values: &[Value]) -> Result<()> {
    let (table, attribute) = (&member.table, &member.table.attributes[position]);
    let (outside, hint) = match domain::load(member).into_iter().find(|(own, _)| *own == position) {
        _ if values.is_empty() => return Ok(()),
        Some((_, domain)) => (
            Declared::of(table, position, &domain)?.first_outside(attribute.ty, values),
            "It is outside the declared domain.",
        ),
        None => {
            let mut stage = Stage::new([Type::INT, attribute.ty.base()]);
            (0..)
                .zip(values)
                .for_each(|(index, value)| stage.push([Cell::int(index), value.cell()]));
            let [given, present] = [attribute.ty.base(), attribute.ty].map(Column::new);
            let query = sql!(
                "SELECT place FROM {stage} AS given (place, {given})
                 WHERE NOT EXISTS (SELECT FROM (SELECT {name} FROM {table}) AS present ({present}) WHERE {same}) ORDER BY 1",
                stage = stage.name(),
                given,
                name = attribute.sql(),
                table = table.rows(),
                present,
                same = equal(given, present, stage.has_null(1)),
            );
            (
                query.statement().first(|row| &values[row.int(0) as usize]),
                "No row has it. Declare the column's values with pricing.set_domain.",
            )
        }
    };
    outside.map_or(Ok(()), |value| {
        let value = shown(&[value.cell().text()]);
        Err(invalid(format!(
            "the value {value} is outside column \"{}\" of {table}",
            attribute.name
        ))
        .hint(hint))
    })
}
