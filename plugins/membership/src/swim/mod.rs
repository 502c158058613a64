//! SWIM with Lifeguard, for networks in which only neighbours are cheap to reach.
//!
//! Each node trades heartbeats with one neighbour, its partner, so idle traffic does not depend
//! on the size of the fleet. Phi accrual, a closed connection or another's word starts a *doubt*:
//! a run of direct and indirect probes. Suspicions spread, but verdicts do not: each node reaches
//! its own, once the suspect has had time to refute and, if a neighbour, has missed its probes.

mod pace;
mod probe;
mod receive;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use muster::NodeId;
use muster::plugin::MemberState::{Alive, Dead, Left, Suspect};
use muster::plugin::Members;
use muster::runtime::Rng;
pub(crate) use pace::Pace;
use probe::{Cause, Doubt};
use rand::Rng as _;
use table::Table;
use tokio::time::Instant;

use crate::phi::Accrual;
use crate::wire::{Claim, Kind, Packet, Recipient, Route, Stamp};

/// Seeking a way round to a node floods the network. With more nodes than this in doubt, as in a
/// split, those that can still hear are left to refute.
const SOUGHT_DOUBTS_MAX: usize = 2;

/// The protocol, with no I/O.
pub(crate) struct Swim {
    id: NodeId,
    pace: Pace,
    rng: Rng,
    started: (Instant, Stamp),
    table: Table,
    neighbours: BTreeSet<NodeId>,
    partner: Option<NodeId>,
    /// The partner, and the nodes whose partner this node is.
    watched: BTreeMap<NodeId, Accrual>,
    doubts: BTreeMap<NodeId, Doubt>,
    beat_at: Instant,
    beats: u64,
    answered_since_beat: bool,
    news: BTreeMap<NodeId, Claim>,
    news_at: Option<Instant>,
    /// When tables were last compared, and the two digests then.
    compared: Option<(Instant, [u32; 2])>,
    outbox: VecDeque<(NodeId, Packet)>,
}

impl Swim {
    pub(crate) fn new(id: NodeId, pace: Pace, mut rng: Rng, now: Instant) -> Self {
        let mut table = Table::default();
        table.set_roster(&[id], now);
        // After a restart, peers say which incarnation they knew, and this node outbids it.
        table.believe(Claim { node: id, incarnation: 1, state: Alive });
        Self {
            id,
            started: (now, Stamp(rng.next_u32())),
            pace,
            rng,
            table,
            neighbours: BTreeSet::new(),
            partner: None,
            watched: BTreeMap::new(),
            doubts: BTreeMap::new(),
            beat_at: now,
            beats: 0,
            answered_since_beat: true,
            news: BTreeMap::new(),
            news_at: None,
            compared: None,
            outbox: VecDeque::new(),
        }
    }

    pub(crate) fn handle_roster(&mut self, mut roster: Vec<NodeId>, now: Instant) {
        roster.push(self.id);
        self.table.set_roster(&roster, now);
        self.watched.retain(|node, _| roster.contains(node));
        self.doubts.retain(|node, _| roster.contains(node));
    }

    pub(crate) fn handle_neighbours(&mut self, neighbours: BTreeSet<NodeId>, now: Instant) {
        let before = std::mem::replace(&mut self.neighbours, neighbours.clone());
        for &lost in before.difference(&neighbours) {
            self.doubt(lost, Cause::Silence, now);
        }
        for &found in neighbours.difference(&before) {
            self.send(found, Kind::Ping, now);
        }
    }

    /// Says goodbye. Nothing but [`Swim::poll_transmit`] may follow.
    pub(crate) fn leave(&mut self, now: Instant) {
        self.announce(Claim { state: Left, ..self.own() }, now);
        self.flush_news(now);
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<(Recipient, Packet)> {
        let (to, packet) = self.outbox.pop_front()?;
        let is_sought = self.doubts.contains_key(&to) && self.doubts.len() <= SOUGHT_DOUBTS_MAX;
        let probes = packet.kind == Kind::Ack || is_sought;
        let relayed = probes && packet.route == Route::Direct;
        Some((if relayed { Recipient::ByAnyWay(to) } else { Recipient::Directly(to) }, packet))
    }

    /// Every node's state, if any has changed.
    pub(crate) fn poll_members(&mut self) -> Option<Members> {
        let changed = self.table.take_changed();
        changed.then(|| self.table.beliefs().map(|belief| (belief.node, belief.state)).collect())
    }

    /// Phi. It is 0 for a live node that others are watching.
    pub(crate) fn suspicion(&self, node: NodeId, now: Instant) -> f64 {
        let failing = [Suspect, Dead].iter().any(|state| self.table.is(node, *state));
        match (self.watched.get(&node), self.table.doubted_at(node)) {
            (Some(accrual), _) => accrual.phi(now),
            (None, Some(since)) if failing => self.pace.model.phi(now - since + self.pace.interval),
            _ => 0.0,
        }
    }

    fn own(&self) -> Claim {
        self.table.belief(self.id).expect("the table always holds this node")
    }

    /// Believes `claim` and tells the neighbours.
    fn announce(&mut self, claim: Claim, now: Instant) {
        self.table.believe(claim);
        self.spread(claim, now);
    }

    fn spread(&mut self, claim: Claim, now: Instant) {
        self.news.insert(claim.node, claim);
        self.news_at.get_or_insert(now + self.pace.news_delay());
    }

    fn flush_news(&mut self, now: Instant) {
        self.news_at = None;
        let news = std::mem::take(&mut self.news);
        for neighbour in self.neighbours.clone() {
            self.send(neighbour, Kind::News, now).claims.extend(news.values());
        }
    }

    /// Queues a packet, to which the caller may add. It tells a node that is thought ill of so.
    fn send(&mut self, to: NodeId, kind: Kind, now: Instant) -> &mut Packet {
        let accused = self.doubts.get(&to).is_some_and(Doubt::accuses);
        let belief = self.table.belief(to).filter(|belief| accused || belief.state != Alive);
        let accusation = belief.filter(|belief| belief.incarnation > 0);
        let packet = Packet {
            kind,
            route: Route::Direct,
            incarnation: self.own().incarnation,
            stamp: self.stamp(now),
            echo: self.table.member(to).and_then(|member| member.stamp),
            digest: self.table.digest(),
            claims: accusation.map(|belief| Claim { state: Dead, ..belief }).into_iter().collect(),
        };
        &mut self.outbox.push_back_mut((to, packet)).1
    }

    fn stamp(&self, now: Instant) -> Stamp {
        let (started, Stamp(first)) = self.started;
        Stamp(first.wrapping_add((now - started).as_millis() as u32))
    }
}
