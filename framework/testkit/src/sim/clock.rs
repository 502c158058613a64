use std::sync::Arc;
use std::time::Duration;

use muster::clock::WallClock;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A host's time of day. It runs on while the host is off. Clones share it.
#[derive(Clone)]
pub struct HostClock {
    truth: Reading,
    shown: Arc<Mutex<Reading>>,
}

#[derive(Clone, Copy)]
struct Reading {
    taken: Instant,
    time: Duration,
    rate: f64,
}

impl HostClock {
    /// The true time at which every simulation begins: 2026-01-01, 00:00 UTC.
    pub const START: Duration = Duration::from_secs(1_767_225_600);

    pub(super) fn new(elapsed: Duration) -> Self {
        let truth = Reading { taken: Instant::now(), time: Self::START + elapsed, rate: 1.0 };
        Self { truth, shown: Arc::new(Mutex::new(truth)) }
    }

    /// What a perfect clock would show.
    pub fn true_time(&self) -> Duration {
        self.truth.now()
    }

    /// Steps the clock to a time since the Unix epoch. Zero is a boot in 1970.
    pub fn set(&self, time: Duration) {
        let mut shown = self.shown.lock();
        *shown = Reading { taken: Instant::now(), time, ..*shown };
    }

    /// Steps the clock forward.
    pub fn step_forward(&self, step: Duration) {
        self.set(self.now().saturating_add(step));
    }

    /// Steps the clock back, but not beyond 1970.
    pub fn step_back(&self, step: Duration) {
        self.set(self.now().saturating_sub(step));
    }

    /// Makes the clock gain, or when negative lose, so many parts per million from now on.
    pub fn set_drift(&self, parts_per_million: f64) {
        self.set(self.now());
        self.shown.lock().rate = (1.0 + parts_per_million / 1e6).clamp(0.0, 2.0);
    }

    /// Steps the clock to the true time, and ends its drift.
    pub fn correct(&self) {
        *self.shown.lock() = self.truth;
    }
}

impl WallClock for HostClock {
    fn now(&self) -> Duration {
        self.shown.lock().now()
    }
}

impl Reading {
    fn now(&self) -> Duration {
        self.time.saturating_add(self.taken.elapsed().mul_f64(self.rate))
    }
}
