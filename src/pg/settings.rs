//! The extension's configuration parameters.

use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_guard, pg_sys};

use super::{Error, SqlState};

static MAX_RERUN_ROWS: GucSetting<f64> = GucSetting::<f64>::new(250e6);
static FORCE_SHORTCUTS: GucSetting<bool> = GucSetting::<bool>::new(false);
static MAX_DELTA_ROWS: GucSetting<i32> = GucSetting::<i32>::new(2_000_000);
static ANSWER_RETENTION: GucSetting<i32> = GucSetting::<i32>::new(30 * 24 * 60 * 60);
static MAX_WITNESSES: GucSetting<i32> = GucSetting::<i32>::new(10_000_000);
static MAX_SAMPLE_VALUES: GucSetting<i32> = GucSetting::<i32>::new(100_000_000);
static SOLVER_TIME_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(30_000);

pub fn max_sample_values() -> usize {
    MAX_SAMPLE_VALUES.get() as usize
}

pub fn max_witnesses() -> usize {
    MAX_WITNESSES.get() as usize
}

pub fn too_many_witnesses() -> Error {
    SqlState::LimitExceeded
        .error(format!("the price rests on more than {} combinations of rows or values", max_witnesses()))
        .hint("Narrow the query, or have a superuser raise pricing.max_witnesses.")
}

pub fn solver_time_limit() -> Duration {
    Duration::from_millis(SOLVER_TIME_LIMIT.get() as u64)
}

/// In seconds.
pub fn answer_retention() -> i32 {
    ANSWER_RETENTION.get()
}

pub fn force_shortcuts() -> bool {
    FORCE_SHORTCUTS.get()
}

pub fn max_rerun_rows() -> f64 {
    MAX_RERUN_ROWS.get()
}

pub fn max_delta_rows() -> usize {
    MAX_DELTA_ROWS.get() as usize
}

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    GucRegistry::define_float_guc(
        c"pricing.max_rerun_rows",
        c"Limits the rows that pricing one query may reread neighbor by neighbor.",
        c"Counted as neighbors times rows, before the work begins.",
        &MAX_RERUN_ROWS,
        0.0,
        f64::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"pricing.max_delta_rows",
        c"Limits the delta rows that pricing holds in memory at one time.",
        c"Past it, the neighbors are priced in smaller batches. Prices do not change.",
        &MAX_DELTA_ROWS,
        100,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"pricing.answer_retention",
        c"Sets how long the answer of a new purchase can be delivered.",
        c"",
        &ANSWER_RETENTION,
        1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_S,
    );
    GucRegistry::define_int_guc(
        c"pricing.max_witnesses",
        c"Limits the combinations of rows or values that one price may rest on.",
        c"Each takes up to about 200 bytes of memory.",
        &MAX_WITNESSES,
        1,
        500_000_000,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"pricing.solver_time_limit",
        c"Limits the time that one price may spend in the search for the cheapest views or rows.",
        c"",
        &SOLVER_TIME_LIMIT,
        1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_int_guc(
        c"pricing.max_sample_values",
        c"Limits the values that a sample, a recommendation or a search for dependencies may hold in memory.",
        c"Each takes 8 to 16 bytes.",
        &MAX_SAMPLE_VALUES,
        1,
        i32::MAX,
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
    // SAFETY: the prefix is a static C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"pricing".as_ptr()) };
}
