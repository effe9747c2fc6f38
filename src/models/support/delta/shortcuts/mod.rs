//! Ways to do less work than the rules alone would. None of them changes a verdict.

pub mod each_value_once;
pub mod leaders;
pub mod one_pass;
pub mod partial_sums;
pub mod screens;
pub mod slices;
pub mod small_tables;
pub mod thresholds;

use crate::pg::settings;

/// Joining fewer rows is taken to cost less than planning and running a shortcut's statements.
const FEWEST_ROWS_WORTH_AVOIDING: f64 = 40_000.0;

fn is_worth_avoiding(rows: f64) -> bool {
    rows > FEWEST_ROWS_WORTH_AVOIDING || settings::force_shortcuts()
}
