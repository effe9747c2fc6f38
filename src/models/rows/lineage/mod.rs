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

mod calls;
mod census;
mod graph;
mod grid;
mod identity;
mod recorded;
pub mod recorder;
mod rewrite;
mod source;
mod subqueries;

pub use graph::{Formulas, LineageNode};
pub use grid::Grid;
pub use identity::{RowId, label, row_id};
pub use recorded::Lineage;
pub use source::{SourceTable, WantedDetails, present_key};

use self::rewrite::{TracedQuery, Tracer};
use crate::pg::{Result, Role, Row, Sql};
use crate::query::simplify::prune;
use crate::query::{Column, LoweredQuery, Plan, Render, Tables};

impl Lineage {
    /// Runs the queries. Every table that they read is among the sources.
    pub fn of(sources: Vec<SourceTable>, bundle: &[LoweredQuery], caller: Role) -> Result<Self> {
        let queries: Vec<Sql> = bundle
            .iter()
            .map(|lowered| {
                cheaper_form(&sources, lowered, false, |traced| {
                    rendered(&traced.plan, &[traced.node])
                })
            })
            .collect::<Result<_>>()?;
        recorder::record(sources, caller, |roots| {
            queries.iter().for_each(|query| {
                query.statement().for_each(|row| roots.push(LineageNode(row.int(0) as u32)))
            });
        })
    }

    /// Runs one query in its order. `visit` gets each row's values as json, and for each column the
    /// node of the cells that it copies.
    pub fn with_origins(
        sources: Vec<SourceTable>,
        lowered: &LoweredQuery,
        caller: Role,
        mut visit: impl FnMut(String, Vec<Option<LineageNode>>),
    ) -> Result<Self> {
        let query = cheaper_form(&sources, lowered, true, |traced| traced.shown(lowered))?;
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

fn rendered(plan: &Plan, columns: &[Column]) -> Sql {
    sql!(
        "SELECT {list} FROM {rows}",
        list = Sql::list(columns),
        rows = Tables.item(&prune(plan, columns))
    )
}

/// A subquery can be traced for each outer row, or once for all of them. The planner's estimate
/// decides.
fn cheaper_form(
    sources: &[SourceTable],
    lowered: &LoweredQuery,
    tracks_origins: bool,
    render: impl Fn(&TracedQuery) -> Sql,
) -> Result<Sql> {
    let mut tracer = Tracer::new(sources, tracks_origins, true);
    let joined = render(&tracer.whole_query(lowered)?);
    if !tracer.has_joined_subquery {
        return Ok(joined);
    }
    let nested = render(&Tracer::new(sources, tracks_origins, false).whole_query(lowered)?);
    let is_nested_cheaper = !crate::pg::settings::force_shortcuts()
        && nested.statement().estimate().cost < joined.statement().estimate().cost;
    Ok(if is_nested_cheaper { nested } else { joined })
}
