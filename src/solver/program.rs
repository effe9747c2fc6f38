//! Linear and integer programs, solved by HiGHS in this process and on one thread.

use std::ffi::{c_char, c_int, c_void};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::time::Duration;

use highs::{ColProblem, HighsModelStatus, HighsSolutionStatus, Row, Sense};

use crate::pg::{Result, SqlState, check_interrupts, is_interrupted};

/// `kHighsCallbackSimplexInterrupt` and `kHighsCallbackMipInterrupt` in highs_c_api.h.
const INTERRUPTS: [c_int; 2] = [1, 6];

/// These run a search of their own, which calls nobody back.
const DEAF_HEURISTICS: [&str; 3] =
    ["mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost"];

/// How far a solution may miss a constraint.
pub const TOLERANCE: f64 = 1e-9;

/// A least cost over variables that are not negative.
pub struct Program {
    problem: ColProblem,
    constraints: Vec<Row>,
    is_integer: bool,
}

/// Where a solve ended.
pub(super) struct Progress {
    /// Empty if no solution was found.
    pub values: Vec<f64>,
    pub reduced_costs: Vec<f64>,
    /// No solution costs less. It is infinite if the constraints contradict each other.
    pub bound: f64,
    pub is_late: bool,
}

impl Program {
    /// Each constraint bounds a weighted sum of the variables.
    pub fn new(constraints: impl IntoIterator<Item = RangeInclusive<f64>>) -> Self {
        let mut problem = ColProblem::default();
        let constraints = constraints.into_iter().map(|bounds| problem.add_row(bounds)).collect();
        Self { problem, constraints, is_integer: false }
    }

    /// Has the variables that are added from now on take whole values.
    pub(super) fn integer(self, is_integer: bool) -> Self {
        Self { is_integer, ..self }
    }

    /// `factors` has the variable's weight in each constraint that it is part of.
    pub fn add_variable(&mut self, cost: f64, most: f64, factors: impl IntoIterator<Item = (usize, f64)>) {
        let factors = factors.into_iter().map(|(constraint, factor)| (self.constraints[constraint], factor));
        self.problem.add_column_with_integrality(cost, 0.0..=most, factors, self.is_integer);
    }

    /// The variables' values, or None if the constraints contradict each other.
    pub fn minimize(self) -> Result<Option<Vec<f64>>> {
        self.run(None).map(|progress| progress.bound.is_finite().then_some(progress.values))
    }

    pub(super) fn run(self, time_limit: Option<Duration>) -> Result<Progress> {
        let gave_up = |status: &dyn std::fmt::Debug| {
            SqlState::LimitExceeded.error(format!("the solver gave up with status {status:?}"))
        };
        let mut model = self.problem.try_optimise(Sense::Minimise).map_err(|status| gave_up(&status))?;
        model.set_threads(NonZeroU32::MIN);
        model.set_option("time_limit", time_limit.map_or(f64::INFINITY, |limit| limit.as_secs_f64()));
        if self.is_integer {
            model.set_option("mip_rel_gap", 0.0);
            model.set_option("mip_detect_symmetry", false);
            DEAF_HEURISTICS.into_iter().for_each(|heuristic| model.set_option(heuristic, false));
        } else {
            model.set_option("solver", "simplex");
            // Presolve would answer no cancel.
            model.set_option("presolve", "off");
            model.set_option("primal_feasibility_tolerance", TOLERANCE);
        }
        // SAFETY: the pointer is the live model's, and the callback needs no data.
        unsafe {
            highs_sys::Highs_setCallback(model.as_mut_ptr(), Some(stop_if_interrupted), std::ptr::null_mut());
            for kind in INTERRUPTS {
                highs_sys::Highs_startCallback(model.as_mut_ptr(), kind);
            }
        }
        let solved = model.try_solve();
        check_interrupts();
        let solved = solved.map_err(|status| gave_up(&status))?;
        let (bound, is_late) = match solved.status() {
            HighsModelStatus::Optimal => (solved.objective_value(), false),
            HighsModelStatus::Infeasible => (f64::INFINITY, false),
            HighsModelStatus::ReachedTimeLimit if self.is_integer => {
                (solved.double_info_value(c"mip_dual_bound").unwrap_or(0.0).max(0.0), true)
            }
            HighsModelStatus::ReachedTimeLimit => (0.0, true),
            status => return Err(gave_up(&status)),
        };
        let mut progress = Progress { values: Vec::new(), reduced_costs: Vec::new(), bound, is_late };
        if bound.is_finite() && (!is_late || solved.primal_solution_status() == HighsSolutionStatus::Feasible)
        {
            let solution = solved.get_solution();
            progress.values = solution.columns().to_vec();
            progress.reduced_costs = solution.dual_columns().to_vec();
        }
        Ok(progress)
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
