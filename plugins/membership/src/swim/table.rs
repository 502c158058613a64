use std::collections::BTreeMap;

use muster::NodeId;
use muster::plugin::MemberState;
use tokio::time::Instant;

use crate::wire::{Claim, Stamp};

/// What this node believes about every node in the roster, itself included.
#[derive(Debug, Default)]
pub(super) struct Table {
    members: BTreeMap<NodeId, Member>,
    digest: u32,
    changed: bool,
}

#[derive(Debug)]
pub(super) struct Member {
    belief: Claim,
    /// When this node last began to doubt the member. Only a later sign of life counts.
    pub(super) doubted_at: Instant,
    /// When its present incarnation was first heard of.
    pub(super) renewed_at: Instant,
    /// The member's last stamp, to be echoed.
    pub(super) stamp: Option<Stamp>,
    /// The echo in its last heartbeat. One that repeats it is no news.
    pub(super) echo: Option<Stamp>,
    /// The last incarnation of which this node has spread a suspicion.
    pub(super) denounced: u64,
}

impl Table {
    /// Follows the roster. A newcomer is suspect, at incarnation 0, which no running node has.
    pub(super) fn set_roster(&mut self, roster: &[NodeId], now: Instant) {
        self.members.retain(|node, _| roster.contains(node));
        for &node in roster {
            let belief = Claim { node, incarnation: 0, state: MemberState::Suspect };
            let newcomer = Member {
                belief,
                doubted_at: now,
                renewed_at: now,
                stamp: None,
                echo: None,
                denounced: 0,
            };
            self.members.entry(node).or_insert(newcomer);
        }
        self.digest = self.beliefs().map(hash).fold(0, |digest, hash| digest ^ hash);
        self.changed = true;
    }

    pub(super) fn member(&mut self, node: NodeId) -> Option<&mut Member> {
        self.members.get_mut(&node)
    }

    pub(super) fn doubted_at(&self, node: NodeId) -> Option<Instant> {
        self.members.get(&node).map(|member| member.doubted_at)
    }

    pub(super) fn renew(&mut self, node: NodeId, now: Instant) {
        self.members.entry(node).and_modify(|member| member.renewed_at = now);
    }

    pub(super) fn belief(&self, node: NodeId) -> Option<Claim> {
        self.members.get(&node).map(|member| member.belief)
    }

    pub(super) fn is(&self, node: NodeId, state: MemberState) -> bool {
        self.belief(node).is_some_and(|belief| belief.state == state)
    }

    pub(super) fn beliefs(&self) -> impl Iterator<Item = Claim> {
        self.members.values().map(|member| member.belief)
    }

    /// The nodes in one state, in order.
    pub(super) fn nodes(&self, state: MemberState) -> impl Iterator<Item = NodeId> {
        self.beliefs().filter(move |belief| belief.state == state).map(|belief| belief.node)
    }

    pub(super) fn believe(&mut self, claim: Claim) {
        let Some(member) = self.members.get_mut(&claim.node) else { return };
        self.digest ^= hash(member.belief) ^ hash(claim);
        self.changed |= member.belief.state != claim.state;
        member.belief = claim;
    }

    /// Equal on nodes that agree.
    pub(super) fn digest(&self) -> u32 {
        self.digest
    }

    /// Whether a state has changed since the last call.
    pub(super) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }
}

/// SplitMix64's finaliser. A collision only delays a repair until the next change.
fn hash(claim: Claim) -> u32 {
    if claim.incarnation == 0 {
        return 0;
    }
    let mut x = claim.incarnation << 18 | u64::from(claim.node.0) << 2 | claim.state as u64;
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    (x ^ x >> 31) as u32
}
