//! Tells the seller how a long draw is going, about once a second.

use std::time::{Duration, Instant};

use crate::pg::notice;

pub struct Progress(Instant);

impl Progress {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn report(&mut self, message: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(1) {
            notice(message());
            self.0 = Instant::now();
        }
    }
}
