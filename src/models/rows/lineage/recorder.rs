//! Builds the graph while a rewritten query runs. The SQL functions `pricing.trace_*` end here.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::graph::{LineageNode, Operation};
use super::grid::Grid;
use super::identity::{RowId, label};
use super::recorded::{BaseRow, Details, Lineage};
use super::source::{SourceTable, row_price};
use crate::pg::{Cell, Result, Role, SqlState, settings};

/// A witness of a three-way join takes about this many nodes: two products and a sum.
const NODES_PER_WITNESS: usize = 3;

thread_local! {
    static CURRENT: RefCell<Option<Recorder>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Recorder {
    lineage: Lineage,
    /// For each source.
    known: Vec<RowNodes>,
    owners: FxHashMap<String, u32>,
    /// The rows without a valid price. They matter only if an answer rests on them.
    unpriced: FxHashMap<u32, InvalidPrice>,
    /// For the first nodes.
    ranks: Vec<Rank>,
    /// A source in which two rows were met with one key, which no constraint keeps unique.
    with_repeated_key: Option<usize>,
    /// The nodes of the subqueries that the expressions being evaluated have come to so far.
    evaluated: Vec<LineageNode>,
    has_details: bool,
    has_labels: bool,
    most_witnesses: usize,
    /// The places of the sources whose rows count as resting on nothing, for now.
    pub(super) ignored: Vec<usize>,
}

struct InvalidPrice {
    label: String,
    price: Option<String>,
}

/// The list price of a node's cheapest witness, and a digest of that one's rows.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Rank {
    price: f64,
    digest: u64,
}

/// Records what `run` traces, and takes the nodes of the answers' rows from it.
pub(super) fn record(
    sources: Vec<SourceTable>,
    caller: Role,
    run: impl FnOnce(&mut Vec<LineageNode>),
) -> Result<Lineage> {
    struct Restore(Option<Recorder>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let all_wanted = || sources.iter().map(|source| source.wanted);
    let recorder = Recorder {
        known: vec![RowNodes::default(); sources.len()],
        has_details: all_wanted().any(|wanted| wanted.owner || wanted.z_order || wanted.contents)
            || sources.iter().any(|source| source.terms.is_key_declared),
        has_labels: all_wanted().any(|wanted| wanted.label),
        most_witnesses: settings::WITNESSES.get(),
        lineage: Lineage { sources, ..Lineage::default() },
        ..Recorder::default()
    };
    let (_restore, mut roots) = (Restore(CURRENT.replace(Some(recorder))), Vec::new());
    run(&mut roots);
    let Recorder { lineage, unpriced, with_repeated_key, .. } =
        CURRENT.take().expect("a nested recording puts this one back");
    if let Some(source) = with_repeated_key {
        return Err(lineage.sources[source].repeated_key());
    }
    let lineage = Lineage { roots, ..lineage };
    let mut broken = if unpriced.is_empty() { Vec::new() } else { lineage.contributing() };
    broken.retain(|row| unpriced.contains_key(row));
    lineage.sort(&mut broken);
    match broken.first() {
        Some(row) => Err(lineage.source_of(*row).invalid_price(
            &unpriced[row].label,
            unpriced[row].price.as_deref(),
            caller,
        )),
        None => Ok(lineage),
    }
}

/// These functions run for every row, so their errors are raised where they occur.
pub fn with_current<T>(work: impl FnOnce(&mut Recorder) -> T) -> T {
    CURRENT.with_borrow_mut(|current| work(current.as_mut().unwrap_or_else(|| misuse())))
}

#[cold]
fn misuse() -> ! {
    SqlState::WrongState
        .error("this function is only for the queries that pg_pricing writes")
        .raise()
}

/// The nodes of the rows of one table that were met.
#[derive(Clone, Default)]
struct RowNodes {
    /// For as long as ids only ascend, as in most scans, nothing is looked up.
    ascending: Vec<(RowId, LineageNode)>,
    hashed: FxHashMap<RowId, LineageNode>,
}

impl RowNodes {
    fn get_or_insert(&mut self, id: RowId, next: LineageNode) -> LineageNode {
        match self.ascending.last() {
            Some(&(last, node)) if last == id => node,
            last if self.hashed.is_empty() && last.is_none_or(|(last, _)| *last < id) => {
                self.ascending.push_mut((id, next)).1
            }
            _ => {
                self.hashed.extend(std::mem::take(&mut self.ascending));
                *self.hashed.entry(id).or_insert(next)
            }
        }
    }
}

impl Recorder {
    pub(super) fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    pub fn node(&self, number: i32) -> LineageNode {
        if (number as usize) < self.lineage.graph.0.len() {
            LineageNode(number as u32)
        } else {
            misuse()
        }
    }

    fn push(&mut self, operation: Operation) -> LineageNode {
        let operations = &mut self.lineage.graph.0;
        let rows = self.lineage.rows.len();
        if rows > self.most_witnesses
            || operations.len() - rows > self.most_witnesses * NODES_PER_WITNESS
        {
            settings::too_many_witnesses().raise();
        }
        operations.push(operation);
        LineageNode(operations.len() as u32 - 1)
    }

    /// `arguments` has the source's place, and then [`SourceTable::arguments`].
    pub fn row(&mut self, arguments: &[Cell]) -> LineageNode {
        let Lineage { sources, graph, rows, details, labels, owners, cells, .. } =
            &mut self.lineage;
        let place = arguments[0].as_integer().unwrap_or(-1) as usize;
        if self.ignored.contains(&place) {
            return LineageNode::ONE;
        }
        let source = sources.get(place).unwrap_or_else(|| misuse());
        let values = source.split_arguments(&arguments[1..]).unwrap_or_else(|| misuse());
        let contents = || source.digest_contents(values.contents);
        let id = source.id_of(&values);
        let next = LineageNode(graph.0.len() as u32);
        let known = self.known[place].get_or_insert(id, next);
        if known != next {
            if source.terms.is_key_declared
                && matches!(graph.0[known.0 as usize], Operation::Row(row) if details[row as usize].contents != contents())
            {
                self.with_repeated_key = Some(place);
            }
            return known;
        }
        let (row, price) = (rows.len() as u32, row_price(values.price));
        if price.is_none() {
            let label = label(&source.member.table, values.key);
            self.unpriced.insert(row, InvalidPrice { label, price: values.price.text() });
        }
        if self.has_labels {
            labels.push(label(&source.member.table, values.key));
        }
        if self.has_details {
            let owner = |name: String| {
                *self.owners.entry(name).or_insert_with_key(|name| {
                    owners.push(name.clone());
                    owners.len() as u32 - 1
                })
            };
            details.push(Details {
                contents: contents(),
                z_order: Grid(&source.terms.census.bounds).z_order(values.point),
                owner: values.owner.and_then(Cell::text).map(owner),
            });
        }
        let (price, first_cell) = (price.unwrap_or_default(), cells.len());
        rows.push(BaseRow { id, price, source: place as u32, first_cell });
        if !source.cells.is_empty() {
            source.digest_cells(id, values.contents, cells);
        }
        self.push(Operation::Row(row))
    }

    pub fn cell(&mut self, row: LineageNode, position: i32) -> LineageNode {
        self.push(Operation::Cell(row, position as u32))
    }

    pub fn product(&mut self, a: LineageNode, b: LineageNode) -> LineageNode {
        if a.min(b) == LineageNode::ONE { a.max(b) } else { self.push(Operation::Product(a, b)) }
    }

    pub fn sum(&mut self, a: LineageNode, b: LineageNode) -> LineageNode {
        self.push(Operation::Sum(a, b))
    }

    /// Where the subqueries of an expression that is about to be evaluated will start.
    pub fn mark(&self) -> usize {
        self.evaluated.len()
    }

    pub fn note_evaluated(&mut self, subquery: LineageNode) {
        self.evaluated.push(subquery);
    }

    /// The product of the subqueries that were evaluated since a mark.
    pub fn evaluated_since(&mut self, mark: usize) -> LineageNode {
        let evaluated = self.evaluated.split_off(mark.min(self.evaluated.len()));
        evaluated.into_iter().fold(LineageNode::ONE, |a, b| self.product(a, b))
    }

    /// Orders rows that a LIMIT cannot tell apart: the cheapest first, and then in a way that no
    /// plan changes.
    pub fn rank(&mut self, node: LineageNode) -> [u8; 16] {
        for operation in
            self.lineage.graph.0.iter().take(node.0 as usize + 1).skip(self.ranks.len())
        {
            let of = |part: LineageNode| self.ranks[part.0 as usize];
            self.ranks.push(match *operation {
                Operation::Row(row) => Rank {
                    price: self.lineage.rows[row as usize].price.units(),
                    digest: self.lineage.digest(row),
                },
                Operation::Product(a, b) if a == b => of(a),
                Operation::Product(a, b) => Rank {
                    price: of(a).price + of(b).price,
                    digest: of(a).digest.wrapping_add(of(b).digest),
                },
                Operation::Sum(a, b) if of(a) < of(b) => of(a),
                Operation::Sum(_, b) => of(b),
                Operation::One | Operation::Cell(..) => Rank::default(),
            });
        }
        let Rank { price, digest } = self.ranks[node.0 as usize];
        (u128::from(price.to_bits()) << 64 | u128::from(digest)).to_be_bytes()
    }
}
