//! What generated statements call, under every model.

use pgrx::pg_extern;

use crate::pg::call::{AnyValue, Call, accumulate, conclude, per_row};
use crate::pg::{self, ExactSums, settings};

#[pg_extern(sql = false)]
fn exact_value(value: f64) -> AnyValue {
    pg::exact_value(value)
}

#[pg_extern(sql = false)]
fn add_to_exact_sums(call: Call) -> AnyValue {
    accumulate(call, |sums: &mut ExactSums, row| {
        match (row.cell(0).as_double(), row.cell(1).as_double(), row.cell(2).as_integer()) {
            (Some(x), Some(y), Some(copies)) => sums.add(x, y, copies),
            _ => Ok(()),
        }
    })
}

#[pg_extern(sql = false)]
fn read_exact_sums(call: Call) -> AnyValue {
    conclude(call, |sums: Option<&ExactSums>| Ok(sums.map_or(None.into(), ExactSums::to_array)))
}

#[pg_extern(sql = false)]
fn check_recursion(bytes: i64) -> bool {
    let checked =
        || settings::RECURSION_SIZE.check(bytes as usize, "a recursion under a LIMIT", "bytes");
    per_row(|| checked().map(|()| true))
}
