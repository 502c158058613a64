use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::plugin::{BuildError, Membership, MembershipPlugin, MembershipSetup, Registration};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::driver;

muster::register!(Registration::membership::<SwimConfig>("swim"));

/// Finds failures by heartbeats and probes between neighbours. It suits IP links.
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
    }

    async fn build(&self, setup: MembershipSetup) -> Result<Arc<dyn Membership>, BuildError> {
        driver::start(setup, self)
    }
}
