//! Optimization: linear programs, and the cheapest way to satisfy a monotone circuit.
//!
//! [`Solver::cheapest`] is exact. It takes what is forced and splits the rest into independent
//! components (`reduce`). The `search` then gives each to the first technique that suits it:
//!
//! | technique                           | suits a component that              |
//! |-------------------------------------|-------------------------------------|
//! | a minimum cut (`cut`, `flow`)       | ties its gates in pairs, on 2 sides |
//! | trying both values of a gate        | is small, or hangs on one gate      |
//! | HiGHS's integer solver (`integer`)  | is of middling size                 |
//! | branching on a `relaxation`'s bound | is larger, or is left unproven      |
//!
//! Nothing here knows of PostgreSQL. Interrupts and limits are passed in, as [`Settings`].

mod circuit;
mod cut;
mod flow;
mod formulation;
mod integer;
mod lists;
mod problem;
mod program;
mod reduce;
mod relaxation;
mod search;
mod settings;
#[cfg(test)]
mod tests;

pub use circuit::{Circuit, Gate, Kind};
pub use problem::{Cost, Precision, Solution};
pub use program::{GaveUp, Program, TOLERANCE};
pub use search::{Solver, Technique, Unsolved};
pub use settings::{Settings, Thresholds};
