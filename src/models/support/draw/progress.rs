//! Tells the seller how a long count is going, about once a second.

use std::time::{Duration, Instant};

use crate::pg::notice;

pub struct Progress {
    since: Instant,
    last_notice: Option<String>,
}

impl Progress {
    pub fn new() -> Self {
        Self { since: Instant::now(), last_notice: None }
    }

    pub fn report(&mut self, message: impl FnOnce() -> String) {
        if self.since.elapsed() >= Duration::from_secs(1) {
            notice(self.last_notice.insert(message()).as_str());
            self.since = Instant::now();
        }
    }

    /// Gives the final count if a partial one was given, which would read as a shortfall.
    pub fn finish(&mut self, message: String) {
        if self.last_notice.take().is_some_and(|last| last != message) {
            notice(message);
        }
    }
}
