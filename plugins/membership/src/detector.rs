//! One node's view, from `swim` on point-to-point links and from beacons on broadcast links.

use std::collections::BTreeMap;

use muster::NodeId;
use muster::net::LinkId;
use muster::plugin::{Link, MemberState, Members};
use muster::runtime::Rng;
use rand::SeedableRng;
use tokio::time::Instant;

use crate::beacon::{Beacon, Rhythm};
use crate::phi::PHI_MAX;
use crate::swim::{Pace, Swim};
use crate::wire::{Recipient, Roll, Wire};
use crate::{BeaconConfig, SwimConfig};

/// Both protocols, with no I/O.
pub(crate) struct Detector {
    id: NodeId,
    links: Vec<Link>,
    channel_share: f64,
    neighbours: BTreeMap<NodeId, LinkId>,
    swim: Option<Swim>,
    /// What `swim` last said.
    probed: Members,
    beacon: Beacon,
    /// Whether this node only passes on the beacons of gateways.
    follows: bool,
    roll: Option<Roll>,
    /// Whether beacons may have changed a state.
    stale: bool,
}

impl Detector {
    pub(crate) fn new(
        id: NodeId,
        links: &[Link],
        nodes: usize,
        (swim, beacon): (Option<&SwimConfig>, &BeaconConfig),
        mut rng: Rng,
        now: Instant,
    ) -> Self {
        let has_radio = links.iter().any(|link| link.broadcast);
        let wired = || links.iter().filter(|link| !link.broadcast);
        let swim = swim.filter(|_| !has_radio || wired().next().is_some()).map(|config| {
            let pace = Pace::new(wired(), config.interval, config.phi_threshold);
            Swim::new(id, pace, Rng::from_rng(&mut rng), now)
        });
        let (follows, channel_share) = (swim.is_some() && !has_radio, beacon.channel_share());
        let rhythm = Rhythm::new(links, nodes, channel_share);
        let mut beacon = Beacon::new(id, rhythm, beacon.phi_threshold, rng, now);
        if !follows {
            beacon.start(now);
        }
        let (links, (neighbours, probed, roll, stale)) = (links.to_vec(), Default::default());
        Self { id, links, channel_share, neighbours, swim, probed, beacon, follows, roll, stale }
    }

    pub(crate) fn handle_roster(&mut self, roster: Vec<NodeId>, now: Instant) {
        if !self.follows {
            self.beacon.set_rhythm(Rhythm::new(&self.links, roster.len(), self.channel_share));
        }
        self.beacon.handle_roster(&roster, now);
        self.stale = true;
        if let Some(swim) = &mut self.swim {
            swim.handle_roster(roster, now);
        }
    }

    pub(crate) fn handle_neighbours(&mut self, neighbours: BTreeMap<NodeId, LinkId>, now: Instant) {
        if let Some(swim) = &mut self.swim {
            let wired = neighbours.iter().filter(|(_, link)| !self.links[link.0].broadcast);
            swim.handle_neighbours(wired.map(|(node, _)| *node).collect(), now);
        }
        self.neighbours = neighbours;
    }

    /// Takes the time of each node's last frame. Where probes can tell, late frames do not count.
    pub(crate) fn handle_frames(&mut self, last: impl Fn(NodeId) -> Option<Instant>, now: Instant) {
        let by_air = |node| self.neighbours.get(&node).is_some_and(|it| self.links[it.0].broadcast);
        let counts = |node| self.swim.is_none() || by_air(node);
        self.beacon.handle_frames(|node| counts(node).then(|| last(node))?, now);
        self.stale = true;
    }

    pub(crate) fn handle_message(&mut self, from: NodeId, link: LinkId, wire: Wire, now: Instant) {
        match (wire, &mut self.swim) {
            (Wire::Swim(packet), Some(swim)) => swim.handle_packet(from, packet, now),
            (Wire::Swim(_), None) => {}
            (Wire::Beacon(roll), _) => {
                if self.follows {
                    self.beacon.follow(&roll, now);
                }
                self.beacon.handle_roll(from, &roll, self.links[link.0].broadcast, now);
                self.stale = true;
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        let timeouts = self.swim.iter().map(Swim::poll_timeout).chain(self.beacon.poll_timeout());
        timeouts.min().expect("a node that runs no swim sends beacons")
    }

    pub(crate) fn handle_timeout(
        &mut self,
        last: impl Fn(NodeId) -> Option<Instant>,
        now: Instant,
    ) {
        if let Some(swim) = &mut self.swim {
            swim.handle_timeout(now);
        }
        if self.beacon.poll_timeout().is_some_and(|due| due <= now) {
            self.handle_frames(last, now);
            self.roll = self.beacon.handle_timeout(now);
        }
    }

    /// Says goodbye. Nothing but [`Detector::poll_transmit`] may follow.
    pub(crate) fn leave(&mut self, now: Instant) {
        self.roll = self.beacon.leave();
        if let Some(swim) = &mut self.swim {
            swim.leave(now);
        }
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<(Recipient, Wire)> {
        let packet = self.swim.as_mut().and_then(Swim::poll_transmit);
        let packet = packet.map(|(to, packet)| (to, Wire::Swim(packet)));
        packet.or_else(|| Some((Recipient::Neighbours, Wire::Beacon(self.roll.take()?))))
    }

    /// Every node's state, if any may have changed.
    pub(crate) fn poll_members(&mut self, now: Instant) -> Option<Members> {
        if let Some(probed) = self.swim.as_mut().and_then(Swim::poll_members) {
            probed.iter().for_each(|(node, state)| self.beacon.handle_probed(*node, *state, now));
            (self.probed, self.stale) = (probed, true);
        }
        std::mem::take(&mut self.stale).then(|| {
            let merged = self.beacon.states().map(|(node, heard)| {
                (node, self.probed.get(&node).map_or(heard, |probed| merge(*probed, heard)))
            });
            merged.chain([(self.id, MemberState::Alive)]).collect()
        })
    }

    pub(crate) fn suspicion(&self, node: NodeId, now: Instant) -> f64 {
        let probed = self.swim.as_ref().map(|swim| swim.suspicion(node, now));
        let both = probed.into_iter().chain(self.beacon.suspicion(node, now));
        both.reduce(f64::min).unwrap_or(if node == self.id { 0.0 } else { PHI_MAX })
    }
}

/// A node is present if either protocol finds it so, and a goodbye explains the other's silence.
fn merge(probed: MemberState, heard: MemberState) -> MemberState {
    if probed.is_present() || heard.is_present() { probed.min(heard) } else { probed.max(heard) }
}
