//! What generated statements call, under every model.

use pgrx::pg_extern;

use crate::pg::call::{AnyValue, per_row};
use crate::pg::{self, settings};

#[pg_extern(sql = false)]
fn exact_value(value: f64) -> AnyValue {
    pg::exact_value(value)
}

#[pg_extern(sql = false)]
fn check_recursion(bytes: i64) -> bool {
    let checked =
        || settings::RECURSION_SIZE.check(bytes as usize, "a recursion under a LIMIT", "bytes");
    per_row(|| checked().map(|()| true))
}
