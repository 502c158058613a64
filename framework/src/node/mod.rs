//! A running node.

mod builder;
mod guarded_store;
mod status;

use std::sync::Arc;
use std::time::Duration;

pub use builder::{NodeBuilder, StartError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::{MemberStatus, Status};
use tokio::sync::{OnceCell, watch};

use crate::decisions::Decisions;
use crate::facts::{Change, Facts, Receipt, RecordLock, Source, WriteError};
use crate::identity::Credentials;
use crate::net::Messenger;
use crate::plugin::{Members, Membership, StateStore};
use crate::sync::Replicator;
use crate::trust::Trust;
use crate::{Context, Profile};

/// How long a write waits to get further than this disk, on a fast link.
const ACK_TIMEOUT_MIN: Duration = Duration::from_secs(5);
/// On a slow link it waits for as long as this many frames take, each with one small entry.
const ACK_TIMEOUT_FRAMES: u32 = 100;
const ACK_FRAME_BYTES: usize = 80;
/// How long a write is left to the consensus log before it is also pushed to the neighbours.
const LOG_HEAD_START: Duration = Duration::from_millis(150);
/// How long a plugin may take to say goodbye.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// A running node. Clones share it, and it runs until [`Node::shutdown`].
#[derive(Clone)]
pub struct Node(Arc<Parts>);

struct Parts {
    context: Context,
    profile: Profile,
    store: Arc<dyn StateStore>,
    facts: Facts,
    messenger: Messenger,
    replicator: Arc<Replicator>,
    membership: Arc<dyn Membership>,
    membership_context: Context,
    members: watch::Receiver<Members>,
    decisions: Decisions,
    trust: Trust,
    stopped: OnceCell<()>,
}

impl Node {
    /// Starts to assemble a node.
    pub fn builder(credentials: Credentials, profile: Profile) -> NodeBuilder {
        NodeBuilder::new(credentials, profile)
    }

    /// The node's root context. Applications run their tasks in a [child](Context::child).
    pub fn context(&self) -> &Context {
        &self.0.context
    }

    /// The node's settings.
    pub fn profile(&self) -> &Profile {
        &self.0.profile
    }

    /// The node's facts.
    pub fn facts(&self) -> &Facts {
        &self.0.facts
    }

    /// The node's decisions.
    pub fn decisions(&self) -> &Decisions {
        &self.0.decisions
    }

    /// How far the members are believed, and high-stakes votes.
    pub fn trust(&self) -> &Trust {
        &self.0.trust
    }

    /// The node's network.
    pub fn messenger(&self) -> &Messenger {
        &self.0.messenger
    }

    /// The node's store.
    pub fn store(&self) -> &Arc<dyn StateStore> {
        &self.0.store
    }

    /// Follows who is alive.
    pub fn members(&self) -> watch::Receiver<Members> {
        self.0.members.clone()
    }

    /// Does what [`Facts::write_all`] and then [`Node::acknowledge`] do, but for less: a write that
    /// is to be committed shares one sync with its log entry, and travels only in the log.
    ///
    /// `lock` is released as soon as the write is on this node's disk. If that disk starts to
    /// fail during the call, the write may reach other nodes despite the error.
    pub async fn write(
        &self,
        changes: Vec<Change>,
        lock: Option<RecordLock>,
        wanted: Ack,
    ) -> Result<(Receipt, Ack), WriteError> {
        let Parts { facts, decisions, replicator, .. } = &*self.0;
        if wanted != Ack::Committed || !decisions.log_reaches_all() || facts.is_failing() {
            let receipt = facts.write_all(changes).await?;
            drop(lock);
            let reached = self.acknowledge(&receipt, wanted).await;
            return Ok((receipt, reached));
        }
        let (receipt, stored) = facts.begin_write(changes, Source::Proposed).await?;
        let stored = async { stored.await.map(|()| drop(lock)) };
        let timeout = self.ack_timeout();
        let deadline = tokio::time::Instant::now() + timeout;
        let committed = async {
            let mut commit = std::pin::pin!(decisions.commit(&receipt, timeout));
            let early = tokio::time::timeout(LOG_HEAD_START, &mut commit).await;
            if early != Ok(Ok(())) {
                replicator.push_proposed(receipt.entries());
            }
            if let Ok(outcome) = early { outcome } else { commit.await }
        };
        let (stored, committed) = futures::future::join(stored, committed).await;
        // This node has applied a committed write, and so has stored it, if at a second try.
        if committed.is_err() {
            stored?;
            let reached = self.second_copy(&receipt, deadline).await;
            return Ok((receipt, reached));
        }
        facts.confirm(receipt.entries());
        Ok((receipt, Ack::Committed))
    }

    /// Waits for a write to get as far as `wanted`, and says how far it got in the time allowed:
    /// five seconds, or longer where the way to the neighbours is a slow link.
    pub async fn acknowledge(&self, receipt: &Receipt, wanted: Ack) -> Ack {
        if wanted == Ack::Local || receipt.entries().is_empty() {
            return wanted;
        }
        let timeout = self.ack_timeout();
        let deadline = tokio::time::Instant::now() + timeout;
        if wanted == Ack::Committed && self.0.decisions.commit(receipt, timeout).await.is_ok() {
            return Ack::Committed;
        }
        self.second_copy(receipt, deadline).await
    }

    /// Stops the parts in order. A crash is `context().tasks().stop()`.
    pub async fn shutdown(&self) {
        let parts = &self.0;
        let stop = || async {
            // Handing over and saying goodbye need the network, and everything needs the store.
            parts.decisions.shutdown().await;
            let _ = parts
                .membership_context
                .tasks()
                .guard("leaving", LEAVE_TIMEOUT, parts.membership.leave())
                .await;
            parts.messenger.shutdown().await;
            parts.context.tasks().stop();
            parts.store.close().await;
            tracing::info!(node = parts.context.credentials().certificate().name(), "stopped");
        };
        parts.stopped.get_or_init(stop).await;
    }

    async fn second_copy(&self, receipt: &Receipt, deadline: tokio::time::Instant) -> Ack {
        let replicated = self.0.replicator.replicate(receipt.entries());
        tokio::time::timeout_at(deadline, replicated).await.map_or(Ack::Local, |()| Ack::Replicated)
    }

    fn ack_timeout(&self) -> Duration {
        let links = self.0.messenger.links();
        let transit = |link: &crate::plugin::Link| link.transit(ACK_FRAME_BYTES);
        let to_neighbour = self
            .0
            .messenger
            .neighbours()
            .borrow()
            .values()
            .map(|link| transit(&links[link.0]))
            .min();
        let transit = to_neighbour.or(links.iter().map(transit).min()).unwrap_or_default();
        ACK_TIMEOUT_MIN.max(ACK_TIMEOUT_FRAMES * transit)
    }
}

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
