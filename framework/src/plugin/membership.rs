use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::BuildError;
use crate::net::Messenger;
use crate::profile::Review;
use crate::{Context, NodeId};

/// Says who is alive.
#[async_trait]
pub trait Membership: Send + Sync + 'static {
    /// Follows the state of every node in the roster, this one included. A node that was never
    /// heard from is suspect until the plugin gives up on it, and then dead.
    fn members(&self) -> watch::Receiver<Members>;

    /// How suspicious a node's silence is, as phi: 0 for none, 8 for one chance in 10⁸.
    fn suspicion(&self, node: NodeId) -> f64;

    /// Tells the others that this node is leaving on purpose.
    async fn leave(&self) {}
}

/// A failure detector's config.
#[async_trait]
pub trait MembershipPlugin: Send + Sync + 'static {
    /// Reports settings that cannot work.
    fn check(&self, _review: &mut Review) {}

    /// Starts the failure detector.
    async fn build(&self, setup: MembershipSetup) -> Result<Arc<dyn Membership>, BuildError>;
}

/// What a failure detector is built from.
#[non_exhaustive]
pub struct MembershipSetup {
    /// The node's identity, roster, randomness and tasks.
    pub context: Context,
    /// The network. [`ChannelId::MEMBERSHIP`](crate::net::ChannelId::MEMBERSHIP) is the plugin's.
    pub messenger: Messenger,
}

impl MembershipSetup {
    /// Gathers the parts.
    pub fn new(context: Context, messenger: Messenger) -> Self {
        Self { context, messenger }
    }
}

/// The state of every known node.
pub type Members = BTreeMap<NodeId, MemberState>;

/// What this node believes about another.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// It answers.
    Alive,
    /// It has gone quiet, and has time to object.
    Suspect,
    /// It has crashed or is out of reach.
    Dead,
    /// It said goodbye.
    Left,
}

impl MemberState {
    /// Whether the node still counts as taking part: alive, or only suspect.
    pub fn is_present(self) -> bool {
        matches!(self, Self::Alive | Self::Suspect)
    }
}
