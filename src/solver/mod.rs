//! Linear programs, solved by HiGHS in this process and on one thread.

use std::ffi::{c_char, c_int, c_void};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use highs::{ColProblem, HighsModelStatus, Row, Sense};

use crate::pg::{Result, SqlState, check_interrupts, is_interrupted};

/// `kHighsCallbackSimplexInterrupt` in highs_c_api.h.
const SIMPLEX_INTERRUPT: c_int = 1;

/// How far a solution may miss a constraint.
pub const TOLERANCE: f64 = 1e-9;

/// A least cost over variables that are not negative.
pub struct Program {
    problem: ColProblem,
    constraints: Vec<Row>,
}

impl Program {
    /// Each constraint bounds a weighted sum of the variables.
    pub fn new(constraints: impl IntoIterator<Item = RangeInclusive<f64>>) -> Self {
        let mut problem = ColProblem::default();
        let constraints = constraints.into_iter().map(|bounds| problem.add_row(bounds)).collect();
        Self { problem, constraints }
    }

    /// `factors` has the variable's weight in each constraint that it is part of.
    pub fn add_variable(&mut self, cost: f64, most: f64, factors: impl IntoIterator<Item = (usize, f64)>) {
        let factors = factors.into_iter().map(|(constraint, factor)| (self.constraints[constraint], factor));
        self.problem.add_column(cost, 0.0..=most, factors);
    }

    /// The variables' values, or None if the constraints contradict each other.
    pub fn minimize(self) -> Result<Option<Vec<f64>>> {
        let gave_up = |status: &dyn std::fmt::Debug| {
            SqlState::LimitExceeded.error(format!("the solver gave up with status {status:?}"))
        };
        let mut model = self.problem.try_optimise(Sense::Minimise).map_err(|status| gave_up(&status))?;
        model.set_threads(NonZeroU32::MIN);
        model.set_option("solver", "simplex");
        // Presolve would answer no cancel.
        model.set_option("presolve", "off");
        model.set_option("primal_feasibility_tolerance", TOLERANCE);
        // SAFETY: the pointer is the live model's, and the callback needs no data.
        unsafe {
            highs_sys::Highs_setCallback(model.as_mut_ptr(), Some(stop_if_interrupted), std::ptr::null_mut());
            highs_sys::Highs_startCallback(model.as_mut_ptr(), SIMPLEX_INTERRUPT);
        }
        let solved = model.try_solve();
        check_interrupts();
        let solved = solved.map_err(|status| gave_up(&status))?;
        match solved.status() {
            HighsModelStatus::Optimal => Ok(Some(solved.get_solution().columns().to_vec())),
            HighsModelStatus::Infeasible => Ok(None),
            status => Err(gave_up(&status)),
        }
    }
}

/// PostgreSQL's error must not pass through C++ frames, so it is raised once the solver has returned.
unsafe extern "C" fn stop_if_interrupted(
    _kind: c_int,
    _message: *const c_char,
    _progress: *const highs_sys::HighsCallbackDataOut,
    reply: *mut highs_sys::HighsCallbackDataIn,
    _data: *mut c_void,
) {
    // SAFETY: HiGHS passes NULL or a reply that lives through the call.
    if let Some(reply) = unsafe { reply.as_mut() } {
        reply.user_interrupt = is_interrupted().into();
    }
}
