//! Ring election: a consensus plugin that goes on in every part of a split network.
//!
//! The members that are alive form a ring in order of id. A token goes round it and gathers each
//! one's link metrics. The last member scores them and announces a host and a backup, and every
//! member checks the result. The host orders commands and the backup holds each before it is
//! acknowledged, so it can take over with no election.
//!
//! Each part of a split has an order of its own, and at reunion one of them prevails. So the
//! plugin declares [`Guarantee::Provisional`](muster::plugin::Guarantee::Provisional).

mod election;
mod host;
mod log;
mod member;
mod rounds;
mod score;
mod spread;
mod timing;
mod verdict;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::plugin::{BuildError, Consensus, ConsensusPlugin, ConsensusSetup, Registration};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::Deserialize;

muster::register!(Registration::consensus::<RingConfig>("ring"));

/// A round's airtime grows with the square of the members.
const RADIO_MEMBERS_MAX: usize = 30;
const ROUND_PERIOD_MIN: Duration = Duration::from_secs(1);
const ROUND_PERIOD_MAX: Duration = Duration::from_secs(7 * 24 * 3600);

/// Elects a host and a backup in every connected group. Its decisions are provisional.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RingConfig {
    /// The time between rounds while the members stay the same. Slow links stretch it. Too long,
    /// and a host whose link has got worse stays on.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub round_period: Duration,
}

impl Default for RingConfig {
    fn default() -> Self {
        Self { round_period: Duration::from_secs(300) }
    }
}

#[async_trait]
impl ConsensusPlugin for RingConfig {
    fn check(&self, review: &mut Review) {
        if !(ROUND_PERIOD_MIN..=ROUND_PERIOD_MAX).contains(&self.round_period) {
            review.problem("round_period", "it is out of range", "choose from 1s to 7days");
        }
        let on_radio = review.links().iter().any(|link| link.broadcast);
        if let Some(nodes) = review.nodes().filter(|nodes| on_radio && *nodes > RADIO_MEMBERS_MAX) {
            review.note(format!(
                "a ring of {nodes} nodes may never finish a round on a radio, which suits \
                 {RADIO_MEMBERS_MAX}; where nodes only report, use consensus.plugin = \"solo\""
            ));
        }
    }

    async fn build(&self, setup: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        Ok(member::Member::start(setup, self.round_period).await?)
    }
}
