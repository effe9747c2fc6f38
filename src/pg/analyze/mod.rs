//! Lets PostgreSQL parse and analyze a user's text, and copies the result into
//! a [`tree::Query`] with a list of all that it reads and calls.

mod calls;
mod clauses;
mod expr;
mod object_names;
mod ranges;
mod traits;
pub mod tree;

use std::collections::HashMap;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::{is_a, pg_sys};

use self::object_names::ObjectNames;
use super::error::locating_errors_in;
use super::memory::{Arena, items};
use super::{
    Error, Function, Object, Result, Row, Sql, SqlState, Table, Type, settings, text,
    with_fixed_settings, with_latest_snapshot,
};

pub struct Analysis {
    pub query: tree::Query,
    /// Every table read, also through views. A partition counts as its root.
    pub tables: Vec<Rc<Table>>,
    /// Every function that running the query could call.
    pub functions: Vec<Function>,
    /// The other objects that it names and PostgreSQL does not come with, and their parts.
    pub definitions: Vec<Object>,
    /// The same for the types and collations of the columns that it reads.
    pub column_definitions: Vec<Object>,
}

impl Analysis {
    /// All that the query's meaning rests on, and that no lock keeps from changing.
    pub fn changeable(&self) -> impl Iterator<Item = Object> {
        let functions = self.functions.iter().map(|function| Object::function(function.oid));
        let definitions = self.definitions.iter().chain(&self.column_definitions).copied();
        // A partition can be attached, with rows that are older than any snapshot.
        let partitioned = self.tables.iter().filter(|table| table.is_partitioned());
        let tables = partitioned.map(|table| Object::table(table.oid));
        functions.chain(definitions).chain(tables).filter(|object| !object.is_fixed())
    }
}

/// Analyzes one SELECT as the caller, under the caller's settings.
pub fn analyze(query: &str) -> Result<Analysis> {
    // A blank in place of the byte-order mark keeps error positions right.
    let query = query.strip_prefix('\u{feff}').map_or(query.to_owned(), |rest| format!(" {rest}"));
    // SAFETY: the tree comes from the parser and lives in the arena until it is copied.
    Arena::new().run(|| unsafe {
        let analyzed = locating_errors_in(&query, || parse(&query))?;
        let mut reader = Reader::default();
        // The parser reads the latest catalog, whatever the transaction's snapshot.
        with_fixed_settings(|| {
            with_latest_snapshot(|| {
                Ok(Analysis {
                    query: reader.query(analyzed)?,
                    tables: reader.tables,
                    functions: reader.functions,
                    definitions: reader.definitions,
                    column_definitions: Object::with_parts(reader.column_definitions),
                })
            })
        })
    })
}

/// The names and types of the columns of a user's SELECT. It refuses any other statement.
pub fn columns_of(query: &str) -> Result<Vec<(String, Type)>> {
    // SAFETY: the tree comes from the parser, which names every column that a query returns.
    Arena::new().run(|| unsafe {
        let targets =
            items::<pg_sys::TargetEntry>((*locating_errors_in(query, || parse(query))?).targetList);
        let shown = targets.into_iter().map(|target| &*target).filter(|target| !target.resjunk);
        Ok(shown
            .map(|target| (text::from_server(target.resname), type_of(target.expr.cast())))
            .collect())
    })
}

fn parse(query: &str) -> Result<*mut pg_sys::Query> {
    settings::QUERY_LENGTH.check(query.len(), "the query", "bytes")?;
    let source = text::to_server(query);
    // SAFETY: the parser returns a list of RawStmt, and the cast follows the tag.
    unsafe {
        let raw = match items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source))[..] {
            [] => return Err(SqlState::InvalidArgument.error("the query is empty")),
            [raw] => raw,
            _ => {
                return Err(Error::unsupported("several statements")
                    .hint("Pass one SELECT, or an array of them to pricing.price_bundle."));
            }
        };
        let not_select = |statement| {
            let tag =
                text::from_server(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(statement)));
            Error::unsupported(&tag).detail("Only a read-only SELECT has a price.")
        };
        if !is_a((*raw).stmt, pg_sys::NodeTag::T_SelectStmt) {
            return Err(not_select((*raw).stmt));
        }
        let query = pg_sys::parse_analyze_fixedparams(raw, source, null_mut(), 0, null_mut());
        match (*query).commandType {
            pg_sys::CmdType::CMD_SELECT => Ok(query),
            _ => Err(not_select(query.cast())),
        }
    }
}

/// The state of one copy. Its `unsafe` methods all ask the same of the caller:
/// that their pointers are nodes of the analyzed tree, of the kind named.
#[derive(Default)]
struct Reader {
    /// The query being read, last, and those around it.
    levels: Vec<Level>,
    tables: Vec<Rc<Table>>,
    functions: Vec<Function>,
    definitions: Vec<Object>,
    column_definitions: Vec<Object>,
    object_names: ObjectNames,
    /// Where a SEARCH BREADTH FIRST clause reads a row's depth from its sequence column.
    depths: Vec<*mut pg_sys::Node>,
}

struct Level {
    query: *mut pg_sys::Query,
    /// The grouping expressions, while the expression being read is above the grouping.
    group_keys: Vec<(tree::TargetRef, *mut pg_sys::Node)>,
    whole_rows: HashMap<usize, Type>,
}

impl Reader {
    /// The query `levels_up` queries out from the current one.
    fn level(&mut self, levels_up: usize) -> &mut Level {
        let index = self.levels.len() - 1 - levels_up;
        &mut self.levels[index]
    }

    fn within<T>(&mut self, query: *mut pg_sys::Query, read: impl FnOnce(&mut Self) -> T) -> T {
        self.levels.push(Level { query, group_keys: Vec::new(), whole_rows: HashMap::new() });
        let result = read(self);
        self.levels.pop();
        result
    }
}

/// # Safety
/// `node` must be an expression.
unsafe fn type_of(node: *const pg_sys::Node) -> Type {
    // SAFETY: passed on from the caller.
    unsafe { parsed_type_of(node) }.collated()
}

/// The same, though it may be text without a collation.
///
/// # Safety
/// As above.
unsafe fn parsed_type_of(node: *const pg_sys::Node) -> Type {
    // SAFETY: passed on from the caller.
    unsafe {
        Type::new(pg_sys::exprType(node), pg_sys::exprTypmod(node), pg_sys::exprCollation(node))
    }
}

/// # Safety
/// `list` must be a list of String nodes.
unsafe fn strings(list: *const pg_sys::List) -> Vec<String> {
    // SAFETY: passed on from the caller.
    unsafe {
        items::<pg_sys::String>(list).into_iter().map(|s| text::from_server((*s).sval)).collect()
    }
}

/// Runs a user's own SELECT as they wrote it, with their rights and settings.
pub fn for_each_row_of(query: &str, visit: impl FnMut(Row)) -> Result<()> {
    columns_of(query)?;
    Sql::from_deparser(query.to_owned()).statement().execute(true, visit);
    Ok(())
}

/// PostgreSQL cannot sort or group text that has no one collation, and so neither may
/// a priced query.
///
/// # Safety
/// `node` must be an expression.
unsafe fn require_collation(node: *mut pg_sys::Node) -> Result<()> {
    // SAFETY: passed on from the caller.
    if !unsafe { parsed_type_of(node) }.lacks_collation() {
        return Ok(());
    }
    Err(SqlState::Server(pgrx::PgSqlErrorCode::ERRCODE_INDETERMINATE_COLLATION as i32)
        .error("could not determine which collation to use for string comparison")
        .hint("Use the COLLATE clause to set the collation explicitly."))
}
