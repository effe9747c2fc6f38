//! The worker's side: one transaction for each request of its session.

use std::ffi::c_int;
use std::task::Poll;
use std::time::{Duration, Instant};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, BackendState, Datum, GucContext};

use super::channel::{Channel, nap};
use super::locks::Lock;
use super::{Login, Reply, Request};
use crate::pg::error::{catching, collecting_notices};
use crate::pg::{Result, Role, entry, market, version};

/// Long enough for a dashboard's next query, and short enough to give parallel queries their slots back.
const LONGEST_IDLE: Duration = Duration::from_secs(2);
/// How often an idle worker looks whether its slot is wanted.
const NAP: Duration = Duration::from_millis(20);

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn pg_pricing_worker(segment: Datum) {
    // Signal handlers must not go through pgrx's guard.
    unsafe extern "C-unwind" {
        fn die(signal: c_int);
        fn SignalHandlerForConfigReload(signal: c_int);
    }
    // SAFETY: this is how a background worker starts. `register` wrote the `Login`.
    let login = unsafe {
        version::on_signal(pg_sys::SIGTERM, die);
        version::on_signal(pg_sys::SIGHUP, SignalHandlerForConfigReload);
        pg_sys::BackgroundWorkerUnblockSignals();
        (*pg_sys::MyBgworkerEntry).bgw_extra.as_ptr().cast::<Login>().read_unaligned()
    };
    let Some(channel) = Channel::attach(segment.value() as u32) else { return };
    connect(login);
    let mut next = channel.receive();
    while let Some(request) = next {
        let (outcome, notices) = collecting_notices(|| serve(channel, request));
        next =
            channel.send(&Reply::Ended { outcome, notices }).and_then(|()| wait_for_more(channel));
    }
}

fn connect(login: Login) {
    // SAFETY: the process has no connection yet, and the settings are C strings.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(login.database, login.role, 0);
        // Whatever the role's defaults are.
        for (name, value) in [
            (c"default_transaction_read_only", c"off"),
            (c"default_transaction_isolation", c"read committed"),
        ] {
            let (context, source) = (GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
            pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source);
        }
    }
}

fn serve(channel: Channel, request: Request) -> Result<Vec<u8>> {
    // SAFETY: no transaction is open, and this one is committed or aborted. Either way that puts the
    // role back.
    unsafe {
        if (&raw mut pg_sys::ConfigReloadPending).replace(0) != 0 {
            pg_sys::ProcessConfigFile(GucContext::PGC_SIGHUP);
        }
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        let activity = (*pg_sys::MyBgworkerEntry).bgw_name.as_ptr();
        pg_sys::pgstat_report_activity(BackendState::STATE_RUNNING, activity);
        Lock::of_worker(pg_sys::MyProcPid).take();
        channel.send(&Reply::Begun(pg_sys::MyProcPid));
        let outcome = catching(|| {
            let login = Role::current();
            request.settings.iter().for_each(|setting| setting.adopt());
            let change = pg_sys::SECURITY_LOCAL_USERID_CHANGE as c_int;
            pg_sys::SetUserIdAndSecContext(request.caller.oid(), change);
            let result = entry(|| Ok(market().serve(&request.work)))?;
            pg_sys::SetUserIdAndSecContext(login.oid(), 0);
            pg_sys::CommitTransactionCommand();
            Ok(result)
        });
        pg_sys::AbortOutOfAnyTransaction();
        pg_sys::pgstat_report_activity(BackendState::STATE_IDLE, std::ptr::null());
        outcome
    }
}

/// None once the worker should leave.
fn wait_for_more(channel: Channel) -> Option<Request> {
    let since = Instant::now();
    // SAFETY: no transaction is open. Autovacuum goes by these counts.
    unsafe { pg_sys::pgstat_report_stat(false) };
    while !Lock::SHORTAGE.is_held() && since.elapsed() < LONGEST_IDLE {
        match channel.poll() {
            Poll::Ready(request) => return request,
            Poll::Pending => nap(NAP),
        }
    }
    None
}
