//! Decisions: what must not be done twice.
#![allow(unused, clippy::todo)]

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};

use crate::facts::{Facts, Receipt};
use crate::net::Messenger;
use crate::plugin::{
    BuildError, ConsensusError, ConsensusPlugin, Guarantee, Leadership, Members, StateStore,
};
use crate::{Context, Profile};

/// What [`Decisions`] is built from.
pub(crate) struct Setup {
    pub(crate) context: Context,
    pub(crate) profile: Profile,
    pub(crate) plugin_name: String,
    pub(crate) plugin: Arc<dyn ConsensusPlugin>,
    pub(crate) store: Arc<dyn StateStore>,
    pub(crate) messenger: Messenger,
    pub(crate) members: watch::Receiver<Members>,
    pub(crate) facts: Facts,
}

/// Who holds what. Clones share the state.
#[derive(Clone)]
pub struct Decisions {}

impl Decisions {
    pub(crate) async fn start(setup: Setup) -> Result<Self, BuildError> {
        todo!()
    }

    /// Takes a resource that is free, or that the request [replaces](Request::replacing).
    /// A holder that asks again gets its claim again.
    pub async fn claim(&self, request: Request) -> Result<Claim, DecisionError> {
        todo!()
    }

    /// Frees a resource, given the token of its current claim.
    pub async fn release(&self, resource: &Resource, token: u64) -> Result<(), DecisionError> {
        todo!()
    }

    /// The current claim, as fresh as the consensus plugin's guarantee.
    pub async fn holder(&self, resource: &Resource) -> Result<Option<Claim>, DecisionError> {
        todo!()
    }

    /// The current claim as far as this node knows. It needs no quorum.
    pub fn local_holder(&self, resource: &Resource) -> Option<Claim> {
        todo!()
    }

    /// Every claim of one kind that this node knows, by the resource's name.
    pub fn local_claims(&self, kind: &str) -> Vec<(String, Claim)> {
        todo!()
    }

    /// Whether it falls to this node to hand out resources of `kind` just now.
    pub fn leads(&self, kind: &str) -> bool {
        todo!()
    }

    /// Follows the resources whose claim changes.
    pub fn subscribe(&self) -> broadcast::Receiver<Resource> {
        todo!()
    }

    /// Waits until this node has every decision and fact that was committed before the call.
    pub async fn barrier(&self) -> Result<(), DecisionError> {
        todo!()
    }

    /// What the consensus plugin promises.
    pub fn guarantee(&self) -> Guarantee {
        todo!()
    }

    /// Follows who leads.
    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        todo!()
    }

    /// The connected group that this node is in.
    pub fn cluster(&self) -> ClusterStatus {
        todo!()
    }

    /// Puts a write's entries in the consensus log.
    pub(crate) async fn commit(
        &self,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<(), ConsensusError> {
        todo!()
    }

    pub(crate) async fn shutdown(&self) {
        todo!()
    }
}

/// A connected group of nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The same on every node of the group.
    pub id: String,
    /// The name of the node that leads it.
    pub lead: String,
}

/// Something that has one holder at a time.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Resource {
    /// The sort of decision, such as `claim` or `zone`. Each kind has names of its own.
    pub kind: String,
    /// Which one.
    pub name: String,
}

impl Resource {
    /// Gathers the parts.
    pub fn new(kind: impl Into<String>, name: impl Into<String>) -> Self {
        Self { kind: kind.into(), name: name.into() }
    }
}

/// A request for a resource.
#[derive(Debug, Clone)]
pub struct Request {}

impl Request {
    /// Asks that `holder` gets `resource`.
    pub fn new(resource: Resource, holder: impl Into<String>) -> Self {
        todo!()
    }

    /// Takes the resource from the claim with this token, in one step.
    #[must_use]
    pub fn replacing(self, token: u64) -> Self {
        todo!()
    }

    /// Accepts a provisional grant when no quorum can be reached.
    #[must_use]
    pub fn provisional(self, accept: bool) -> Self {
        todo!()
    }
}

/// A resource's holder.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Claim {
    /// Who has the resource.
    pub holder: String,
    /// A fencing number that only grows.
    pub token: u64,
    /// Whether the claim can be overturned.
    pub standing: Standing,
}

/// Whether a decision can be overturned.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// A linearizable plugin committed it.
    Final,
    /// It may lose to one made elsewhere.
    Provisional,
}

/// Why a decision was not made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum DecisionError {
    #[error("{} holds it", .0.holder)]
    Held(Claim),
    #[error("the token is not that of the current claim")]
    StaleToken,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
}
