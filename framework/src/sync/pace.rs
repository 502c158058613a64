//! How much to send at once, and how long to wait.

use std::time::Duration;

use crate::facts::sketch::{CELL_BYTES, CELLS_MAX};
use crate::plugin::Link;

/// A chunk is sized to take this long, since a contact that ends loses the chunks under way.
const CHUNK_TIME: Duration = Duration::from_millis(60);
const CHUNK_BYTES_MIN: usize = 600;
pub(super) const CHUNK_BYTES_MAX: usize = 128 << 10;
/// The first chunk, before anything is measured: a link's declared speed may be a best case.
const CHUNK_BYTES_FIRST_MAX: usize = 4 << 10;
/// A span is split rather than searched with more cells than the link carries in this time.
const SEARCH_TIME: Duration = Duration::from_secs(2);
const CELLS_MIN: usize = 96;
const PATIENCE_MIN: Duration = Duration::from_secs(2);
/// The least urgent lane may get only a tenth of a busy link.
const SLOWDOWN_MAX: u32 = 10;
const BACKOFF_FIRST: Duration = Duration::from_millis(100);
const BACKOFF_DOUBLINGS_MAX: u32 = 5;

/// How long to wait for an answer, when it and its question come to `bytes`.
pub(super) fn patience(link: &Link, round_trip: Duration, bytes: usize) -> Duration {
    // A retry on a radio waits for a few round trips, and frames are often lost there.
    let round_trips = if link.broadcast { 16 } else { 4 };
    PATIENCE_MIN + round_trips * round_trip + SLOWDOWN_MAX * link.transit(bytes)
}

/// The most cells to spend on one span.
pub(super) fn cells_max(link: &Link) -> usize {
    (bytes_in(link, SEARCH_TIME) / CELL_BYTES).clamp(CELLS_MIN, CELLS_MAX)
}

/// The most bytes to push at once. More are left to repair, which can resume.
pub(super) fn push_bytes_max(link: &Link) -> usize {
    bytes_in(link, 4 * CHUNK_TIME).clamp(CHUNK_BYTES_MIN, CHUNK_BYTES_MAX)
}

/// The silence that keeps a sender of `bytes` within the link's duty cycle.
pub(super) fn rest_after(link: &Link, bytes: usize) -> Duration {
    link.transit(bytes).mul_f64(1.0 / link.duty_cycle.clamp(1e-4, 1.0) - 1.0)
}

fn bytes_in(link: &Link, time: Duration) -> usize {
    (link.bits_per_second as f64 / 8.0 * time.as_secs_f64()) as usize
}

/// Sizes one stream of chunks by the bandwidth that it gets, and backs off when that collapses.
#[derive(Debug)]
pub(super) struct Pace {
    chunk_bytes: usize,
    /// The smoothed time for a chunk and its answer.
    usual: Option<Duration>,
    slow_in_a_row: u32,
}

impl Pace {
    pub(super) fn new(link: &Link) -> Self {
        let chunk_bytes = bytes_in(link, CHUNK_TIME).clamp(CHUNK_BYTES_MIN, CHUNK_BYTES_FIRST_MAX);
        Self { chunk_bytes, usual: None, slow_in_a_row: 0 }
    }

    pub(super) fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    /// Takes the time that a chunk needed, on a path whose idle round trip is `round_trip`, and
    /// returns how long to wait before the next.
    pub(super) fn record(&mut self, took: Duration, round_trip: Duration) -> Duration {
        let aim = 3 * CHUNK_TIME + 2 * round_trip.min(4 * CHUNK_TIME);
        let scale = aim.div_duration_f64(took.max(Duration::from_micros(1))).clamp(0.5, 2.0);
        self.chunk_bytes =
            ((self.chunk_bytes as f64 * scale) as usize).clamp(CHUNK_BYTES_MIN, CHUNK_BYTES_MAX);
        let usual = self.usual.unwrap_or(took);
        self.usual = Some((7 * usual + took) / 8);
        if took <= 2 * usual.max(aim) {
            self.slow_in_a_row = 0;
            return Duration::ZERO;
        }
        self.slow_in_a_row += 1;
        BACKOFF_FIRST * (1 << (self.slow_in_a_row - 1).min(BACKOFF_DOUBLINGS_MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_grow_on_a_fast_path_and_back_off_once_it_slows() {
        let millis = Duration::from_millis;
        let mut pace = Pace::new(&Link::new(1200, 100_000_000));
        (0..10).for_each(|_| assert_eq!(pace.record(millis(5), millis(1)), Duration::ZERO));
        assert_eq!(pace.chunk_bytes(), CHUNK_BYTES_MAX);

        let waits = [(); 3].map(|()| pace.record(millis(2000), millis(1)));
        assert_eq!(waits, [100, 200, 400].map(millis));
        assert_eq!(pace.chunk_bytes(), CHUNK_BYTES_MAX / 8);
        assert_eq!(pace.record(millis(100), millis(1)), Duration::ZERO);
    }
}
