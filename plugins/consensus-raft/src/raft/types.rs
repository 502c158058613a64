//! What openraft is instantiated with.

use std::fmt;

use bytes::Bytes;
use muster::NodeId;
use openraft::EmptyNode;
use openraft::type_config::alias;
use serde::{Deserialize, Serialize};

use super::runtime::Runtime;
use super::storage::Machine;

openraft::declare_raft_types!(
    pub(super) Types:
        D = Proposal,
        R = (),
        NodeId = Life,
        Node = EmptyNode,
        // One leader in each term, which a proposal's fence relies on.
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, Life>,
        AsyncRuntime = Runtime,
);

pub(super) type Raft = openraft::Raft<Types, Machine>;
pub(super) type Entry = alias::EntryOf<Types>;
pub(super) type LogId = alias::LogIdOf<Types>;
pub(super) type Vote = alias::VoteOf<Types>;
pub(super) type Membership = openraft::Membership<Life, EmptyNode>;
pub(super) type StoredMembership = alias::StoredMembershipOf<Types>;
pub(super) type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// A node with one unbroken history on its disk. It is lives that vote, not nodes, so a node
/// that loses its history comes back as a stranger and its old vote stays empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Life {
    pub(super) node: NodeId,
    /// Higher than that of every earlier life that the node has heard of.
    pub(super) generation: u32,
    /// Keeps apart two lives that chose one generation.
    pub(super) nonce: u32,
}

impl Life {
    /// The life in which `node` starts, which the others can name before they meet it.
    pub(super) fn first(node: NodeId) -> Self {
        Self { node, generation: 0, nonce: 0 }
    }
}

/// For openraft's storage suite, which numbers its nodes.
impl From<u64> for Life {
    fn from(number: u64) -> Self {
        Self::first(NodeId(number as u16))
    }
}

impl fmt::Display for Life {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.node, self.generation)
    }
}

/// The commands that one node sent together, as one log entry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Proposal {
    /// The fence: in an entry of any other term, the commands are skipped.
    pub(super) term: u64,
    /// By this the proposer knows the entry when it applies it.
    pub(super) ticket: u64,
    pub(super) commands: Vec<Bytes>,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands for term {}", self.commands.len(), self.term)
    }
}

pub(super) fn log_id(term: u64, index: u64) -> LogId {
    LogId::new(openraft::vote::leader_id_std::CommittedLeaderId::new(term), index)
}
