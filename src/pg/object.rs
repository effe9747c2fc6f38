//! The definitions that a query can name, what they are made of, and whether they have changed.

use std::fmt;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::memory::cells;
use super::{Function, Param, Role, Sql, Type, text, version, with_latest_snapshot};

/// A row of one of PostgreSQL's catalogs. Its owner can change it at any time: attach a constraint
/// or a cast to a type, rename an enum's label, give a text search configuration
/// another dictionary.
#[derive(Clone, Copy, PartialEq)]
pub struct Object {
    catalog: Oid,
    id: Oid,
}

// The catalogs whose ids pgrx has no names for.
const CONSTRAINTS: Oid = Oid::from_u32(2606);
const TEXT_SEARCH_CONFIGURATIONS: Oid = Oid::from_u32(3602);
const TEXT_SEARCH_DICTIONARIES: Oid = Oid::from_u32(3600);

impl Object {
    pub fn table(id: Oid) -> Self {
        Self { catalog: pg_sys::RelationRelationId, id }
    }

    pub fn function(id: Oid) -> Self {
        Self { catalog: pg_sys::ProcedureRelationId, id }
    }

    pub(super) fn at(catalog: Oid, id: Oid) -> Self {
        Self { catalog, id }
    }

    /// The ids of its catalog and of itself, as `pg_depend` has them.
    pub fn address(self) -> (i64, i64) {
        (self.catalog.to_u32().into(), self.id.to_u32().into())
    }

    /// Any other object stands for itself.
    pub(super) fn schema_of_table(self) -> Self {
        if self.catalog != pg_sys::RelationRelationId {
            return self;
        }
        // SAFETY: a catalog lookup that accepts any id.
        Self::at(pg_sys::NamespaceRelationId, unsafe { pg_sys::get_rel_namespace(self.id) })
    }

    pub(super) fn of_type(id: Oid) -> Self {
        Self { catalog: pg_sys::TypeRelationId, id }
    }

    pub(super) fn collation(id: Oid) -> Self {
        Self { catalog: pg_sys::CollationRelationId, id }
    }

    fn operator(id: Oid) -> Self {
        Self { catalog: pg_sys::OperatorRelationId, id }
    }

    /// The one that `default_text_search_config` names.
    pub(super) fn default_text_search_configuration() -> Self {
        // SAFETY: it returns an id or raises an error.
        let id = unsafe { pg_sys::getTSCurrentConfig(true) };
        Self { catalog: TEXT_SEARCH_CONFIGURATIONS, id }
    }

    /// Whether it came with PostgreSQL and is not meant to be altered, as text search objects are.
    pub fn is_fixed(self) -> bool {
        self.id.to_u32() < pg_sys::FirstNormalObjectId && !self.is_for_text_search()
    }

    pub fn is_for_text_search(self) -> bool {
        [TEXT_SEARCH_CONFIGURATIONS, TEXT_SEARCH_DICTIONARIES].contains(&self.catalog)
    }

    pub fn is_collation(self) -> bool {
        self.catalog == pg_sys::CollationRelationId
    }

    pub fn as_type(self) -> Option<Type> {
        (self.catalog == pg_sys::TypeRelationId).then_some(Type::plain(self.id))
    }

    pub fn as_function(self) -> Option<Function> {
        (self.catalog == pg_sys::ProcedureRelationId).then(|| Function::lookup(self.id)).flatten()
    }

    /// What a domain's constraint checks, as the catalog stores it. Any other object has nothing.
    pub(super) fn domain_check(self) -> Option<String> {
        let query = sql!(
            "SELECT conbin::text FROM pg_constraint WHERE oid = $1 AND contypid <> 0 AND contype = 'c'"
        );
        self.is_constraint()
            .then(|| query.with(&[Param::Oid(self.id)]).first(|row| row.text(0)))
            .flatten()
    }

    /// The planner may put an operator's negator or commutator in its place.
    pub(super) fn functions_of_related_operators(self) -> Vec<Oid> {
        if self.catalog != pg_sys::OperatorRelationId {
            return Vec::new();
        }
        // SAFETY: catalog lookups, which give the invalid id for the invalid id.
        let functions = unsafe {
            let negator = pg_sys::get_negator(self.id);
            [negator, pg_sys::get_commutator(self.id), pg_sys::get_commutator(negator)]
                .map(|id| pg_sys::get_opcode(id))
        };
        functions.into_iter().filter(|function| *function != Oid::INVALID).collect()
    }

    /// Whether it lies in a schema of its owner's that is not on the search path, so that only a
    /// qualified name finds it.
    pub(super) fn is_out_of_the_way(self) -> bool {
        // SAFETY: catalog lookups. The path is a list of ids.
        let (schema, path) = unsafe {
            let schema = self.id_in(pg_sys::get_object_attnum_namespace(self.catalog));
            (schema.unwrap_or(Oid::INVALID), ids(pg_sys::fetch_search_path(true)))
        };
        !path.contains(&schema)
            && Self { catalog: pg_sys::NamespaceRelationId, id: schema }.owner() == self.owner()
    }

    fn id_in(self, column: i16) -> Option<Oid> {
        let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        // SAFETY: the row is a copy, of the catalog whose descriptor reads it. The lookup uses the
        // catalog's cache if it has one, which `pg_extension` may not.
        unsafe {
            let catalog = pg_sys::table_open(self.catalog, lock);
            let key = pg_sys::get_object_attnum_oid(self.catalog);
            let (row, mut is_null) =
                (pg_sys::get_catalog_object_by_oid(catalog, key, self.id), true);
            let value = (!row.is_null())
                .then(|| pg_sys::heap_getattr(row, column.into(), (*catalog).rd_att, &mut is_null));
            pg_sys::table_close(catalog, lock);
            value.filter(|_| !is_null).map(|value| Oid::from(value.value() as u32))
        }
    }

    fn is_constraint(self) -> bool {
        self.catalog == CONSTRAINTS
    }

    /// None for a constraint, which goes with its table or type. One that does not exist belongs to
    /// nobody, since anyone might yet create it.
    pub fn owner(self) -> Option<Role> {
        if self.is_constraint() {
            return None;
        }
        // SAFETY: every other catalog here has a column for the owner.
        let owner = self.id_in(unsafe { pg_sys::get_object_attnum_owner(self.catalog) });
        Some(owner.map_or(Role::NOBODY, Role::of))
    }

    /// These objects and all that using them can involve: a type's fields and constraints, a
    /// configuration's dictionaries, a table's partitions, indexes and generated columns, and the
    /// functions that any of those call. A foreign key or a trigger is no part of reading a table.
    pub fn with_parts(objects: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let (catalogs, ids): (Vec<i64>, Vec<i64>) = objects
            .into_iter()
            .map(|object| (i64::from(object.catalog.to_u32()), i64::from(object.id.to_u32())))
            .unzip();
        if ids.is_empty() {
            return Vec::new();
        }
        let query = sql!(
            "WITH RECURSIVE part (catalog, id) AS (
                 SELECT * FROM unnest($1::oid[], $2::oid[])
                 UNION
                 SELECT next.* FROM part, LATERAL (
                     SELECT refclassid, refobjid FROM pg_depend WHERE classid = catalog AND objid = id
                     UNION ALL
                     SELECT classid, objid FROM pg_depend
                     WHERE refclassid = catalog AND refobjid = id AND deptype IN ('a', 'i') AND CASE classid
                         WHEN 'pg_constraint'::regclass THEN
                             (SELECT contype <> 'f' FROM pg_constraint WHERE oid = objid)
                         WHEN 'pg_attrdef'::regclass THEN
                             (SELECT attgenerated <> '' FROM pg_attribute WHERE attrelid = id AND attnum = refobjsubid)
                         ELSE classid IN ('pg_class'::regclass, 'pg_statistic_ext'::regclass) END
                     OFFSET 0
                 ) AS next
             )
             SELECT catalog, id FROM part WHERE catalog = ANY (
                 '{{pg_type, pg_proc, pg_operator, pg_collation, pg_ts_config, pg_ts_dict, pg_constraint}}'::regclass[])"
        );
        query
            .with(&[Param::BigInts(&catalogs), Param::BigInts(&ids)])
            .map(|row| Self { catalog: row.oid(0), id: row.oid(1) })
    }

    /// A text that any committed change to one of the objects changes, even one that
    /// was undone since.
    pub fn version(objects: &[Self]) -> String {
        if objects.is_empty() {
            return String::new();
        }
        let ids: Vec<i64> = objects.iter().map(|object| object.id.to_u32().into()).collect();
        let rows = [
            sql!("pg_type WHERE oid"),
            sql!("pg_enum WHERE enumtypid"),
            sql!("pg_constraint WHERE contypid"),
            sql!("pg_cast WHERE castsource"),
            sql!(
                "(SELECT t.oid, a.xmin FROM pg_type t JOIN pg_attribute a ON attrelid = typrelid) f WHERE oid"
            ),
            sql!(
                "(WITH RECURSIVE tree (oid, member, xmin) AS (
                      SELECT inhparent, inhrelid, xmin FROM pg_inherits WHERE inhparent = ANY ($1::oid[]) UNION ALL
                      SELECT tree.oid, inhrelid, i.xmin FROM tree JOIN pg_inherits i ON inhparent = member)
                  TABLE tree) partitions WHERE oid"
            ),
            sql!("pg_proc WHERE oid"),
            sql!("pg_operator WHERE oid"),
            sql!("pg_collation WHERE oid"),
            sql!("pg_ts_config WHERE oid"),
            sql!("pg_ts_config_map WHERE mapcfg"),
            sql!("pg_ts_dict WHERE oid"),
        ];
        let writers =
            rows.map(|rows| sql!("SELECT xmin::text FROM {rows} = ANY ($1::oid[])", rows));
        let query = sql!(
            "SELECT coalesce(string_agg(writer, ' ' ORDER BY writer), '') FROM ({writers}) AS rows (writer)",
            writers = Sql::union_all(writers),
        );
        let version =
            with_latest_snapshot(|| query.with(&[Param::BigInts(&ids)]).only(|row| row.text(0)));
        // SAFETY: it may be called wherever a lock can be taken.
        // The caches are then as new as the version.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        version
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let address =
            pg_sys::ObjectAddress { classId: self.catalog, objectId: self.id, objectSubId: 0 };
        // SAFETY: it returns a C string, or NULL for an object that does not exist.
        unsafe {
            match pg_sys::getObjectDescription(&address, true) {
                missing if missing.is_null() => write!(f, "object {}", self.id.to_u32()),
                description => f.write_str(&text::from_server(description)),
            }
        }
    }
}

/// The types of the values that one node makes, as opposed to those that it hands on.
///
/// # Safety
/// `node` must be a node of an analyzed query.
pub(super) unsafe fn types_made_by(node: *mut Node) -> Vec<Oid> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match (*node).type_ {
            NodeTag::T_Const
            | NodeTag::T_FuncExpr
            | NodeTag::T_RowExpr
            | NodeTag::T_ArrayExpr
            | NodeTag::T_ArrayCoerceExpr
            | NodeTag::T_RelabelType
            | NodeTag::T_CoerceViaIO
            | NodeTag::T_CoerceToDomain
            | NodeTag::T_ConvertRowtypeExpr
            | NodeTag::T_XmlExpr => vec![pg_sys::exprType(node)],
            // Such as hstore's #=, which fills in a row's fields from text.
            NodeTag::T_OpExpr if pg_sys::type_is_rowtype(pg_sys::exprType(node)) => {
                vec![pg_sys::exprType(node)]
            }
            NodeTag::T_TableFunc => ids((*node.cast::<pg_sys::TableFunc>()).coltypes),
            NodeTag::T_RangeTblFunction => {
                ids((*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes)
            }
            _ if version::json_syntax(node).is_some() => vec![pg_sys::exprType(node)],
            _ => Vec::new(),
        }
    }
}

/// What one node names, apart from tables, functions and what is [fixed](Object::is_fixed).
///
/// # Safety
/// `node` must be a node of an analyzed query.
pub(super) unsafe fn named_by(node: *mut Node) -> Vec<Object> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let mut named: Vec<Object> = types_made_by(node).into_iter().map(Object::of_type).collect();
        match (*node).type_ {
            NodeTag::T_Const => named.extend(text_search_object(&*node.cast())),
            NodeTag::T_Var if (*node.cast::<pg_sys::Var>()).varattno == 0 => {
                named.push(Object::of_type(pg_sys::exprType(node)));
            }
            NodeTag::T_CollateExpr => {
                named.push(Object::collation((*node.cast::<pg_sys::CollateExpr>()).collOid))
            }
            NodeTag::T_RangeTblFunction => {
                let collations = ids((*node.cast::<pg_sys::RangeTblFunction>()).funccolcollations);
                named.extend(collations.into_iter().map(Object::collation));
            }
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                named.push(Object::operator((*node.cast::<pg_sys::OpExpr>()).opno));
            }
            NodeTag::T_ScalarArrayOpExpr => {
                named.push(Object::operator((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno));
            }
            NodeTag::T_RowCompareExpr => {
                named.extend(
                    ids((*node.cast::<pg_sys::RowCompareExpr>()).opnos)
                        .into_iter()
                        .map(Object::operator),
                );
            }
            _ => {}
        }
        named.retain(|object| !object.is_fixed());
        named
    }
}

/// What a constant of type `regconfig` or `regdictionary` stands for.
pub(super) fn text_search_object(constant: &pg_sys::Const) -> Option<Object> {
    let catalog = match constant.consttype {
        _ if constant.constisnull => return None,
        pg_sys::REGCONFIGOID => TEXT_SEARCH_CONFIGURATIONS,
        pg_sys::REGDICTIONARYOID => TEXT_SEARCH_DICTIONARIES,
        _ => return None,
    };
    Some(Object { catalog, id: (constant.constvalue.value() as u32).into() })
}

/// # Safety
/// `list` must be a list of ids.
unsafe fn ids(list: *const pg_sys::List) -> Vec<Oid> {
    // SAFETY: passed on from the caller.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

impl Type {
    pub fn object(self) -> Object {
        Object::of_type(self.oid)
    }
}
