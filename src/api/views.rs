//! What a seller calls under view pricing.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{
    Text, Texts, history_kind, invalid, money, money_in, nullable_texts, required, text, texts,
};
use crate::market::datasets::{self, change, change_table};
use crate::models::Model;
use crate::models::views::catalog::Selection;
use crate::models::views::seller::{self, Written};
use crate::models::views::{self, ViewPricing};
use crate::pg::{
    Call, Oid, Result, ResultSet, Rights, SqlState, decode, entry, for_each_row_of,
    with_fixed_settings,
};

#[pg_extern(sql = false)]
fn use_view_pricing(dataset: Option<Text>, history: Option<Text>, reset_history: Option<bool>) {
    entry(|| {
        let kind = history_kind(history, &ViewPricing::HISTORY_KINDS)?;
        let reset_history = required(reset_history, "reset_history")?;
        change(&text(dataset, "dataset")?, |dataset| seller::adopt(dataset, kind, reset_history))
    });
}

fn set_prices(
    relation: Oid,
    names: &[String],
    selection: Selection,
    written: Vec<Written>,
) -> Result<()> {
    change_table(relation, |_, member| seller::set(member, names, selection, written))
}

fn written(
    values: Vec<Option<String>>,
    price: Option<AnyNumeric>,
    update_price: Option<AnyNumeric>,
) -> Result<Vec<Written>> {
    let price = money(&required(price, "price")?, "price")?;
    Ok(vec![Written {
        values,
        price,
        update_price: money(&required(update_price, "update_price")?, "update_price")?,
    }])
}

#[pg_extern(sql = false)]
fn set_view_price(
    relation: Option<Oid>,
    attributes: Option<Texts<'_>>,
    price: Option<AnyNumeric>,
    value: Option<Texts<'_>>,
    update_price: Option<AnyNumeric>,
) {
    entry(|| {
        let names = texts(attributes, "attributes")?;
        let (selection, values) = match value.as_ref().map(nullable_texts) {
            None => (Selection::Each, Vec::new()),
            Some(values) if values.len() == names.len() => (Selection::Value, values),
            Some(values) => {
                return Err(invalid(
                    "number of values",
                    values.len(),
                    "Each attribute has one value.",
                ));
            }
        };
        set_prices(
            required(relation, "relation")?,
            &names,
            selection,
            written(values, price, update_price)?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_view_prices(relation: Option<Oid>, attributes: Option<Texts<'_>>, query: Option<Text>) {
    entry(|| {
        let (relation, names) = (required(relation, "relation")?, texts(attributes, "attributes")?);
        let mut rows: Vec<Vec<Option<String>>> = Vec::new();
        for_each_row_of(&text(query, "query")?, |row| {
            rows.push(row.cells(0..).iter().map(|cell| cell.text()).collect())
        })?;
        let point = |mut values: Vec<Option<String>>| {
            if !(names.len() + 1..=names.len() + 2).contains(&values.len()) {
                let rule = "The query returns a value for each attribute, a price, and perhaps an update price.";
                return Err(invalid("number of columns", values.len(), rule));
            }
            let mut prices = values.split_off(names.len()).into_iter();
            let price = money_in(&required(prices.next().flatten(), "price")?, "price")?;
            let update_price = prices.next().unwrap_or_else(|| Some("0".into()));
            Ok(Written {
                values,
                price,
                update_price: money_in(&required(update_price, "update_price")?, "update_price")?,
            })
        };
        set_prices(
            relation,
            &names,
            Selection::Value,
            rows.into_iter().map(point).collect::<Result<_>>()?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_range_price(
    relation: Option<Oid>,
    attribute: Option<Text>,
    low: Option<Text>,
    high: Option<Text>,
    price: Option<AnyNumeric>,
    update_price: Option<AnyNumeric>,
) {
    entry(|| {
        let ends = [low, high].map(|end| end.as_deref().map(decode)).to_vec();
        let names = [text(attribute, "attribute")?];
        set_prices(
            required(relation, "relation")?,
            &names,
            Selection::Range,
            written(ends, price, update_price)?,
        )
    });
}

#[pg_extern(sql = false)]
fn set_group_price(
    relation: Option<Oid>,
    attribute: Option<Text>,
    members: Option<Texts<'_>>,
    price: Option<AnyNumeric>,
    update_price: Option<AnyNumeric>,
) {
    entry(|| {
        let (values, names) =
            (nullable_texts(&required(members, "members")?), [text(attribute, "attribute")?]);
        if values.is_empty() {
            return Err(invalid("members", "{}", "A group has at least one value."));
        }
        set_prices(
            required(relation, "relation")?,
            &names,
            Selection::Group,
            written(values, price, update_price)?,
        )
    });
}

#[pg_extern(sql = false)]
fn drop_view_prices(relation: Option<Oid>, attributes: Option<Texts<'_>>) {
    entry(|| {
        let (relation, names) = (required(relation, "relation")?, texts(attributes, "attributes")?);
        change_table(relation, |_, member| seller::drop(member, &names))
    });
}

#[pg_extern(sql = false)]
fn check_view_prices(dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        with_fixed_settings(|| {
            let dataset = datasets::owned(&text(dataset, "dataset")?)?;
            if !dataset.is_under(ViewPricing.name()) {
                return Err(SqlState::WrongState
                    .error(format!("dataset \"{}\" is not under view pricing", dataset.name)));
            }
            for member in &dataset.members {
                for found in Rights::of_seller(dataset.seller()?, dataset.table_ids())
                    .run(|| views::undercuts(&dataset, member))?
                {
                    let [price, cheaper] =
                        [found.price, found.cheaper_price].map(|amount| amount.to_string());
                    let relation = member.table.oid.to_u32().to_string();
                    rows.push_texts(
                        [relation, found.selection, price, cheaper, found.cheaper_views].map(Some),
                    );
                }
            }
            Ok(())
        })
    });
}
