use std::time::Duration;

/// The first step of the backoff that begins once the round trip has doubled.
const BACKOFF: Duration = Duration::from_millis(100);
const BACKOFF_DOUBLINGS_MAX: u32 = 4;
/// A round trip that grew by less than this tells of scheduling, not of queues.
const NOISE: Duration = Duration::from_millis(25);

/// The measured round trip of one path, smoothed as in RFC 6298.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    pub smoothed: Duration,
    deviation: Duration,
    least: Duration,
    /// How many samples in a row were over twice the least.
    congested: u32,
}

impl Estimate {
    pub(super) fn new(sample: Duration) -> Self {
        Self { smoothed: sample, deviation: sample / 2, least: sample, congested: 0 }
    }

    pub(super) fn update(&mut self, sample: Duration) {
        self.deviation = (3 * self.deviation + self.smoothed.abs_diff(sample)) / 4;
        self.smoothed = (7 * self.smoothed + sample) / 8;
        // The least creeps up, so that a path that became longer for good is not congested for good.
        self.least = sample.min(self.least + self.least.abs_diff(sample) / 64);
        let doubled = sample > 2 * self.least + NOISE;
        self.congested = if doubled { self.congested.saturating_add(1) } else { 0 };
    }

    /// How long to wait for an answer before asking again.
    pub(super) fn timeout(&self) -> Duration {
        let doublings = self.congested.checked_sub(1).map(|k| k.min(BACKOFF_DOUBLINGS_MAX));
        self.smoothed
            + 4 * self.deviation
            + doublings.map_or(Duration::ZERO, |k| BACKOFF * (1 << k))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_backs_off_while_the_round_trip_stays_doubled() {
        let millis = Duration::from_millis;
        let mut estimate = Estimate::new(millis(40));
        let mut backoff_after = |sample| {
            estimate.update(millis(sample));
            (estimate.timeout() - estimate.smoothed - 4 * estimate.deviation).as_millis()
        };
        let backoffs = [60, 200, 200, 200, 200, 200, 200, 45].map(&mut backoff_after);
        assert_eq!(backoffs, [0, 100, 200, 400, 800, 1600, 1600, 0]);
    }
}
