//! Copies what a SELECT reads from: tables, views, subqueries, VALUES and functions.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::{is_a, pg_sys};

use super::tree::*;
use super::{Reader, strings, type_of};
use crate::pg::memory::{cells, items};
use crate::pg::{Error, Function, Result, Sql, Table, Type, text, version};

// pgrx has no bindings for partcache.h and pg_inherits.h.
unsafe extern "C-unwind" {
    fn get_partition_qual_relid(partition: pg_sys::Oid) -> *mut pg_sys::Node;
    fn find_inheritance_children(parent: pg_sys::Oid, lock: pg_sys::LOCKMODE) -> *mut pg_sys::List;
}

impl Reader {
    pub(super) unsafe fn ranges(&mut self, table: *mut pg_sys::List) -> Result<Vec<Range>> {
        // SAFETY: see `Reader`.
        unsafe { self.each(table, Self::range) }
    }

    unsafe fn range(&mut self, entry: *mut pg_sys::RangeTblEntry) -> Result<Range> {
        // SAFETY: see `Reader`. Each branch reads the fields of its kind of entry.
        unsafe {
            let kind = match (*entry).rtekind {
                _ if is_alias(entry) => RangeKind::Join,
                pg_sys::RTEKind::RTE_RELATION => self.relation(entry)?,
                pg_sys::RTEKind::RTE_SUBQUERY => {
                    RangeKind::Subquery(Box::new(self.query((*entry).subquery)?))
                }
                pg_sys::RTEKind::RTE_CTE => RangeKind::Cte {
                    name: text::from_server((*entry).ctename),
                    level: (*entry).ctelevelsup as usize,
                    self_reference: (*entry).self_reference,
                },
                pg_sys::RTEKind::RTE_VALUES => self.values((*entry).values_lists)?,
                pg_sys::RTEKind::RTE_FUNCTION => self.functions_in_from(&*entry)?,
                pg_sys::RTEKind::RTE_TABLEFUNC => {
                    let mut args = Vec::new();
                    RangeKind::Generator(self.template((*entry).tablefunc.cast(), &mut args)?, args)
                }
                _ => return Err(Error::unsupported("a transition table")),
            };
            let columns =
                if matches!(kind, RangeKind::Join) { Vec::new() } else { range_columns(entry) };
            Ok(Range { kind, columns, whole_row: None })
        }
    }

    unsafe fn relation(&mut self, entry: *mut pg_sys::RangeTblEntry) -> Result<RangeKind> {
        // SAFETY: see `Reader`.
        unsafe {
            let oid = (*entry).relid;
            if !(*entry).tablesample.is_null() {
                return self.sample(&*entry);
            }
            if (*entry).relkind as u8 == pg_sys::RELKIND_VIEW {
                return self.view(oid);
            }
            let table = Table::existing(oid)?;
            if table.is_partitioned() && !(*entry).inh {
                return Err(Error::unsupported("ONLY on a partitioned table"));
            }
            if table.is_partition {
                return self.partition(entry);
            }
            let lock = pg_sys::NoLock as pg_sys::LOCKMODE;
            if !table.is_partitioned()
                && (*entry).inh
                && !pg_guard_ffi_boundary(|| find_inheritance_children(oid, lock)).is_null()
            {
                return Err(Error::unsupported(&format!("the tables that inherit from {table}"))
                    .hint("Read each table with ONLY, and combine them with UNION ALL."));
            }
            Ok(self.table(table))
        }
    }

    fn table(&mut self, table: Table) -> RangeKind {
        if let Some(known) = self.tables.iter().find(|known| known.oid == table.oid) {
            return RangeKind::Table(known.clone());
        }
        let table = Rc::new(table);
        self.tables.push(table.clone());
        RangeKind::Table(table)
    }

    /// A partition is its root table, filtered by its bounds.
    unsafe fn partition(&mut self, entry: *mut pg_sys::RangeTblEntry) -> Result<RangeKind> {
        // SAFETY: see `Reader`. The bounds are an expression over range 1.
        unsafe {
            let oid = (*entry).relid;
            let root = Table::root_of(oid);
            if root == oid {
                return Err(Error::unsupported("a partition that is being detached"));
            }
            let kind = self.table(Table::existing(root)?);
            let bounds = pg_guard_ffi_boundary(|| get_partition_qual_relid(oid));
            let mut scope = pg_sys::Query {
                type_: pg_sys::NodeTag::T_Query,
                rtable: pg_sys::lappend(null_mut(), entry.cast()),
                ..Default::default()
            };
            let columns = range_columns(entry);
            let target = |column: &RangeColumn| Target {
                expr: Expr::Var { level: 0, range: 0, number: column.number },
                name: column.name.clone(),
                hidden: false,
                reference: 0,
            };
            let known = self.functions.len();
            let filter = self.within(&mut scope, |reader| reader.optional(bounds))?;
            // A hash partition's bounds point it at their own table, which a user's call need not.
            let is_hash_test =
                |function: &mut Function| function.oid == pg_sys::F_SATISFIES_HASH_PARTITION.into();
            self.functions.extract_if(known.., is_hash_test).for_each(drop);
            Ok(RangeKind::Subquery(Box::new(Query {
                filter,
                targets: columns.iter().map(target).collect(),
                ranges: vec![Range { kind, columns, whole_row: None }],
                from: vec![FromItem::Range(0)],
                ..Query::default()
            })))
        }
    }

    /// No right on the view is needed: anyone can read its definition and paste it in.
    fn view(&mut self, oid: pg_sys::Oid) -> Result<RangeKind> {
        // SAFETY: the view is locked, and its query is copied before it is closed.
        unsafe {
            let relation = pg_sys::relation_open(oid, pg_sys::NoLock as i32);
            let query = pg_sys::copyObjectImpl(pg_sys::get_view_query(relation).cast()).cast();
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            pg_sys::AcquireRewriteLocks(query, true, false);
            Ok(RangeKind::Subquery(Box::new(self.query(query)?)))
        }
    }

    unsafe fn values(&mut self, rows: *mut pg_sys::List) -> Result<RangeKind> {
        let (mut texts, mut args) = (Vec::new(), Vec::new());
        // SAFETY: see `Reader`.
        unsafe {
            for row in items(rows) {
                let cells: Result<Vec<Sql>> =
                    items(row).into_iter().map(|cell| self.template(cell, &mut args)).collect();
                texts.push(sql!("({cells})", cells = Sql::list(cells?)));
            }
        }
        Ok(RangeKind::Generator(sql!("(VALUES {rows})", rows = Sql::list(texts)), args))
    }

    unsafe fn functions_in_from(&mut self, entry: &pg_sys::RangeTblEntry) -> Result<RangeKind> {
        let (mut texts, mut args) = (Vec::new(), Vec::new());
        // SAFETY: see `Reader`. A column definition list is four parallel lists.
        unsafe {
            for function in items::<pg_sys::RangeTblFunction>(entry.functions) {
                self.note_node(function.cast())?;
                let function = &*function;
                let node = function.funcexpr;
                let mut call = self.template(node, &mut args)?;
                let is_call = is_a(node, pg_sys::NodeTag::T_FuncExpr)
                    && (*node.cast::<pg_sys::FuncExpr>()).funcformat
                        == pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
                if !is_call {
                    call = sql!("CAST({call} AS {ty})", call, ty = type_of(node).name());
                }
                let mut definitions = Vec::new();
                for (i, name) in strings(function.funccolnames).iter().enumerate() {
                    let ty = Type::new(
                        cells(function.funccoltypes)[i].oid_value,
                        cells(function.funccoltypmods)[i].int_value,
                        cells(function.funccolcollations)[i].oid_value,
                    );
                    let name = Sql::identifier(name);
                    definitions.push(sql!(
                        "{name} {ty}{collate}",
                        name,
                        ty = ty.name(),
                        collate = ty.collate()
                    ));
                }
                texts.push(match definitions.is_empty() {
                    true => call,
                    false => sql!(
                        "{call} AS ({definitions})",
                        call,
                        definitions = Sql::list(definitions)
                    ),
                });
            }
        }
        let ordinality = Sql::when(entry.funcordinality, " WITH ORDINALITY");
        Ok(RangeKind::Generator(
            sql!("ROWS FROM ({calls}){ordinality}", calls = Sql::list(texts), ordinality),
            args,
        ))
    }
}

/// Whether an entry only gives names to what others read.
///
/// # Safety
/// `entry` must be a range table entry.
pub(super) unsafe fn is_alias(entry: *mut pg_sys::RangeTblEntry) -> bool {
    // SAFETY: passed on from the caller.
    let entry = unsafe { &*entry };
    match entry.rtekind {
        // Before PostgreSQL 16, a stored view lists itself as OLD and NEW, and reads neither.
        pg_sys::RTEKind::RTE_RELATION => !entry.inFromCl,
        kind => kind == pg_sys::RTEKind::RTE_JOIN || Some(kind) == version::GROUP_RANGE,
    }
}

/// # Safety
/// `entry` must be a range table entry other than a join.
unsafe fn range_columns(entry: *mut pg_sys::RangeTblEntry) -> Vec<RangeColumn> {
    let (mut names, mut vars) = (null_mut(), null_mut());
    // SAFETY: without dropped columns, expandRTE gives parallel lists of names and Vars.
    unsafe {
        version::expand_range(entry, &mut names, &mut vars);
        let is_table = (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION;
        let column = |(alias, var): (String, *mut pg_sys::Var)| RangeColumn {
            number: (*var).varattno,
            name: match is_table {
                true => {
                    text::from_server(pg_sys::get_attname((*entry).relid, (*var).varattno, false))
                }
                false => alias,
            },
            ty: type_of(var.cast()),
        };
        strings(names).into_iter().zip(items(vars)).map(column).collect()
    }
}
