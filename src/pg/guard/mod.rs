//! The second line of defence: while work runs under [`Rights`], hooks see each function that is
//! about to be entered and each statement that is about to be planned, however it was reached.
//!
//! Admission looks at what a query names. It cannot see the cast that `value || ''` reaches, or
//! the overload that a bare name in a seller's function picks. Both arrive here, and are refused
//! unless the seller chose them.

mod hooks;
mod statements;
mod workers;

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHashSet};

use self::hooks::VariableWatch;
pub(super) use self::hooks::install;
pub(super) use self::workers::{define_setting, setting_for_workers};
use super::function::Language;
use super::rights::without_rights;
use super::{
    Error, Function, Object, Param, Result, Rights, Role, SqlState, Trust, Volatility,
    open_settings, text, with_fixed_settings,
};

pub(super) struct Guard {
    pub rights: Rights,
    /// How many calls of a seller's or a superuser's code are under way. Such code may name more
    /// of theirs, admitted or not.
    depth: Cell<usize>,
    /// The functions that our own statements name, and those of that code.
    named: RefCell<FxHashSet<Oid>>,
    /// The other objects that such code has named.
    seen: RefCell<Vec<Object>>,
    /// Third roles into whose own schemas such code has reached, by qualified names.
    lenders: RefCell<Vec<Role>>,
    /// The next statement to be planned is one of ours.
    expects_own_statement: Cell<bool>,
    /// The functions that may be entered, each with whether that is only from within such code.
    cleared: RefCell<FxHashSet<(Oid, bool)>>,
    entered: RefCell<FxHashMap<Oid, Rc<Entered>>>,
    /// For each call under way, the level of settings that its end must close.
    open_levels: RefCell<Vec<Option<i32>>>,
    variable_watch: OnceCell<VariableWatch>,
    first_refusal: OnceCell<Error>,
}

/// A function that is not compiled, as it was when it was first entered.
struct Entered {
    function: Function,
    search_path: CString,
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
    // Work on a seller's tables takes an error for a row that breaks a constraint, and goes on.
    let on_tables = current().filter(|guard| guard.rights.admitted.is_none());
    if let Some(refusal) = on_tables.and_then(|guard| guard.first_refusal.get().cloned()) {
        refusal.raise();
    }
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
            seen: RefCell::default(),
            lenders: RefCell::default(),
            expects_own_statement: Cell::new(false),
            cleared: RefCell::default(),
            entered: RefCell::default(),
            open_levels: RefCell::default(),
            variable_watch: OnceCell::new(),
            first_refusal: OnceCell::new(),
        }
    }

    pub fn expect_own_statement(&self) {
        self.expects_own_statement.set(true);
    }

    fn note_refusal(&self, error: &Error) {
        self.first_refusal.get_or_init(|| error.clone());
    }

    fn is_in_code(&self) -> bool {
        self.depth.get() > 0
    }

    /// Whether calls of the function must pass through [`Self::enter`]. It is then never inlined.
    fn must_watch(oid: Oid) -> bool {
        let Some(function) = Function::lookup(oid) else { return false };
        if function.is_pure() || function.is_compiled() && function.owner.is_superuser() {
            return false;
        }
        if function.language == Language::Sql && function.volatility == Volatility::Immutable {
            SPOILED_INDEXES.set(true);
        }
        true
    }

    fn check_function(&self, oid: Oid) -> Result<()> {
        let key = (oid, self.is_in_code());
        if self.cleared.borrow().contains(&key) {
            return Ok(());
        }
        let Some(function) = Function::lookup(oid) else {
            return Err(Trust::refusal(Object::function(oid)));
        };
        if !self.trusts_code_of(function.owner) {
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
        let is_admitted = match &self.rights.admitted {
            Some(admitted) => admitted.contains(function),
            None => !self.is_in_code(),
        };
        // It is not enough that a seller's code is running. The literal in a call of an overload
        // can be read as a buyer's domain, whose constraint calls what it likes.
        is_admitted
            || function.is_pure()
            || self.named.borrow().contains(&function.oid)
            || self.rights.trust.parts_of_tables().contains(&Object::function(function.oid))
            || serves_operator_class(function)
            || self.is_in_code() && self.is_trusted_cast(function)
    }

    /// An assignment or `to_json` calls a cast without naming it.
    fn is_trusted_cast(&self, function: &Function) -> bool {
        let query = sql!("SELECT castsource, casttarget FROM pg_cast WHERE castfunc = $1");
        let types = |row: super::Row| [row.oid(0), row.oid(1)].map(Object::of_type);
        let casts = without_rights(|| {
            with_fixed_settings(|| query.with(&[Param::Oid(function.oid)]).map(types))
        });
        casts.into_iter().any(|types| types.into_iter().all(|ty| self.check_object(ty).is_ok()))
    }

    fn trusts_code_of(&self, owner: Role) -> bool {
        self.lenders.borrow().contains(&owner) || self.rights.trust.trusts_code_of(owner)
    }

    /// No bare name finds an object that is out of the way, so the seller's code must
    /// have meant it.
    fn note_lender(&self, object: Object) {
        let trust = &self.rights.trust;
        let may_lend = |owner: &Role| !self.trusts_code_of(*owner) && !trust.is_buyers(*owner);
        if self.is_in_code()
            && trust.sellers.len() == 1
            && let Some(owner) = object.owner().filter(may_lend)
            && object.is_out_of_the_way()
        {
            self.lenders.borrow_mut().push(owner);
        }
    }

    fn check_object(&self, object: Object) -> Result<()> {
        self.note_lender(object);
        let is_trusted = |owner| match self.is_in_code() {
            true => self.trusts_code_of(owner),
            false => self.rights.trust.trusts(owner),
        };
        if object.owner().is_none_or(is_trusted) { Ok(()) } else { Err(Trust::refusal(object)) }
    }

    /// The start of a call of a function that [`Self::must_watch`], or that has settings or rights
    /// of its own.
    fn enter(&self, oid: Oid) -> Result<()> {
        self.check_function(oid)?;
        let known = self.entered.borrow().get(&oid).cloned();
        let entered = known.map_or_else(|| self.first_entry(oid), Ok)?;
        // Only statements of ours take the guard along to workers.
        let serial = (c"max_parallel_workers_per_gather", c"0");
        let level = open_settings([(c"search_path", entered.search_path.as_c_str()), serial]);
        // PostgreSQL closes the level of a function's own settings first, and ours with it.
        self.open_levels.borrow_mut().push(entered.function.settings.is_empty().then_some(level));
        self.depth.update(|depth| depth + 1);
        Ok(())
    }

    fn first_entry(&self, oid: Oid) -> Result<Rc<Entered>> {
        let function =
            Function::lookup(oid).ok_or_else(|| Trust::refusal(Object::function(oid)))?;
        self.variable_watch.get_or_init(|| {
            // SAFETY: it only marks plans.
            // One that the buyer's own call left behind has not been checked.
            unsafe { pg_sys::ResetPlanCache() };
            VariableWatch::start()
        });
        // Never the caller's path, which is the buyer's to choose.
        // Unless it is named, pg_temp comes first.
        let own_path =
            function.settings.iter().find_map(|setting| setting.strip_prefix("search_path="));
        let path = match own_path {
            Some(path) if path.trim().is_empty() => "pg_temp".to_owned(),
            Some(path) => format!("{path}, pg_temp"),
            None => format!(r#"pg_catalog, {}, "$user", public, pg_temp"#, function.schema()),
        };
        let search_path = text::to_owned_server(&path);
        let entered = Rc::new(Entered { function, search_path });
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
    without_rights(|| with_fixed_settings(|| query.with(&[Param::Oid(function.oid)]).has_rows()))
}

fn not_admitted(function: &Function) -> Error {
    SqlState::NotAllowed
        .error(format!("function {} is not allowed in a priced query", function.signature()))
        .detail("The query reaches it without naming it, as through a cast.")
        .hint("A seller can admit a function with pricing.allow_function.")
}
