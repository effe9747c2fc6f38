//! Optimization: linear programs, and the cheapest way to satisfy a monotone circuit.
//!
//! [`Solver::cheapest`] is exact. It takes what is forced and splits the rest
//! into independent components (`reduce`). Each is then a minimum cut (`cut`),
//! falls apart after a few case distinctions (`search`), or goes to HiGHS (`integer`).

mod circuit;
mod cut;
mod integer;
mod problem;
mod program;
mod reduce;
mod search;

pub use circuit::{Circuit, Gate, Kind};
pub use problem::{Cost, Solution};
pub use program::{Program, TOLERANCE};
pub use search::{Solver, Unsolved};
