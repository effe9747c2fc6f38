//! The tables and views that a rewritten query reads, and with whose rights.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Oid, Query, RangeTblEntry};

use crate::pg::memory::items;
use crate::pg::{Attribute, Role, Table, Type, Value, nodes, text, version};

/// A range that is a table or an expanded view, and that is only read.
#[derive(Clone, Copy)]
pub struct Read {
    pub(in crate::pg) range: *mut RangeTblEntry,
    pub relation: Oid,
    /// The owner of the view that reads it, or else the current role.
    pub reader: Role,
    columns: *mut pg_sys::Bitmapset,
}

impl Read {
    /// Those of one query, without its subqueries.
    ///
    /// # Safety
    /// `query` must be an analyzed query that outlives the result.
    pub(in crate::pg) unsafe fn of(query: *mut Query) -> impl Iterator<Item = Self> {
        // SAFETY: passed on from the caller.
        let read = move |range| unsafe {
            let needs = version::permissions(query, range)?;
            let is_plain = needs.required == pg_sys::ACL_SELECT as pg_sys::AclMode;
            let reader =
                if needs.role == Oid::INVALID { Role::current() } else { Role::of(needs.role) };
            is_plain.then_some(Self {
                range,
                relation: needs.relation,
                reader,
                columns: needs.columns,
            })
        };
        // SAFETY: as above.
        unsafe { items((*query).rtable) }.into_iter().filter_map(read)
    }

    /// Those at any depth.
    ///
    /// # Safety
    /// As above.
    pub(in crate::pg) unsafe fn within(query: *mut Query) -> Vec<Self> {
        // SAFETY: passed on from the caller.
        unsafe { nodes::all_queries(query).into_iter().flat_map(|query| Self::of(query)).collect() }
    }

    /// The view's query.
    pub(in crate::pg) fn view(self) -> Option<*mut Query> {
        // SAFETY: the range lives as long as `self`.
        Some(unsafe { (*self.range).subquery }).filter(|query| !query.is_null())
    }

    /// The numbers of the columns that are read. 0 is the whole row, and a system column is below.
    fn numbers(self) -> Vec<i16> {
        let next = |member: &i32| {
            // SAFETY: the set lives as long as `self`.
            Some(unsafe { pg_sys::bms_next_member(self.columns, *member) }).filter(|m| *m >= 0)
        };
        let number = |member| (member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16;
        std::iter::successors(next(&-1), next).map(number).collect()
    }

    pub fn has_system_column(self) -> bool {
        self.numbers().iter().any(|number| *number < 0)
    }

    pub fn attributes(self, table: &Table) -> Vec<&Attribute> {
        let numbers = self.numbers();
        let is_read =
            |column: &&Attribute| numbers.contains(&0) || numbers.contains(&column.number);
        table.attributes.iter().filter(is_read).collect()
    }

    /// Whether the executor would let a role read these columns.
    pub fn is_open_to(self, role: Role) -> bool {
        let (table, id, select) =
            (self.relation, role.oid(), pg_sys::ACL_SELECT as pg_sys::AclMode);
        // SAFETY: catalog lookups of a relation that is locked.
        let has_right = |number: i16, how| unsafe {
            pg_sys::AclResult::ACLCHECK_OK
                == match number {
                    0 => pg_sys::pg_attribute_aclcheck_all(table, id, select, how),
                    _ => pg_sys::pg_attribute_aclcheck(table, number, id, select),
                }
        };
        role.can_select(table)
            || has_right(0, pg_sys::AclMaskHow::ACLMASK_ANY)
                && self.numbers().iter().all(|n| has_right(*n, pg_sys::AclMaskHow::ACLMASK_ALL))
    }

    /// Puts constants in the relation's place. A row has the values of [`Self::attributes`].
    pub(in crate::pg) fn replace_by(self, table: &Table, rows: &[Vec<Value>]) {
        let read = self.attributes(table);
        // VALUES needs a column.
        let types: Vec<Type> = read.iter().map(|a| a.ty).chain([Type::INT]).collect();
        let types = &types[..read.len().max(1)];
        let constants = |row: &Vec<Value>| {
            let cell = |(i, ty): (usize, &Type)| nodes::constant(*ty, row.get(i).map(Value::cell));
            nodes::list(types.iter().enumerate().map(cell))
        };
        let values = (!rows.is_empty()).then(|| {
            let columns: Vec<(&CStr, Type)> = types.iter().map(|ty| (c"value", *ty)).collect();
            let range = nodes::range(pg_sys::RTEKind::RTE_VALUES, &columns);
            // SAFETY: the range has just been made.
            unsafe { (*range).values_lists = nodes::list(rows.iter().map(constants)) };
            range
        });
        // Every column keeps its number, so one that is dropped or not read is a NULL.
        let output = |index: usize| -> (CString, _) {
            match read.iter().position(|column| column.number as usize == index + 1) {
                Some(i) => (
                    text::to_owned_server(&read[i].name),
                    values.map_or_else(
                        || nodes::constant(types[i], None),
                        |_| nodes::column(1, i + 1, types[i]),
                    ),
                ),
                None => (c"unread".into(), nodes::constant(Type::INT, None)),
            }
        };
        // SAFETY: the range lives as long as `self`, and gets all that a subquery's needs.
        unsafe {
            let old = *self.range;
            let width = items::<pg_sys::String>((*old.eref).colnames).len();
            let outputs = (0..width).map(output).enumerate();
            let targets = outputs.map(|(index, (name, value))| nodes::target(index, &name, value));
            let subquery = nodes::select(targets, values);
            if rows.is_empty() {
                (*(*subquery).jointree).quals = pg_sys::makeBoolConst(false, false);
            }
            *self.range = RangeTblEntry {
                type_: old.type_,
                rtekind: pg_sys::RTEKind::RTE_SUBQUERY,
                subquery,
                alias: old.alias,
                eref: old.eref,
                inFromCl: true,
                ..Default::default()
            };
        }
    }
}
