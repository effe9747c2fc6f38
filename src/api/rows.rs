//! What a seller calls under provenance pricing and tuple pricing.

use pgrx::pg_extern;
use serde_json::json;

use super::arguments::{Text, Texts, choice, fanout, invalid, required, role, text, texts};
use crate::catalog::row_model::{Method, RowModel};
use crate::catalog::row_terms::Columns;
use crate::catalog::{Memory, ModelName};
use crate::market::order::{Order, Purpose};
use crate::market::row_prices;
use crate::pg::{Call, Oid, Result, ResultSet, Sql, decode, entry};

fn checked_norm(norm: f64) -> Result<f64> {
    if norm >= 1.0 {
        Ok(norm)
    } else {
        Err(invalid("norm", norm, "A norm is at least 1, and may be infinity."))
    }
}

fn use_model(
    dataset: Option<Text>,
    model: ModelName,
    history: Option<Text>,
    settings: RowModel,
    reset_history: Option<bool>,
) -> Result<()> {
    let memory = choice(&text(history, "history")?, "history", &Memory::choices(model))?;
    row_prices::use_model(
        &text(dataset, "dataset")?,
        model,
        memory,
        settings,
        required(reset_history, "reset_history")?,
    )
}

#[pg_extern(sql = false)]
fn use_provenance_pricing(
    dataset: Option<Text>,
    norm: Option<f64>,
    method: Option<Text>,
    history: Option<Text>,
    reset_history: Option<bool>,
) {
    entry(|| {
        let (norm, method) = (
            checked_norm(required(norm, "norm")?)?,
            choice(&text(method, "method")?, "method", &Method::ALL)?,
        );
        use_model(
            dataset,
            ModelName::Provenance,
            history,
            RowModel { norm, method, ..RowModel::default() },
            reset_history,
        )
    });
}

#[pg_extern(sql = false)]
fn use_tuple_pricing(
    dataset: Option<Text>,
    history: Option<Text>,
    children: Option<i32>,
    reset_history: Option<bool>,
) {
    entry(|| {
        use_model(
            dataset,
            ModelName::Tuples,
            history,
            RowModel { fanout: fanout(children)?, ..RowModel::default() },
            reset_history,
        )
    });
}

#[pg_extern(sql = false)]
fn set_buyer_norm(dataset: Option<Text>, buyer: Option<Oid>, norm: Option<f64>) {
    entry(|| {
        row_prices::set_buyer_norm(
            &text(dataset, "dataset")?,
            role(buyer, "buyer")?,
            norm.map(checked_norm).transpose()?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_row_price(relation: Option<Oid>, expression: Option<Text>) {
    entry(|| match text(expression, "expression")? {
        blank if blank.trim().is_empty() => {
            Err(invalid("expression", "\"\"", "It is a number, or a formula over the row's columns."))
        }
        expression => row_prices::set_price(
            required(relation, "relation")?,
            expression.trim_start_matches('\u{feff}').trim(),
        ),
    });
}

#[pg_extern(sql = false)]
fn set_row_key(relation: Option<Oid>, attributes: Option<Texts<'_>>) {
    entry(|| {
        row_prices::set_columns(
            required(relation, "relation")?,
            Columns::Key,
            &texts(attributes, "attributes")?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_row_owner(relation: Option<Oid>, attribute: Option<Text>) {
    entry(|| {
        row_prices::set_columns(
            required(relation, "relation")?,
            Columns::Owner,
            attribute.as_deref().map(decode).as_slice(),
        )
    });
}

#[pg_extern(sql = false)]
fn set_coupon_dimensions(relation: Option<Oid>, attributes: Option<Texts<'_>>) {
    entry(|| {
        row_prices::set_columns(
            required(relation, "relation")?,
            Columns::Dimensions,
            &texts(attributes, "attributes")?,
        )
    });
}

#[pg_extern(sql = false)]
fn provenance(query: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        for row in Order::admit(&[text(query, "query")?], Purpose::Selling)?.provenance()? {
            let lineage = Sql::array_literal(&row.lineage.into_iter().map(Some).collect::<Vec<_>>());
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
