//! Turns the caller's own tables into constants, so that a query can join them to tables on sale.
//!
//!     SELECT * FROM flight JOIN mine USING (id)
//!     SELECT * FROM flight JOIN (VALUES (3), (7)) AS mine (id) USING (id)

use pgrx::pg_sys::{self, Oid, Query};

use super::{Read, UserQuery};
use crate::pg::plain::without_buying;
use crate::pg::settings::{OWN_ROWS, QUERY_LENGTH};
use crate::pg::{Error, Result, Role, Sql, SqlState, Table, Value, check_depth, nodes};

impl UserQuery {
    /// Reads the tables that are not on sale with the caller's rights, and puts their rows into the
    /// query. It does nothing for a caller who can read all that is on sale: they may be a seller
    /// who has left a table out of a dataset, and must not get a lower price for that.
    pub fn inline_own_tables(&mut self, on_sale: impl FnOnce() -> Vec<Oid>) -> Result<()> {
        let caller = Role::current();
        // SAFETY: the tree lives in the arena. The snapshot is popped, or else by the abort.
        let inlined = self.arena.run(|| unsafe {
            let is_view = |read: &Read| (*read.range).relkind as u8 == pg_sys::RELKIND_VIEW;
            let may_be_own = |read: &Read| is_view(read) || read.is_open_to(caller);
            if caller.is_superuser()
                || (*self.tree).hasModifyingCTE
                || !Read::within(self.tree).iter().any(may_be_own)
            {
                return Ok(None);
            }
            let tree = self.rewritten();
            let on_sale = on_sale();
            let is_on_sale = |read: &Read| on_sale.contains(&Table::root_of(read.relation));
            let is_bought = |read: &Read| is_on_sale(read) && !caller.can_select(read.relation);
            let mut inliner = Inliner { is_on_sale: &is_on_sale, count: 0, bytes: 0 };
            if Read::within(tree).iter().any(is_bought) {
                pg_sys::PushCopiedSnapshot(
                    self.snapshot.unwrap_or_else(|| pg_sys::GetActiveSnapshot()),
                );
                inliner.inline(tree)?;
                pg_sys::PopActiveSnapshot();
            }
            Ok((inliner.count > 0).then_some(tree))
        })?;
        if let Some(tree) = inlined {
            (self.tree, self.is_rewritten) = (tree, true);
        }
        Ok(())
    }
}

struct Inliner<'a> {
    is_on_sale: &'a dyn Fn(&Read) -> bool,
    count: usize,
    bytes: usize,
}

impl Inliner<'_> {
    /// # Safety
    /// `query` must be a rewritten query that may be changed.
    unsafe fn inline(&mut self, query: *mut Query) -> Result<()> {
        check_depth();
        // SAFETY: passed on from the caller.
        unsafe {
            for read in Read::of(query) {
                let Some(table) = Table::open(read.relation) else { continue };
                if table.is_in_a_catalog() {
                    return Err(SqlState::NotAllowed
                        .error(format!("{table} is not in a dataset"))
                        .hint("Read it in a statement of its own."));
                }
                if self.is_own(read, &table) {
                    read.replace_by(&table, &self.rows_of(read, &table)?);
                    self.count += 1;
                }
            }
            nodes::subqueries(query).into_iter().try_for_each(|query| self.inline(query))
        }
    }

    /// Another role's view or policy would be code that runs with the caller's rights.
    fn is_own(&self, read: Read, table: &Table) -> bool {
        let caller = Role::current();
        // SAFETY: a view's query is part of the rewritten one.
        let beneath = read.view().map_or(vec![read], |view| unsafe { Read::within(view) });
        let has_code = read.view().is_some() || caller.is_under_row_security(table.oid);
        read.is_open_to(caller)
            && (caller.acts_for(table.owner) || !has_code)
            && !beneath.is_empty()
            && !beneath.iter().any(self.is_on_sale)
    }

    fn rows_of(&mut self, read: Read, table: &Table) -> Result<Vec<Vec<Value>>> {
        // SAFETY: the range lives as long as `read`.
        let range = unsafe { &*read.range };
        if read.has_system_column() || !range.tablesample.is_null() {
            return Err(Error::unsupported(&format!("a system column or a sample of {table}"))
                .hint("Select it in a view, and join that."));
        }
        let query = sql!(
            "SELECT {columns} FROM {only}{table}",
            columns = Sql::list(read.attributes(table).into_iter().map(|column| column.sql())),
            only = Sql::when(read.view().is_none() && !range.inh, "ONLY "),
            table = table.name(),
        );
        let mut rows = Vec::new();
        without_buying(|| {
            query.statement().execute(true, |row| {
                self.bytes += row.cells(0..).iter().map(|cell| cell.size()).sum::<usize>();
                rows.push(row.values(0..));
                let subject = format!("{table}, which counts as constants in a priced query,");
                OWN_ROWS
                    .check(rows.len(), &subject, "rows")
                    .and_then(|()| QUERY_LENGTH.check(self.bytes, &subject, "bytes"))
                    .unwrap_or_else(|error| error.raise());
            })
        });
        Ok(rows)
    }
}
