//! Lets PostgreSQL parse and analyze a user's text, and copies the result into
//! a [`tree::Query`] with a list of all that it reads and calls.

mod calls;
mod clauses;
mod expr;
mod formula;
mod frame;
mod object_names;
mod ranges;
mod sample;
mod traits;
pub mod tree;

use std::collections::HashMap;
use std::rc::Rc;

use pgrx::pg_sys;

use self::object_names::ObjectNames;
use super::memory::{Arena, items};
use super::{
    Function, Object, Result, Row, Sql, SqlState, Table, Type, UserQuery, nodes, text,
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
    UserQuery::parse(query, Vec::new())?.analyze()
}

impl UserQuery {
    pub fn analyze(&self) -> Result<Analysis> {
        let mut reader = Reader::default();
        // SAFETY: the tree is an analyzed SELECT. Reading may change it, so that gets a copy.
        let query = |reader: &mut Reader| unsafe { reader.query(nodes::copy(self.tree)) };
        // The parser reads the latest catalog, whatever the transaction's snapshot.
        let read = || {
            Ok(Analysis {
                query: query(&mut reader)?,
                tables: reader.tables,
                functions: reader.functions,
                definitions: reader.definitions,
                column_definitions: Object::with_parts(reader.column_definitions),
            })
        };
        Arena::new().run(|| with_fixed_settings(|| with_latest_snapshot(read)))
    }
}

/// The names and types of the columns of a user's SELECT. It refuses any other statement.
pub fn columns_of(query: &str) -> Result<Vec<(String, Type)>> {
    let query = UserQuery::parse(query, Vec::new())?;
    // SAFETY: the tree comes from the parser, which names every column that a query returns.
    unsafe {
        let shown = nodes::outputs(query.tree).into_iter().map(|target| &*target);
        Ok(shown
            .map(|target| (text::from_server(target.resname), type_of(target.expr.cast())))
            .collect())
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
pub(super) unsafe fn parsed_type_of(node: *const pg_sys::Node) -> Type {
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
