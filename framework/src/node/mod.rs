//! A running node.
#![allow(unused, clippy::todo)]

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::decisions::{ClusterStatus, Decisions};
use crate::facts::{Digests, Facts, Receipt};
use crate::identity::Credentials;
use crate::net::{LinkStatus, Messenger};
use crate::plugin::*;
use crate::runtime::{Environment, Warning};
use crate::{Context, Profile};

/// A running node. Clones share it.
#[derive(Clone)]
pub struct Node {}

impl Node {
    /// Starts to assemble a node.
    pub fn builder(credentials: Credentials, profile: Profile) -> NodeBuilder {
        todo!()
    }
    /// The node's root context. Applications run their tasks in a [child](Context::child).
    pub fn context(&self) -> &Context {
        todo!()
    }
    /// The node's settings.
    pub fn profile(&self) -> &Profile {
        todo!()
    }
    /// The node's facts.
    pub fn facts(&self) -> &Facts {
        todo!()
    }
    /// The node's decisions.
    pub fn decisions(&self) -> &Decisions {
        todo!()
    }
    /// The node's network.
    pub fn messenger(&self) -> &Messenger {
        todo!()
    }
    /// The node's store.
    pub fn store(&self) -> &Arc<dyn StateStore> {
        todo!()
    }
    /// Follows who is alive.
    pub fn members(&self) -> watch::Receiver<Members> {
        todo!()
    }
    /// Waits for a write to get as far as `wanted`, and says how far it got in the time allowed.
    pub async fn acknowledge(&self, receipt: &Receipt, wanted: Ack) -> Ack {
        todo!()
    }
    /// The node's view of itself and the others. It waits for no plugin.
    pub fn status(&self) -> Status {
        todo!()
    }
    /// Stops the parts in order. A crash is `context().tasks().stop()`.
    pub async fn shutdown(&self) {
        todo!()
    }
}

/// Assembles a node.
pub struct NodeBuilder {}

impl NodeBuilder {
    /// Replaces this machine's randomness and clock, or adds a data folder.
    pub fn environment(self, environment: Environment) -> Self {
        todo!()
    }
    /// Adds a transport, in place of the profile's one of that name.
    pub fn transport(self, name: &str, plugin: impl TransportPlugin) -> Self {
        todo!()
    }
    /// Replaces the profile's failure detector.
    pub fn membership(self, name: &str, plugin: impl MembershipPlugin) -> Self {
        todo!()
    }
    /// Replaces the profile's consensus protocol.
    pub fn consensus(self, name: &str, plugin: impl ConsensusPlugin) -> Self {
        todo!()
    }
    /// Replaces the profile's store.
    pub fn store(self, name: &str, plugin: impl StorePlugin) -> Self {
        todo!()
    }
    /// Starts the parts in order.
    pub async fn start(self) -> Result<Node, StartError> {
        todo!()
    }
}

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[error("the node did not start")]
pub struct StartError {}

/// How far a write has got.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Ack {
    /// It is on this node's disk.
    #[default]
    Local,
    /// It is on one more node's disk.
    Replicated,
    /// It is in the consensus plugin's log.
    Committed,
}

/// A node's view of itself and the others.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// This node's name.
    pub node: String,
    /// Its region.
    pub region: String,
    /// The name of the consensus leader.
    pub leader: Option<String>,
    /// Whether decisions can be made from here.
    pub quorum: bool,
    /// What the consensus plugin promises.
    pub guarantee: Guarantee,
    /// The connected group that this node is in.
    pub cluster: ClusterStatus,
    /// Every node, this one included.
    pub members: Vec<MemberStatus>,
    /// Each priority's digest.
    pub digests: Digests,
    /// Each transport's state.
    pub links: Vec<LinkStatus>,
    /// What an operator should know.
    pub warnings: Vec<Warning>,
}

/// What a node believes about one member.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MemberStatus {
    /// The member's name.
    pub name: String,
    /// Whether it is alive.
    pub state: MemberState,
    /// How suspicious its silence is.
    pub phi: f64,
}
