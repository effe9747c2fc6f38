//! Which compiled and built-in functions are pure: their result depends on their arguments, the
//! time of the transaction and the session's formats, and they change nothing.
//!
//! IMMUTABLE does not promise that. `satisfies_hash_partition` runs the partition key of any table
//! that it is pointed at, and `isn_weak` sets a flag. So each function of PostgreSQL and of its
//! contrib modules is listed in `pure.txt` or in `impure.txt`, and one in neither counts as impure.

use std::borrow::Cow;
use std::sync::LazyLock;

use pgrx::pg_sys::{self, SysCacheIdentifier};
use rustc_hash::{FxHashMap, FxHashSet};

use super::syscache::Entry;
use super::{Function, Type, Volatility};

#[derive(Clone, Copy, PartialEq)]
enum Listed {
    Pure,
    /// Pure in itself, but it calls any cast that the owner of an argument's type has made.
    CallsCasts,
    /// Pure, given the text search configuration that a setting names.
    ReadsTextSearchSetting,
    Impure,
}

static LISTED: LazyLock<FxHashMap<&str, Listed>> = LazyLock::new(|| {
    let mut listed = FxHashMap::default();
    let files =
        [(include_str!("pure.txt"), Listed::Pure), (include_str!("impure.txt"), Listed::Impure)];
    for (file, plain) in files {
        let mut section = plain;
        for line in file.lines() {
            match line {
                "# [casts]" => section = Listed::CallsCasts,
                "# [default text search configuration]" => section = Listed::ReadsTextSearchSetting,
                _ if line.starts_with('#') => section = plain,
                _ => listed.extend(line.split_whitespace().map(|key| (key, section))),
            }
        }
    }
    listed
});

static CONTRIB_LIBRARIES: LazyLock<FxHashSet<&str>> =
    LazyLock::new(|| LISTED.keys().filter_map(|key| Some(key.split_once(':')?.0)).collect());

impl Function {
    /// An aggregate is judged apart from its [parts](Self::parts).
    pub fn is_pure(&self) -> bool {
        if self.volatility == Volatility::Volatile || !self.is_installed_by_superuser() {
            return false;
        }
        self.is_aggregate
            || self
                .listed()
                .map_or_else(|| self.is_pure_by_its_word(), |listed| listed != Listed::Impure)
    }

    /// Whether its source was read and found impure, so that nobody can vouch for it.
    pub fn is_known_impure(&self) -> bool {
        self.listed() == Some(Listed::Impure)
    }

    pub fn calls_casts(&self) -> bool {
        self.listed() == Some(Listed::CallsCasts)
    }

    pub(super) fn reads_text_search_setting(&self) -> bool {
        self.listed() == Some(Listed::ReadsTextSearchSetting)
    }

    fn library(&self) -> Option<&str> {
        self.symbol.split_once(':').map(|(library, _)| library)
    }

    /// No list can cover other people's extensions. The superuser who installed one vouches for its
    /// immutable functions, unless they can be pointed at an object.
    fn is_pure_by_its_word(&self) -> bool {
        let points =
            |ty: &pg_sys::Oid| *ty == pg_sys::OIDOID || Type::plain(*ty).holds_object_names();
        self.library().is_some_and(|library| !CONTRIB_LIBRARIES.contains(library))
            && self.builtin_name().is_none()
            && self.volatility == Volatility::Immutable
            && !self.arguments.iter().any(points)
    }

    fn listed(&self) -> Option<Listed> {
        LISTED.get(&*self.key()?).copied()
    }

    /// What lists know the function by: its symbol, or the signature of a built-in one in SQL.
    pub(super) fn key(&self) -> Option<Cow<'_, str>> {
        if self.is_compiled() {
            return Some(Cow::Borrowed(&self.symbol));
        }
        let name = self.builtin_name()?;
        let type_name = |ty: &pg_sys::Oid| {
            let entry = Entry::find(SysCacheIdentifier::TYPEOID, *ty)?;
            entry.cell(pg_sys::Anum_pg_type_typname, pg_sys::NAMEOID).text()
        };
        let types: Vec<String> = self.arguments.iter().filter_map(type_name).collect();
        Some(Cow::Owned(format!("{name}({})", types.join(","))))
    }
}
