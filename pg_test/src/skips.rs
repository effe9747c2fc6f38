//! Tests that cannot run here. To Rust's test harness a test that returns has passed, so each
//! skip is also written to the file that `SKIP_LOG` names, from which scripts/test.sh reports it.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;

use crate::database::pg_config;

/// Says that the current test does not run at all.
pub fn skip(reason: &str) {
    record("test", reason);
}

/// Says that the current test leaves some of its checks out.
pub fn skip_part(reason: &str) {
    record("part", reason);
}

fn record(extent: &str, reason: &str) {
    // The harness names each thread after its test.
    let thread = std::thread::current();
    let test = thread.name().expect("a test skips on its own thread");
    // One write a line, so that the lines of two tests do not mix.
    let written =
        match std::env::var_os("SKIP_LOG") {
            Some(path) => OpenOptions::new().append(true).open(path).and_then(|mut log| {
                log.write_all(format!("{extent}\t{test}\t{reason}\n").as_bytes())
            }),
            // Straight to the terminal, past the harness's capture.
            None => std::io::stderr()
                .write_all(format!("skipped {extent}: {test}: {reason}\n").as_bytes()),
        };
    written.expect("a skip can be reported");
}

/// Whether PostgreSQL was built with `icu` or `libxml`, or has an extension of this name.
/// If not, a part of the test counts as skipped.
pub fn server_has(feature: &str) -> bool {
    lack_of(feature).inspect(|reason| skip_part(reason)).is_none()
}

/// The opposite of [`server_has`], for a test that is skipped as a whole.
pub fn skipped_without(feature: &str) -> bool {
    lack_of(feature).inspect(|reason| skip(reason)).is_some()
}

fn lack_of(feature: &str) -> Option<String> {
    let has = match feature {
        "icu" | "libxml" => {
            let header = std::fs::read_to_string(format!(
                "{}/pg_config.h",
                pg_config("--includedir-server")
            ));
            header
                .expect("the headers are installed")
                .contains(&format!("#define USE_{} 1", feature.to_uppercase()))
        }
        _ => {
            Path::new(&format!("{}/extension/{feature}.control", pg_config("--sharedir"))).exists()
        }
    };
    (!has).then(|| format!("this PostgreSQL lacks {feature}"))
}
