//! The errors of the SQL interface, and the boundary that reports them.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_guard, pg_sys};

use super::memory::Arena;
use super::text;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The classes of error that docs/reference.md lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SqlState {
    Unsupported,
    InvalidArgument,
    NotAllowed,
    LimitExceeded,
    WrongState,
    /// Raised by PostgreSQL itself.
    Server(PgSqlErrorCode),
}

impl SqlState {
    fn code(self) -> PgSqlErrorCode {
        match self {
            Self::Unsupported => PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
            Self::InvalidArgument => PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            Self::NotAllowed => PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            Self::LimitExceeded => PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            Self::WrongState => PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            Self::Server(code) => code,
        }
    }

    /// The first two characters of the SQLSTATE.
    fn class(self) -> [u8; 2] {
        let code = self.code() as i32;
        [0, 6].map(|shift| b'0' + ((code >> shift) & 0x3F) as u8)
    }

    /// Whether the statement itself or its data caused the error, as opposed
    /// to a cancel, a conflict, a shortage or a fault in the server.
    pub(super) fn is_caused_by_statement(self) -> bool {
        !matches!(&self.class(), b"08" | b"25" | b"40" | b"53" | b"55" | b"57" | b"58" | b"72" | b"XX")
    }

    pub fn error(self, message: impl Into<String>) -> Error {
        Error { state: self, message: message.into(), detail: None, hint: None }
    }
}

#[derive(Debug)]
pub struct Error {
    pub state: SqlState,
    pub message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl Error {
    pub fn unsupported(construct: &str) -> Self {
        SqlState::Unsupported.error(format!("cannot price {construct}"))
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// The PostgreSQL error that is unwinding the stack, if it is one.
    pub(super) fn from_unwind(payload: &(dyn Any + Send)) -> Option<Self> {
        let CaughtError::PostgresError(report) = payload.downcast_ref()? else { return None };
        Some(Self {
            state: SqlState::Server(report.sql_error_code()),
            message: report.message().to_owned(),
            detail: report.detail().map(str::to_owned),
            hint: report.hint().map(str::to_owned),
        })
    }

    fn raise(self) -> ! {
        let mut report = ErrorReport::new(self.state.code(), self.message, "pg_pricing");
        if let Some(detail) = self.detail {
            report = report.set_detail(detail);
        }
        if let Some(hint) = self.hint {
            report = report.set_hint(hint);
        }
        if POSITION.with_borrow(Option::is_some) {
            restore_position_on_next_error();
        }
        // Unlike a panic, this skips the hook that would add a Rust backtrace.
        resume_unwind(Box::new(report))
    }
}

/// Runs the body of a SQL function in a memory context of its own, and
/// reports its error if it has one.
pub fn entry<T>(body: impl FnOnce() -> Result<T>) -> T {
    POSITION.set(None);
    match catch_unwind(AssertUnwindSafe(|| Arena::new().run(body))) {
        Ok(Ok(value)) => value,
        Ok(Err(error)) => error.raise(),
        Err(payload) => match Error::from_unwind(&*payload) {
            Some(error) => error.raise(),
            None => resume_unwind(payload),
        },
    }
}

pub fn notice(message: impl Into<String>) {
    ErrorReport::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message.into(), "pg_pricing")
        .report(PgLogLevel::NOTICE);
}

thread_local! {
    /// pgrx drops an error's cursor position as it unwinds, so it waits here
    /// with the text that it points into.
    static POSITION: RefCell<Option<(String, i32)>> = const { RefCell::new(None) };
}

/// Runs `parse` so that the position of an error in it points into `query`.
pub(super) fn locating_errors_in<T>(query: &str, parse: impl FnOnce() -> T) -> T {
    #[pg_guard]
    unsafe extern "C-unwind" fn note_position(position: *mut c_void) {
        // SAFETY: PostgreSQL calls this while it builds a report, with our argument.
        unsafe { *position.cast::<i32>() = pg_sys::geterrposition() }
    }
    let mut position: i32 = 0;
    // SAFETY: the callback is off the stack again before its frame ends.
    let outcome = unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(note_position),
            arg: (&raw mut position).cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let outcome = catch_unwind(AssertUnwindSafe(parse));
        pg_sys::error_context_stack = callback.previous;
        outcome
    };
    outcome.unwrap_or_else(|payload| {
        POSITION.set((position > 0).then(|| (query.to_owned(), position)));
        resume_unwind(payload)
    })
}

fn restore_position_on_next_error() {
    #[pg_guard]
    unsafe extern "C-unwind" fn restore(_argument: *mut c_void) {
        if let Some((query, position)) = POSITION.take() {
            // SAFETY: PostgreSQL calls this while it builds a report, and copies the text.
            unsafe {
                pg_sys::internalerrquery(text::to_server(&query));
                pg_sys::internalerrposition(position);
            }
        }
    }
    // SAFETY: whoever catches the coming error resets the stack before it
    // frees the current context, which holds the callback.
    unsafe {
        let callback =
            pg_sys::palloc0(size_of::<pg_sys::ErrorContextCallback>()).cast::<pg_sys::ErrorContextCallback>();
        (*callback).previous = pg_sys::error_context_stack;
        (*callback).callback = Some(restore);
        pg_sys::error_context_stack = callback;
    }
}
