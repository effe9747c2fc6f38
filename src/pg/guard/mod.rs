//! The second line of defence: while work runs under [`Rights`], hooks see each function that is
//! about to be entered and each statement that is about to be planned, however it was reached.
//!
//! Admission looks at what a query names. It cannot see the cast that `value || ''` reaches, or
//! the overload that a bare name in a seller's function picks. Both arrive here, and are refused
//! unless the seller chose them.

mod hooks;
mod workers;

use std::cell::{Cell, RefCell};
use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHashSet};

pub(super) use self::hooks::install;
pub(super) use self::workers::{define_setting, setting_for_workers};
use super::function::Language;
use super::rights::without_rights;
use super::{
    Error, Function, Object, Param, Result, Rights, SqlState, Table, Trust, open_settings, pinned, text,
};

pub(super) struct Guard {
    pub rights: Rights,
    /// How many calls of a seller's or a superuser's code are under way. Such code may call more of
    /// theirs, admitted or not.
    depth: Cell<usize>,
    /// The functions that our own statements name, and those of that code.
    named: RefCell<FxHashSet<Oid>>,
    /// The next statement to be planned is one of ours.
    expects_own_statement: Cell<bool>,
    /// The functions that may be entered, each with whether that is only from within such code.
    cleared: RefCell<FxHashSet<(Oid, bool)>>,
    entered: RefCell<FxHashMap<Oid, Rc<Entered>>>,
    /// For each call under way, the level of settings that its end must close.
    open_levels: RefCell<Vec<Option<i32>>>,
}

/// A function that is not compiled, as it was when it was first entered.
struct Entered {
    function: Function,
    settings: Vec<(&'static std::ffi::CStr, CString)>,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<Guard>>> = const { RefCell::new(None) };
    /// An SQL function was kept from being inlined, perhaps into an index's cached expression.
    static SPOILED_INDEXES: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn current() -> Option<Rc<Guard>> {
    CURRENT.with_borrow(Option::clone)
}

/// Runs `work` under these rights or, without any, unguarded.
pub(super) fn with<T>(rights: Option<Rights>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Rc<Guard>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let restore = Restore(CURRENT.replace(rights.map(|rights| Rc::new(Guard::new(rights)))));
    let result = work();
    // The session's own queries inline the function, and would not match the index any more.
    if restore.0.is_none() && SPOILED_INDEXES.take() {
        // SAFETY: it does what any invalidation message may, and those can arrive at any lock.
        unsafe { pg_sys::RelationCacheInvalidate(false) };
    }
    result
}

/// Runs statements of ours that may call a seller's casts, as printing the seller's types does.
pub fn as_sellers_code<T>(work: impl FnOnce() -> T) -> T {
    struct Leave(Rc<Guard>);
    impl Drop for Leave {
        fn drop(&mut self) {
            self.0.depth.update(|depth| depth - 1);
        }
    }
    let _leave = current().inspect(|guard| guard.depth.update(|depth| depth + 1)).map(Leave);
    work()
}

/// A function that has been entered under the current rights, and has changed since.
pub fn changed_function() -> Option<Function> {
    let has_changed = |function: &&Function| {
        Function::lookup(function.oid).is_none_or(|now| now.version != function.version)
    };
    current()?.entered.borrow().values().map(|entered| &entered.function).find(has_changed).cloned()
}

impl Guard {
    fn new(rights: Rights) -> Self {
        Self {
            rights,
            depth: Cell::new(0),
            named: RefCell::default(),
            expects_own_statement: Cell::new(false),
            cleared: RefCell::default(),
            entered: RefCell::default(),
            open_levels: RefCell::default(),
        }
    }

    pub fn expect_own_statement(&self) {
        self.expects_own_statement.set(true);
    }

    fn is_in_code(&self) -> bool {
        self.depth.get() > 0
    }

    /// Whether calls of the function must pass through [`Self::enter`]. It is then never inlined.
    fn must_watch(oid: Oid) -> bool {
        let function = Function::lookup(oid).filter(|function| !function.is_installed_by_superuser());
        SPOILED_INDEXES
            .set(SPOILED_INDEXES.get() || function.as_ref().is_some_and(|f| f.language == Language::Sql));
        function.is_some()
    }

    fn check_function(&self, oid: Oid) -> Result<()> {
        let key = (oid, self.is_in_code());
        if self.cleared.borrow().contains(&key) {
            return Ok(());
        }
        let Some(function) = Function::lookup(oid) else {
            return Err(Trust::refusal(Object::function(oid)));
        };
        if !self.rights.trust.trusts_code_of(function.owner) {
            return Err(Trust::refusal(Object::function(oid)));
        }
        if function.reads_text_search_setting() {
            self.check_object(Object::default_text_search_configuration())?;
        }
        if !self.is_chosen(&function) {
            return Err(not_admitted(&function));
        }
        if self.named.borrow().contains(&oid) {
            let parts = function.parts();
            self.named.borrow_mut().extend(parts);
        }
        self.cleared.borrow_mut().insert(key);
        Ok(())
    }

    /// Whether a function with a trusted owner is here by a seller's choice, or does no harm.
    fn is_chosen(&self, function: &Function) -> bool {
        let Some(admitted) = &self.rights.admitted else { return true };
        if function.is_pure() || admitted.contains(function) {
            return true;
        }
        // Even a seller's code can reach a domain of the buyer's, whose constraint names what it likes.
        let is_called = match function.is_installed_by_superuser() {
            true => self.named.borrow().contains(&function.oid),
            false => self.is_in_code(),
        };
        is_called
            || self.rights.trust.parts_of_tables().contains(&Object::function(function.oid))
            || serves_operator_class(function)
    }

    fn check_object(&self, object: Object) -> Result<()> {
        let trust = &self.rights.trust;
        let is_trusted =
            |owner| if self.is_in_code() { trust.trusts_code_of(owner) } else { trust.trusts(owner) };
        if object.owner().is_none_or(is_trusted) { Ok(()) } else { Err(Trust::refusal(object)) }
    }

    /// A seller's code may read a third role's table. A view of theirs would be code.
    fn check_relation(&self, oid: Oid) -> Result<()> {
        let is_data = |table: Table| table.is_table() && !self.rights.trust.is_buyers(table.owner);
        if Table::open(oid).is_some_and(is_data) { Ok(()) } else { self.check_object(Object::table(oid)) }
    }

    /// The start of a call of a function that [`Self::must_watch`], or that has settings or rights of its own.
    fn enter(&self, oid: Oid) -> Result<()> {
        self.check_function(oid)?;
        let known = self.entered.borrow().get(&oid).cloned();
        let entered = known.map_or_else(|| self.first_entry(oid), Ok)?;
        let level = open_settings(entered.settings.iter().map(|(name, value)| (*name, value.as_c_str())));
        // PostgreSQL closes the level of a function's own settings first, and ours with it.
        self.open_levels.borrow_mut().push(entered.function.settings.is_empty().then_some(level));
        self.depth.update(|depth| depth + 1);
        Ok(())
    }

    fn first_entry(&self, oid: Oid) -> Result<Rc<Entered>> {
        let function = Function::lookup(oid).ok_or_else(|| Trust::refusal(Object::function(oid)))?;
        if self.entered.borrow().is_empty() {
            // SAFETY: it only marks plans. One that the buyer's own call left behind has not been checked.
            unsafe { pg_sys::ResetPlanCache() };
        }
        let mut settings = vec![workers::setting(self, true)];
        if !function.settings.iter().any(|setting| setting.starts_with("search_path=")) {
            // Not the caller's path, which is the buyer's to choose.
            let path = format!(r#"pg_catalog, {}, "$user", public, pg_temp"#, function.schema());
            settings.push((c"search_path", text::to_owned_server(&path)));
        }
        let entered = Rc::new(Entered { function, settings });
        self.entered.borrow_mut().insert(oid, entered.clone());
        Ok(entered)
    }

    /// After an error, the abort closes the level.
    fn leave(&self, has_failed: bool) {
        self.depth.update(|depth| depth - 1);
        let level = self.open_levels.borrow_mut().pop().flatten();
        if let Some(level) = level.filter(|_| !has_failed) {
            // SAFETY: the call has closed every level that it opened.
            unsafe { pg_sys::AtEOXact_GUC(true, level) };
        }
    }
}

/// Only a superuser can make a function part of how a type sorts or hashes.
fn serves_operator_class(function: &Function) -> bool {
    let query = sql!(
        "SELECT FROM pg_amproc WHERE amproc::oid = $1
         UNION ALL SELECT FROM pg_amop JOIN pg_operator o ON o.oid = amopopr WHERE oprcode::oid = $1"
    );
    without_rights(|| pinned(|| query.with(&[Param::Oid(function.oid)]).has_rows()))
}

fn not_admitted(function: &Function) -> Error {
    SqlState::NotAllowed
        .error(format!("function {} is not allowed in a priced query", function.signature()))
        .detail("The query reaches it without naming it, as through a cast.")
        .hint("A seller can admit a function with pricing.allow_function.")
}
