//! What this node knows of each peer's entries, and when to compare with it next.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::NodeId;
use crate::facts::index::{Shard, Span};

/// The wait before a comparison out of turn. It doubles while the two keep differing, as they do
/// under a steady stream of writes, up to the wait for the peer's turn.
const HURRY_FIRST: Duration = Duration::from_millis(20);
const HURRY_DOUBLINGS_MAX: u32 = 8;

/// One for each node that this one has compared with, so no more than the roster.
pub(super) type Peers = BTreeMap<NodeId, Peer>;

#[derive(Debug, Default)]
pub(super) struct Peer {
    pub(super) shards: [Gap; Shard::COUNT],
    /// When the two last held the same entries.
    pub(super) agreed: Option<Instant>,
    /// When the peer went out of reach, while it is.
    pub(super) lost: Option<Instant>,
    /// How long the last separation took, by the longer of the two sides' counts.
    pub(super) apart: Duration,
    /// The speed of recent repairs, in bits a second.
    pub(super) bandwidth: Option<f64>,
    pub(super) compared: Option<Instant>,
    /// When to compare out of turn.
    pub(super) due: Option<Instant>,
    disagreements: u32,
}

/// How one shard differs between this node and a peer.
#[derive(Debug, Default)]
pub(super) struct Gap {
    /// How many of the shard's arrivals here the peer is known to hold. The rest are backlog.
    pub(super) arrivals_held: u64,
    /// How many entries the peer is known to have for this node.
    pub(super) to_receive: u64,
    /// Whether a repair has started since the two last agreed.
    pub(super) repaired: bool,
    /// The spans that a repair has still to search, last first. The next contact resumes here.
    pub(super) spans: Vec<Span>,
}

impl Gap {
    /// Records a measured difference, when `arrivals` entries have come here in all.
    pub(super) fn measure(&mut self, arrivals: u64, to_send: u64, to_receive: u64) {
        self.arrivals_held = arrivals.saturating_sub(to_send);
        self.to_receive = to_receive;
    }
}

impl Peer {
    pub(super) fn handle_contact(&mut self, now: Instant) {
        if let Some(lost) = self.lost.take() {
            self.apart = now - lost;
        }
        self.disagreements = 0;
        self.due = Some(now);
    }

    pub(super) fn handle_loss(&mut self, now: Instant) {
        self.lost = Some(now);
        self.due = None;
    }

    pub(super) fn handle_agreement(&mut self, now: Instant) {
        self.agreed = Some(now);
        self.disagreements = 0;
    }

    /// Asks for a comparison out of turn.
    pub(super) fn hurry(&mut self, now: Instant) {
        let wait = HURRY_FIRST * (1 << self.disagreements.min(HURRY_DOUBLINGS_MAX));
        self.due.get_or_insert(self.compared.map_or(now, |compared| now.max(compared + wait)));
    }

    /// Notes the start of a comparison, which counts as a disagreement until it shows otherwise.
    pub(super) fn begin_comparison(&mut self, now: Instant) {
        self.compared = Some(now);
        self.due = None;
        self.disagreements = self.disagreements.saturating_add(1);
    }

    pub(super) fn record_transfer(&mut self, bytes: usize, took: Duration) {
        let sample = 8.0 * bytes as f64 / took.as_secs_f64().max(1e-6);
        self.bandwidth = Some(self.bandwidth.map_or(sample, |old| (old + sample) / 2.0));
    }
}
