//! Linear and integer programs, solved by HiGHS in this process and on the caller's thread.

use std::any::Any;
use std::ffi::{c_char, c_int, c_void};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::panic::{catch_unwind, resume_unwind};
use std::time::Instant;

use highs::{ColProblem, HighsModelStatus, HighsSolutionStatus, Model, Row, Sense, SolvedModel};

use super::settings::Check;

/// `kHighsCallbackSimplexInterrupt` and `kHighsCallbackMipInterrupt` in highs_c_api.h.
const INTERRUPT_CALLBACKS: [c_int; 2] = [1, 6];

/// These run a search of their own, which calls nobody back.
const UNINTERRUPTIBLE_HEURISTICS: [&str; 3] =
    ["mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost"];

/// How far the solution of a linear program may miss a constraint.
pub const TOLERANCE: f64 = 1e-9;

/// A least cost over variables that are not negative.
pub struct Program {
    problem: ColProblem,
    constraints: Vec<Row>,
    is_integer: bool,
}

/// HiGHS neither solved a program nor showed that it has no solution.
pub struct GaveUp {
    pub status: String,
}

impl GaveUp {
    fn with(status: impl std::fmt::Debug) -> Self {
        Self { status: format!("{status:?}") }
    }
}

/// Where a solve ended.
#[derive(Default)]
pub(super) struct Progress {
    /// For each variable. Empty if no solution was found.
    pub values: Vec<f64>,
    /// For each constraint of a linear program, its dual value. Empty if the values are.
    pub multipliers: Vec<f64>,
    /// No solution costs less, within HiGHS's tolerances.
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
    pub fn add_variable(
        &mut self,
        cost: f64,
        most: f64,
        factors: impl IntoIterator<Item = (usize, f64)>,
    ) {
        let factors =
            factors.into_iter().map(|(constraint, factor)| (self.constraints[constraint], factor));
        self.problem.add_column_with_integrality(cost, 0.0..=most, factors, self.is_integer);
    }

    /// The variables' values, or None if the constraints contradict each other.
    pub fn minimize(self, check_interrupts: Check) -> Result<Option<Vec<f64>>, GaveUp> {
        Ok(self.run(None, check_interrupts)?.map(|progress| progress.values))
    }

    /// None if the constraints contradict each other.
    pub(super) fn run(
        self,
        deadline: Option<Instant>,
        check_interrupts: Check,
    ) -> Result<Option<Progress>, GaveUp> {
        let is_integer = self.is_integer;
        let solved = solve_interruptibly(self.into_model(deadline)?, check_interrupts)?;
        let (bound, is_late) = match solved.status() {
            HighsModelStatus::Optimal => (solved.objective_value(), false),
            HighsModelStatus::Infeasible => return Ok(None),
            HighsModelStatus::ReachedTimeLimit if is_integer => {
                (solved.double_info_value(c"mip_dual_bound").unwrap_or(0.0).max(0.0), true)
            }
            HighsModelStatus::ReachedTimeLimit => (0.0, true),
            status => return Err(GaveUp::with(status)),
        };
        let mut progress = Progress { bound, is_late, ..Progress::default() };
        if !is_late || solved.primal_solution_status() == HighsSolutionStatus::Feasible {
            let solution = solved.get_solution();
            progress.values = solution.columns().to_vec();
            progress.multipliers = solution.dual_rows().to_vec();
        }
        Ok(Some(progress))
    }

    fn into_model(self, deadline: Option<Instant>) -> Result<Model, GaveUp> {
        let mut model = self.problem.try_optimise(Sense::Minimise).map_err(GaveUp::with)?;
        // With one thread HiGHS starts no other, so the callback runs on the caller's.
        model.set_threads(NonZeroU32::MIN);
        let time_left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        model.set_option("time_limit", time_left.map_or(f64::INFINITY, |left| left.as_secs_f64()));
        if self.is_integer {
            model.set_option("mip_rel_gap", 0.0);
            model.set_option("mip_detect_symmetry", false);
            for heuristic in UNINTERRUPTIBLE_HEURISTICS {
                model.set_option(heuristic, false);
            }
        } else {
            model.set_option("solver", "simplex");
            // Presolve would answer no cancel.
            model.set_option("presolve", "off");
            model.set_option("primal_feasibility_tolerance", TOLERANCE);
        }
        Ok(model)
    }
}

/// What HiGHS's callback works with.
struct Interruption {
    check: Check,
    /// What the check unwound with.
    payload: Option<Box<dyn Any + Send>>,
}

/// Unwinding must not pass through C++ frames. So the callback catches it and tells HiGHS to stop,
/// and it goes on from here. A check may also end the process, as HiGHS holds nothing but memory.
fn solve_interruptibly(mut model: Model, check: Check) -> Result<SolvedModel, GaveUp> {
    let mut interruption = Interruption { check, payload: None };
    // SAFETY: the pointer is the live model's. HiGHS calls back only during the solve below, which
    // `interruption` outlives, and nothing else touches it until then.
    unsafe {
        let data = (&raw mut interruption).cast();
        highs_sys::Highs_setCallback(model.as_mut_ptr(), Some(stop_if_interrupted), data);
        for kind in INTERRUPT_CALLBACKS {
            highs_sys::Highs_startCallback(model.as_mut_ptr(), kind);
        }
    }
    let solved = model.try_solve();
    if let Some(payload) = interruption.payload {
        resume_unwind(payload);
    }
    check();
    solved.map_err(GaveUp::with)
}

unsafe extern "C" fn stop_if_interrupted(
    _kind: c_int,
    _message: *const c_char,
    _progress: *const highs_sys::HighsCallbackDataOut,
    reply: *mut highs_sys::HighsCallbackDataIn,
    data: *mut c_void,
) {
    // SAFETY: HiGHS passes our data, and NULL or a reply that lives through the call.
    let (interruption, reply) = unsafe { (&mut *data.cast::<Interruption>(), reply.as_mut()) };
    // HiGHS may ask again before it stops, and a check unwinds only once for each interrupt.
    if interruption.payload.is_none() {
        interruption.payload = catch_unwind(interruption.check).err();
    }
    if let Some(reply) = reply {
        reply.user_interrupt = interruption.payload.is_some().into();
    }
}
