//! Messages between nodes, over whatever transports a node has.
//!
//! The protocol is a synchronous core in three layers: `link` moves packets one hop, `route`
//! moves them many, and `exchange` makes messages and requests of them. `endpoint` joins the
//! three, and `driver` does their I/O.

mod channel;
mod driver;
mod endpoint;
mod exchange;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod inbox;
mod link;
mod messenger;
mod route;
#[cfg(test)]
mod tests;
mod turn;
mod wire;

use std::sync::Arc;

pub use channel::{Channel, Message, Reply};
pub use inbox::Inbox;
pub use messenger::Messenger;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Context;
use crate::plugin::{Link, Registration, Transport};
use crate::profile::Section;

/// The largest message.
pub const MESSAGE_BYTES_MAX: usize = 4 << 20;

/// How the node uses its links.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// Whether to pass on messages between other nodes. Turning it off saves this node's battery
    /// and airtime, but nodes that only it connects can no longer make decisions together.
    pub relay: bool,
}

impl Default for NetworkConfig {
    fn default() -> Self {
        Self { relay: true }
    }
}

impl Section for NetworkConfig {}

crate::register!(Registration::section::<NetworkConfig>("network"));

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
    /// The transport's own figures, such as addresses or the airtime left.
    pub details: serde_json::Map<String, serde_json::Value>,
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
