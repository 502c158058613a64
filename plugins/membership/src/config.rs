use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::plugin::{BuildError, Membership, MembershipPlugin, MembershipSetup, Registration};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::beacon::Rhythm;
use crate::driver;

muster::register!(Registration::membership::<SwimConfig>("swim"));
muster::register!(Registration::membership::<BeaconConfig>("beacon"));

/// The size of team for which the check gives figures when it is not told.
const NODES_TYPICAL: usize = 12;

/// Finds failures by heartbeats and probes between neighbours. It suits IP links. On a
/// radio it sends no probes, and does as `beacon` does.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SwimConfig {
    /// The time between heartbeats, which a slow link lengthens. A death is seen within five of
    /// them. Too low, and a node that stalls briefly is declared dead.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub interval: Duration,
    /// The phi at which probing starts. Lower costs more probes; higher sees a death later.
    #[schemars(range(min = 1, max = 50))]
    pub phi_threshold: f64,
}

impl Default for SwimConfig {
    fn default() -> Self {
        Self { interval: Duration::from_millis(500), phi_threshold: 8.0 }
    }
}

#[async_trait]
impl MembershipPlugin for SwimConfig {
    fn check(&self, review: &mut Review) {
        if !(Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&self.interval) {
            review.problem("interval", "it must be from 10ms to 1h", "the default is \"500ms\"");
        }
        self.on_radio().check(review);
    }

    async fn build(&self, setup: MembershipSetup) -> Result<Arc<dyn Membership>, BuildError> {
        driver::start(setup, Some(self), &self.on_radio())
    }
}

impl SwimConfig {
    fn on_radio(&self) -> BeaconConfig {
        BeaconConfig { phi_threshold: self.phi_threshold, ..BeaconConfig::default() }
    }
}

/// Takes any frame as a sign of life, and broadcasts a beacon now and then. It suits radios.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BeaconConfig {
    /// The share of the channel that all nodes' beacons take together. Higher sees a death
    /// sooner, and leaves less for data.
    #[schemars(range(min = 0.01, max = 20))]
    pub channel_percent: f64,
    /// The phi at which a node is suspect. Lower suspects sooner, and wrongly more often.
    #[schemars(range(min = 1, max = 50))]
    pub phi_threshold: f64,
}

impl Default for BeaconConfig {
    fn default() -> Self {
        Self { channel_percent: 1.2, phi_threshold: 8.0 }
    }
}

#[async_trait]
impl MembershipPlugin for BeaconConfig {
    fn check(&self, review: &mut Review) {
        let Some(radio) = review.links().iter().find(|link| link.broadcast) else { return };
        let nodes = review.nodes().unwrap_or(NODES_TYPICAL);
        let rhythm = Rhythm::new(review.links(), nodes, self.channel_share());
        let percent = 100.0 * rhythm.airtime.div_duration_f64(rhythm.interval);
        let every = rhythm.interval.as_secs();
        review.note(format!(
            "with {nodes} nodes, each sends a beacon every {every} s when idle: {:.0} s of airtime \
             an hour, {:.1} % of its budget; a death is seen after about {} s",
            percent * 36.0,
            percent / radio.duty_cycle,
            every * 5,
        ));
    }

    async fn build(&self, setup: MembershipSetup) -> Result<Arc<dyn Membership>, BuildError> {
        driver::start(setup, None, self)
    }
}

impl BeaconConfig {
    pub(crate) fn channel_share(&self) -> f64 {
        self.channel_percent.max(0.01) / 100.0
    }
}
