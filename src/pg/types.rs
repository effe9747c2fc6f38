//! A value's type, and how its values compare.

use pgrx::pg_sys::{self, Oid};

use super::{Sql, check_depth, text, version};

/// BTEQUALIMAGE_PROC in nbtree.h.
const EQUAL_IMAGE_SUPPORT: i16 = 4;

const OBJECT_NAMES: [Oid; 12] = [
    pg_sys::ACLITEMOID,
    pg_sys::REGCLASSOID,
    pg_sys::REGCOLLATIONOID,
    pg_sys::REGCONFIGOID,
    pg_sys::REGDICTIONARYOID,
    pg_sys::REGNAMESPACEOID,
    pg_sys::REGOPERATOROID,
    pg_sys::REGOPEROID,
    pg_sys::REGPROCEDUREOID,
    pg_sys::REGPROCOID,
    pg_sys::REGROLEOID,
    pg_sys::REGTYPEOID,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Type {
    pub(super) oid: Oid,
    pub(super) typmod: i32,
    pub(super) collation: Oid,
    /// Set for a `numeric` that has no declared scale and yet always the same one.
    pub(super) has_fixed_scale: bool,
}

impl Type {
    pub const BOOL: Self = Self::plain(pg_sys::BOOLOID);
    pub const SMALLINT: Self = Self::plain(pg_sys::INT2OID);
    pub const INT: Self = Self::plain(pg_sys::INT4OID);
    pub const BIGINT: Self = Self::plain(pg_sys::INT8OID);
    pub const NUMERIC: Self = Self::plain(pg_sys::NUMERICOID);
    pub const REAL: Self = Self::plain(pg_sys::FLOAT4OID);
    pub const DOUBLE: Self = Self::plain(pg_sys::FLOAT8OID);
    pub const MONEY: Self = Self::plain(pg_sys::MONEYOID);
    pub const INTERVAL: Self = Self::plain(pg_sys::INTERVALOID);
    pub const RECORD: Self = Self::plain(pg_sys::RECORDOID);
    pub const DATE: Self = Self::plain(pg_sys::DATEOID);
    pub const TIME: Self = Self::plain(pg_sys::TIMEOID);
    pub const TIMESTAMP: Self = Self::plain(pg_sys::TIMESTAMPOID);
    pub const TIMESTAMPTZ: Self = Self::plain(pg_sys::TIMESTAMPTZOID);
    pub const BYTEA: Self = Self::plain(pg_sys::BYTEAOID);
    pub const UUID: Self = Self::plain(pg_sys::UUIDOID);
    pub const JSON: Self = Self::plain(pg_sys::JSONOID);
    pub const TEXT: Self = Self::new(pg_sys::TEXTOID, -1, pg_sys::DEFAULT_COLLATION_OID);
    /// Text that compares byte by byte.
    pub const BYTEWISE_TEXT: Self = Self::new(pg_sys::TEXTOID, -1, pg_sys::C_COLLATION_OID);

    pub(super) const fn new(oid: Oid, typmod: i32, collation: Oid) -> Self {
        Self { oid, typmod, collation, has_fixed_scale: false }
    }

    pub(super) const fn plain(oid: Oid) -> Self {
        Self::new(oid, -1, Oid::INVALID)
    }

    /// The type beneath any domains.
    pub fn base(self) -> Self {
        let mut typmod = self.typmod;
        // SAFETY: a catalog lookup.
        let oid = unsafe { pg_sys::getBaseTypeAndTypmod(self.oid, &mut typmod) };
        Self { oid, typmod, ..self }
    }

    /// Whether the two are one type, whatever their domains, lengths and collations.
    pub fn is(self, other: Type) -> bool {
        self.oid == other.oid || self.base().oid == other.base().oid
    }

    pub fn is_float(self) -> bool {
        self.is(Self::REAL) || self.is(Self::DOUBLE)
    }

    pub fn is_integer(self) -> bool {
        self.is(Self::SMALLINT) || self.is(Self::INT) || self.is(Self::BIGINT)
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::type_is_enum(self.oid) }
    }

    pub fn element(self) -> Option<Self> {
        let base = self.base();
        // SAFETY: a catalog lookup.
        let oid = unsafe { pg_sys::get_element_type(base.oid) };
        (oid != Oid::INVALID).then_some(Self { oid, ..base })
    }

    /// Whether this is an anonymous record or an array of them: it can be printed but
    /// not read back.
    pub fn is_anonymous(self) -> bool {
        self.oid == pg_sys::RECORDOID || self.oid == pg_sys::RECORDARRAYOID
    }

    /// Whether the type comes with PostgreSQL and holds no other's values, so that no user's code
    /// reads or analyzes it.
    pub fn is_builtin(self) -> bool {
        // SAFETY: a catalog lookup.
        self.oid.to_u32() < pg_sys::FirstGenbkiObjectId
            && !unsafe { pg_sys::type_is_rowtype(self.element().unwrap_or(self).oid) }
    }

    /// As [`Cell::has_users_type`](super::Cell::has_users_type) says of its values.
    pub fn is_users(self) -> bool {
        self.base().oid.to_u32() >= pg_sys::FirstNormalObjectId
    }

    /// The type that [`Self::name`] gave this name.
    pub fn named(name: &str) -> Self {
        // SAFETY: it fills in a valid type or raises an error.
        unsafe {
            let (oid, typmod) = version::parse_type(text::to_server(name));
            Self::new(oid, typmod, pg_sys::get_typcollation(oid))
        }
    }

    /// Whether a value of `other` can be kept where this type is declared.
    pub(super) fn stores(self, other: Type) -> bool {
        self.is(other) || self.element().zip(other.element()).is_some_and(|(a, b)| a.is(b))
    }

    /// Whether its values, or values within them, print as the names of roles, tables or the like.
    pub fn holds_object_names(self) -> bool {
        check_depth();
        let base = self.base();
        // SAFETY: catalog lookups. A composite type has a descriptor, which is copied.
        let parts: Vec<Oid> = unsafe {
            match pg_sys::get_typtype(base.oid) as u8 {
                pg_sys::TYPTYPE_COMPOSITE => {
                    let fields =
                        version::attributes_of(pg_sys::lookup_rowtype_tupdesc_copy(base.oid, -1));
                    fields
                        .iter()
                        .filter(|field| !field.attisdropped)
                        .map(|field| field.atttypid)
                        .collect()
                }
                pg_sys::TYPTYPE_RANGE => vec![pg_sys::get_range_subtype(base.oid)],
                pg_sys::TYPTYPE_MULTIRANGE => vec![pg_sys::get_multirange_range(base.oid)],
                _ => base.element().map(|element| element.oid).into_iter().collect(),
            }
        };
        OBJECT_NAMES.contains(&base.oid)
            || parts.into_iter().any(|part| Self::plain(part).holds_object_names())
    }

    /// Whether this is text without a collation, as where two that differ meet.
    /// Nothing can sort it.
    pub(super) fn lacks_collation(self) -> bool {
        // SAFETY: a catalog lookup.
        self.collation == Oid::INVALID && unsafe { pg_sys::type_is_collatable(self.oid) }
    }

    /// With the database's collation if it [lacks one](Self::lacks_collation).
    /// Like none at all, that one gives way to any other that it meets.
    pub(super) fn collated(self) -> Self {
        if self.lacks_collation() {
            Self { collation: pg_sys::DEFAULT_COLLATION_OID, ..self }
        } else {
            self
        }
    }

    /// A value as it is, but for having the database's collation.
    /// Bare, COLLATE would override others.
    pub fn with_default_collation(value: &Sql) -> Sql {
        sql!(r#"COALESCE((SELECT {value} COLLATE "default"))"#, value)
    }

    /// Whether a cast from `other` would keep a collation that this type does not have.
    pub fn drops_collation_of(self, other: Type) -> bool {
        self.collation == pg_sys::DEFAULT_COLLATION_OID
            && ![Oid::INVALID, self.collation].contains(&other.collation)
    }

    pub fn name(self) -> Sql {
        // SAFETY: it returns a C string or raises an error.
        Sql::from_deparser(unsafe {
            text::from_server(pg_sys::format_type_with_typemod(self.oid, self.typmod))
        })
    }

    /// A COLLATE clause, where the type's name does not imply the collation.
    pub fn collate(self) -> Sql {
        // SAFETY: catalog lookups of a valid type and collation.
        unsafe {
            if self.collation == Oid::INVALID
                || self.collation == pg_sys::get_typcollation(self.oid)
            {
                return Sql::default();
            }
            let name = text::from_server(pg_sys::generate_collation_name(self.collation));
            sql!(" COLLATE {name}", name = Sql::from_deparser(name))
        }
    }

    /// Casts to the base type, since a domain might reject NULL or run its author's code.
    pub fn cast(self, value: &Sql) -> Sql {
        let base = self.base();
        sql!(
            "(CAST({value} AS {name}){collate})",
            value,
            name = base.name(),
            collate = base.collate()
        )
    }

    pub fn null(self) -> Sql {
        self.cast(&sql!("NULL"))
    }

    pub(super) fn cache(self, flags: u32) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: entries of the type cache are never freed.
        unsafe { &*pg_sys::lookup_type_cache(self.base().oid, flags as i32) }
    }

    /// The operator by which GROUP BY compares values of the type.
    pub fn equality(self) -> Option<Sql> {
        let operator = self.cache(pg_sys::TYPECACHE_EQ_OPR).eq_opr;
        (operator != Oid::INVALID).then(|| operator_name(operator))
    }

    /// The operator that orders the type by default, either way. It is empty if there is none.
    pub fn ordering(self, descending: bool) -> Sql {
        let entry = self.cache(pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR);
        let operator = if descending { entry.gt_opr } else { entry.lt_opr };
        if operator == Oid::INVALID { Sql::default() } else { operator_name(operator) }
    }

    /// An anonymous record might hold a field that does not sort.
    pub fn is_sortable(self) -> bool {
        !self.is_anonymous() && self.cache(pg_sys::TYPECACHE_LT_OPR).lt_opr != Oid::INVALID
    }

    /// Whether it is a type of PostgreSQL's own that `hash_record` takes.
    pub fn is_hashable(self) -> bool {
        self.base().is_builtin()
            && !self.is_anonymous()
            && self.cache(pg_sys::TYPECACHE_HASH_PROC).hash_proc != Oid::INVALID
    }

    /// Whether equal values are always identical. They are not for `1.0` and
    /// `1.00`, `'1 day'` and `'24 hours'`, or under a case-blind collation.
    pub fn has_unique_form(self) -> bool {
        let base = self.base();
        match base.oid {
            pg_sys::NUMERICOID => return base.typmod >= 0 || self.has_fixed_scale,
            // Padded to a declared length, it is as unique as text.
            pg_sys::BPCHAROID => {
                return base.typmod >= 0 && Self { oid: pg_sys::TEXTOID, ..base }.has_unique_form();
            }
            pg_sys::INTERVALOID => return false,
            _ => {}
        }
        if let Some(element) = self.element() {
            return element.has_unique_form();
        }
        let entry = self.cache(pg_sys::TYPECACHE_BTREE_OPFAMILY);
        let input = entry.btree_opintype;
        // SAFETY: a B-tree's equal-image function takes a type id and returns a bool.
        unsafe {
            let test =
                pg_sys::get_opfamily_proc(entry.btree_opf, input, input, EQUAL_IMAGE_SUPPORT);
            let collation = if self.collation == Oid::INVALID {
                pg_sys::DEFAULT_COLLATION_OID
            } else {
                self.collation
            };
            test != Oid::INVALID
                && pg_sys::OidFunctionCall1Coll(test, collation, input.into()).value() != 0
        }
    }
}

/// An operator as SQL that no search path can redirect.
pub(super) fn operator_name(operator: Oid) -> Sql {
    // SAFETY: the cache entry is a pg_operator row, read before it is released.
    unsafe {
        let tuple =
            pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::OPEROID as i32, operator.into());
        assert!(!tuple.is_null(), "operator {operator:?} does not exist");
        let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_operator>(tuple);
        let schema =
            Sql::identifier(&text::from_server(pg_sys::get_namespace_name(row.oprnamespace)));
        let name = Sql::from_deparser(text::from_server(row.oprname.data.as_ptr()));
        pg_sys::ReleaseSysCache(tuple);
        sql!("OPERATOR({schema}.{name})", schema, name)
    }
}
