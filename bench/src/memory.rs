//! Measures a backend's memory.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pg_test::Session;

/// Runs `work`, and samples the memory of the session's backend meanwhile.
pub fn with_peak_memory<T>(
    session: &mut Session,
    work: impl FnOnce(&mut Session) -> T,
) -> (T, f64) {
    let backend = session.value("SELECT pg_backend_pid()");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let mut peak: f64 = 0.0;
            while !is_done.load(Ordering::Relaxed) {
                peak = peak.max(private_megabytes(&backend));
                std::thread::sleep(Duration::from_millis(20));
            }
            peak
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(session)));
        is_done.store(true, Ordering::Relaxed);
        (
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            sampler.join().expect("the sampler ends"),
        )
    })
}

pub fn private_megabytes(process: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))
        .expect("the backend is on this machine");
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse::<f64>().ok()
    });
    kilobytes.expect("Linux reports RssAnon") / 1024.0
}
