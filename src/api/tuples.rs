//! Tuple pricing, the type `coupon`, and what buyers and sellers do with coupons.

use std::ffi::{CStr, CString};

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, Texts, choice, fanout, history_kind, numeric, required, text, texts};
use super::rows::set_columns;
use crate::catalog::ledger::PurchaseId;
use crate::market::datasets::change;
use crate::market::delivery;
use crate::models::rows;
use crate::models::rows::catalog::row_model::{RowModel, Versions};
use crate::models::rows::catalog::row_terms::Columns;
use crate::models::tuples::tree::branching_nodes;
use crate::models::tuples::{
    Coupon, Extent, Pair, Tree, TuplePricing, fewest_pairs, issue, refunds,
};
use crate::pg::call::{self, AnyValue, accumulate, conclude, per_row, with_arguments};
use crate::pg::{
    Call, Cell, Error, Oid, Result, ResultSet, SqlState, check_interrupts, entry,
    with_fixed_settings,
};

#[pg_extern(sql = false)]
fn use_tuple_pricing_0_2(
    dataset: Option<Text>,
    history: Option<Text>,
    children: Option<i32>,
    reset_history: Option<bool>,
    versions: Option<Text>,
) {
    entry(|| {
        let versions = choice(&text(versions, "versions")?, "versions", &Versions::ALL)?;
        let settings = RowModel { fanout: fanout(children)?, versions, ..RowModel::default() };
        let kind = history_kind(history, &TuplePricing::HISTORY_KINDS)?;
        let reset_history = required(reset_history, "reset_history")?;
        change(&text(dataset, "dataset")?, |dataset| {
            rows::seller::adopt(dataset, &TuplePricing, kind, settings, reset_history)
        })
    });
}

#[pg_extern(sql = false)]
fn set_coupon_dimensions(relation: Option<Oid>, attributes: Option<Texts<'_>>) {
    entry(|| {
        set_columns(
            required(relation, "relation")?,
            Columns::Dimensions,
            &texts(attributes, "attributes")?,
        )
    });
}

fn malformed() -> Error {
    SqlState::InvalidArgument
        .error("invalid coupon")
        .detail("It is altered, cut short, or no coupon at all.")
}

fn decoded(bytes: &[u8]) -> Result<Coupon> {
    Coupon::decode(bytes).ok_or_else(malformed)
}

#[pg_extern(sql = false)]
fn coupon_in(text: &CStr) -> Vec<u8> {
    per_row(|| Coupon::from_text(text.to_bytes()).ok_or_else(malformed))
}

#[pg_extern(sql = false)]
fn coupon_out(coupon: &[u8]) -> CString {
    CString::new(Coupon::to_text(coupon)).expect("base 64 has no zero byte")
}

#[pg_extern(sql = false)]
fn coupons(purchase: Option<i64>, call: Call) {
    ResultSet::entry(call, |rows| {
        let purchase = PurchaseId(required(purchase, "purchase")?);
        with_fixed_settings(|| match delivery::buyer_of(purchase)? {
            Some(buyer) => issue(purchase, buyer, |coupon| rows.push_bytes(coupon)),
            None => Ok(()),
        })
    });
}

#[pg_extern(sql = false)]
fn describe_coupon(coupon: &[u8], call: Call) -> AnyValue {
    let Coupon { purchase, extent, amount, .. } = per_row(|| decoded(coupon));
    let (tree, height, id, rows) = match extent {
        Extent::Row { id, .. } => ("row", 0, id, 1),
        Extent::Group { tree, height, index, rows, .. } => {
            (if tree == Tree::Key { "key" } else { "box" }, height, index, rows)
        }
    };
    call::result(call, &format!("({purchase},{tree},{height},{id},{rows},{amount})"))
}

/// An empty wallet aggregates to NULL, and has no coupons.
fn listed(array: Cell<'_>) -> Result<(Vec<Coupon>, Vec<&[u8]>)> {
    let all: Vec<&[u8]> =
        array.elements().into_iter().filter(|coupon| !coupon.is_null()).map(Cell::bytes).collect();
    let mut coupons = Vec::with_capacity(all.len());
    for bytes in &all {
        check_interrupts();
        coupons.push(decoded(bytes)?);
    }
    Ok((coupons, all))
}

#[pg_extern(sql = false)]
fn match_coupons(call: Call) -> AnyValue {
    let pairs = with_arguments(call, |arguments| {
        let ((held, held_bytes), (latest, latest_bytes)) =
            (listed(arguments.cell(0))?, listed(arguments.cell(1))?);
        let pair = |Pair { held, latest }| {
            format!(
                "\"({},{})\"",
                Coupon::to_text(held_bytes[held]),
                Coupon::to_text(latest_bytes[latest])
            )
        };
        Ok(fewest_pairs(&held, &latest)?.into_iter().map(pair).collect::<Vec<String>>())
    });
    call::result(call, &format!("{{{}}}", pairs.join(",")))
}

#[pg_extern(sql = false)]
fn refund(call: Call) -> AnyNumeric {
    let pairs = with_arguments(call, |arguments| {
        let coupons = |pair: Cell| match pair.fields()[..] {
            [held, latest] if !held.is_null() && !latest.is_null() => {
                Ok([held, latest].map(|coupon| coupon.bytes().to_vec()))
            }
            _ => required(None, "a coupon of a pair"),
        };
        let pairs = required(Some(arguments.cell(0)).filter(|array| !array.is_null()), "pairs")?;
        pairs.elements().into_iter().map(coupons).collect::<Result<Vec<_>>>()
    });
    numeric(entry(|| refunds::refund(&pairs)))
}

#[pg_extern(sql = false)]
fn rotate_coupon_key(dataset: Option<Text>, void_coupons: Option<bool>) {
    entry(|| {
        let (name, void_coupons) =
            (text(dataset, "dataset")?, required(void_coupons, "void_coupons")?);
        change(&name, |dataset| refunds::rotate_key(dataset, void_coupons))
    });
}

#[derive(Default)]
struct Leaves {
    ids: Vec<i64>,
    fanout: i32,
}

#[pg_extern(sql = false)]
fn coupon_tree_step(call: Call) -> AnyValue {
    accumulate(call, |leaves: &mut Leaves, arguments| {
        let given = fanout(arguments.cell(1).as_integer().map(|fanout| fanout as i32))?;
        if leaves.fanout != 0 && leaves.fanout != given {
            return Err(SqlState::InvalidArgument.error("fanout must be the same for every row"));
        }
        leaves.fanout = given;
        leaves.ids.extend(arguments.cell(0).as_integer());
        Ok(())
    })
}

#[pg_extern(sql = false)]
fn coupon_tree_result(call: Call) -> AnyValue {
    let nodes = conclude(call, |leaves: Option<&Leaves>| {
        let (mut ids, fanout) =
            leaves.map_or((Vec::new(), 1), |leaves| (leaves.ids.clone(), leaves.fanout));
        ids.sort_unstable();
        ids.dedup();
        let mut nodes: Vec<String> = ids.iter().map(|id| format!("\"(0,{id})\"")).collect();
        branching_nodes(ids, fanout, |node| {
            check_interrupts();
            if i128::from(fanout).pow(node.height) == node.rows.len() as i128 {
                nodes.push(format!("\"({},{})\"", node.height, node.index));
            }
        });
        Ok(nodes)
    });
    call::result(call, &format!("{{{}}}", nodes.join(",")))
}
