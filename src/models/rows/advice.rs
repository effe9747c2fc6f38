//! Names, in a price report, the calls that give a table's rows a key and a price.

use itertools::Itertools;

use super::lineage::SourceTable;
use crate::catalog::Amount;
use crate::models::renaming;
use crate::models::report::Section;
use crate::pg::{Lack, Sql, Table};

pub fn advise(section: &mut Section) {
    if section.lacks(Lack::Key)
        && let Some(remedy) = call_for_key(section)
    {
        section.mend_with(Lack::Key, remedy);
    }
    let remedy = sql!("SELECT pricing.set_row_price({name}, '1')", name = section.relation());
    section.mend_with(Lack::Prices, remedy.clone());
    if section.lines[0].price == Some(Amount::ZERO) && renaming::has_rows(section.member) {
        section.lines[0].warn("all of its rows are free".into(), remedy);
    }
}

/// The section's key is a guess from the first rows, which the later ones may refute.
fn call_for_key(section: &Section) -> Option<Sql> {
    let table = &*section.member.table;
    let comparable = table.attributes.iter().positions(|attribute| attribute.ty.is_sortable());
    let is_key = |key: &Vec<usize>| {
        (1..=SourceTable::MOST_KEY_COLUMNS).contains(&key.len())
            && !renaming::as_seller(section.member, || has_repeats(table, key))
    };
    let relation = section.relation();
    let declare = |key: Sql| sql!("SELECT pricing.set_row_key({relation}, {key})", relation, key);
    if let Some(key) = [section.key.clone(), comparable.collect()].into_iter().dedup().find(is_key)
    {
        return Some(declare(section.attributes(&key)));
    }
    if table.is_materialized_view() {
        return None;
    }
    let mut names = (0..).map(|count| format!("id{}", "_".repeat(count)));
    let name = names.find(|name| table.position_of(name).is_none())?;
    Some(sql!(
        "ALTER TABLE {table} ADD {column} bigserial; {declare}",
        table = table.name(),
        column = Sql::plain_identifier(&name),
        declare = declare(sql!("ARRAY[{name}]", name = Sql::literal(&name)))
    ))
}

fn has_repeats(table: &Table, key: &[usize]) -> bool {
    let query = sql!(
        "SELECT FROM {table} GROUP BY {columns} HAVING count(*) > 1 LIMIT 1",
        table = table.rows(),
        columns = Sql::list(key.iter().map(|position| table.attributes[*position].sql()))
    );
    query.statement().has_rows()
}
