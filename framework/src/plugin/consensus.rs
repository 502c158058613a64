use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Batch, BuildError, Members, StateStore, StoreError};
use crate::net::Messenger;
use crate::profile::Review;
use crate::{Context, NodeId};

/// Orders opaque commands for a [`StateMachine`], in one group of nodes.
#[async_trait]
pub trait Consensus: Send + Sync + 'static {
    /// What an applied command is worth.
    fn guarantee(&self) -> Guarantee;

    /// Follows who leads, and whether commands can be ordered from here.
    fn leadership(&self) -> watch::Receiver<Leadership>;

    /// Has `command` applied at most once on every member, and returns the machine's answer.
    /// Any member may call it. It returns within `timeout`.
    async fn propose(&self, command: Bytes, timeout: Duration) -> Result<Bytes, ConsensusError>;

    /// Waits until this node has applied every command that was answered before the call.
    async fn read_barrier(&self, timeout: Duration) -> Result<(), ConsensusError>;

    /// Says who belongs to the group from now on, after nodes were enrolled or revoked.
    fn regroup(&self, _nodes: BTreeSet<NodeId>) {}

    /// Hands over whatever this node leads, and stops.
    async fn shutdown(&self) {}
}

/// What a [`Consensus`] plugin feeds. The plugin makes one call at a time.
///
/// The machine loads its own state from the store before the plugin starts. It writes changes to
/// the `batch` that it is given, to which the plugin adds its position in the log. The plugin
/// commits the batches in order, retrying one that fails, so state and position never part.
/// A batch may reach the store after the next call, so the machine answers from its memory.
#[async_trait]
pub trait StateMachine: Send + Sync + 'static {
    /// Applies commands in order, and answers each. An error means that none was applied, and
    /// that the call may be repeated.
    async fn apply(
        &self,
        commands: &[Command],
        batch: &mut Batch,
    ) -> Result<Vec<Bytes>, StoreError>;

    /// The whole state, for a member that is too far behind. It can be costly.
    async fn snapshot(&self) -> Result<Bytes, StoreError>;

    /// Replaces the state with another member's snapshot.
    async fn restore(&self, snapshot: Bytes, batch: &mut Batch) -> Result<(), StoreError>;
}

/// A consensus protocol's config.
#[async_trait]
pub trait ConsensusPlugin: Send + Sync + 'static {
    /// Reports settings that cannot work.
    fn check(&self, _review: &mut Review) {}

    /// Joins one group. A node that sits in two groups calls this twice.
    async fn build(&self, setup: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError>;
}

/// What one member of a consensus group is built from.
#[non_exhaustive]
pub struct ConsensusSetup {
    /// The node's identity, randomness and tasks.
    pub context: Context,
    /// The group to join.
    pub group: Group,
    /// The node's store. Table names must include the group's id.
    pub store: Arc<dyn StateStore>,
    /// The network. [`ChannelId::consensus`](crate::net::ChannelId::consensus) is the plugin's.
    pub messenger: Messenger,
    /// Who is alive.
    pub members: watch::Receiver<Members>,
    /// What the commands are for.
    pub machine: Arc<dyn StateMachine>,
}

impl ConsensusSetup {
    /// Gathers the parts.
    pub fn new(
        context: Context,
        group: Group,
        store: Arc<dyn StateStore>,
        messenger: Messenger,
        members: watch::Receiver<Members>,
        machine: Arc<dyn StateMachine>,
    ) -> Self {
        Self { context, group, store, messenger, members, machine }
    }
}

/// The nodes that share one order of commands.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// Tells the group from others in the deployment.
    pub id: u8,
    /// Everyone who applies its commands. The plugin chooses the voters among them, spread
    /// evenly over their regions.
    pub nodes: BTreeSet<NodeId>,
    /// How many should vote, where the plugin's own setting is not to decide.
    pub voters: Option<usize>,
}

impl Group {
    /// Gathers the parts.
    pub fn new(id: u8, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        Self { id, nodes: nodes.into_iter().collect(), voters: None }
    }

    /// Sets how many should vote.
    #[must_use]
    pub fn with_voters(mut self, voters: usize) -> Self {
        self.voters = Some(voters);
        self
    }
}

/// A command at its place in the order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// Its position, which only grows.
    pub index: u64,
    /// What was proposed.
    pub bytes: Bytes,
    /// How often the group was founded anew after losing its quorum. Each time, commands may have
    /// been lost, so a machine that hands out numbers should skip ahead.
    pub epoch: u16,
}

impl Command {
    /// The largest command.
    pub const BYTES_MAX: usize = 1 << 20;

    /// Gathers the parts.
    pub fn new(index: u64, bytes: Bytes) -> Self {
        Self { index, bytes, epoch: 0 }
    }

    /// Sets the epoch.
    #[must_use]
    pub fn with_epoch(mut self, epoch: u16) -> Self {
        self.epoch = epoch;
        self
    }
}

/// What an applied command is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Guarantee {
    /// There is one order, for good.
    Linearizable,
    /// Nodes that are apart may each have an order of their own.
    Provisional,
}

/// One member's view of who leads its group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leadership {
    /// The leader, unless it is unknown or has lost its quorum.
    pub leader: Option<NodeId>,
    /// Whether a command proposed here can be expected to succeed.
    pub quorum: bool,
    /// Grows with each change of leader.
    pub term: u64,
    /// The members whose votes count.
    pub voters: BTreeSet<NodeId>,
}

/// Why a command or read was not answered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConsensusError {
    /// The command was certainly not applied, and never will be.
    #[error("no quorum can be reached")]
    NoQuorum,
    /// The command may have been applied, or may be yet.
    #[error("contact was lost before the outcome was known")]
    OutcomeUnknown,
    /// The command was certainly not applied, for this reason.
    #[error("{0}")]
    Refused(String),
}
