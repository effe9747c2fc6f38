//! Solves a 0-1 program with HiGHS on one thread, for the benchmark's baseline.
//!
//! The first line of input has the variables' costs. Each other line is a
//! constraint: variables whose sum must be at least the last one, or 1 for `-`.
//! It prints the least cost, or `late`, and the seconds that HiGHS took.

use std::num::NonZeroU32;
use std::time::Instant;

use highs::{Col, HighsModelStatus, RowProblem, Sense};

const MOST_SECONDS: f64 = 60.0;

fn main() {
    let input = std::io::read_to_string(std::io::stdin()).expect("the input is text");
    let (mut lines, mut problem) = (input.lines(), RowProblem::default());
    let costs = lines.next().unwrap_or_default().split_whitespace();
    let variables: Vec<Col> = costs
        .map(|cost| problem.add_integer_column(cost.parse().expect("a cost is a number"), 0..=1))
        .collect();
    for line in lines {
        let mut terms: Vec<Option<Col>> =
            line.split(' ').map(|term| term.parse().ok().map(|n: usize| variables[n])).collect();
        let least = terms.pop().flatten();
        let factors = terms
            .into_iter()
            .flatten()
            .map(|term| (term, 1.0))
            .chain(least.map(|term| (term, -1.0)));
        problem.add_row(if least.is_some() { 0.. } else { 1.. }, factors);
    }
    let start = Instant::now();
    let mut model = problem.optimise(Sense::Minimise);
    model.set_threads(NonZeroU32::MIN);
    model.set_option("mip_rel_gap", 0.0);
    model.set_option("time_limit", MOST_SECONDS);
    let solved = model.solve();
    let is_optimal = solved.status() == HighsModelStatus::Optimal;
    let cost =
        if is_optimal { solved.objective_value().round().to_string() } else { "late".into() };
    println!("{cost} {}", start.elapsed().as_secs_f64());
}
