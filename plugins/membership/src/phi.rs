//! The phi accrual failure detector, with Akka's logistic model of the normal distribution.

use std::collections::VecDeque;
use std::f64::consts::LN_10;
use std::time::Duration;

use tokio::time::Instant;

/// Phi grows with the cube of the silence, and says nothing new this far up.
pub(crate) const PHI_MAX: f64 = 100.0;
const SAMPLES_MAX: usize = 100;

/// What heartbeats on one kind of link should look like.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Model {
    interval: f64,
    pause: f64,
    deviation_min: f64,
    /// How many deviations late a heartbeat is when phi reaches the threshold.
    deviations_allowed: f64,
}

impl Model {
    /// Heartbeats come every `interval`, and one may be `pause` late without raising phi.
    pub(crate) fn new(interval: Duration, pause: Duration, threshold: f64) -> Self {
        let (mut low, mut high) = (0.0, 20.0);
        for _ in 0..40 {
            let middle = f64::midpoint(low, high);
            *(if phi(middle) < threshold { &mut low } else { &mut high }) = middle;
        }
        let interval = interval.as_secs_f64();
        let pause = pause.as_secs_f64();
        Self { interval, pause, deviation_min: interval / 10.0, deviations_allowed: high }
    }

    /// Phi after `silence`, for a peer of which there is no history.
    pub(crate) fn phi(&self, silence: Duration) -> f64 {
        phi((silence.as_secs_f64() - self.interval - self.pause) / self.deviation_min)
    }
}

/// One peer's heartbeats.
#[derive(Debug)]
pub(crate) struct Accrual {
    model: Model,
    intervals: VecDeque<f64>,
    last: Instant,
    overdue_at: Instant,
}

impl Accrual {
    /// Starts as if a heartbeat had arrived `now`.
    pub(crate) fn new(model: Model, now: Instant) -> Self {
        let intervals = VecDeque::from([model.interval; 2]);
        let mut accrual = Self { model, intervals, last: now, overdue_at: now };
        accrual.forgive(now);
        accrual
    }

    pub(crate) fn heartbeat(&mut self, now: Instant) {
        // An outage says nothing about the rhythm of a healthy peer.
        if now < self.overdue_at {
            if self.intervals.len() == SAMPLES_MAX {
                self.intervals.pop_front();
            }
            self.intervals.push_back((now - self.last).as_secs_f64());
        }
        self.forgive(now);
    }

    /// Counts the silence from `now`, and learns nothing from the gap.
    pub(crate) fn forgive(&mut self, now: Instant) {
        let (expected, deviation) = self.expectation();
        let allowed = expected + deviation * self.model.deviations_allowed;
        self.last = now;
        self.overdue_at = now + Duration::from_secs_f64(allowed);
    }

    /// When phi reaches the threshold, unless a heartbeat comes first.
    pub(crate) fn overdue_at(&self) -> Instant {
        self.overdue_at
    }

    pub(crate) fn phi(&self, now: Instant) -> f64 {
        let (expected, deviation) = self.expectation();
        phi(((now - self.last).as_secs_f64() - expected) / deviation)
    }

    fn expectation(&self) -> (f64, f64) {
        let (mean, variance) = mean_and_variance(&self.intervals);
        (mean + self.model.pause, variance.sqrt().max(self.model.deviation_min))
    }
}

/// Phi for a heartbeat that is so many standard deviations late, in a form that cannot overflow.
fn phi(deviations: f64) -> f64 {
    let z = 1.5976 * deviations + 0.070566 * deviations.powi(3);
    ((z.max(0.0) + (-z.abs()).exp().ln_1p()) / LN_10).min(PHI_MAX)
}

fn mean_and_variance(samples: &VecDeque<f64>) -> (f64, f64) {
    let count = samples.len() as f64;
    let mean = samples.iter().sum::<f64>() / count;
    (mean, samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / count)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn matches_akkas_vectors() {
        for (silence, mean, deviation, expected) in [
            (0.0, 1000.0, 100.0, 0.0),
            (1000.0, 1000.0, 100.0, std::f64::consts::LOG10_2),
            (1200.0, 1000.0, 100.0, 1.6428),
            (1400.0, 1000.0, 100.0, 4.7367),
            (1600.0, 1000.0, 100.0, 10.7826),
            (1700.0, 1000.0, 100.0, 15.3685),
            (10.0, 0.0, 1.0, 37.5847),
            (-25.0, 0.0, 1.0, 0.0),
            (1e9, 0.0, 1.0, PHI_MAX),
        ] {
            let found = phi((silence - mean) / deviation);
            assert!((found - expected).abs() < 1e-4, "{silence} ms gave {found}");
        }
        let samples = VecDeque::from([100.0, 200.0, 125.0, 340.0, 130.0]);
        assert_eq!(mean_and_variance(&samples), (179.0, 7584.0));
    }

    #[test]
    fn akkas_defaults_reach_the_threshold_after_4520_ms() {
        let start = Instant::now();
        let accrual = Accrual::new(Model::new(SECOND, 3 * SECOND, 8.0), start);
        assert_eq!((accrual.overdue_at() - start).as_millis() / 10, 452);
        assert!((accrual.phi(accrual.overdue_at()) - 8.0).abs() < 1e-3);
    }

    #[test]
    fn jitter_widens_the_allowance_and_an_outage_does_not() {
        let allowance = |gaps_ms: &[u64]| {
            let mut now = Instant::now();
            let mut accrual = Accrual::new(Model::new(SECOND, Duration::ZERO, 8.0), now);
            for gap in gaps_ms {
                now += Duration::from_millis(*gap);
                accrual.heartbeat(now);
            }
            accrual.overdue_at() - now
        };
        assert!(allowance(&[600, 1400, 600, 1400]) > allowance(&[1000; 4]) + SECOND);
        assert_eq!(allowance(&[1000, 60_000, 1000]), allowance(&[1000; 3]));
    }
}
