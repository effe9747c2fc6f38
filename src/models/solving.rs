//! Runs the solver in a backend: under its settings and interrupts, and with errors for its users.

use crate::catalog::Amount;
use crate::pg::{Error, Result, SqlState, check_depth, check_interrupts, settings};
use crate::solver::{Circuit, GaveUp, Program, Settings, Solver, Thresholds};

/// An empty circuit, whose long operations answer a cancel.
pub fn circuit() -> Circuit {
    Circuit::new(check_interrupts)
}

/// A solver whose `pricing.solver_time_limit` starts now.
pub fn solver() -> Solver {
    let thresholds =
        if settings::force_shortcuts() { Thresholds::FOR_TESTING } else { Thresholds::USUAL };
    let time_limit = settings::solver_time_limit();
    Solver::new(Settings { time_limit, thresholds, check_interrupts, check_depth })
}

/// The variables' values, or None if the constraints contradict each other.
pub fn minimize(program: Program) -> Result<Option<Vec<f64>>> {
    program.minimize(check_interrupts).map_err(|GaveUp { status }| {
        SqlState::LimitExceeded.error(format!("the solver gave up with status {status}"))
    })
}

/// For a caller with many small solves, none of which may look at the clock.
pub fn check_time(solver: &Solver) -> Result<()> {
    if solver.is_out_of_time() { Err(out_of_time("")) } else { Ok(()) }
}

/// The error for work past `pricing.max_rerun_rows`.
pub fn too_much_rereading(cause: &str) -> Error {
    SqlState::LimitExceeded
        .error(format!("pricing the query would reread over {} rows", settings::max_rerun_rows()))
        .detail(cause)
        .hint("Ask for less, or have a superuser raise pricing.max_rerun_rows.")
}

/// The error for a search that ran out of time, with what it knew of the price by then.
pub fn late(lower: Amount, upper: Amount) -> Error {
    out_of_time(&format!(", with the price between {lower} and {upper}"))
}

fn out_of_time(progress: &str) -> Error {
    SqlState::LimitExceeded
        .error(format!("the solver reached its time limit{progress}"))
        .hint("Ask for less, or have a superuser raise pricing.solver_time_limit.")
}
