//! Runs a query that is being sold, and packs its rows into chunks of text that
//! read back alike in every session, and after a dump.

use sha1::{Digest as _, Sha1};

use crate::catalog::Dataset;
use crate::catalog::history::Digest;
use crate::catalog::stored_answer::Header;
use crate::models::answer::{LEAST_ROW_BYTES, least_size, seems_too_large};
use crate::pg::settings::ANSWER_SIZE;
use crate::pg::{Cell, Sql, Stage, Type, Value, as_sellers_code, portable};
use crate::query::compare::printed;
use crate::query::{
    Column, LoweredQuery, Op, Plan, Render, SortBy, SortKey, Tables, order_by, select_from,
};

const CHUNK_BYTES: usize = 1 << 20;

/// A chunk is rows of this type, one after another, each in postcard's encoding.
type TextRow = Vec<Option<String>>;

/// An answer that is ready to be stored.
pub struct Packed {
    pub header: Header,
    /// Each with its number.
    pub chunks: Stage,
    pub digest: Digest,
}

impl Packed {
    pub fn empty(header: Header) -> Self {
        Self { header, chunks: Stage::new([Type::INT, Type::BYTEA]), digest: Digest::default() }
    }

    /// A few rows that are text already.
    pub fn of_texts(header: Header, rows: Vec<Vec<String>>) -> Self {
        let (mut packed, mut chunk) = (Self::empty(header), Vec::new());
        rows.into_iter().for_each(|row| append(&row.into_iter().map(Some).collect(), &mut chunk));
        packed.chunks.push([Cell::int(0), Value::bytea(&chunk).cell()]);
        packed
    }
}

pub struct Packer<'a> {
    pub lowered: &'a LoweredQuery,
    /// A query for the rows in their order, if the price has computed them.
    pub computed: Option<Sql>,
    /// Numbers lose their trailing zeros and the sign of a zero.
    pub normalizes_numbers: bool,
    /// `to_json` may call a cast of the seller's.
    pub may_cast: bool,
}

impl Packer<'_> {
    pub fn header(&self) -> Header {
        let columns = &self.lowered.columns;
        // Only the simplest types are sure to exist, and to read their own text, when the
        // answer is delivered.
        let is_simple = |ty: Type| ty.is_builtin() && ty.is_sortable();
        Header {
            names: columns.iter().map(|(name, _)| name.clone()).collect(),
            types: columns
                .iter()
                .map(|(_, c)| {
                    if c.ty.is_anonymous() { Type::TEXT } else { c.ty }.name().to_string()
                })
                .collect(),
            as_json: (0..)
                .zip(columns)
                .filter(|(_, (_, column))| !is_simple(column.ty))
                .map(|(position, _)| position)
                .collect(),
            is_failure: false,
        }
    }

    pub fn pack_into(&self, packed: &mut Packed) {
        packed.digest = self.pack(|chunk| {
            let number = Cell::int(packed.chunks.len() as i32);
            packed.chunks.push([number, Value::bytea(chunk).cell()]);
        });
    }

    /// A sort returns nothing until it has all rows, so an answer that the planner expects to be
    /// too large is counted first.
    fn check_rows_to_sort(&self) {
        let (rows, most) =
            (Tables.whole_query(self.lowered, false), ANSWER_SIZE.get() / LEAST_ROW_BYTES);
        if seems_too_large(self.lowered) {
            let count =
                sql!("SELECT count(*) FROM ({rows} LIMIT {most} + 1) AS counted", rows, most);
            check_size(count.statement().only(|row| row.bigint(0)) as usize * LEAST_ROW_BYTES);
        }
    }

    /// Hands over the chunks in order, and returns a digest of them all.
    pub fn pack(&self, mut visit: impl FnMut(&[u8])) -> Digest {
        let columns: Vec<Column> = self.lowered.outputs().into_iter().map(Column::twin).collect();
        // Staged first, since the query runs under the buyer's settings and its rows are
        // printed under ours.
        let mut stage = Stage::new(columns.iter().map(|column| column.ty));
        let (is_sorted, mut staged_size) = (self.lowered.is_sequence, 0);
        let query = self.computed.clone().unwrap_or_else(|| {
            if is_sorted {
                self.check_rows_to_sort();
            }
            Tables.whole_query(self.lowered, is_sorted)
        });
        query.statement().for_each(|row| {
            staged_size += least_size(row.cells(0..));
            check_size(staged_size);
            stage.push(
                row.cells(0..)
                    .iter()
                    .map(|cell| if self.normalizes_numbers { cell.canonical() } else { *cell }),
            );
        });
        let as_json =
            self.header().as_json.into_iter().map(|position| columns[position as usize]).map(
                |column| {
                    sql!(
                        "to_json({value})",
                        value = if self.may_cast
                            || column.ty.element().unwrap_or(column.ty).base().is_builtin()
                        {
                            column.sql()
                        } else {
                            printed(column)
                        }
                    )
                },
            );
        let rows = select_from(
            columns.iter().map(|column| column.sql()).chain(as_json),
            [sql!(
                "{stage} AS {alias}",
                stage = stage.name(),
                alias = Sql::alias(sql!("staged"), &columns)
            )],
            [],
        );
        let key =
            |(output, by): &(usize, SortBy)| SortKey { column: columns[*output], by: by.clone() };
        let first: Vec<SortKey> = self.lowered.bag_order.iter().map(key).collect();
        let order = if is_sorted { Vec::new() } else { SortKey::total(&first, &columns) };

        let (mut digest, mut chunk) = (Sha1::new(), Vec::new());
        let mut size = 0;
        let mut flush = |chunk: &mut Vec<u8>| {
            size += chunk.len();
            check_size(size);
            digest.update(&chunk);
            visit(chunk);
            chunk.clear();
        };
        let mut print = || {
            sql!("{rows}{order}", rows, order = order_by(&order)).statement().for_each(|row| {
                append(&row.cells(0..).iter().map(|cell| cell.text()).collect(), &mut chunk);
                if chunk.len() >= CHUNK_BYTES {
                    flush(&mut chunk);
                }
            });
        };
        portable(|| if self.may_cast { as_sellers_code(print) } else { print() });
        if !chunk.is_empty() {
            flush(&mut chunk);
        }
        digest.finalize().into()
    }
}

fn check_size(bytes: usize) {
    ANSWER_SIZE.check(bytes, "the answer", "bytes").unwrap_or_else(|error| error.raise());
}

fn append(row: &TextRow, chunk: &mut Vec<u8>) {
    postcard::to_io(row, chunk).expect("a vector takes every write");
}

pub fn unpack(mut chunk: &[u8]) -> impl Iterator<Item = Vec<Option<&str>>> {
    std::iter::from_fn(move || {
        let row;
        (row, chunk) = (!chunk.is_empty())
            .then(|| postcard::take_from_bytes(chunk).expect("a chunk holds whole rows"))?;
        Some(row)
    })
}

/// The same for every spelling of a query, and after its tables and columns are renamed.
pub fn query_digest(lowered: &LoweredQuery, datasets: &[Dataset]) -> Digest {
    struct ByPosition<'a>(&'a [Dataset]);
    impl Render for ByPosition<'_> {
        fn is_to_be_run(&self) -> bool {
            false
        }

        fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
            let Op::Scan { table, columns } = &plan.op else { return None };
            let member = self.0.iter().find_map(|dataset| dataset.member(table.oid))?;
            let named = columns.iter().map(|(column, position)| {
                sql!("{slot} AS {column}", slot = member.slot(*position), column)
            });
            Some(select_from(named, [sql!("{id}", id = member.id)], []))
        }
    }
    Sha1::digest(
        ByPosition(datasets).whole_query(lowered, lowered.is_sequence).renumbered().as_str(),
    )
    .into()
}
