//! The errors of the SQL interface, and the boundary that reports them.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_guard, pg_sys};
use serde::{Deserialize, Serialize};

use super::text;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The classes of error that docs/reference.md lists.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SqlState {
    Unsupported,
    InvalidArgument,
    NotAllowed,
    TooExpensive,
    LimitExceeded,
    WrongState,
    ReadOnly,
    /// The answer that was bought is that its query fails.
    FailedQuery,
    WrongColumns,
    Duplicate,
    /// Another transaction got in the way, and this one should be run again.
    Conflict,
    /// Raised by PostgreSQL or by a user's function. pgrx has no name for many such codes.
    Server(i32),
}

impl SqlState {
    fn code(self) -> i32 {
        let named = match self {
            Self::Unsupported => PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
            Self::InvalidArgument => PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            Self::NotAllowed => PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            Self::TooExpensive => PgSqlErrorCode::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            Self::LimitExceeded => PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            Self::WrongState => PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            Self::ReadOnly => PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION,
            Self::FailedQuery => PgSqlErrorCode::ERRCODE_DATA_EXCEPTION,
            Self::WrongColumns => PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
            Self::Duplicate => PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION,
            Self::Conflict => PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE,
            Self::Server(code) => return code,
        };
        named as i32
    }

    /// The first two characters of the SQLSTATE.
    fn class(self) -> [u8; 2] {
        let code = self.code();
        [0, 6].map(|shift| b'0' + ((code >> shift) & 0x3F) as u8)
    }

    pub(super) fn is_internal(self) -> bool {
        self.code() == PgSqlErrorCode::ERRCODE_INTERNAL_ERROR as i32
    }

    pub fn error(self, message: impl Into<String>) -> Error {
        let message = message.into();
        Error { state: self, message, detail: None, hint: None, lack: None, is_users: false }
    }
}

/// How the hint of an error begins that a setting's limit caused.
pub(super) const RAISE_HINT: &str = "A superuser can raise";

/// Stands for the name of a function in the report of an error that a user's function raised.
const RAISED_BY_USER: &str = "a procedural language";

/// What a seller must supply before a query has a price.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Lack {
    Refresh,
    Key,
    Prices,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub lack: Option<Lack>,
    /// A user's function chose its code and its text, so neither means what it would otherwise.
    is_users: bool,
}

impl Error {
    pub fn unsupported(construct: &str) -> Self {
        SqlState::Unsupported.error(format!("cannot price {construct}"))
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn for_lack_of(self, lack: Lack) -> Self {
        Self { lack: Some(lack), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// The PostgreSQL error that is unwinding the stack, if it is one.
    pub(super) fn from_unwind(payload: &(dyn Any + Send)) -> Option<Self> {
        let CaughtError::PostgresError(report) = payload.downcast_ref()? else { return None };
        Some(Self {
            state: match (report.sql_error_code(), report.message()) {
                (
                    PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX
                    | PgSqlErrorCode::ERRCODE_TOO_MANY_COLUMNS
                    | PgSqlErrorCode::ERRCODE_TOO_MANY_ARGUMENTS,
                    _,
                ) => SqlState::LimitExceeded,
                // PostgreSQL has no SQLSTATE for a value that would exceed 1 GB, or for a
                // full parser stack.
                (_, message)
                    if ["invalid memory alloc request size", "memory exhausted"]
                        .iter()
                        .any(|start| message.starts_with(start)) =>
                {
                    SqlState::LimitExceeded
                }
                (code @ PgSqlErrorCode::ERRCODE_INTERNAL_ERROR, _) => {
                    SqlState::Server(NOTED_CODE.get().unwrap_or(code as i32))
                }
                (code, _) => SqlState::Server(code as i32),
            },
            message: report.message().to_owned(),
            detail: report.detail().map(str::to_owned),
            hint: report.hint().map(str::to_owned),
            lack: None,
            is_users: report.function_name() == Some(RAISED_BY_USER)
                || ["pl_exec.c", "plperl.c", "plpy_elog.c", "pltcl.c"].contains(&report.file()),
        })
    }

    /// Whether the statement itself or its data caused the error, as opposed
    /// to a cancel, a conflict, a shortage or a fault in the server.
    pub(super) fn is_caused_by_statement(&self) -> bool {
        let others = [b"08", b"25", b"40", b"53", b"55", b"57", b"58", b"72", b"XX"];
        self.is_users || !others.contains(&&self.state.class())
    }

    /// Whether a table has no rows to give: it is on a server that is down, or not populated.
    pub(super) fn is_about_missing_rows(&self) -> bool {
        &self.state.class() == b"08" || self.state.code() == SqlState::WrongState.code()
    }

    pub(super) fn is_caused_by_values(&self) -> bool {
        // Too many rows, a bad value, a domain's constraint, and a function's own complaint.
        self.is_users || [b"21", b"22", b"23", b"2F", b"38"].contains(&&self.state.class())
    }

    /// The same error with nothing that could have come from the data.
    pub(super) fn withheld(self) -> Self {
        // Cancels, lock timeouts and conflicts between transactions.
        let class = self.state.class();
        let names_a_setting = self.hint.as_ref().is_some_and(|hint| hint.starts_with(RAISE_HINT));
        let is_harmless =
            matches!(&class, b"25" | b"40" | b"55" | b"57") || &class == b"54" && names_a_setting;
        if is_harmless && !self.is_users {
            return self;
        }
        let logged = format!("withheld from a buyer: {}", self.message);
        // Logging checks for interrupts. The exit of a worker that has failed is one, and would put
        // an error of its own in the place of this one.
        // SAFETY: a backend has one thread, and any error resets the count.
        unsafe { pg_sys::InterruptHoldoffCount += 1 };
        ErrorReport::new(self.state.code().into(), logged, "pg_pricing")
            .report(PgLogLevel::LOG_SERVER_ONLY);
        // SAFETY: as above.
        unsafe { pg_sys::InterruptHoldoffCount -= 1 };
        let state = if self.state.is_internal() { SqlState::FailedQuery } else { self.state };
        state
            .error(match &class {
                b"08" => "a server that holds the data cannot be reached",
                _ if self.state.code() == SqlState::NotAllowed.code() => {
                    "the query reaches a function, a type or a table that it may not use"
                }
                b"53" | b"58" => {
                    "the server has run out of a resource, or cannot read or write a file"
                }
                b"54" => "the query is past a limit of size or work",
                _ => "the query fails on the data",
            })
            .detail("The message is withheld, since it could show values.")
    }

    pub fn raise(self) -> ! {
        reword([Some(&self.message), self.detail.as_ref(), self.hint.as_ref()]);
        CODE.set(Some(self.state.code()));
        let origin = if self.is_users { RAISED_BY_USER } else { "pg_pricing" };
        let mut report = ErrorReport::new(self.state.code().into(), self.message, origin);
        if let Some(detail) = self.detail {
            report = report.set_detail(detail);
        }
        if let Some(hint) = self.hint {
            report = report.set_hint(hint);
        }
        // SAFETY: whoever catches the coming error resets the stack before it frees
        // the current context.
        unsafe { push_amendment() };
        resume_unwind(Box::new(report))
    }
}

/// Runs Rust code that PostgreSQL has called, and has its error reported with the SQLSTATE that it
/// was raised with.
pub(super) fn boundary<T>(body: impl FnOnce() -> Result<T>) -> T {
    #[pg_guard]
    unsafe extern "C-unwind" fn note_code(_argument: *mut c_void) {
        // SAFETY: PostgreSQL calls this while it builds a report.
        let code = unsafe { pg_sys::geterrcode() };
        if PgSqlErrorCode::from(code) == PgSqlErrorCode::ERRCODE_INTERNAL_ERROR {
            NOTED_CODE.set(Some(code));
        }
    }
    // SAFETY: the callback ignores its argument.
    match unsafe { catching_with(note_code, std::ptr::null_mut(), body) } {
        Ok(Ok(value)) => value,
        Ok(Err(error)) => error.raise(),
        Err(payload) => match Error::from_unwind(&*payload) {
            Some(error) => error.raise(),
            None => {
                // SAFETY: as in `raise`, whose callback has just been taken off the stack.
                unsafe { push_amendment() };
                resume_unwind(payload)
            }
        },
    }
}

/// Returns whatever error `work` raises, a cancel too. The caller must raise it again, or end the
/// transaction.
pub(super) fn catching<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // On its way through PostgreSQL and back, an error of any origin takes one form.
    // SAFETY: no frame between the two guards has a destructor.
    let through_server = || unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            pg_sys::panic::pgrx_extern_c_guard(|| boundary(|| Ok(work())))
        })
    };
    boundary(|| {
        Ok(catch_unwind(AssertUnwindSafe(through_server)).unwrap_or_else(|payload| {
            Err(Error::from_unwind(&*payload).unwrap_or_else(|| resume_unwind(payload)))
        }))
    })
}

/// Runs `work` with a callback that sees each report, and catches its unwinding.
///
/// # Safety
/// `argument` must be what the callback expects.
unsafe fn catching_with<T>(
    callback: unsafe extern "C-unwind" fn(*mut c_void),
    argument: *mut c_void,
    work: impl FnOnce() -> T,
) -> std::thread::Result<T> {
    // SAFETY: the callback is off the stack again before its frame ends.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry =
            pg_sys::ErrorContextCallback { previous, callback: Some(callback), arg: argument };
        pg_sys::error_context_stack = &raw mut entry;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = previous;
        outcome
    }
}

/// pgrx's own hook would add a Rust backtrace to errors.
/// With this one, a bug's place goes to the server's log.
pub(super) fn install_panic_hook() {
    std::panic::set_hook(Box::new(|panic| {
        if panic.payload_as_str().is_some() {
            eprintln!("pg_pricing: {panic}");
        }
    }));
}

pub fn notice(message: impl Into<String>) {
    match COLLECTED.with_borrow(Option::is_some) {
        true => COLLECTED.with_borrow_mut(|all| all.get_or_insert_default().push(message.into())),
        false => report(PgLogLevel::NOTICE, message.into(), None),
    }
}

/// For a process that has no client. `work` must raise no error.
pub(super) fn collecting_notices<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    COLLECTED.set(Some(Vec::new()));
    (work(), COLLECTED.take().unwrap_or_default())
}

/// Reports what is not an error.
pub(super) fn report(level: PgLogLevel, message: String, detail: Option<String>) {
    reword([Some(&message), detail.as_ref(), None]);
    CODE.set(None);
    let mut report =
        ErrorReport::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message, "pg_pricing");
    if let Some(detail) = detail {
        report = report.set_detail(detail);
    }
    // SAFETY: the callback is off the stack again before the current context can end.
    unsafe {
        let previous = pg_sys::error_context_stack;
        push_amendment();
        report.report(level);
        pg_sys::error_context_stack = previous;
    }
}

thread_local! {
    static COLLECTED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
    /// pgrx takes a SQLSTATE that it has no name for as XX000.
    /// This is the last such code as it was raised.
    static NOTED_CODE: Cell<Option<i32>> = const { Cell::new(None) };
    /// And this is the code that the next report must have.
    static CODE: Cell<Option<i32>> = const { Cell::new(None) };
    /// pgrx drops an error's cursor position as it unwinds, so it waits here
    /// with the text that it points into.
    static POSITION: RefCell<Option<(String, i32)>> = const { RefCell::new(None) };
    /// pgrx reports in UTF-8 whatever the database's encoding, so a message, detail and hint wait
    /// here to be converted.
    static WORDING: RefCell<[Option<String>; 3]> = const { RefCell::new([None, None, None]) };
}

/// Has the next report put into the database's encoding, if it needs that.
fn reword(parts: [Option<&String>; 3]) {
    let is_needed = !text::is_utf8() && parts.iter().flatten().any(|part| !part.is_ascii());
    // pgrx has already lost such letters of an error that PostgreSQL raised.
    WORDING.set(parts.map(|part| {
        part.filter(|_| is_needed).map(|part| part.replace(char::REPLACEMENT_CHARACTER, "?"))
    }));
}

/// Drops the position of an error that was never reported.
pub(super) fn forget_position() {
    POSITION.set(None);
}

/// Runs `parse` so that the position of an error in it points into `query`.
pub(super) fn locating_errors_in<T>(query: &str, parse: impl FnOnce() -> T) -> T {
    #[pg_guard]
    unsafe extern "C-unwind" fn note_position(position: *mut c_void) {
        // SAFETY: PostgreSQL calls this while it builds a report, with our argument.
        unsafe { *position.cast::<i32>() = pg_sys::geterrposition() }
    }
    let mut position: i32 = 0;
    // SAFETY: the callback gets the position, which outlives the call.
    let outcome = unsafe { catching_with(note_position, (&raw mut position).cast(), parse) };
    outcome.unwrap_or_else(|payload| {
        POSITION.set((position > 0).then(|| (query.to_owned(), position)));
        resume_unwind(payload)
    })
}

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
}

/// Has the next report take the code, the position and the wording that wait for it.
///
/// # Safety
/// The callback must leave the stack before the current memory context, which holds it, ends.
unsafe fn push_amendment() {
    #[pg_guard]
    unsafe extern "C-unwind" fn amend(_argument: *mut c_void) {
        // SAFETY: PostgreSQL calls this while it builds a report, and copies the texts.
        unsafe {
            if let Some(code) = CODE.take() {
                errcode(code);
            }
            if let Some((query, position)) = POSITION.take() {
                pg_sys::internalerrquery(text::to_server(&query));
                pg_sys::internalerrposition(position);
            }
            for (set, part) in
                [errmsg_internal, errdetail_internal, errhint].into_iter().zip(WORDING.take())
            {
                if let Some(part) = part {
                    set(c"%s".as_ptr(), text::to_server(&part));
                }
            }
        }
    }
    // SAFETY: passed on from the caller.
    unsafe {
        let callback = pg_sys::palloc0(size_of::<pg_sys::ErrorContextCallback>())
            .cast::<pg_sys::ErrorContextCallback>();
        (*callback).previous = pg_sys::error_context_stack;
        (*callback).callback = Some(amend);
        pg_sys::error_context_stack = callback;
    }
}
