//! What a caller decides for the solver: when it stops, and which technique suits which size.

use std::time::Duration;

/// Returns to let the work go on, or unwinds to stop it.
pub type Check = fn();

#[derive(Clone, Copy)]
pub struct Settings {
    /// For all solves of one solver together.
    pub time_limit: Duration,
    pub thresholds: Thresholds,
    /// Every long loop calls it, and so does HiGHS.
    pub check_interrupts: Check,
    /// Each level of the search's recursion calls it.
    pub check_depth: Check,
}

/// These change the time that a solve takes, and never the least cost. Sizes count gates and wires.
#[derive(Clone, Copy)]
pub struct Thresholds {
    /// Up to this size, trying both values of a gate is quicker than setting up HiGHS.
    pub small: usize,
    /// How many times its own size a component may spend on branching at hubs, which has no bound
    /// to cut it short. What is still open then goes to HiGHS.
    pub patience: usize,
    /// The least that a component may spend so, since one call of HiGHS costs about as much.
    pub least_patience: usize,
    /// Parts of HiGHS's integer solver answer no cancel, and they are brief only up to this size.
    pub largest_integer_program: usize,
}

impl Thresholds {
    pub const USUAL: Self =
        Self { small: 150, patience: 40, least_patience: 30_000, largest_integer_program: 8_000 };

    /// Sends problems that brute force can check to the techniques for large ones.
    pub const FOR_TESTING: Self =
        Self { small: 0, patience: 0, least_patience: 0, largest_integer_program: 30 };
}
