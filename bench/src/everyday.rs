//! The queries that analysts type every day.

use pg_test::{Session, everyday};

use crate::Options;
use crate::memory::with_peak_memory;
use crate::suites::{DEFAULT_SUPPORT_SIZE, database, sell, with_floor};
use crate::timing::{Timing, measure_one, target};

const SALES: f64 = 200_000.0;
const RATIO: f64 = 5.0;
const QUICK_MS: f64 = 500.0;

pub fn run(options: &Options) {
    let sales = (SALES * options.scale) as usize;
    let mut session = database("everyday", options, |session| everyday::load(session, sales));
    sell(&mut session, "everyday", everyday::TABLES, DEFAULT_SUPPORT_SIZE);
    println!("\nEveryday queries, {sales} sales, {DEFAULT_SUPPORT_SIZE} neighbors");
    println!("  query     run ms   price ms   ratio  peak MB  target");
    let (mut misses, mut peak) = (0.0, 0.0_f64);
    with_floor(&mut session, "everyday", options.floor, |session| {
        for (number, (name, query)) in (1..).zip(everyday::queries()) {
            if options.wants(number) {
                let (is_met, megabytes) = print_query(session, number, name, query, options);
                misses += f64::from(!is_met);
                peak = peak.max(megabytes);
            }
        }
    });
    target(&format!("queries priced in neither {RATIO} times nor {QUICK_MS} ms"), misses, 0.0);
    target("the backend's peak private memory, MB", peak, 512.0);
}

/// Returns whether the query meets the target, and the backend's peak memory.
fn print_query(
    session: &mut Session,
    number: usize,
    name: &str,
    query: &str,
    options: &Options,
) -> (bool, f64) {
    let (timing, megabytes) =
        with_peak_memory(session, |session| measure_one(session, number, query, options));
    let is_met =
        timing.as_ref().is_ok_and(|timing| timing.ratio() <= RATIO || timing.price_ms <= QUICK_MS);
    let (times, remark) = match &timing {
        Ok(timing @ Timing { run_ms, price_ms, is_batched, .. }) => (
            format!("{run_ms:>10.1} {price_ms:>10.1} {:>7.2}", timing.ratio()),
            if *is_batched { String::new() } else { " (per neighbor)".into() },
        ),
        Err(reason) => (format!("{:>10} {:>10} {:>7}", "-", "-", "-"), format!(" ({reason})")),
    };
    let verdict = if is_met { "met" } else { "MISSED" };
    println!("  Q{number:<4} {times} {megabytes:>8.0}  {verdict:<6}  {name}{remark}");
    (is_met, megabytes)
}
