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
mod graph;
mod grid;
mod identity;
mod kept;
mod looks;
mod naming;
mod recorded;
pub mod recorder;
mod rewrite;
mod source;
mod subqueries;

use std::collections::BTreeSet;
use std::slice;

pub use graph::{Formulas, LineageNode};
pub use grid::Grid;
pub use identity::{RowId, label, row_id};
pub use recorded::Lineage;
use rustc_hash::FxHashSet;
pub use source::{SourceTable, WantedDetails, present_key};

use self::kept::Kept;
use self::rewrite::{Traced, Tracer};
use crate::pg::{Result, Role, Row, Sql, attempt_on_data};
use crate::query::simplify::prune;
use crate::query::{LoweredQuery, Render, Tables};

impl Lineage {
    /// Runs the queries. Every table that they read is among the sources.
    ///
    /// Each query gives its answer on any part of the database in which all roots hold.
    pub fn of(sources: Vec<SourceTable>, bundle: &[LoweredQuery], caller: Role) -> Result<Self> {
        let mut outcome = Ok(());
        let lineage = recorder::record(sources.clone(), caller, |roots| {
            outcome = bundle.iter().try_for_each(|lowered| add_roots(&sources, lowered, roots));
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
        let query =
            cheaper_form(&sources, true, |tracer| Ok(tracer.whole_query(lowered)?.shown(lowered)))?;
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

/// Adds a node for each row of the answer, and then those of the rows that must be kept.
fn add_roots(
    sources: &[SourceTable],
    lowered: &LoweredQuery,
    roots: &mut Vec<LineageNode>,
) -> Result<()> {
    let mut answer = Vec::new();
    let trace = |tracer: &mut Tracer| tracer.trace(&lowered.plan);
    let kept = match attempt_on_data(|| for_each_node(sources, trace, |node| answer.push(node))) {
        Ok(outcome) => {
            outcome?;
            roots.append(&mut answer);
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
        let found = match attempt_on_data(|| distinct_nodes(sources, slice::from_ref(part))) {
            Ok(found) => found?,
            Err(_) => distinct_nodes(sources, &part.fallback())?,
        };
        nodes.extend(found);
    }
    roots.extend(nodes.into_iter().filter(|node| *node != LineageNode::ONE));
    Ok(())
}

fn distinct_nodes(sources: &[SourceTable], kept: &[Kept]) -> Result<FxHashSet<LineageNode>> {
    let mut nodes = FxHashSet::default();
    for part in kept {
        for_each_node(sources, |tracer| tracer.kept(part), |node| _ = nodes.insert(node))?;
    }
    Ok(nodes)
}

fn for_each_node(
    sources: &[SourceTable],
    trace: impl Fn(&mut Tracer) -> Result<Traced>,
    mut visit: impl FnMut(LineageNode),
) -> Result<()> {
    let query = cheaper_form(sources, false, |tracer| {
        let Traced { plan, node } = trace(tracer)?;
        Ok(sql!("SELECT {node} FROM {rows}", node, rows = Tables.item(&prune(&plan, &[node]))))
    })?;
    query.statement().for_each(|row| visit(LineageNode(row.int(0) as u32)));
    Ok(())
}

/// A subquery can be traced for each outer row, or once for all of them. The planner's estimate
/// decides.
fn cheaper_form(
    sources: &[SourceTable],
    tracks_origins: bool,
    render: impl Fn(&mut Tracer) -> Result<Sql>,
) -> Result<Sql> {
    let mut tracer = Tracer::new(sources, tracks_origins, true);
    let joined = render(&mut tracer)?;
    if !tracer.has_joined_subquery {
        return Ok(joined);
    }
    let nested = render(&mut Tracer::new(sources, tracks_origins, false))?;
    let is_nested_cheaper = !crate::pg::settings::force_shortcuts()
        && nested.statement().estimate().cost < joined.statement().estimate().cost;
    Ok(if is_nested_cheaper { nested } else { joined })
}
