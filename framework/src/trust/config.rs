use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::facts::Signing;
use crate::plugin::Registration;
use crate::profile::Section;

/// What a node takes on trust. It must be the same on every node.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TrustConfig {
    /// Which entries carry their writer's signature, of 64 bytes.
    pub sign: Signing,
    /// How many neighbours must confirm a claim for it to count as corroborated. With more, a
    /// false claim passes more rarely, and a node with few neighbours never passes.
    #[schemars(range(min = 1, max = 100))]
    pub confirmations: usize,
    /// What a high-stakes vote needs, beyond more than two thirds of the roster.
    pub quorum: QuorumConfig,
}

impl Default for TrustConfig {
    fn default() -> Self {
        Self { sign: Signing::default(), confirmations: 2, quorum: QuorumConfig::default() }
    }
}

impl Section for TrustConfig {}

crate::register!(Registration::section::<TrustConfig>("trust"));

/// What a high-stakes vote needs, beyond more than two thirds of the roster.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct QuorumConfig {
    /// The voters' least share of all reputation. Too high, and one absent node blocks every vote.
    #[schemars(range(min = 0, max = 100))]
    pub reputation_percent: u32,
    /// The longest time between the first vote and the last. Too long, and stale votes count.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String", extend("default" = "15m"))]
    pub window: Duration,
    /// How recently the neighbours must have confirmed a voter's claims, where an application
    /// checks claims at all.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String", extend("default" = "10m"))]
    pub corroborated_within: Duration,
    /// Whether a quarter of the votes must come from outside the largest region or cluster. A
    /// deployment of one region that never splits cannot meet it.
    pub several_clusters: bool,
}

impl Default for QuorumConfig {
    fn default() -> Self {
        Self {
            reputation_percent: 75,
            window: Duration::from_secs(15 * 60),
            corroborated_within: Duration::from_secs(10 * 60),
            several_clusters: true,
        }
    }
}
