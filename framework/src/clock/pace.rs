//! When to send beacons.

use std::time::Duration;

use rand::{Rng, RngExt};
use tokio::time::Instant;

use crate::plugin::Link;

/// A full beacon with the messenger's framing.
const BEACON_BYTES: usize = 100;
/// All routine beacons together take one part in this many of a link's time.
const SHARE_INVERSE: u32 = 600;
const ROUTINE_MIN: Duration = Duration::from_secs(30);
const SOON_MIN: Duration = Duration::from_millis(50);

/// The timers of one link.
#[derive(Debug, Clone, Copy)]
pub(super) struct Timers {
    /// The time between beacons when all is well.
    pub(super) routine: Duration,
    /// The window within which an urgent beacon leaves. On a shared channel it has room for all.
    pub(super) soon: Duration,
}

impl Timers {
    /// The timers for a link on which each beacon goes to `audience` nodes.
    pub(super) fn new(link: &Link, audience: usize) -> Self {
        let round = link.transit(BEACON_BYTES) * (audience as u32 + 1);
        let soon = if link.broadcast { round * 6 } else { round };
        Self { routine: (round * SHARE_INVERSE).max(ROUTINE_MIN), soon: soon.max(SOON_MIN) }
    }
}

/// The schedule of the beacons to one audience.
#[derive(Debug)]
pub(super) struct Pace {
    routine_at: Instant,
    urgent_at: Option<Instant>,
    /// Urgent beacons in a row. Each doubles the wait, so that a one-way link stays cheap.
    attempts: u32,
}

impl Pace {
    pub(super) fn new(now: Instant, timers: Timers) -> Self {
        Self { routine_at: now + timers.routine, urgent_at: None, attempts: 0 }
    }

    /// When the next beacon is due. An urgent one is called off if the need passes first.
    pub(super) fn due(
        &mut self,
        now: Instant,
        urgent: bool,
        timers: Timers,
        rng: &mut impl Rng,
    ) -> Instant {
        if !urgent {
            (self.urgent_at, self.attempts) = (None, 0);
            return self.routine_at;
        }
        let window = timers.soon.saturating_mul(1 << self.attempts.min(16));
        let at =
            self.urgent_at.get_or_insert_with(|| now + window.mul_f64(rng.random_range(0.1..1.0)));
        self.routine_at.min(*at)
    }

    pub(super) fn handle_sent(&mut self, now: Instant, timers: Timers, rng: &mut impl Rng) {
        self.attempts += u32::from(self.urgent_at.take().is_some());
        self.routine_at = now + timers.routine.mul_f64(rng.random_range(0.8..1.2));
    }
}
