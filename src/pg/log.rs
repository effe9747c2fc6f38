//! What `pricing.log_statements` shows: each generated statement, with its rule, rows and time.
//!
//! Generated SQL may hold data. So only a superuser's client gets these messages, and for
//! anyone else they go to the server's log.

use std::cell::Cell;
use std::fmt::Display;
use std::time::Instant;

use pgrx::{PgLogLevel, pg_sys};

use super::error::report;
use super::scoped::with_value;
use super::{Role, Sql, settings};

thread_local! {
    static RULE: Cell<&'static str> = const { Cell::new("other") };
}

/// Logs the statements of `work` under a label, unless a scope within it gives them another.
pub fn as_rule<T>(label: &'static str, work: impl FnOnce() -> T) -> T {
    with_value(&RULE, label, work)
}

pub fn current_rule() -> &'static str {
    RULE.get()
}

/// Logs something other than a statement, such as a plan. It is printed only if the log is on.
pub fn note(label: &str, subject: &impl Display) {
    if settings::log_statements() {
        emit(label, subject);
    }
}

/// Logs a statement once `run` has run it and counted its rows. One that fails is not logged.
pub fn statement<T>(text: &Sql, run: impl FnOnce(&mut u64) -> T) -> T {
    let (started, mut rows) = (Instant::now(), 0);
    let outcome = run(&mut rows);
    if settings::log_statements() {
        let milliseconds = started.elapsed().as_secs_f64() * 1000.0;
        emit(&format!("{}: {rows} rows in {milliseconds:.3} ms", current_rule()), text);
    }
    outcome
}

fn emit(message: &str, detail: &impl Display) {
    let level = if is_for_client() { PgLogLevel::NOTICE } else { PgLogLevel::LOG_SERVER_ONLY };
    report(level, format!("pg_pricing: {message}"), Some(detail.to_string()));
}

/// Whether the client is a superuser whom a notice would reach.
fn is_for_client() -> bool {
    // The current role will not do: it is the seller's, or that of a SECURITY DEFINER function.
    // SAFETY: both only read a variable of this backend.
    let (caller, least_level) = unsafe { (pg_sys::GetOuterUserId(), pg_sys::client_min_messages) };
    Role::of(caller).is_superuser() && least_level <= PgLogLevel::NOTICE as i32
}
