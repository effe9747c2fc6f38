//! What a seller calls under both provenance pricing and tuple pricing.

use pgrx::pg_extern;
use serde_json::json;

use super::arguments::{Text, Texts, invalid, required, text, texts};
use crate::market::datasets::change_table;
use crate::market::order::{Order, Purpose};
use crate::models::provenance::provenance as explain_rows;
use crate::models::rows::catalog::row_terms::Columns;
use crate::models::rows::seller::{self, WrittenPrice};
use crate::pg::{Call, Oid, Result, ResultSet, Sql, decode, entry, with_fixed_settings};

pub fn set_columns(relation: Oid, columns: Columns, names: &[String]) -> Result<()> {
    change_table(relation, |dataset, member| seller::set_columns(dataset, member, columns, names))
}

#[pg_extern(sql = false)]
fn set_row_price(relation: Option<Oid>, expression: Option<Text>) {
    entry(|| match text(expression, "expression")? {
        blank if blank.trim().is_empty() => Err(invalid(
            "expression",
            "\"\"",
            "It is a number, or a formula over the row's columns.",
        )),
        expression => {
            let relation = required(relation, "relation")?;
            let rows = change_table(relation, |_, member| Ok(member.table.rows()))?;
            let written =
                WrittenPrice::parse(expression.trim_start_matches('\u{feff}').trim(), &rows)?;
            change_table(relation, |dataset, member| seller::set_price(dataset, member, &written))
        }
    });
}

#[pg_extern(sql = false)]
fn set_row_key(relation: Option<Oid>, attributes: Option<Texts<'_>>) {
    entry(|| {
        set_columns(
            required(relation, "relation")?,
            Columns::Key,
            &texts(attributes, "attributes")?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_row_owner(relation: Option<Oid>, attribute: Option<Text>) {
    entry(|| {
        set_columns(
            required(relation, "relation")?,
            Columns::Owner,
            attribute.as_deref().map(decode).as_slice(),
        )
    });
}

#[pg_extern(sql = false)]
fn provenance(query: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        let order = Order::admit(&[text(query, "query")?], Purpose::Selling)?;
        with_fixed_settings(|| order.datasets.iter().try_for_each(seller::require_row_model))?;
        for row in order.run(|bundle| explain_rows(&order.datasets, &bundle[0], order.caller))? {
            let lineage =
                Sql::array_literal(&row.lineage.into_iter().map(Some).collect::<Vec<_>>());
            let origins: Vec<String> = row
                .origins
                .iter()
                .map(|(column, cells)| format!("{}:{}", json!(column), json!(cells)))
                .collect();
            let (why, origins) =
                (row.why.map(|why| json!(why).to_string()), format!("{{{}}}", origins.join(",")));
            rows.push_texts([Some(row.answer), Some(lineage), why, row.how, Some(origins)]);
        }
        Ok(())
    });
}
