use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::timestamp::{Micros, micros};
use crate::plugin::Registration;
use crate::profile::{Review, Section};

/// How far clocks may differ, and how fast they drift.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClockConfig {
    /// Clocks that differ by no more than this agree. Too low, and healthy nodes are flagged; too
    /// high, and a fast clock wins conflicts by up to this much.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub skew_max: Duration,
    /// How fast a clock may gain or lose, in millionths. Too low, and error bounds do not hold;
    /// too high, and they are needlessly wide.
    #[schemars(range(min = 1, max = 10_000))]
    pub drift_ppm: u32,
}

crate::register!(Registration::section::<ClockConfig>("clock"));

impl Default for ClockConfig {
    fn default() -> Self {
        // An ordinary crystal stays within 100 ppm.
        Self { skew_max: Duration::from_secs(1), drift_ppm: 100 }
    }
}

impl Section for ClockConfig {
    fn check(&self, review: &mut Review) {
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&self.skew_max) {
            review.problem("skew_max", "it must be from 100 ms to an hour", "use \"1s\"");
        }
    }
}

/// The config in the units of clock arithmetic.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub(super) skew: Micros,
    drift_ppm: i64,
}

impl Limits {
    pub(super) fn new(config: &ClockConfig) -> Self {
        Self { skew: micros(config.skew_max), drift_ppm: config.drift_ppm.max(1).into() }
    }

    /// How far two clocks may move apart in `elapsed`, one gaining and the other losing.
    pub(super) fn divergence(&self, elapsed: Micros) -> Micros {
        elapsed / 1000 * 2 * self.drift_ppm / 1000
    }

    /// How long a clock left alone stays within the skew bound.
    pub(super) fn trust_window(&self) -> Micros {
        self.skew * 1_000_000 / self.drift_ppm
    }
}
