//! Which rows an answer comes from, and how.
//!
//!     student (id, name)           (1, Ann), (2, Bob)
//!     exam (id, student, course)   (1, 1, logic), (2, 2, logic)
//!     SELECT DISTINCT course FROM exam JOIN student s ON s.id = student
//!     gives logic, which rests on  student(1) * exam(1) + student(2) * exam(2)
//!
//! A product needs all of its factors, and a sum any one of its terms. The query is put through a
//! [`rewrite`], so that PostgreSQL carries one more column: a node of a [`graph`] of such
//! polynomials. The functions and aggregates that compute that column end in [`recorder`].
//! Further statements trace the rows that keep something out of the answer: see [`kept`].

mod calls;
mod census;
mod chosen;
mod graph;
mod grid;
mod identity;
mod kept;
mod looks;
mod naming;
mod patience;
mod recorded;
pub mod recorder;
mod rewrite;
mod source;
mod subqueries;
mod witness;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::slice;

pub use graph::{Formulas, LineageNode};
pub use grid::Grid;
pub use identity::{RowId, label, row_id};
pub use kept::feeding_rows;
pub use patience::Patience;
pub use recorded::Lineage;
use rustc_hash::FxHashSet;
pub use source::{SourceTable, WantedDetails, present_key};
pub use witness::{Witness, WitnessSearch};

use self::kept::Kept;
use self::rewrite::Tracer;
use crate::models::Customer;
use crate::models::answer::KeptAnswer;
use crate::pg::{Result, Role, Row, Sql, attempt_on_data};
use crate::query::{LoweredQuery, Render, Tables};

impl Lineage {
    /// Runs the queries. Every table that they read is among the sources.
    ///
    /// Each query gives its answer on any part of the database in which all roots hold.
    pub fn for_customer(
        sources: Vec<SourceTable>,
        bundle: &[LoweredQuery],
        customer: &Customer,
    ) -> Result<Self> {
        let (mut outcome, answer) = (Ok(()), customer.answer.as_deref());
        let lineage = recorder::record(sources.clone(), customer.role, |roots| {
            let trace = |lowered| {
                let patience = Patience::new(lowered, &sources);
                Tracing { sources: &sources, lowered, patience, answer }.add_roots(roots)
            };
            outcome = bundle.iter().try_for_each(trace);
        });
        outcome.and(lineage)
    }

    /// Runs one query in its order. `visit` gets each row's values as json, and for each column the
    /// node of the cells that it copies.
    pub fn with_origins(
        sources: Vec<SourceTable>,
        lowered: &LoweredQuery,
        caller: Role,
        mut visit: impl FnMut(String, Vec<Option<LineageNode>>),
    ) -> Result<Self> {
        let query = cheaper_form(Tracer::new(&sources, true), |tracer| {
            Ok(tracer.whole_query(lowered)?.shown(lowered))
        })?;
        let origins = |row: Row| {
            row.cells(2..)
                .iter()
                .map(|cell| cell.as_integer().map(|node| LineageNode(node as u32)))
                .collect()
        };
        recorder::record(sources, caller, |roots| {
            query.statement().for_each(|row| {
                roots.push(LineageNode(row.int(0) as u32));
                visit(row.text(1), origins(row));
            });
        })
    }
}

/// The statements that trace one query.
struct Tracing<'a> {
    sources: &'a [SourceTable],
    lowered: &'a LoweredQuery,
    patience: Patience<'a>,
    /// Gets the query's rows.
    answer: Option<&'a KeptAnswer>,
}

impl Tracing<'_> {
    /// Adds a node for each row of the answer, and then those of the rows that must be kept.
    fn add_roots(&self, roots: &mut Vec<LineageNode>) -> Result<()> {
        let lowered = self.lowered;
        let run = |answer| attempt_on_data(|| self.answer_nodes(answer));
        let traced = match self.answer.and_then(|answer| answer.start_sorted(lowered)) {
            // An error in the answer's values must not move the price from the quote.
            Some(answer) => run(Some(answer)).or_else(|_| run(None)),
            None => run(None),
        };
        let kept = match traced {
            Ok(nodes) => {
                roots.append(&mut nodes?);
                Kept::for_query(&lowered.plan)
            }
            // Tracing evaluates subqueries that the query itself may skip. Its own error is raised.
            Err(_) => {
                Tables.whole_query(lowered, false).statement().for_each(|_| ());
                Kept::feeding(&lowered.plan)
            }
        };
        let mut nodes = BTreeSet::new();
        for part in &kept {
            // Nothing of a failed statement counts, since the plan decides how far it gets.
            let found = match attempt_on_data(|| self.distinct_nodes(slice::from_ref(part))) {
                Ok(found) => found?,
                Err(_) => self.distinct_nodes(&part.fallback())?,
            };
            nodes.extend(found);
        }
        roots.extend(nodes.into_iter().filter(|node| *node != LineageNode::ONE));
        Ok(())
    }

    /// The node of each row of the answer. The rows themselves go to `answer`.
    fn answer_nodes(&self, answer: Option<&KeptAnswer>) -> Result<Vec<LineageNode>> {
        let lowered = self.lowered;
        let query = cheaper_form(Tracer::new(self.sources, false), |tracer| {
            let traced = tracer.trace(&lowered.plan)?;
            Ok(if answer.is_some() { traced.with_answer(lowered) } else { traced.nodes() })
        })?;
        let mut nodes = Vec::new();
        self.run(&query, |row| {
            nodes.push(LineageNode(row.int(0) as u32));
            answer.inspect(|answer| answer.push(row.cells(1..)));
        });
        answer.inspect(|answer| answer.finish());
        Ok(nodes)
    }

    fn distinct_nodes(&self, kept: &[Kept]) -> Result<FxHashSet<LineageNode>> {
        let mut nodes = FxHashSet::default();
        for part in kept {
            let query = cheaper_form(Tracer::new(self.sources, false), |tracer| {
                Ok(tracer.kept(part)?.nodes())
            })?;
            self.run(&query, |row| _ = nodes.insert(LineageNode(row.int(0) as u32)));
        }
        Ok(nodes)
    }

    fn run(&self, query: &Sql, mut visit: impl FnMut(Row)) {
        let _ = self.patience.scan(query, |row| {
            visit(row);
            ControlFlow::Continue(())
        });
    }
}

/// A subquery can be traced for each outer row, or once for all of them. The planner's estimate
/// decides.
fn cheaper_form(mut tracer: Tracer, render: impl Fn(&mut Tracer) -> Result<Sql>) -> Result<Sql> {
    let mut nesting = Tracer { joins_subqueries: false, ..tracer.clone() };
    let joined = render(&mut tracer)?;
    if !tracer.has_joined_subquery {
        return Ok(joined);
    }
    let nested = render(&mut nesting)?;
    let is_nested_cheaper = !crate::pg::settings::force_shortcuts()
        && nested.statement().estimate().cost < joined.statement().estimate().cost;
    Ok(if is_nested_cheaper { nested } else { joined })
}
