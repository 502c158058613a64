//! Timing what happens by itself.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::harness::DEADLINE;

const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}

/// The milliseconds from `start` until `condition` holds. The harness polls too seldom for this.
#[track_caller]
pub(crate) fn millis_until(start: Instant, mut condition: impl FnMut() -> bool) -> f64 {
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "it never happened");
        sleep(POLL_INTERVAL);
    }
    millis_since(start)
}
