use schemars::JsonSchema;
use serde::Serialize;

use super::Node;
use crate::clock::ClockStatus;
use crate::decisions::ClusterStatus;
use crate::facts::Digests;
use crate::net::LinkStatus;
use crate::plugin::{Guarantee, MemberState};
use crate::runtime::Warning;
use crate::sync::SyncStatus;

/// JSON has no infinity, and beyond this a larger number says nothing more.
const PHI_MAX: f64 = 1000.0;

/// A node's view of itself and the others.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// This node's name.
    pub node: String,
    /// Its region.
    pub region: String,
    /// The name of the consensus leader.
    pub leader: Option<String>,
    /// Whether decisions can be made from here.
    pub quorum: bool,
    /// What the consensus plugin promises.
    pub guarantee: Guarantee,
    /// Grows with each change of leader.
    pub term: u64,
    /// The names of the nodes whose votes count.
    pub voters: Vec<String>,
    /// The connected group that this node is in.
    pub cluster: ClusterStatus,
    /// Every node, this one included.
    pub members: Vec<MemberStatus>,
    /// The names of the nodes that have been revoked.
    pub revoked: Vec<String>,
    /// Each priority's digest.
    pub digests: Digests,
    /// How far this node's facts have spread.
    pub sync: SyncStatus,
    /// How this node's clock stands to the others'.
    pub clock: ClockStatus,
    /// Each transport's state.
    pub links: Vec<LinkStatus>,
    /// What an operator should know.
    pub warnings: Vec<Warning>,
}

/// What a node believes about one member.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MemberStatus {
    /// The member's name.
    pub name: String,
    /// Whether it is alive.
    pub state: MemberState,
    /// How suspicious its silence is.
    pub phi: f64,
    /// How far it is believed, from 0 to 1.
    pub reputation: f64,
}

impl Node {
    /// The node's view of itself and the others. It waits for no plugin.
    pub fn status(&self) -> Status {
        let parts = &self.0;
        let (subject, roster) =
            (parts.context.credentials().certificate().subject(), parts.context.roster());
        let leadership = parts.decisions.leadership().borrow().clone();
        let members = parts.members.borrow().clone();
        let member = |(id, state)| {
            let phi = parts
                .membership_context
                .tasks()
                .catch(|| parts.membership.suspicion(id))
                .unwrap_or(0.0);
            MemberStatus {
                name: roster.name(id),
                reputation: parts.trust.reputation(id).weight(),
                state,
                phi: if phi.is_nan() { 0.0 } else { phi.clamp(0.0, PHI_MAX) },
            }
        };
        Status {
            node: subject.name.clone(),
            region: subject.region.clone(),
            leader: leadership.leader.map(|leader| roster.name(leader)),
            quorum: leadership.quorum,
            guarantee: parts.decisions.guarantee(),
            term: leadership.term,
            voters: leadership.voters.iter().map(|voter| roster.name(*voter)).collect(),
            cluster: parts.decisions.cluster(),
            members: members.into_iter().map(member).collect(),
            revoked: roster.revoked().into_iter().map(|node| roster.name(node)).collect(),
            digests: parts.facts.digests(),
            sync: parts.replicator.status(),
            clock: ClockStatus::of(&parts.context),
            links: parts.messenger.status(),
            warnings: parts.context.health().warnings(),
        }
    }
}
