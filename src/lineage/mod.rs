//! Which rows an answer comes from, and how.
//!
//! A query is rewritten so that PostgreSQL carries one more column through it:
//! a node of a [`Graph`], which stands for a polynomial over the tables' rows.
//! A join multiplies its inputs' nodes and DISTINCT adds them up, by functions
//! and aggregates that end in [`recorder`].

mod census;
mod graph;
mod grid;
mod identity;
pub mod recorder;
mod rewrite;
mod source;
mod subqueries;

pub use graph::{Formulas, Graph, Node};
pub use grid::Grid;
pub use identity::{RowId, label, row_id};
pub use source::{Reading, Source, present_key, row_price};

use self::rewrite::{Traced, Tracer};
use crate::catalog::Amount;
use crate::pg::{Result, Role, Row, Sql, mix};
use crate::query::simplify::prune;
use crate::query::{Answer, Column, Plan, Render, Tables};

/// A row of a table, as far as a price needs it.
pub struct BaseRow {
    pub id: RowId,
    pub price: Amount,
    /// The place of its table among the sources.
    pub source: u32,
}

/// What a [`Reading`] asked for, of one row.
#[derive(Clone, Copy, Default)]
pub struct Details {
    /// A digest of all of its values.
    pub contents: u64,
    /// Its place in the table's [`Grid`].
    pub cell: u64,
    /// A place among [`Lineage::owners`].
    pub owner: Option<u32>,
}

#[derive(Default)]
pub struct Lineage {
    pub sources: Vec<Source>,
    pub graph: Graph,
    /// One for each row of each answer.
    pub roots: Vec<Node>,
    /// In the order that the plan met them, and with some that no answer rests on.
    pub rows: Vec<BaseRow>,
    /// These two go with `rows`, or are empty if no source asked for them.
    pub details: Vec<Details>,
    pub labels: Vec<String>,
    pub owners: Vec<String>,
}

impl Lineage {
    /// Runs the queries. Every table that they read is among the sources.
    pub fn of(sources: Vec<Source>, bundle: &[Answer], caller: Role) -> Result<Self> {
        let queries: Vec<Sql> = bundle
            .iter()
            .map(|answer| {
                cheaper_form(&sources, answer, false, |traced| rendered(&traced.plan, &[traced.node]))
            })
            .collect::<Result<_>>()?;
        recorder::record(sources, caller, |roots| {
            queries
                .iter()
                .for_each(|query| query.statement().for_each(|row| roots.push(Node(row.int(0) as u32))));
        })
    }

    /// Runs one query in its order. `visit` gets each row's values as json, and for each column the node of the cells that it copies.
    pub fn with_origins(
        sources: Vec<Source>,
        answer: &Answer,
        caller: Role,
        mut visit: impl FnMut(String, Vec<Option<Node>>),
    ) -> Result<Self> {
        let query = cheaper_form(&sources, answer, true, |traced| traced.shown(answer))?;
        let origins = |row: Row| {
            row.cells(2..).iter().map(|cell| cell.as_integer().map(|node| Node(node as u32))).collect()
        };
        recorder::record(sources, caller, |roots| {
            query.statement().for_each(|row| {
                roots.push(Node(row.int(0) as u32));
                visit(row.text(1), origins(row));
            });
        })
    }

    /// The places of all rows that an answer rests on in any way: the lineage of Cui and Widom.
    pub fn contributing(&self) -> Vec<u32> {
        self.graph.rows_beneath(&self.roots)
    }

    pub fn source_of(&self, row: u32) -> &Source {
        &self.sources[self.rows[row as usize].source as usize]
    }

    /// Of a row's table and id, mixed so that sums of them differ for different sets of rows.
    pub fn digest(&self, row: u32) -> u64 {
        let BaseRow { id, source, .. } = self.rows[row as usize];
        mix(mix(self.sources[source as usize].member.id as u64).wrapping_add(id as u64))
    }

    /// Puts rows in an order that no plan can change: by table, then by id.
    pub fn sort(&self, rows: &mut [u32]) {
        rows.sort_unstable_by_key(|row| (self.rows[*row as usize].source, self.rows[*row as usize].id));
    }

    /// The same for a reader, to whom a hashed id means nothing. The rows must have labels.
    pub fn sort_by_label(&self, rows: &mut [u32]) {
        let is_in_order: Vec<bool> = self.sources.iter().map(Source::has_integer_key).collect();
        rows.sort_unstable_by_key(|row| {
            let BaseRow { source, id, .. } = self.rows[*row as usize];
            (source, (!is_in_order[source as usize]).then_some(&self.labels[*row as usize]), id)
        });
    }
}

fn rendered(plan: &Plan, columns: &[Column]) -> Sql {
    sql!("SELECT {list} FROM {rows}", list = Sql::list(columns), rows = Tables.item(&prune(plan, columns)))
}

/// A subquery can be traced for each outer row, or once for all of them. The planner's estimate decides.
fn cheaper_form(
    sources: &[Source],
    answer: &Answer,
    tracks_origins: bool,
    render: impl Fn(&Traced) -> Sql,
) -> Result<Sql> {
    let mut tracer = Tracer::new(sources, tracks_origins, true);
    let joined = render(&tracer.answer(answer)?);
    if !tracer.has_joined_subquery {
        return Ok(joined);
    }
    let nested = render(&Tracer::new(sources, tracks_origins, false).answer(answer)?);
    let is_nested_cheaper = !crate::pg::settings::force_shortcuts()
        && nested.statement().estimate().cost < joined.statement().estimate().cost;
    Ok(if is_nested_cheaper { nested } else { joined })
}
