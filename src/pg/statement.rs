//! Runs generated SQL.
//!
//! A SELECT goes straight to the executor and streams its rows to a closure.
//! It reads the active snapshot, takes no transaction id, and has the current
//! [`super::Rights`].

use std::ffi::{c_char, c_int};
use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{IntoDatum, pg_guard};

use super::memory::{Arena, items};
use super::meter::Meter;
use super::row::Layout;
use super::version::{attributes_of, run_to_end};
use super::{Cell, Row, Sql, Stage, boundary, guard, log, rights, stage, text, with_settings};

/// A value for `$1`, `$2` and so on.
#[derive(Clone, Copy)]
pub enum Param<'a> {
    Bool(bool),
    Int(i32),
    BigInt(i64),
    Double(f64),
    Oid(Oid),
    Text(&'a str),
    /// A NULL of type `text`.
    Null,
    Ints(&'a [i32]),
    BigInts(&'a [i64]),
    Doubles(&'a [f64]),
    Bytes(&'a [u8]),
    Texts(&'a [String]),
}

impl<'a> Param<'a> {
    pub fn optional(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null, Self::Text)
    }
    fn encode(self) -> (Oid, Option<Datum>) {
        match self {
            Self::Bool(value) => (pg_sys::BOOLOID, value.into_datum()),
            Self::Int(value) => (pg_sys::INT4OID, value.into_datum()),
            Self::BigInt(value) => (pg_sys::INT8OID, value.into_datum()),
            Self::Double(value) => (pg_sys::FLOAT8OID, value.into_datum()),
            Self::Oid(value) => (pg_sys::OIDOID, Some(value.into())),
            Self::Text(value) => {
                // SAFETY: `to_server` returns a C string.
                let datum = unsafe { pg_sys::cstring_to_text(text::to_server(value)) };
                (pg_sys::TEXTOID, Some(datum.into()))
            }
            Self::Null => (pg_sys::TEXTOID, None),
            Self::Ints(values) => (pg_sys::INT4ARRAYOID, values.into_datum()),
            Self::BigInts(values) => (pg_sys::INT8ARRAYOID, values.into_datum()),
            Self::Doubles(values) => (pg_sys::FLOAT8ARRAYOID, values.into_datum()),
            Self::Bytes(value) => (pg_sys::BYTEAOID, value.into_datum()),
            Self::Texts(values) => {
                let mut datums: Vec<Datum> =
                    values.iter().filter_map(|value| Param::Text(value).encode().1).collect();
                let (count, align) = (datums.len() as c_int, pg_sys::TYPALIGN_INT as c_char);
                // SAFETY: the arguments describe text, and the array copies the values.
                let array = unsafe {
                    pg_sys::construct_array(
                        datums.as_mut_ptr(),
                        count,
                        pg_sys::TEXTOID,
                        -1,
                        false,
                        align,
                    )
                };
                (pg_sys::TEXTARRAYOID, Some(array.into()))
            }
        }
    }
}

/// What the planner expects of a SELECT.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub cost: f64,
    pub rows: f64,
}

#[derive(Clone, Copy)]
pub struct Statement<'a> {
    text: &'a Sql,
    params: &'a [Param<'a>],
    is_metered: bool,
}

impl Sql {
    pub fn with<'a>(&'a self, params: &'a [Param<'a>]) -> Statement<'a> {
        Statement { text: self, params, is_metered: false }
    }

    pub fn statement(&self) -> Statement<'_> {
        self.with(&[])
    }
}

impl Statement<'_> {
    /// Has what it rereads count against the [allowance](super::meter::allowing).
    pub fn metered(self) -> Self {
        Self { is_metered: true, ..self }
    }

    /// Streams the rows of a SELECT until `visit` breaks.
    pub fn scan<B>(self, mut visit: impl FnMut(Row) -> ControlFlow<B>) -> ControlFlow<B> {
        log::statement(self.text, |rows| {
            self.prepare(true).scan(self.params, |row| {
                *rows += 1;
                visit(row)
            })
        })
    }

    pub fn for_each(self, mut visit: impl FnMut(Row)) {
        let _ = self.scan::<()>(|row| {
            visit(row);
            ControlFlow::Continue(())
        });
    }

    pub fn map<T>(self, mut convert: impl FnMut(Row) -> T) -> Vec<T> {
        let mut converted = Vec::new();
        self.for_each(|row| converted.push(convert(row)));
        converted
    }

    pub fn first<T>(self, mut convert: impl FnMut(Row) -> T) -> Option<T> {
        self.scan(|row| ControlFlow::Break(convert(row))).break_value()
    }

    /// For a statement that always returns one row.
    pub fn only<T>(self, convert: impl FnMut(Row) -> T) -> T {
        self.first(convert).expect("the statement returns a row")
    }

    pub fn has_rows(self) -> bool {
        self.first(|_| ()).is_some()
    }

    pub fn append_to(self, stage: &mut Stage) {
        self.for_each(|row| stage.push(row.cells(0..).iter().copied()));
    }

    pub fn estimate(self) -> Estimate {
        let prepared = self.prepare(true);
        // SAFETY: the plan lives as long as `prepared`.
        let root = unsafe { &*(*prepared.plan).planTree };
        Estimate { cost: root.total_cost, rows: root.plan_rows }
    }

    /// Plans a SELECT to be run many times, with other values for its parameters.
    pub fn plan(self) -> Prepared {
        self.prepare(false)
    }

    fn prepare(self, for_one_run: bool) -> Prepared {
        let arena = Arena::new();
        // SAFETY: these are the steps of exec_simple_query, on one SELECT.
        // All that they allocate is in the arena, which `Prepared` keeps.
        let plan = || unsafe {
            let source = text::to_server(self.text.as_str());
            let environment = pg_sys::create_queryEnv();
            for stage in Stage::live() {
                pg_sys::register_ENR(environment, stage);
            }
            let params = param_list(self.params);
            let types: Vec<Oid> =
                (*params).params.as_slice(self.params.len()).iter().map(|p| p.ptype).collect();
            let raw = items(pg_sys::pg_parse_query(source))[0];
            let query = rights::resolved(|| {
                pg_sys::parse_analyze_fixedparams(
                    raw,
                    source,
                    types.as_ptr(),
                    types.len() as c_int,
                    environment,
                )
            });
            assert!((*query).commandType == pg_sys::CmdType::CMD_SELECT);
            let query = items(pg_sys::QueryRewrite(query))[0];
            let (options, params) = match for_one_run {
                true => (pg_sys::CURSOR_OPT_PARALLEL_OK as c_int, params),
                false => (0, null_mut()),
            };
            guard::current().inspect(|guard| guard.expect_own_statement());
            let plan = || pg_sys::pg_plan_query(query, source, options, params);
            (environment, stage::with_environment(environment, plan))
        };
        let (environment, plan) = arena.run(|| with_settings(&[], plan));
        Prepared { environment, plan, arena, is_metered: self.is_metered }
    }

    /// Runs a statement that writes, with the current role's rights, and converts the rows
    /// that it returns.
    pub fn returning<T>(self, mut convert: impl FnMut(Row) -> T) -> Vec<T> {
        let mut converted = Vec::new();
        log::statement(self.text, |rows| {
            self.execute(false, |row| converted.push(convert(row)));
            *rows = converted.len() as u64;
        });
        converted
    }

    pub(super) fn execute(self, read_only: bool, mut visit: impl FnMut(Row)) {
        let mut visit = |row: Row| {
            visit(row);
            true
        };
        let mut receiver = Receiver::new(&mut visit);
        // SAFETY: the connection frees all it allocates when it is finished,
        // here or by the abort that follows an error.
        unsafe {
            pg_sys::SPI_connect();
            for stage in Stage::live() {
                pg_sys::SPI_register_relation(stage);
            }
            let options = pg_sys::SPIExecuteOptions {
                params: param_list(self.params),
                read_only,
                dest: receiver.destination(),
                ..Default::default()
            };
            let status =
                pg_sys::SPI_execute_extended(text::to_server(self.text.as_str()), &options);
            assert!(status >= 0, "SPI refused a statement with code {status}");
            pg_sys::SPI_finish();
        }
    }
}

pub struct Prepared {
    environment: *mut pg_sys::QueryEnvironment,
    plan: *mut pg_sys::PlannedStmt,
    arena: Arena,
    is_metered: bool,
}

impl Prepared {
    /// The stages that the statement names must still exist.
    pub fn scan<B>(
        &self,
        params: &[Param],
        mut visit: impl FnMut(Row) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let mut outcome = ControlFlow::Continue(());
        let mut visit = |row: Row| {
            outcome = visit(row);
            outcome.is_continue()
        };
        let mut receiver = Receiver::new(&mut visit);
        // SAFETY: the plan lives as long as `self`.
        let is_parallel = unsafe { (*self.plan).parallelModeNeeded };
        // SAFETY: the executor's documented sequence. It checks the parameters' types.
        let run = || unsafe {
            let stages = is_parallel.then(|| stage::pack(&*self.plan, self.environment));
            let params = [params, stages.as_deref().map(Param::Bytes).as_slice()].concat();
            let query = pg_sys::CreateQueryDesc(
                self.plan,
                stage::STATEMENT_TEXT.as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                receiver.destination(),
                param_list(&params),
                self.environment,
                if self.is_metered {
                    pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int
                } else {
                    0
                },
            );
            pg_sys::ExecutorStart(query, 0);
            let meter = self.is_metered.then(|| Meter::start(query));
            run_to_end(query);
            meter.into_iter().for_each(Meter::stop);
            pg_sys::ExecutorFinish(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
        };
        let orders = is_parallel.then(guard::setting_for_workers);
        // The meter sees only the leader's share of the work.
        let for_workers = orders.as_ref().map(|(name, value)| {
            [(*name, value.as_c_str()), (c"parallel_leader_participation", c"on")]
        });
        // Also without any: a seller's function must not change what the next statement means.
        self.arena
            .run(Arena::new)
            .run(|| with_settings(for_workers.as_slice().as_flattened(), run));
        outcome
    }
}

fn param_list(params: &[Param]) -> pg_sys::ParamListInfo {
    // SAFETY: the list is made with room for every parameter.
    unsafe {
        let list = pg_sys::makeParamList(params.len() as c_int);
        for (slot, param) in (*list).params.as_mut_slice(params.len()).iter_mut().zip(params) {
            let (ptype, datum) = param.encode();
            let (value, pflags) = (datum.unwrap_or(Datum::null()), pg_sys::PARAM_FLAG_CONST as u16);
            *slot = pg_sys::ParamExternData { value, isnull: datum.is_none(), pflags, ptype };
        }
        list
    }
}

/// A destination that hands each row to a closure, which returns false to stop.
#[repr(C)]
struct Receiver<'a> {
    callbacks: pg_sys::DestReceiver,
    visit: &'a mut dyn FnMut(Row) -> bool,
    cells: Vec<Cell<'a>>,
    per_row: Arena,
}

impl<'a> Receiver<'a> {
    fn new(visit: &'a mut dyn FnMut(Row) -> bool) -> Self {
        unsafe extern "C-unwind" fn ignore(_: *mut pg_sys::DestReceiver) {}
        let callbacks = pg_sys::DestReceiver {
            receiveSlot: Some(receive_row),
            rStartup: Some(start_receiving),
            rShutdown: Some(ignore),
            rDestroy: Some(ignore),
            // SPI reports a SELECT into DestNone as a utility statement.
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        Self { callbacks, visit, cells: Vec::new(), per_row: Arena::new() }
    }

    fn destination(&mut self) -> *mut pg_sys::DestReceiver {
        std::ptr::from_mut(self).cast()
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn start_receiving(
    receiver: *mut pg_sys::DestReceiver,
    _operation: c_int,
    descriptor: pg_sys::TupleDesc,
) {
    // SAFETY: the callbacks are the first field of a `Receiver`.
    unsafe {
        let attributes = attributes_of(descriptor);
        (*receiver.cast::<Receiver>()).cells =
            attributes.iter().map(|a| Cell::new(Layout::of(a.atttypid), None)).collect();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn receive_row(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: the callbacks are the first field of a `Receiver`, and the slot
    // has the descriptor that the cells were laid out for.
    let receiver = unsafe {
        let receiver = &mut *receiver.cast::<Receiver>();
        if ((*slot).tts_nvalid as usize) < receiver.cells.len() {
            pg_sys::slot_getsomeattrs_int(slot, receiver.cells.len() as c_int);
        }
        for (i, cell) in receiver.cells.iter_mut().enumerate() {
            cell.datum = (!*(*slot).tts_isnull.add(i)).then(|| *(*slot).tts_values.add(i));
        }
        receiver
    };
    let go_on = boundary(|| Ok(receiver.per_row.run(|| (receiver.visit)(Row(&receiver.cells)))));
    receiver.per_row.reset();
    go_on
}
