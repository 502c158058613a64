use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use super::{BuildError, StateStore};
use crate::profile::Review;
use crate::{Context, Lane, NodeId};

/// Moves frames to a neighbour or to all in range. It may lose, repeat and reorder them.
///
/// The kernel does the rest: fragments, retries, priorities, relaying and, where the [`Link`]
/// does not authenticate peers, encryption.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// Sends one frame of at most [`Link::frame_bytes_max`]. Wait here while the link is busy,
    /// because frames can overtake each other by priority only in the kernel's queues. Each
    /// destination has one call under way at a time, but several destinations may.
    async fn send(&self, frame: Frame) -> Result<(), SendError>;

    /// The next event, or `None` once the transport has shut down. It has one caller at a time.
    async fn recv(&self) -> Option<TransportEvent>;

    /// Figures for the node's status, such as addresses or the airtime left.
    fn details(&self) -> serde_json::Map<String, serde_json::Value> {
        serde_json::Map::new()
    }

    /// Releases sockets and devices.
    async fn shutdown(&self) {}
}

/// A transport's config.
#[async_trait]
pub trait TransportPlugin: Send + Sync + 'static {
    /// The link that this config gives. All timers derive from it.
    fn link(&self) -> Link;

    /// Reports settings that cannot work, without touching a network or device.
    fn check(&self, _review: &mut Review) {}

    /// Starts the transport.
    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError>;
}

/// What a transport is built from.
#[non_exhaustive]
pub struct TransportSetup {
    /// The node's identity, randomness and tasks.
    pub context: Context,
    /// The node's store, for what must survive a restart.
    pub store: Arc<dyn StateStore>,
}

impl TransportSetup {
    /// Gathers the parts.
    pub fn new(context: Context, store: Arc<dyn StateStore>) -> Self {
        Self { context, store }
    }
}

/// What a link can do.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// The largest frame. Below 96 bytes, headers leave too little room.
    pub frame_bytes_max: usize,
    /// The speed while sending.
    pub bits_per_second: u64,
    /// The time that a frame takes whatever its size: propagation, or a radio's preamble.
    pub latency: Duration,
    /// Whether all in range hear every frame, and share the channel.
    pub broadcast: bool,
    /// The share of time for which the node may send, from 0 to 1.
    pub duty_cycle: f64,
    /// Whether the transport itself encrypts, and admits only certificate holders.
    pub authenticates: bool,
}

impl Link {
    /// A point-to-point link with a latency of 1 ms, no airtime budget and no authentication.
    pub const fn new(frame_bytes_max: usize, bits_per_second: u64) -> Self {
        Self {
            frame_bytes_max,
            bits_per_second,
            latency: Duration::from_millis(1),
            broadcast: false,
            duty_cycle: 1.0,
            authenticates: false,
        }
    }

    /// How long `bytes` take to cross the idle link, in as many frames as they need.
    pub fn transit(&self, bytes: usize) -> Duration {
        let frames =
            if self.broadcast { bytes.div_ceil(self.frame_bytes_max.max(1)).max(1) } else { 1 };
        let sending = bytes as f64 * 8.0 / self.bits_per_second.max(1) as f64;
        self.latency * frames as u32 + Duration::from_secs_f64(sending)
    }
}

/// Bytes on their way out.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Frame {
    /// Who should get them.
    pub to: Destination,
    /// How urgent they are, for a transport that rations airtime.
    pub lane: Lane,
    /// The frame itself.
    pub bytes: Bytes,
}

impl Frame {
    /// Gathers the parts.
    pub fn new(to: Destination, lane: Lane, bytes: Bytes) -> Self {
        Self { to, lane, bytes }
    }
}

/// Who should get a frame. A broadcast link may ignore it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Destination {
    /// One neighbour, as the transport named it in an event.
    One(Neighbour),
    /// Everyone that the transport can reach in one hop.
    All,
}

/// The other end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Neighbour {
    /// A node whose certificate the transport has checked.
    Node(NodeId),
    /// A number that means something to the transport alone. The kernel learns who is there.
    Address(u64),
}

impl fmt::Display for Neighbour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(node) => write!(f, "node {node}"),
            Self::Address(address) => write!(f, "address {address}"),
        }
    }
}

/// What happened on a link.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransportEvent {
    /// A frame arrived.
    Frame(Neighbour, Bytes),
    /// A connection opened. Optional: it spares the kernel the wait for a frame.
    Up(Neighbour),
    /// A connection closed. Optional: it spares the kernel the wait for silence.
    Down(Neighbour),
}

/// Why a frame was not sent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The frame is lost, for this reason.
    #[error("{0}")]
    Failed(String),
    /// This lane has no airtime for so long. The kernel keeps the frame and serves other lanes.
    #[error("no airtime for {0:?}")]
    RetryAfter(Duration),
}

impl From<std::io::Error> for SendError {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
