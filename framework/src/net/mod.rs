//! Messages between nodes, over whatever transports a node has.
#![allow(unused, clippy::todo)]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::plugin::{Link, StateStore, StoreError, Transport};
use crate::{Context, Lane, NodeId};

/// The largest message.
pub const MESSAGE_BYTES_MAX: usize = 4 << 20;

/// The profile's `[network]` table.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkConfig {}

/// A running transport, ready to be handed to the messenger.
#[non_exhaustive]
pub struct Attachment {
    /// The transport's name in the profile.
    pub name: String,
    /// The context that the transport was built with, under which its faults are reported.
    pub context: Context,
    /// What the transport declared.
    pub link: Link,
    /// The transport.
    pub transport: Arc<dyn Transport>,
}

impl Attachment {
    /// Gathers the parts.
    pub fn new(
        name: impl Into<String>,
        context: Context,
        link: Link,
        transport: Arc<dyn Transport>,
    ) -> Self {
        Self { name: name.into(), context, link, transport }
    }
}

/// A node's network. Clones share it.
#[derive(Clone)]
pub struct Messenger {}

impl Messenger {
    /// Starts messaging over `transports`, of which there may be none.
    pub async fn start(
        context: Context,
        config: NetworkConfig,
        store: Arc<dyn StateStore>,
        transports: Vec<Attachment>,
    ) -> Result<Self, StoreError> {
        todo!()
    }

    /// Opens a channel. It can be opened again once its inbox is dropped.
    pub fn open(&self, id: ChannelId) -> Result<(Channel, Inbox), NetError> {
        todo!()
    }

    /// The node's links. A [`LinkId`] indexes them.
    pub fn links(&self) -> &[Link] {
        todo!()
    }

    /// Follows the nodes that are one hop away, each with the best link to it.
    pub fn neighbours(&self) -> watch::Receiver<BTreeMap<NodeId, LinkId>> {
        todo!()
    }

    /// When a fresh, authentic frame that `node` originated last arrived, by any path.
    pub fn last_heard(&self, node: NodeId) -> Option<Instant> {
        todo!()
    }

    /// The time for a small request and its reply: measured, or else derived from the links.
    pub fn round_trip(&self, node: NodeId) -> Duration {
        todo!()
    }

    /// Each link's state, for the node's status.
    pub fn status(&self) -> Vec<LinkStatus> {
        todo!()
    }

    /// Gives queued control messages a moment to leave, then shuts the transports down.
    pub async fn shutdown(&self) {
        todo!()
    }
}

/// One of a node's links.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub usize);

/// One link in the node's status.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct LinkStatus {
    /// The transport's name.
    pub transport: String,
    /// The names of the nodes one hop away.
    pub neighbours: Vec<String>,
    /// Bytes handed to the transport.
    pub bytes_sent: u64,
    /// Bytes taken from the transport.
    pub bytes_received: u64,
}

/// Tells one protocol's messages from another's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(u16);

impl ChannelId {
    pub(crate) const ENTRIES: Self = Self(0);
    pub(crate) const REPAIR: Self = Self(1);
    /// The membership plugin's channel.
    pub const MEMBERSHIP: Self = Self(2);
    pub(crate) const CLOCK: Self = Self(3);
    pub(crate) const CLUSTER: Self = Self(4);
    pub(crate) const DECISIONS: Self = Self(5);

    /// The channel of one consensus group.
    pub const fn consensus(group: u8) -> Self {
        Self(8 + group as u16)
    }

    /// One of the channels left to applications.
    pub const fn application(number: u8) -> Self {
        Self(512 + number as u16)
    }
}

/// The sending half of a channel. Clones share it.
#[derive(Clone)]
pub struct Channel {}

impl Channel {
    /// Queues a message for `to`, over as many hops as it takes. It may be lost.
    pub fn send(&self, to: NodeId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        todo!()
    }

    /// Like [`Channel::send`], but never relayed. It also tries a node that is no longer a
    /// neighbour, where a link allows.
    pub fn send_direct(&self, to: NodeId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        todo!()
    }

    /// Queues a message for everyone one hop away on `link`. It may be lost.
    pub fn broadcast(&self, link: LinkId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        todo!()
    }

    /// Sends a message that `to` receives at most once, and retries until its reply arrives or
    /// `timeout` passes. The message is queued before this returns, so requests leave in the
    /// order of the calls, though they may arrive in another. Dropping the future ends retries.
    pub fn request(
        &self,
        to: NodeId,
        lane: Lane,
        bytes: Bytes,
        timeout: Duration,
    ) -> impl Future<Output = Result<Bytes, NetError>> + Send + 'static + use<> {
        async { todo!() }
    }
}

/// The receiving half of a channel.
pub struct Inbox {}

impl Inbox {
    /// The next message, or `None` after shutdown. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Option<Message> {
        todo!()
    }
}

/// A message from a member of the deployment.
#[non_exhaustive]
pub struct Message {
    /// The node that wrote it.
    pub from: NodeId,
    /// The link on which it arrived.
    pub link: LinkId,
    /// Its content.
    pub bytes: Bytes,
    /// The way to answer, if it is a request.
    pub reply: Option<Reply>,
}

/// The way to answer one request, in the request's lane.
pub struct Reply {}

impl Reply {
    /// Sends the answer.
    pub fn send(self, bytes: Bytes) {
        todo!()
    }
}

/// Why a message was not sent or not answered. After any error but `TimedOut`, the message
/// certainly was not delivered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum NetError {
    #[error("no link leads to the node")]
    Unreachable,
    #[error("too many messages are waiting")]
    Overloaded,
    #[error("a message of {0} bytes is over the limit of {MESSAGE_BYTES_MAX}")]
    TooLarge(usize),
    #[error("no reply came in time")]
    TimedOut,
    #[error("the channel is already open")]
    ChannelTaken,
}
