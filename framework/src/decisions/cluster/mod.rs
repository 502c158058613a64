//! Cluster identity: every connected group learns one id and one lead from its neighbours.

mod protocol;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use rand::Rng as _;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

pub(super) use self::protocol::Identity;
use self::protocol::{Beacon, Cluster, Pace};
use super::format::{decode, encode};
use crate::identity::{Role, Roster};
use crate::net::{Channel, ChannelId, Inbox, LinkId, Messenger, NetError};
use crate::plugin::Members;
use crate::runtime::Rng;
use crate::{Context, Lane, NodeId};

/// A connected group of nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The same on every node of the group.
    pub id: String,
    /// The name of the node that leads it.
    pub lead: String,
}

impl Identity {
    pub(super) fn status(&self, roster: &Roster) -> ClusterStatus {
        ClusterStatus {
            id: format!("{:08x}-{}", self.id, self.lead.0),
            lead: roster.name(self.lead),
        }
    }
}

pub(super) fn start(
    context: &Context,
    messenger: &Messenger,
    members: watch::Receiver<Members>,
) -> Result<watch::Receiver<Identity>, NetError> {
    let (channel, inbox) = messenger.open(ChannelId::CLUSTER)?;
    let mut rng = context.rng();
    let subject = context.credentials().certificate().subject();
    let rank = if subject.role == Role::Resident { 1 + subject.tier as u8 } else { 0 };
    let own = Identity { rank, id: rng.next_u32(), lead: context.id() };
    let cluster = Cluster::new(own, messenger.links().iter().map(Pace::of));
    let (identity, follower) = watch::channel(own);
    let driver = Driver { cluster, channel, identity, rng, origin: Instant::now() };
    context.spawn(driver.run(inbox, messenger.neighbours(), members));
    Ok(follower)
}

struct Driver {
    cluster: Cluster,
    channel: Channel,
    identity: watch::Sender<Identity>,
    rng: Rng,
    origin: Instant,
}

impl Driver {
    async fn run(
        mut self,
        mut inbox: Inbox,
        mut neighbours: watch::Receiver<BTreeMap<NodeId, LinkId>>,
        mut members: watch::Receiver<Members>,
    ) {
        let (mut known_neighbours, mut known_members) = (BTreeMap::new(), members.borrow().clone());
        neighbours.mark_changed();
        loop {
            self.flush();
            tokio::select! {
                biased;
                Ok(()) = members.changed() => {
                    let new = members.borrow_and_update().clone();
                    self.handle_members(&known_members, &new);
                    known_members = new;
                }
                Ok(()) = neighbours.changed() => {
                    let new = neighbours.borrow_and_update().clone();
                    for (_, link) in new.iter().filter(|(it, link)| known_neighbours.get(*it) != Some(*link)) {
                        self.cluster.handle_neighbour(link.0, self.origin.elapsed());
                    }
                    known_neighbours = new;
                }
                message = inbox.recv() => {
                    let Some(message) = message else { return };
                    if let Ok(beacon) = decode(&message.bytes) {
                        self.handle_beacon(message.link, beacon, &known_members);
                    }
                }
                () = sleep_until(self.origin + self.cluster.poll_timeout()) => {}
            }
        }
    }

    fn flush(&mut self) {
        let now = self.origin.elapsed();
        while let Some((link, beacon)) = self.cluster.poll_transmit(now, &mut self.rng) {
            // A beacon that is lost is asked for again.
            _ = self.channel.broadcast(LinkId(link), Lane::Control, encode(&beacon));
        }
        let new = self.cluster.identity();
        self.identity.send_if_modified(|old| std::mem::replace(old, new) != new);
    }

    /// The protocol needs no membership, but its news spares the wait for a slow link's beacons.
    fn handle_members(&mut self, old: &Members, new: &Members) {
        let now = self.origin.elapsed();
        for &node in new.keys() {
            match (is_gone(old, node), is_gone(new, node)) {
                (false, true) => self.cluster.handle_lost(node, now),
                (true, false) => self.cluster.handle_returned(node, now),
                _ => {}
            }
        }
    }

    fn handle_beacon(&mut self, link: LinkId, beacon: Beacon, members: &Members) {
        let (now, followed) = (self.origin.elapsed(), self.cluster.identity());
        // A lead may have been adopted from a neighbour after the news of its death.
        if beacon.identity < followed && is_gone(members, followed.lead) {
            self.cluster.handle_lost(followed.lead, now);
        }
        self.cluster.handle_beacon(link.0, beacon, now);
    }
}

fn is_gone(members: &Members, node: NodeId) -> bool {
    members.get(&node).is_some_and(|state| !state.is_present())
}
