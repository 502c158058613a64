//! Seeks: starting them no more often than is useful, and flooding them without a storm.

use std::time::Duration;

use tokio::time::Instant;

use super::{HOPS_MAX, Router, Way};
use crate::identity::Roster;
use crate::net::NetError;
use crate::net::link::Ticket;
use crate::net::turn::Turn;
use crate::net::wire::{Body, Millis, Packet, Path, Seek};
use crate::{Lane, NodeId};

/// The wait for a seek's answer starts at least here, and doubles at most so many times.
const WAIT_MIN: Duration = Duration::from_millis(50);
const WAIT_DOUBLINGS_MAX: u32 = 6;
/// The same start for a seek that may cross links slower than any that the seeker knows of.
const FAR_WAIT_MIN: Duration = Duration::from_secs(5);
/// A failed search is forgotten after this, which gives the node another chance.
const FAILURE_LIFETIME: Duration = Duration::from_secs(10);
/// After so many unanswered seeks, a node counts as out of reach.
const UNANSWERED_MAX: u32 = 6;
/// The most datagrams that wait for a route to one node. None joins a large one.
const PARKED_MAX: usize = 64;
const PARKED_BYTES_MAX: usize = 256 << 10;
/// The most seeks that are remembered. Further ones are ignored until some have lapsed.
const FLOODS_MAX: usize = 4096;
/// A radio that hears so many copies of a seek adds little by repeating it.
const COPIES_ENOUGH: u32 = 3;

/// This node's efforts to find another.
pub(super) struct Search {
    /// Paces all seeks.
    near: Backoff,
    /// Paces those that may leave the fastest kind of link.
    far: Backoff,
    /// The greatest patience among those who have asked since the last seek.
    wanted: Option<Duration>,
    /// Datagrams, each with the time at which it is given up.
    parked: Vec<(Instant, Packet)>,
}

#[derive(Clone, Copy)]
struct Backoff {
    unanswered: u32,
    quiet_until: Instant,
}

/// Another node's seek that has been here.
pub(super) struct Flood {
    target: NodeId,
    cost: Duration,
    copies: u32,
    /// Whether the seek follows one that failed, perhaps because its answer was lost.
    again: bool,
    lapses: Instant,
    repeat: Ticket,
}

impl Router {
    /// Like [`Router::send`], but a datagram with no way waits while one is sought.
    pub(in crate::net) fn send_or_park(
        &mut self,
        to: NodeId,
        packet: Packet,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        // Nothing comes back for a datagram, so only a seek shows that its route still works.
        if let Some((way, age)) = self.route(to, turn)
            && age > way.lifetime() / 8
            && self.way(to, turn) == Some(way)
        {
            self.seek(to, 4 * way.cost, turn);
        }
        match self.send(to, packet.clone().into(), Duration::MAX, turn) {
            Err(NetError::Unreachable) if self.may_find(to) => {}
            outcome => return outcome,
        }
        let slow = if packet.wired { Duration::ZERO } else { FAR_WAIT_MIN };
        let until = turn.after(slow + 8 * self.first_wait());
        let parked = &mut self.searches.get_mut(&to).ok_or(NetError::Unreachable)?.parked;
        let bytes: usize = parked.iter().map(|(_, packet)| packet.data.len()).sum();
        if parked.len() >= PARKED_MAX || bytes >= PARKED_BYTES_MAX {
            return Err(NetError::Overloaded);
        }
        parked.push((until, packet));
        Ok(())
    }

    /// Sends the datagrams whose way has opened.
    pub(in crate::net) fn release_parked(&mut self, turn: &mut Turn) {
        let open = self.searches.iter().filter(|(node, search)| {
            search
                .parked
                .iter()
                .any(|(_, packet)| self.way_for(packet, **node, Duration::MAX, turn).is_some())
        });
        let open: Vec<_> = open.map(|(node, _)| *node).collect();
        for node in open {
            let Some(search) = self.searches.get_mut(&node) else { continue };
            search.succeed();
            for (_, packet) in std::mem::take(&mut search.parked) {
                _ = self.send(node, packet.into(), Duration::MAX, turn);
            }
        }
    }

    /// Whether seeking `node` is possible and has not lately failed.
    pub(super) fn may_find(&self, node: NodeId) -> bool {
        let failed = self.searches.get(&node).is_some_and(|s| s.near.unanswered >= UNANSWERED_MAX);
        !failed && !self.ports.is_empty()
    }

    /// Floods a seek for `node`, now or as soon as the last has had its time.
    pub(super) fn seek(&mut self, node: NodeId, patience: Duration, turn: &mut Turn) {
        if self.searches.len() >= Roster::NODES_MAX && !self.searches.contains_key(&node) {
            return;
        }
        let idle = Backoff { unanswered: 0, quiet_until: turn.now };
        let new = Search { near: idle, far: idle, wanted: None, parked: Vec::new() };
        let (near, first_wait) = (Self::near(self.fastest_cost()), self.first_wait());
        let search = self.searches.entry(node).or_insert(new);
        let patience = patience.max(search.wanted.take().unwrap_or_default());
        if !turn.due(search.near.quiet_until) {
            search.wanted = Some(patience);
            return;
        }
        // The first seek keeps to the fastest kind of link, and so do most of the others.
        let again = search.near.unanswered > 0;
        let far = again && patience > near && turn.now >= search.far.quiet_until;
        search.near.extend(first_wait, turn);
        if far {
            search.far.extend(FAR_WAIT_MIN, turn);
        }
        let patience = if far { patience } else { near }.into();
        let seek = Seek { number: self.next_seek, patience, again };
        self.next_seek = self.next_seek.wrapping_add(1);
        self.flood(
            seek,
            Path { origin: turn.me, target: node, hops: 0, cost: Millis(0) },
            None,
            turn,
        );
    }

    pub(super) fn continue_searches(&mut self, turn: &mut Turn) {
        let (mut due, first_wait) = (Vec::new(), self.first_wait());
        self.searches.retain(|node, search| {
            search.parked.retain(|(until, _)| !turn.due(*until));
            if !turn.due(search.near.quiet_until) {
                return true;
            }
            let patience =
                |packet: &Packet| if packet.wired { Duration::ZERO } else { Duration::MAX };
            let parked = search.parked.iter().map(|(_, packet)| patience(packet));
            let wanted = parked.chain(search.wanted).max();
            due.extend(wanted.map(|patience| (*node, patience)));
            let quiet_until = search.near.quiet_until.max(search.far.quiet_until);
            wanted.is_some() || !turn.due(quiet_until + FAILURE_LIFETIME + 8 * first_wait)
        });
        due.into_iter().for_each(|(node, patience)| self.seek(node, patience, turn));
        self.floods.retain(|_, flood| turn.now < flood.lapses);
    }

    /// Takes note that `node` answered the seek of `seeker`, who may be someone overheard.
    pub(super) fn handle_found(&mut self, node: NodeId, seeker: Option<NodeId>, turn: &Turn) {
        let seeker = seeker.unwrap_or(turn.me);
        if seeker == turn.me
            && let Some(search) = self.searches.get_mut(&node)
        {
            search.succeed();
        }
        let floods = self.floods.range_mut((seeker, 0)..=(seeker, u16::MAX));
        for (_, flood) in floods.filter(|(_, flood)| flood.target == node && !flood.again) {
            flood.repeat = Ticket::default();
        }
    }

    /// `path` includes the hop by which the seek came, and `back` leads to its origin.
    pub(super) fn handle_seek(&mut self, seek: Seek, path: Path, back: Way, turn: &mut Turn) {
        let key = (path.origin, seek.number);
        let port = &self.ports[back.link.0];
        let full = self.floods.len() >= FLOODS_MAX && !self.floods.contains_key(&key);
        // The answer could not return over a link that works one way only.
        if full || port.doubted(back.via).is_none() {
            return;
        }
        let flood = self.floods.entry(key).or_insert_with(|| Flood {
            target: path.target,
            cost: Duration::MAX,
            copies: 0,
            again: seek.again,
            lapses: turn.now + FAR_WAIT_MIN + 8 * Self::near(port.timing.cost),
            repeat: Ticket::default(),
        });
        flood.copies += 1;
        let (copies, much_cheaper) = (flood.copies, back.cost < flood.cost / 4);
        let cheaper = back.cost < flood.cost;
        flood.cost = flood.cost.min(back.cost);
        if copies >= COPIES_ENOUGH {
            flood.repeat = Ticket::default();
        }
        if cheaper {
            self.learn(path.origin, back, turn);
        }
        if path.target == turn.me {
            // The first answer may have failed because its way works in one direction only.
            if cheaper || (seek.again && copies == 2) {
                self.send_back(path.origin, back, Body::Found, turn);
            }
        } else if much_cheaper && self.relay && path.hops < HOPS_MAX {
            self.flood(seek, path, Some(back), turn);
        }
    }

    /// The time that a seek and its answer take over a few of the fastest links.
    fn first_wait(&self) -> Duration {
        WAIT_MIN.max(16 * self.fastest_cost())
    }

    /// Sends a seek on every link that is fast enough.
    fn flood(&mut self, seek: Seek, path: Path, back: Option<Way>, turn: &mut Turn) {
        let packet = Packet { path: Some(path), ..Packet::new(Lane::Control, Body::Seek(seek)) };
        let relayed = back.and_then(|_| self.floods.get(&(path.origin, seek.number)));
        // A relay with a sound connection to the target need trouble nobody else.
        let mut wired = self.ports.iter_mut().filter(|port| back.is_some() && !port.link.broadcast);
        if let Some(port) = wired.find(|port| port.doubted(path.target) == Some(false)) {
            _ = port.send(path.target, packet.into(), turn);
            return;
        }
        for (port, (ration, _)) in self.ports.iter_mut().zip(&mut self.rations) {
            if 2 * (Duration::from(path.cost) + port.timing.cost) > seek.patience.into() {
                continue;
            }

            if !port.link.broadcast {
                let informed = [Some(path.origin), back.map(|back| back.via)];
                let others = port.neighbours().filter(|node| !informed.contains(&Some(*node)));
                for node in others.collect::<Vec<_>>() {
                    _ = port.send(node, packet.clone().into(), turn);
                }
            } else if !ration.spend(&packet, turn.now) {
                turn.count("packets_over_ration");
            } else if let Some(flood) = relayed {
                port.broadcast_after_jitter(flood.repeat.attach(packet.clone()), turn);
            } else {
                _ = port.broadcast(packet.clone().into(), turn);
            }
        }
    }
}

impl Search {
    fn succeed(&mut self) {
        (self.near.unanswered, self.far.unanswered, self.wanted) = (0, 0, None);
    }
}

impl Backoff {
    /// Loss alone explains many a failure, so the wait doubles only after every other one.
    fn extend(&mut self, first: Duration, turn: &mut Turn) {
        let wait = first * (1 << (self.unanswered / 2).min(WAIT_DOUBLINGS_MAX));
        let wait = wait + turn.jitter(wait / 4);
        (self.quiet_until, self.unanswered) = (turn.after(wait), self.unanswered.saturating_add(1));
    }
}
