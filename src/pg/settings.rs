//! The extension's configuration parameters. Only a superuser can change them, but for
//! `pricing.max_price`.

use std::ffi::{CStr, CString, c_char, c_void};
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_guard, pg_sys};

use super::error::RAISE_HINT;
use super::{Error, Parser, Result, SqlState, Type, version};

/// An integer setting.
pub struct Limit {
    name: &'static CStr,
    description: &'static CStr,
    value: GucSetting<i32>,
    range: [i32; 2],
    flags: GucFlags,
}

impl Limit {
    const fn new(name: &'static CStr, description: &'static CStr, default: i32) -> Self {
        Self {
            name,
            description,
            value: GucSetting::<i32>::new(default),
            range: [1, i32::MAX],
            flags: GucFlags::empty(),
        }
    }

    const fn between(mut self, least: i32, most: i32) -> Self {
        self.range = [least, most];
        self
    }

    const fn measured_in(mut self, unit: GucFlags) -> Self {
        self.flags = unit;
        self
    }

    /// A size is in bytes.
    pub fn get(&self) -> usize {
        self.value.get() as usize * if self.flags.contains(GucFlags::UNIT_KB) { 1024 } else { 1 }
    }

    /// The error for when `subject` has more `things` than this allows.
    pub fn exceeded(&self, subject: &str, things: &str) -> Error {
        SqlState::LimitExceeded
            .error(format!("{subject} has more than {} {things}", self.get()))
            .hint(format!("{RAISE_HINT} {}.", self.name.to_string_lossy()))
    }

    pub fn check(&self, count: usize, subject: &str, things: &str) -> Result<()> {
        if count <= self.get() { Ok(()) } else { Err(self.exceeded(subject, things)) }
    }
}

pub static QUERY_LENGTH: Limit =
    Limit::new(c"pricing.max_query_length", c"Limits the text of a query that is priced.", 1024)
        .measured_in(GucFlags::UNIT_KB);
pub static NESTING: Limit = Limit::new(
    c"pricing.max_nesting",
    c"Limits how deep the subqueries and views of a priced query may be nested.",
    100,
);
pub static JOINED_TABLES: Limit = Limit::new(
    c"pricing.max_joined_tables",
    c"Limits the tables in one join of a priced query.",
    64,
);
pub static BUNDLE_SIZE: Limit =
    Limit::new(c"pricing.max_bundle_size", c"Limits the queries that are priced together.", 1000);
pub static OWN_ROWS: Limit = Limit::new(
    c"pricing.max_own_rows",
    c"Limits the rows of a buyer's own table that a priced query joins.",
    10_000,
);
pub static SUPPORT_SIZE: Limit = Limit::new(
    c"pricing.max_support_size",
    c"Limits the neighbors of a new support set.",
    1_000_000,
)
.between(1, 10_000_000);
pub static ANSWER_SIZE: Limit =
    Limit::new(c"pricing.max_answer_size", c"Limits the answer of one purchase.", 1 << 20)
        .measured_in(GucFlags::UNIT_KB);
pub static RECURSION_SIZE: Limit = Limit::new(
    c"pricing.max_recursion_size",
    c"Limits the rows of a recursion that a LIMIT chooses from.",
    32 << 10,
)
.measured_in(GucFlags::UNIT_KB);
pub static SAMPLE_VALUES: Limit = Limit::new(
    c"pricing.max_sample_values",
    c"Limits the values that a sample, a recommendation or a search for dependencies may hold in memory.",
    100_000_000,
);
pub static WITNESSES: Limit = Limit::new(
    c"pricing.max_witnesses",
    c"Limits the combinations of rows or values that one price may rest on.",
    10_000_000,
)
.between(1, 500_000_000);
pub static DELTA_ROWS: Limit = Limit::new(
    c"pricing.max_delta_rows",
    c"Limits the delta rows in memory at one time. Past it, the neighbors are priced in smaller batches.",
    2_000_000,
)
.between(100, i32::MAX);
pub static ANSWER_RETENTION: Limit = Limit::new(
    c"pricing.answer_retention",
    c"Sets how long the answer of a new purchase can be delivered.",
    30 * 24 * 60 * 60,
)
.measured_in(GucFlags::UNIT_S);
static SOLVER_TIME: Limit = Limit::new(
    c"pricing.solver_time_limit",
    c"Limits the time that one price may search for the cheapest views or rows.",
    30_000,
)
.measured_in(GucFlags::UNIT_MS);
static MAX_RERUN_ROWS: GucSetting<f64> = GucSetting::<f64>::new(250e6);
static FORCE_SHORTCUTS: GucSetting<bool> = GucSetting::<bool>::new(false);
static LOG_STATEMENTS: GucSetting<bool> = GucSetting::<bool>::new(false);
/// Text, since a float cannot hold every amount.
static MAX_PRICE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
const MAX_PRICE_NAME: &CStr = c"pricing.max_price";

/// As `numeric` prints it. None while it is not set.
pub fn max_price() -> Option<String> {
    let text = MAX_PRICE.get().filter(|text| !text.is_empty())?;
    Parser::of(Type::NUMERIC).parse(Some(&text.to_string_lossy())).text()
}

#[pg_guard]
unsafe extern "C-unwind" fn is_amount(
    value: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: a value is a C string. PostgreSQL reads the detail if this returns false.
    unsafe {
        let text = CStr::from_ptr(*value).to_string_lossy();
        let is_valid =
            text.is_empty() || text.trim().parse().is_ok_and(|amount: f64| amount >= 0.0);
        if !is_valid {
            pg_sys::GUC_check_errdetail_string =
                c"An amount is a number, at least 0.".as_ptr().cast_mut();
        }
        is_valid
    }
}

pub fn too_many_witnesses() -> Error {
    WITNESSES.exceeded("what the price rests on", "combinations of rows or values")
}

pub fn solver_time_limit() -> Duration {
    Duration::from_millis(SOLVER_TIME.get() as u64)
}

pub fn force_shortcuts() -> bool {
    FORCE_SHORTCUTS.get()
}

pub(super) fn log_statements() -> bool {
    LOG_STATEMENTS.get()
}

pub fn max_rerun_rows() -> f64 {
    MAX_RERUN_ROWS.get()
}

/// Until the library is loaded, a connection's options can displace the DBA's value of a setting.
/// Defining it would then reject theirs with a mere warning, and leave the default.
fn refuse_startup_options() {
    // SAFETY: the settings live as long as the backend, and their names are C strings.
    unsafe {
        for setting in version::all_settings().iter().map(|setting| &**setting) {
            let name = CStr::from_ptr(setting.name).to_string_lossy();
            if name.to_ascii_lowercase().starts_with("pricing.")
                && !name.eq_ignore_ascii_case(&MAX_PRICE_NAME.to_string_lossy())
                && setting.reset_source == pg_sys::GucSource::PGC_S_CLIENT
                && pg_sys::pg_parameter_aclcheck(
                    setting.name,
                    setting.reset_srole,
                    pg_sys::ACL_SET as _,
                ) != pg_sys::AclResult::ACLCHECK_OK
            {
                SqlState::NotAllowed
                    .error(format!("permission denied to set parameter \"{name}\""))
                    .hint("Connect again without that option.")
                    .raise();
            }
        }
    }
}

pub(super) fn define() {
    refuse_startup_options();
    for Limit { name, description, value, range: [least, most], flags } in [
        &QUERY_LENGTH,
        &NESTING,
        &JOINED_TABLES,
        &BUNDLE_SIZE,
        &OWN_ROWS,
        &SUPPORT_SIZE,
        &ANSWER_SIZE,
        &SAMPLE_VALUES,
        &WITNESSES,
        &DELTA_ROWS,
        &RECURSION_SIZE,
        &ANSWER_RETENTION,
        &SOLVER_TIME,
    ] {
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            value,
            *least,
            *most,
            GucContext::Suset,
            *flags,
        );
    }
    // SAFETY: the hook has the guard that it needs.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            MAX_PRICE_NAME,
            c"Sets the most that one plain statement may cost.",
            c"While it is empty, a statement buys only what is free.",
            &MAX_PRICE,
            GucContext::Userset,
            GucFlags::default(),
            Some(is_amount),
            None,
            None,
        );
    }
    GucRegistry::define_float_guc(
        c"pricing.max_rerun_rows",
        c"Limits the rows that pricing one query may reread.",
        c"Under support pricing they count as neighbors times rows, before the work begins.",
        &MAX_RERUN_ROWS,
        0.0,
        f64::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"pricing.force_shortcuts",
        c"Takes the shortcuts for large tables on small ones too.",
        c"For testing them. Prices do not change.",
        &FORCE_SHORTCUTS,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"pricing.log_statements",
        c"Logs each plan that is priced, and each generated statement with its rule, rows and time.",
        c"A superuser gets them as notices. For other roles they go to the server's log.",
        &LOG_STATEMENTS,
        GucContext::Suset,
        GucFlags::default(),
    );
}
