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
    let (result, [peak]) = with_peak_memory_of([&backend], || work(session));
    (result, peak)
}

/// The same for several processes.
pub fn with_peak_memory_of<T, const N: usize>(
    processes: [&str; N],
    work: impl FnOnce() -> T,
) -> (T, [f64; N]) {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let mut peaks = [0.0_f64; N];
            while !is_done.load(Ordering::Relaxed) {
                for (peak, process) in peaks.iter_mut().zip(processes) {
                    *peak = peak.max(private_megabytes(process).unwrap_or(0.0));
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            peaks
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        (
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            sampler.join().expect("the sampler ends"),
        )
    })
}

/// None once the process has ended.
pub fn private_megabytes(process: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse::<f64>().ok()
    });
    Some(kilobytes? / 1024.0)
}
