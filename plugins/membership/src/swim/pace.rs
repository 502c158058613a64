use std::time::Duration;

use muster::plugin::Link;

use crate::phi::Model;

/// A packet with the kernel's headers.
const PACKET_BYTES: usize = 64;
const HEALTH_PENALTY_MAX: u32 = 3;
const PROBES_TO_CONVICT: u32 = 6;

/// The timers, which start from the links and stretch when this node is doing badly.
#[derive(Debug)]
pub(crate) struct Pace {
    /// The time between heartbeats.
    pub(super) interval: Duration,
    pub(super) model: Model,
    round_trip: Duration,
    /// Lifeguard's local health multiplier, less one.
    penalty: u32,
}

impl Pace {
    /// Heartbeats come no faster than `interval_min`, and take a small share of the slowest link.
    pub(crate) fn new<'a>(
        links: impl Iterator<Item = &'a Link>,
        interval_min: Duration,
        threshold: f64,
    ) -> Self {
        let interval =
            links.map(|link| link.transit(PACKET_BYTES) * 20).fold(interval_min, Duration::max);
        let model = Model::new(interval, interval / 5, threshold);
        Self { interval, model, round_trip: Duration::ZERO, penalty: 0 }
    }

    /// The wait for the answer to one probe.
    pub(super) fn probe_timeout(&self) -> Duration {
        (self.interval * 2 / 5).max(self.round_trip * 2)
    }

    /// How many probes in a row a node must miss to be dead.
    pub(super) fn probes_to_convict(&self) -> u32 {
        PROBES_TO_CONVICT * (1 + self.penalty)
    }

    /// The wait for more news to share a packet with.
    pub(super) fn news_delay(&self) -> Duration {
        self.interval / 25
    }

    /// How long a node that was never heard from stays suspect.
    pub(super) fn grace(&self) -> Duration {
        self.interval * 10
    }

    pub(super) fn observe_round_trip(&mut self, sample: Duration) {
        self.round_trip = (self.round_trip * 7 + sample.min(self.interval * 2)) / 8;
    }

    /// Notes a sign that the fault may lie with this node.
    pub(super) fn falter(&mut self) {
        self.penalty = (self.penalty + 1).min(HEALTH_PENALTY_MAX);
    }

    pub(super) fn recover(&mut self) {
        self.penalty = self.penalty.saturating_sub(1);
    }
}
