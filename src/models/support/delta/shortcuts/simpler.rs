//! The answer without its last windows and subqueries, which only add columns to each row.
//!
//!     SELECT id, rent, rank() OVER (ORDER BY rent), sum(rent) OVER (ORDER BY id) FROM shop
//!     determines    (id, rent), and then (id, rent, rank)
//!
//! A neighbor that changes one of those changes the answer. The first needs no window at all. And
//! the neighbors that pass the second leave the ranks alone, so the last window gets a small delta.

use crate::models::support::delta::shapes::is_leaf;
use crate::query::*;

pub struct Simpler {
    pub core: Plan,
    /// The answer's columns that the core's own determine.
    pub shown: Vec<(Column, Expr)>,
}

/// The simplest first. The last is the answer itself, less the projections on its top.
pub fn answers(lowered: &LoweredQuery) -> Vec<Simpler> {
    let (mut core, mut shown) = (lowered.plan.clone(), passed(lowered.outputs()));
    let mut answers = Vec::new();
    loop {
        let (input, definitions, is_costly) = match &core.op {
            _ if is_leaf(&core) => break,
            Op::Select(select) if select.filters.is_empty() && select.inputs.len() == 1 => {
                (&select.inputs[0], &select.outputs[..], select.exprs().any(Expr::reads_tables))
            }
            Op::Window(window) => (&window.input, &[][..], true),
            _ => break,
        };
        let restated = shown.iter().map(|(column, expr)| (*column, expr.substitute(definitions)));
        let restated =
            restated.filter(|(_, expr)| !expr.reads_tables() && expr.reads_only(&input.columns));
        let (input, restated) = (input.clone(), restated.collect());
        let above = Simpler {
            core: std::mem::replace(&mut core, input),
            shown: std::mem::replace(&mut shown, restated),
        };
        answers.extend(is_costly.then_some(above));
    }
    answers.push(Simpler { core, shown });
    answers.reverse();
    answers
}
