//! Membership for broadcast links, on which asking is too dear.
//!
//! Any frame is a sign of life. Now and then each node broadcasts a beacon with the age of the
//! last sign of life from every node that it thinks alive, which carries the news over several
//! hops. A node that has news, or hears a beacon that lacks some, speaks early, unless others
//! have said the same first.

mod peer;
mod rhythm;
mod roll;

use std::collections::BTreeMap;
use std::time::Duration;

use muster::NodeId;
use muster::plugin::MemberState::{self, Alive, Left, Suspect};
use muster::runtime::Rng;
use peer::{Peer, Standing};
use rand::RngExt;
pub(crate) use rhythm::Rhythm;
use roll::Sighting;
use tokio::time::Instant;

use crate::phi::Model;
use crate::wire::Roll;

const FIRST_BEACON_WITHIN: Duration = Duration::from_secs(2);
/// An early beacon is dropped once so many others have said all that it would.
const REDUNDANCY: u32 = 2;
/// How many windows a node has to answer, when it was never heard or `swim` has lost it.
const WINDOWS_TO_ANSWER: u32 = 12;
const INTERVALS_TO_TELL_OF_A_GOODBYE: u32 = 6;

/// The protocol, with no I/O.
pub(crate) struct Beacon {
    id: NodeId,
    rhythm: Rhythm,
    threshold: f64,
    model: Model,
    rng: Rng,
    peers: BTreeMap<NodeId, Peer>,
    /// `None` while this node has no radio and has heard of none.
    regular_at: Option<Instant>,
    /// The wait after the next regular beacon. It starts short, as the first may be lost.
    gap: Duration,
    /// When to speak early, and how many have spoken to the same effect since.
    early: Option<(Instant, u32)>,
    quiet_until: Instant,
    /// The earliest of the peers' deadlines.
    deadline: Option<Instant>,
}

impl Beacon {
    /// Stays silent until [`Beacon::start`].
    pub(crate) fn new(id: NodeId, rhythm: Rhythm, threshold: f64, rng: Rng, now: Instant) -> Self {
        Self {
            id,
            rhythm,
            threshold,
            model: model(rhythm, threshold),
            rng,
            peers: BTreeMap::new(),
            regular_at: None,
            gap: rhythm.window * 4,
            early: None,
            quiet_until: now,
            deadline: None,
        }
    }

    pub(crate) fn start(&mut self, now: Instant) {
        let delay = self.rhythm.window.min(FIRST_BEACON_WITHIN).mul_f64(self.rng.random());
        self.regular_at.get_or_insert(now + delay);
    }

    /// Takes the pace from a gateway's beacon, for a node that has no radio to derive it from.
    pub(crate) fn follow(&mut self, roll: &Roll, now: Instant) {
        self.set_rhythm(Rhythm { interval: roll.interval(), ..self.rhythm });
        self.start(now);
    }

    pub(crate) fn set_rhythm(&mut self, rhythm: Rhythm) {
        (self.rhythm, self.model) = (rhythm, model(rhythm, self.threshold));
    }

    pub(crate) fn handle_roster(&mut self, roster: &[NodeId], now: Instant) {
        let deadline = self.regular_at.map(|_| now + self.rhythm.window * WINDOWS_TO_ANSWER);
        self.peers.retain(|node, _| roster.contains(node));
        for &node in roster.iter().filter(|node| **node != self.id) {
            let standing = deadline.map_or(Standing::Silent, Standing::Overdue);
            self.peers.entry(node).or_insert(Peer::new(standing));
        }
        self.find_deadline();
    }

    /// Takes `swim`'s view of a node. When probes fail, only a later sign of life counts.
    pub(crate) fn handle_probed(&mut self, node: NodeId, state: MemberState, now: Instant) {
        let Some(peer) = self.peers.get_mut(&node) else { return };
        if state == Alive {
            peer.standing = Standing::Probed;
        } else if matches!(peer.standing, Standing::Probed) {
            (peer.seen_at, peer.news_after) = (Some(now), Some(now + self.rhythm.airtime));
            peer.standing = if state == Left { Standing::Gone } else { Standing::Silent };
            if peer.in_range && state != Left {
                peer.standing = Standing::Overdue(now + self.rhythm.window * WINDOWS_TO_ANSWER);
                self.speak_early(now);
                self.find_deadline();
            }
        }
    }

    /// Takes the times of the last frames of any kind.
    pub(crate) fn handle_frames(&mut self, last: impl Fn(NodeId) -> Option<Instant>, now: Instant) {
        // Frames that were queued behind a goodbye do not undo it.
        for (node, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.state() != Left) {
            if let Some(at) = last(*node) {
                peer.see(at, self.model, self.rhythm.interval, now);
            }
        }
        self.find_deadline();
    }

    pub(crate) fn handle_roll(&mut self, from: NodeId, roll: &Roll, by_air: bool, now: Instant) {
        let Rhythm { interval, airtime, .. } = self.rhythm;
        let (mut news, mut listed) = (false, Vec::new());
        for Sighting { node, age, left } in roll.sightings() {
            listed.extend((!left).then_some(node));
            let at = if node == from { Some(now) } else { now.checked_sub(age + airtime * 2) };
            let (Some(peer), Some(at)) = (self.peers.get_mut(&node), at) else { continue };
            let before = peer.state();
            if left {
                peer.see_leave(at, interval);
            } else {
                news |= peer.seen_at.is_none();
                peer.see(at, self.model, interval, now);
            }
            peer.in_range |= by_air && node == from;
            news |= (peer.state() == Left) != (before == Left)
                || peer.state().is_present() != before.is_present();
        }
        let mut fresh = self.sightings(now).filter(|it| !it.left && it.age < interval);
        let lacking = fresh.any(|sighting| listed.binary_search(&sighting.node).is_err());
        drop(fresh);
        if news || lacking {
            self.speak_early(now);
        } else if let Some((_, repeats)) = &mut self.early {
            *repeats += 1;
            self.early.take_if(|(_, repeats)| *repeats >= REDUNDANCY);
        }
        self.find_deadline();
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        [self.regular_at, self.early.map(|(at, _)| at), self.deadline].into_iter().flatten().min()
    }

    /// Returns a beacon to broadcast on every link, if one is due.
    pub(crate) fn handle_timeout(&mut self, now: Instant) -> Option<Roll> {
        let Rhythm { interval, window, .. } = self.rhythm;
        let paused = self.poll_timeout().is_some_and(|due| due + interval / 4 < now);
        let mut ask = false;
        for peer in self.peers.values_mut() {
            let overdue = peer.deadline().is_some_and(|deadline| deadline <= now);
            match &mut peer.standing {
                // Silence while this node was not listening is no evidence.
                Standing::Heard(accrual) if paused => accrual.forgive(now),
                Standing::Overdue(deadline) if paused => *deadline = now + interval,
                Standing::Heard(_) if overdue => {
                    peer.standing = Standing::Overdue(now + interval * 3 / 2);
                    ask |= peer.in_range;
                }
                Standing::Overdue(_) if overdue => {
                    (peer.standing, peer.in_range) = (Standing::Silent, false);
                }
                _ => {}
            }
        }
        self.find_deadline();
        // A beacon that lacks a node makes it, or whoever has heard it lately, speak up.
        if ask {
            self.speak_early(now);
        }
        self.regular_at.into_iter().chain(self.early.map(|(at, _)| at)).find(|at| *at <= now)?;
        self.gap = self.gap.min(interval);
        self.regular_at = Some(now + self.gap.mul_f64(self.rng.random_range(0.8..1.2)));
        (self.gap, self.early, self.quiet_until) = (self.gap * 4, None, now + window * 2);
        Some(Roll::new(interval, self.sightings(now)))
    }

    /// The goodbye, unless this node never spoke.
    pub(crate) fn leave(&self) -> Option<Roll> {
        let goodbye = Sighting { node: self.id, age: Duration::ZERO, left: true };
        self.regular_at.map(|_| Roll::new(self.rhythm.interval, [goodbye].into_iter()))
    }

    pub(crate) fn states(&self) -> impl Iterator<Item = (NodeId, MemberState)> {
        self.peers.iter().map(|(node, peer)| (*node, peer.state()))
    }

    /// Phi, unless it is not beacons that speak for the node.
    pub(crate) fn suspicion(&self, node: NodeId, now: Instant) -> Option<f64> {
        let peer = self.peers.get(&node).filter(|_| self.regular_at.is_some())?;
        match &peer.standing {
            Standing::Heard(accrual) => Some(accrual.phi(now)),
            Standing::Probed | Standing::Gone => None,
            _ if peer.state() == Suspect && peer.seen_at.is_none() => Some(0.0),
            _ => Some(self.model.phi(now - peer.seen_at?).max(self.threshold)),
        }
    }

    fn sightings(&self, now: Instant) -> impl Iterator<Item = Sighting> {
        let told_for = self.rhythm.interval * INTERVALS_TO_TELL_OF_A_GOODBYE;
        let sighting = move |(&node, peer): (&NodeId, &Peer)| {
            let (age, left) = match peer.standing {
                Standing::Probed => (Duration::ZERO, false),
                Standing::Heard(_) => (now - peer.seen_at?, false),
                Standing::Gone if now - peer.seen_at? < told_for => (now - peer.seen_at?, true),
                _ => return None,
            };
            Some(Sighting { node, age, left })
        };
        let own = Sighting { node: self.id, age: Duration::ZERO, left: false };
        let lower = self.peers.range(..self.id).filter_map(sighting);
        lower.chain([own]).chain(self.peers.range(self.id..).filter_map(sighting))
    }

    fn speak_early(&mut self, now: Instant) {
        let delay = self.rhythm.window.mul_f64(self.rng.random_range(0.1..1.0));
        self.early.get_or_insert((now.max(self.quiet_until) + delay, 0)).1 = 0;
    }

    fn find_deadline(&mut self) {
        self.deadline = self.peers.values().filter_map(Peer::deadline).min();
    }
}

/// One lost beacon raises no suspicion.
fn model(rhythm: Rhythm, threshold: f64) -> Model {
    Model::new(rhythm.interval, rhythm.interval * 3 / 2, threshold)
}
