use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::Instant;

use super::Replicator;
use super::peers::Peer;
use crate::Priority;
use crate::facts::index::Shard;
use crate::facts::replica::Replica;

/// How far this node's facts have spread.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct SyncStatus {
    /// How many entries this node holds.
    pub entries: BTreeMap<Priority, usize>,
    /// How many of its own entries no other node is known to hold.
    pub unsent: BTreeMap<Priority, usize>,
    /// The size of all entries, which counts against `sync.storage_budget_bytes`.
    pub bytes: u64,
    /// Each node that has been a neighbour since this one started.
    pub peers: Vec<PeerSync>,
}

/// How this node's facts differ from one peer's.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct PeerSync {
    /// The peer's name.
    pub name: String,
    /// Whether it is one hop away now.
    pub in_contact: bool,
    /// How long it has been out of contact or, while in contact, how long it last was.
    pub partition_age_seconds: u64,
    /// How long ago the two were last seen to hold the same entries.
    pub agreed_seconds_ago: Option<u64>,
    /// The measured speed of recent repairs.
    pub bits_per_second: Option<u64>,
    /// What is left to exchange.
    pub priorities: BTreeMap<Priority, Backlog>,
}

/// What is left to exchange in one priority: measured at the last comparison, plus what has come
/// here since.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Backlog {
    /// Entries that the peer is not known to hold.
    pub to_send: u64,
    /// Entries that the peer is known to have for this node.
    pub to_receive: u64,
    /// Differing entries as a share of all, from 0 to 1.
    pub divergence: f64,
}

impl Replicator {
    pub(crate) fn status(&self) -> SyncStatus {
        let now = Instant::now();
        let peers = self.peers.lock();
        let replica = self.facts.replica();
        let total = |count: &dyn Fn(Shard) -> usize| {
            by_priority(|priority| shards(priority).map(count).sum())
        };
        let peers = peers.iter().map(|(id, peer)| PeerSync {
            name: self.context.roster().name(*id),
            in_contact: peer.lost.is_none(),
            partition_age_seconds: peer.lost.map_or(peer.apart, |lost| now - lost).as_secs(),
            agreed_seconds_ago: peer.agreed.map(|agreed| (now - agreed).as_secs()),
            bits_per_second: peer.bandwidth.map(|bandwidth| bandwidth as u64),
            priorities: by_priority(|priority| backlog(&replica, peer, priority)),
        });
        SyncStatus {
            entries: total(&|shard| replica.index(shard).len()),
            unsent: total(&|shard| replica.index(shard).unsent()),
            bytes: replica.bytes(),
            peers: peers.collect(),
        }
    }
}

fn backlog(replica: &Replica, peer: &Peer, priority: Priority) -> Backlog {
    let mut backlog = Backlog::default();
    let mut held = 0;
    for shard in shards(priority) {
        let (index, gap) = (replica.index(shard), &peer.shards[shard.number()]);
        held += index.len() as u64;
        backlog.to_send +=
            index.arrivals().saturating_sub(gap.arrivals_held).min(index.len() as u64);
        backlog.to_receive = backlog.to_receive.saturating_add(gap.to_receive);
    }
    let theirs = backlog.to_receive as f64;
    backlog.divergence = (backlog.to_send as f64 + theirs) / (held as f64 + theirs).max(1.0);
    backlog
}

fn shards(priority: Priority) -> impl Iterator<Item = Shard> {
    Shard::all().filter(move |shard| shard.priority == priority)
}

fn by_priority<T>(value: impl Fn(Priority) -> T) -> BTreeMap<Priority, T> {
    Priority::ALL.into_iter().map(|priority| (priority, value(priority))).collect()
}
