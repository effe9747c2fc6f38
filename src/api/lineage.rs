//! What a rewritten query calls to record its lineage. A node is an `int`, and NULL is zero.

use pgrx::{Uuid, pg_extern};

use crate::models::rows::lineage::recorder::with_current;
use crate::models::rows::lineage::{self, LineageNode};
use crate::pg::call::{AnyValue, with_arguments};
use crate::pg::{Call, hash_text_in};

fn number(node: LineageNode) -> i32 {
    node.0 as i32
}

#[pg_extern(sql = false)]
fn trace_row(call: Call) -> i32 {
    number(with_arguments(call, |arguments| {
        Ok(with_current(|recorder| recorder.row(arguments.cells(0..))))
    }))
}

#[pg_extern(sql = false)]
fn trace_cell(row: i32, position: i32) -> i32 {
    number(with_current(|recorder| recorder.cell(recorder.node(row), position)))
}

#[pg_extern(sql = false)]
fn trace_both(a: i32, b: i32) -> i32 {
    number(with_current(|recorder| recorder.product(recorder.node(a), recorder.node(b))))
}

#[pg_extern(sql = false)]
fn trace_either(a: Option<i32>, b: Option<i32>) -> Option<i32> {
    let Some((a, b)) = a.zip(b) else { return a.or(b) };
    Some(number(with_current(|recorder| recorder.sum(recorder.node(a), recorder.node(b)))))
}

#[pg_extern(sql = false)]
fn trace_mark() -> i32 {
    with_current(|recorder| recorder.mark() as i32)
}

#[pg_extern(sql = false)]
fn trace_branch(value: AnyValue, node: Option<i32>) -> AnyValue {
    with_current(|recorder| recorder.note_evaluated(recorder.node(node.unwrap_or(-1))));
    value
}

#[pg_extern(sql = false)]
fn trace_branches(mark: Option<i32>) -> i32 {
    number(with_current(|recorder| recorder.evaluated_since(mark.unwrap_or(-1) as usize)))
}

#[pg_extern(sql = false)]
fn trace_rank(node: i32) -> Uuid {
    Uuid::from_bytes(with_current(|recorder| recorder.rank(recorder.node(node))))
}

#[pg_extern(sql = false)]
fn key_id(call: Call) -> i64 {
    with_arguments(call, |arguments| {
        hash_text_in(arguments.int(1));
        Ok(lineage::row_id(
            arguments.cell(0).as_integer().unwrap_or_default(),
            &arguments.cell(2).fields(),
        ))
    })
}

/// The triggers of a database that is still at 0.1.0 call this.
#[pg_extern(sql = false)]
fn row_id(call: Call) -> i64 {
    with_arguments(call, |arguments| {
        Ok(lineage::row_id(
            arguments.cell(0).as_integer().unwrap_or_default(),
            arguments.cells(1..),
        ))
    })
}
