//! A table's name, owner and columns.

use std::fmt;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::memory::cells;
use super::row::Layout;
use super::version::{attributes_of, has_no_nulls};
use super::{Cell, Error, Result, Role, Row, Sql, SqlState, Type, text};

#[derive(Clone, Debug)]
pub struct Attribute {
    pub number: i16,
    pub name: String,
    pub ty: Type,
    /// No row has a NULL here.
    pub not_null: bool,
    /// False for a generated column and for `GENERATED ALWAYS AS IDENTITY`.
    pub assignable: bool,
}

impl Attribute {
    pub fn sql(&self) -> Sql {
        Sql::identifier(&self.name)
    }
}

#[derive(Debug)]
pub struct Table {
    pub oid: Oid,
    pub owner: Role,
    /// Dropped columns are left out, so a position here survives a dump.
    pub attributes: Vec<Attribute>,
    pub is_partition: bool,
    pub is_temporary: bool,
    /// It was made `OF` a composite type.
    pub is_typed: bool,
    /// Tables inherit from it, or once did.
    pub has_children: bool,
    kind: u8,
    name: Sql,
}

impl Table {
    /// Describes any relation, and keeps it from DDL until the transaction ends.
    pub fn open(oid: Oid) -> Option<Self> {
        // SAFETY: the relation is open and locked while its descriptor is read.
        unsafe {
            let relation = pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32);
            if relation.is_null() {
                return None;
            }
            let class = &*(*relation).rd_rel;
            let attributes = attributes_of((*relation).rd_att).iter();
            let schema = pg_sys::get_namespace_name(class.relnamespace);
            let name = pg_sys::quote_qualified_identifier(schema, class.relname.data.as_ptr());
            let table = Self {
                oid,
                owner: Role::of(class.relowner),
                attributes: attributes
                    .filter(|a| !a.attisdropped)
                    .map(|a| Attribute {
                        number: a.attnum,
                        name: text::from_server(a.attname.data.as_ptr()),
                        ty: Type::new(a.atttypid, a.atttypmod, a.attcollation),
                        not_null: has_no_nulls((*relation).rd_att, a.attnum as usize - 1),
                        assignable: a.attgenerated == 0
                            && a.attidentity as u8 != pg_sys::ATTRIBUTE_IDENTITY_ALWAYS,
                    })
                    .collect(),
                is_partition: class.relispartition,
                is_temporary: class.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP,
                is_typed: class.reloftype != Oid::INVALID,
                has_children: class.relhassubclass,
                kind: class.relkind as u8,
                name: Sql::from_deparser(text::from_server(name)),
            };
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            Some(table)
        }
    }

    /// For a relation that a query names.
    pub(super) fn existing(oid: Oid) -> Result<Self> {
        Self::open(oid).ok_or_else(|| Error::unsupported("a dropped table"))
    }

    /// The table that a partition belongs to in the end. Any other relation is its own root.
    pub(super) fn root_of(oid: Oid) -> Oid {
        // pgrx has no bindings for partition.h.
        unsafe extern "C-unwind" {
            fn get_partition_ancestors(partition: Oid) -> *mut pg_sys::List;
        }
        // SAFETY: catalog lookups. The second gives a list of ids.
        unsafe {
            if !pg_sys::get_rel_relispartition(oid) {
                return oid;
            }
            let ancestors = pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_ancestors(oid));
            cells(ancestors).last().map_or(oid, |root| root.oid_value)
        }
    }

    /// One of the extension's own tables.
    pub fn in_catalog(name: &str) -> Option<Self> {
        // SAFETY: catalog lookups by name. No relation has the invalid id.
        Self::open(unsafe {
            pg_sys::get_relname_relid(
                text::to_server(name),
                pg_sys::get_namespace_oid(c"pricing".as_ptr(), false),
            )
        })
    }

    /// What DEPENDS ON EXTENSION does, which ALTER TABLE lacks.
    /// Unlike a member, the table is still dumped.
    pub fn drop_with_extension(&self) {
        let object = |class: Oid, id: Oid| pg_sys::ObjectAddress {
            classId: class,
            objectId: id,
            objectSubId: 0,
        };
        // SAFETY: both objects exist, and the addresses are copied.
        unsafe {
            let extension = object(
                pg_sys::ExtensionRelationId,
                pg_sys::get_extension_oid(c"pg_pricing".as_ptr(), false),
            );
            let table = object(pg_sys::RelationRelationId, self.oid);
            pg_sys::recordDependencyOn(
                &table,
                &extension,
                pg_sys::DependencyType::DEPENDENCY_AUTO_EXTENSION,
            );
        }
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// Whether this is an ordinary or a partitioned table.
    pub fn is_table(&self) -> bool {
        self.kind == pg_sys::RELKIND_RELATION || self.is_partitioned()
    }

    pub fn is_materialized_view(&self) -> bool {
        self.kind == pg_sys::RELKIND_MATVIEW
    }

    pub fn is_view(&self) -> bool {
        self.kind == pg_sys::RELKIND_VIEW
    }

    /// Whether a row that is committed, or this transaction's own, passes a test. It takes no
    /// predicate lock, so serializable transactions do not conflict over it.
    pub fn has_row_outside_snapshot(&self, mut is_wanted: impl FnMut(Row) -> bool) -> bool {
        let width = self.attributes.len();
        let (mut values, mut nulls) = (vec![pg_sys::Datum::null(); width], vec![true; width]);
        let layouts: Vec<Layout> = self.attributes.iter().map(|a| Layout::of(a.ty.oid)).collect();
        // SAFETY: the table is locked, and is checked to have just the columns that there is room
        // for. Each tuple is read before the next is fetched.
        unsafe {
            let relation = pg_sys::relation_open(self.oid, pg_sys::NoLock as i32);
            assert_eq!(attributes_of((*relation).rd_att).len(), width, "no column was dropped");
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let scan =
                pg_sys::systable_beginscan(relation, Oid::INVALID, false, snapshot, 0, null_mut());
            let mut is_found = false;
            while !is_found
                && let tuple = pg_sys::systable_getnext(scan)
                && !tuple.is_null()
            {
                pg_sys::heap_deform_tuple(
                    tuple,
                    (*relation).rd_att,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                let cell = |i: usize| Cell::new(layouts[i], (!nulls[i]).then_some(values[i]));
                is_found = is_wanted(Row(&Vec::from_iter((0..width).map(cell))));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            is_found
        }
    }

    pub fn is_system(&self) -> bool {
        self.oid.to_u32() < pg_sys::FirstNormalObjectId
    }

    /// Whether it is PostgreSQL's or the extension's.
    pub fn is_in_a_catalog(&self) -> bool {
        self.is_system() || self.name.as_str().starts_with("pricing.")
    }

    /// The qualified name.
    pub fn name(&self) -> &Sql {
        &self.name
    }

    /// The table in a FROM clause: with its partitions, without tables that inherit from it.
    pub fn rows(&self) -> Sql {
        sql!("{only}{name}", only = Sql::when(!self.is_partitioned(), "ONLY "), name = self.name)
    }

    pub fn position_of(&self, name: &str) -> Option<usize> {
        self.attributes.iter().position(|a| a.name == name)
    }

    /// For a name that a user gave.
    pub fn require_column(&self, name: &str) -> Result<usize> {
        let missing =
            || SqlState::InvalidArgument.error(format!("{self} has no column \"{name}\""));
        self.position_of(name).ok_or_else(missing)
    }

    pub fn require_columns(&self, names: &[String]) -> Result<Vec<usize>> {
        let mut positions = Vec::new();
        for name in names {
            let position = self.require_column(name)?;
            if positions.contains(&position) {
                return Err(
                    SqlState::InvalidArgument.error(format!("column \"{name}\" is named twice"))
                );
            }
            positions.push(position);
        }
        Ok(positions)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.name.fmt(f)
    }
}
