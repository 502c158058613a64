//! Many hops: finds a way to a node when one is needed, and relays for others.
//!
//! Every relayed packet teaches those it passes the way back to its origin. A node with no way
//! floods a seek, and the target's answer lays the route. An idle network sends nothing.

mod custody;
mod estimate;
mod ration;
mod relay;
mod search;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::RngExt;
use tokio::time::Instant;

use self::custody::Custody;
use self::estimate::Estimate;
use self::ration::Ration;
use self::search::{Flood, Search};
use super::link::{Parcel, Port};
use super::turn::Turn;
use super::wire::{GAPS_MAX, Millis, Packet, Path};
use super::{LinkId, NetError};
use crate::NodeId;
use crate::identity::Roster;

/// The longest path.
const HOPS_MAX: u8 = 16;
/// The shares of a broadcast link's budget that seeks, and traffic from faster links, may use.
const SEEK_SHARE: f64 = 0.1;
const BRIDGE_SHARE: f64 = 0.4;
/// Allows for scheduling, which no link declares.
const TIMEOUT_MIN: Duration = Duration::from_millis(30);

pub(super) struct Router {
    pub ports: Vec<Port>,
    /// Packets for this node.
    pub arrivals: VecDeque<Arrival>,
    /// Whether a way to some node has opened since this was last cleared.
    pub opened: bool,
    relay: bool,
    /// For each port, its rations for seeks and for bridging.
    rations: Vec<(Ration, Ration)>,
    peers: BTreeMap<NodeId, Peer>,
    searches: BTreeMap<NodeId, Search>,
    floods: BTreeMap<(NodeId, u16), Flood>,
    next_seek: u16,
    custody: Custody,
}

pub(super) struct Arrival {
    pub origin: NodeId,
    pub link: LinkId,
    pub packet: Packet,
}

#[derive(Default)]
struct Peer {
    route: Option<(Way, Instant)>,
    heard: Option<Instant>,
    /// When it last sent a packet to this node in particular.
    answered: Option<Instant>,
    /// With the cost of the way on which it was measured.
    estimate: Option<(Estimate, Duration)>,
}

/// How to reach a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    cost: Duration,
    hops: u8,
    link: LinkId,
    via: NodeId,
}

impl Way {
    /// How long a route lasts with no packet coming back along it.
    fn lifetime(&self) -> Duration {
        Duration::from_secs(30) + 1000 * self.cost
    }
}

impl Router {
    pub(super) fn new(ports: Vec<Port>, relay: bool, turn: &mut Turn) -> Self {
        let rations = ports.iter().map(|port| {
            [SEEK_SHARE, BRIDGE_SHARE].map(|share| Ration::new(port.link, share, turn.now)).into()
        });
        Self {
            rations: rations.collect(),
            ports,
            arrivals: VecDeque::new(),
            opened: false,
            relay,
            peers: BTreeMap::new(),
            searches: BTreeMap::new(),
            floods: BTreeMap::new(),
            next_seek: turn.rng.random(),
            custody: Custody::default(),
        }
    }

    /// Queues a parcel on the best way to `to` whose round trip is within `patience`. If there is
    /// none, it fails and starts to seek one.
    pub(super) fn send(
        &mut self,
        to: NodeId,
        mut parcel: Parcel,
        patience: Duration,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        if to == turn.me {
            parcel.record(|left| (left.first, left.last) = (Some(turn.now), Some(turn.now)));
            self.arrivals.push_back(Arrival { origin: to, link: LinkId(0), packet: parcel.packet });
            return Ok(());
        }
        let fastest = self.fastest_cost();
        let patience = if parcel.packet.wired { Duration::ZERO } else { patience };
        let Some(way) = self.way_for(&parcel.packet, to, patience, turn) else {
            self.seek(to, patience, turn);
            return Err(NetError::Unreachable);
        };
        if 2 * way.cost > Self::near(fastest) {
            self.seek(to, Self::near(fastest), turn);
        }
        let path = Path { origin: turn.me, target: to, hops: 0, cost: Millis(0) };
        parcel.packet.path = (way.via != to).then_some(path);
        self.pass(way, parcel, fastest, turn)
    }

    /// Queues a parcel for `to` on the best link on which it is or was a neighbour.
    pub(super) fn send_direct(
        &mut self,
        to: NodeId,
        parcel: Parcel,
        turn: &Turn,
    ) -> Result<(), NetError> {
        let wired = parcel.packet.wired;
        let usable = self
            .ports
            .iter_mut()
            .filter(|port| if port.link.broadcast { !wired } else { port.has_address(to) });
        let port = usable.min_by_key(|port| (port.doubted(to).is_none(), port.timing.cost));
        port.ok_or(NetError::Unreachable)?.send(to, parcel, turn)
    }

    /// Takes note that `retries` in a row brought nothing from `node`. After a few, which loss
    /// alone explains the more easily the longer the way is, it looks for another.
    pub(super) fn handle_silence(
        &mut self,
        node: NodeId,
        retries: u32,
        patience: Duration,
        turn: &mut Turn,
    ) {
        if let Some(way) = self.way(node, turn).filter(|way| retries > way.hops.into()) {
            self.ports[way.link.0].set_doubted(node, true);
            self.seek(node, patience, turn);
        }
    }

    pub(super) fn handle_timeout(&mut self, turn: &mut Turn) {
        self.ports.iter_mut().for_each(|port| port.handle_timeout(turn));
        self.continue_searches(turn);
        self.retry_hops(turn);
    }

    /// The nodes one hop away, each with the fastest link to it.
    pub(super) fn neighbours(&self) -> BTreeMap<NodeId, LinkId> {
        let mut ports: Vec<_> = self.ports.iter().collect();
        ports.sort_by_key(|port| std::cmp::Reverse((port.timing.cost, port.id)));
        ports.iter().flat_map(|port| port.neighbours().map(|node| (node, port.id))).collect()
    }

    pub(super) fn is_reachable(&self, node: NodeId, turn: &Turn) -> bool {
        node == turn.me || self.way(node, turn).is_some() || self.may_find(node)
    }

    pub(super) fn last_heard(&self, node: NodeId) -> Option<Instant> {
        self.peers.get(&node)?.heard
    }

    pub(super) fn last_answered(&self, node: NodeId) -> Option<Instant> {
        self.peers.get(&node)?.answered
    }

    pub(super) fn record_round_trip(&mut self, node: NodeId, sample: Duration, turn: &Turn) {
        let Some(way) = self.way(node, turn) else { return };
        let mut estimate = self.estimate(node, Some(way));
        estimate.iter_mut().for_each(|estimate| estimate.update(sample));
        if let Some(peer) = self.peer(node) {
            peer.estimate = Some((estimate.unwrap_or(Estimate::new(sample)), way.cost));
        }
    }

    pub(super) fn round_trip(&self, node: NodeId, turn: &Turn) -> Duration {
        let way = self.way(node, turn);
        let slowest = self.ports.iter().map(|port| port.timing.cost).max().unwrap_or_default();
        let derived = 2 * way.map_or(slowest, |way| way.cost);
        let measured = self.estimate(node, way).map(|estimate| estimate.smoothed);
        measured.unwrap_or(derived).max(Duration::from_millis(1))
    }

    /// How long an answer from `node` may take, with a full frame ahead of it on each hop.
    pub(super) fn timeout(&self, node: NodeId, turn: &Turn) -> Duration {
        let way = self.way(node, turn);
        let measured = self.estimate(node, way).map(|estimate| estimate.timeout());
        let frames = way.map(|way| self.ports[way.link.0].pace(way.via).1 * way.hops.into());
        measured.unwrap_or_else(|| 2 * self.round_trip(node, turn))
            + frames.unwrap_or_default().max(TIMEOUT_MIN)
    }

    /// The measured bit rate of the first hop towards `node`.
    pub(super) fn bits_per_second(&self, node: NodeId, turn: &Turn) -> Option<u64> {
        self.way(node, turn).map(|way| self.ports[way.link.0].pace(way.via).0)
    }

    /// How many gaps are sure to fit one frame all the way to `node`.
    pub(super) fn gaps_max(&self, node: NodeId, turn: &Turn) -> usize {
        let direct = self.way(node, turn).filter(|way| way.hops == 1);
        direct.map_or(0, |way| self.ports[way.link.0].link.frame_bytes_max / 24).clamp(4, GAPS_MAX)
    }

    fn way(&self, to: NodeId, turn: &Turn) -> Option<Way> {
        self.ways(to, turn).min().map(|(_, way)| way)
    }

    /// Timers that were made for a fast link would only clog a slow one, hence `patience`.
    fn way_for(&self, packet: &Packet, to: NodeId, patience: Duration, turn: &Turn) -> Option<Way> {
        let patience = patience.max(Self::near(self.fastest_cost()));
        let allowed = |way: &Way| {
            2 * way.cost <= patience && !(packet.wired && self.ports[way.link.0].link.broadcast)
        };
        self.ways(to, turn).filter(|(_, way)| allowed(way)).min().map(|(_, way)| way)
    }

    /// Every known way, with whether it is in doubt. The least is the best.
    fn ways(&self, to: NodeId, turn: &Turn) -> impl Iterator<Item = (bool, Way)> {
        let direct = self.ports.iter().filter_map(move |port| {
            let way = Way { link: port.id, via: to, hops: 1, cost: port.timing.cost };
            Some((port.doubted(to)?, way))
        });
        let routed = self.route(to, turn).map(|(way, _)| (false, way));
        direct.chain(routed)
    }

    /// The learnt route to a node, if it still stands, and its age.
    fn route(&self, to: NodeId, turn: &Turn) -> Option<(Way, Duration)> {
        let (way, learnt) = self.peers.get(&to)?.route?;
        let age = turn.since(learnt);
        self.ports[way.link.0].doubted(way.via)?;
        (age < way.lifetime()).then_some((way, age))
    }

    /// Hands a parcel to the next hop. What comes from a much faster link is rationed.
    fn pass(
        &mut self,
        way: Way,
        parcel: Parcel,
        source_cost: Duration,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        let port = &self.ports[way.link.0];
        let bridged = port.link.broadcast && port.timing.cost > 4 * source_cost;
        if bridged && !self.rations[way.link.0].1.spend(&parcel.packet, turn.now) {
            turn.count("packets_over_ration");
            return Err(NetError::Overloaded);
        }
        self.hand_over(way.link, way.via, parcel, turn)
    }

    fn estimate(&self, node: NodeId, way: Option<Way>) -> Option<Estimate> {
        let (estimate, cost) = self.peers.get(&node)?.estimate?;
        way.is_none_or(|way| way.cost == cost).then_some(estimate)
    }

    /// A node's record, unless the table is full.
    fn peer(&mut self, node: NodeId) -> Option<&mut Peer> {
        let fits = self.peers.len() < Roster::NODES_MAX || self.peers.contains_key(&node);
        fits.then(|| self.peers.entry(node).or_default())
    }

    fn fastest_cost(&self) -> Duration {
        self.ports.iter().map(|port| port.timing.cost).min().unwrap_or_default()
    }

    /// The round trip of the longest path made of links of one `cost`.
    fn near(cost: Duration) -> Duration {
        2 * cost * HOPS_MAX.into()
    }
}
