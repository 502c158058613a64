use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::contacts::Contacts;
use super::guard::Guard;
use super::outlet::{Load, Outlet};
use super::seal::{Envelope, OPEN, PLAIN, Rejection};
use super::{Parcel, Timing};
use crate::identity::LinkSecrets;
use crate::net::turn::{Event, Turn};
use crate::net::wire::{Body, Greeting, Notice, Packet, Path};
use crate::net::{LinkId, NetError};
use crate::plugin::{Destination, Frame, Link, Neighbour, SendError, TransportEvent};
use crate::{Lane, NodeId};

/// The most packets that wait out a jitter.
const DELAYED_MAX: usize = 64;
/// How long a warning about rejected frames outlasts the last of them, at least.
const WARNING_LIFETIME: Duration = Duration::from_secs(60);

/// This node's end of one link.
pub(in crate::net) struct Port {
    pub id: LinkId,
    pub name: String,
    pub link: Link,
    pub timing: Timing,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// Absent where the transport authenticates.
    guard: Option<Guard>,
    contacts: Contacts,
    /// Whether the transport has named a neighbour, and so needs no hellos to find them.
    announces: bool,
    outlets: BTreeMap<Exit, Outlet>,
    /// The outlets that may have a frame to send.
    ready: BTreeSet<Exit>,
    delayed: Vec<(Instant, Parcel)>,
    tick_at: Instant,
    ticks: u64,
}

/// Names an outlet: where its frames go, and the node that is expected there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::net) struct Exit(Destination, Option<NodeId>);

impl Exit {
    const ALL: Self = Self(Destination::All, None);
}

impl Port {
    pub(in crate::net) fn new(
        id: LinkId,
        name: String,
        link: Link,
        secrets: &LinkSecrets,
        saved: Option<&[u8]>,
        turn: &mut Turn,
    ) -> Self {
        let timing = Timing::of(&link);
        Self {
            id,
            name,
            link,
            timing,
            bytes_sent: 0,
            bytes_received: 0,
            guard: (!link.authenticates).then(|| Guard::new(secrets, &link, saved, turn.now)),
            contacts: Contacts::new(timing),
            announces: false,
            outlets: BTreeMap::new(),
            ready: BTreeSet::new(),
            delayed: Vec::new(),
            tick_at: turn.after(Duration::ZERO),
            ticks: 0,
        }
    }

    pub(in crate::net) fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.contacts.neighbours()
    }

    /// `None` unless `node` is a neighbour, and then whether packets seem not to reach it.
    pub(in crate::net) fn doubted(&self, node: NodeId) -> Option<bool> {
        self.contacts.doubted(node)
    }

    pub(in crate::net) fn is_just_cleared(&self, node: NodeId, turn: &Turn) -> bool {
        self.contacts.is_just_cleared(node, turn)
    }

    pub(in crate::net) fn set_doubted(&mut self, node: NodeId, doubted: bool) {
        self.contacts.set_doubted(node, doubted);
    }

    /// Whether there is a place to send frames for `node`, neighbour or not.
    pub(in crate::net) fn has_address(&self, node: NodeId) -> bool {
        self.contacts.address(node).is_some()
    }

    /// The measured bit rate towards `node`, and the time that a full frame takes at it.
    pub(in crate::net) fn pace(&self, node: NodeId) -> (u64, Duration) {
        match self.exit(node).and_then(|exit| self.outlets.get(&exit)) {
            Some(outlet) => (outlet.bits_per_second(), outlet.frame_time()),
            None => (self.link.bits_per_second, self.timing.cost),
        }
    }

    /// The bytes of `lane` in the fullest of the link's queues.
    pub(in crate::net) fn backlog(&self, lane: Lane) -> usize {
        self.outlets.values().map(|outlet| outlet.backlog(lane)).max().unwrap_or(0)
    }

    pub(in crate::net) fn send(
        &mut self,
        to: NodeId,
        mut parcel: Parcel,
        turn: &Turn,
    ) -> Result<(), NetError> {
        if turn.roster.is_revoked(to) {
            return Err(NetError::Unreachable);
        }
        parcel.packet.hop = self.link.broadcast.then_some(to);
        self.push(self.exit(to).ok_or(NetError::Unreachable)?, parcel, turn)
    }

    /// Queues a parcel for every neighbour. It fails only if all of them refuse it.
    pub(in crate::net) fn broadcast(
        &mut self,
        parcel: Parcel,
        turn: &Turn,
    ) -> Result<(), NetError> {
        if self.link.broadcast {
            return self.push(Exit::ALL, parcel, turn);
        }
        let neighbours: Vec<_> = self.neighbours().collect();
        let outcomes = neighbours.into_iter().map(|node| self.send(node, parcel.clone(), turn));
        outcomes.reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Broadcasts a parcel that other hearers of the same frame may want to send too. The wait
    /// keeps them apart, and lets the direct answer to that frame go first.
    pub(in crate::net) fn broadcast_after_jitter(&mut self, parcel: Parcel, turn: &mut Turn) {
        if self.delayed.len() < DELAYED_MAX {
            let wait = self.timing.cost + turn.jitter(5 * self.timing.cost);
            self.delayed.push((turn.after(wait), parcel));
        }
    }

    /// Returns the sender and the packets of a fresh, authentic frame.
    pub(in crate::net) fn handle_event(
        &mut self,
        event: TransportEvent,
        turn: &mut Turn,
    ) -> Option<(NodeId, Vec<Packet>)> {
        match event {
            TransportEvent::Frame(address, frame) => {
                return self.handle_frame(address, frame, turn);
            }
            TransportEvent::Up(Neighbour::Node(node)) if turn.roster.is_revoked(node) => {}
            TransportEvent::Up(Neighbour::Node(node)) if self.link.authenticates => {
                self.announces = true;
                self.contacts.handle_up(node, turn);
            }
            TransportEvent::Up(_) if self.link.broadcast => {}
            TransportEvent::Up(address) => {
                self.greet(Exit(Destination::One(address), None), Greeting::Anyone, turn);
            }
            TransportEvent::Down(address) => {
                self.contacts.handle_down(address, turn);
                let outlets = self.outlets.iter_mut();
                let closed = outlets.filter(|(exit, _)| exit.0 == Destination::One(address));
                closed.for_each(|(_, outlet)| outlet.clear());
            }
        }
        None
    }

    /// Forgets the nodes that have been revoked, and all that waits to be sent to them.
    pub(in crate::net) fn expel(&mut self, turn: &mut Turn) {
        self.contacts.expel(turn);
        let is_revoked = |exit: &Exit| exit.1.is_some_and(|node| turn.roster.is_revoked(node));
        let closed = self.outlets.iter_mut().filter(|(exit, _)| is_revoked(exit));
        closed.for_each(|(_, outlet)| outlet.clear());
    }

    pub(in crate::net) fn handle_timeout(&mut self, turn: &mut Turn) {
        let due: Vec<_> = self.delayed.extract_if(.., |(at, _)| turn.due(*at)).collect();
        for (_, parcel) in due {
            _ = self.push(Exit::ALL, parcel, turn);
        }
        if turn.due(self.tick_at) {
            self.tick(turn);
        }
        // A lane may have got its airtime back.
        let waiting = self.outlets.iter().filter(|(_, outlet)| !outlet.is_idle());
        self.ready.extend(waiting.map(|(exit, _)| *exit));
        self.save(false, turn);
    }

    pub(in crate::net) fn has_transmit(&self) -> bool {
        !self.ready.is_empty()
    }

    /// A frame for the transport. Its exit has no other until [`Port::handle_sent`].
    pub(in crate::net) fn poll_transmit(&mut self, turn: &mut Turn) -> Option<(Exit, Frame)> {
        self.guard.iter_mut().for_each(|guard| guard.follow_roster(turn));
        let overhead = self.guard.as_ref().map_or(1, |guard| guard.overhead(turn.me));
        let (exit, Load { lane, body, is_grant }) = std::iter::from_fn(|| self.ready.pop_first())
            .find_map(|exit| {
            Some((exit, self.outlets.get_mut(&exit)?.take(overhead, turn)?))
        })?;
        let bytes = match &mut self.guard {
            Some(_) if is_grant => [&[OPEN], &body[..]].concat(),
            Some(guard) => guard.close(turn.me, exit.1, &body),
            None => [&[PLAIN], &body[..]].concat(),
        };
        self.save(false, turn);
        Some((exit, Frame::new(exit.0, lane, bytes.into())))
    }

    /// Takes what the transport did with a frame: sent so many bytes, or failed.
    pub(in crate::net) fn handle_sent(
        &mut self,
        exit: Exit,
        outcome: Result<usize, SendError>,
        turn: &mut Turn,
    ) {
        let outcome = outcome.map(|bytes| self.bytes_sent += bytes as u64);
        if let Err(SendError::Failed(cause)) = &outcome {
            tracing::debug!(transport = self.name, cause, "a frame was not sent");
            turn.count("frames_not_sent");
        }
        if let Some(outlet) = self.outlets.get_mut(&exit) {
            outlet.finish(&outcome, turn);
            self.ready.insert(exit);
        }
    }

    pub(in crate::net) fn save(&mut self, closing: bool, turn: &mut Turn) {
        let unsaved = self.guard.as_mut().and_then(|guard| guard.poll_save(closing, turn));
        if let Some((state, durable)) = unsaved {
            turn.events.push_back(Event::Save { link: self.id, state, durable });
        }
    }

    fn handle_frame(
        &mut self,
        address: Neighbour,
        frame: Bytes,
        turn: &mut Turn,
    ) -> Option<(NodeId, Vec<Packet>)> {
        self.bytes_received += frame.len() as u64;
        let admitted = self.admit(address, frame, turn);
        let (node, mut packets) =
            admitted.map_err(|why| self.reject(address, why, turn)).ok()??;
        if turn.roster.is_revoked(node) {
            self.reject(address, Rejection::Revoked(node), turn);
            return None;
        }
        // A relay may not have heard of a revocation yet.
        let is_barred =
            |path: Path| [path.origin, path.target].map(|end| turn.roster.is_revoked(end));
        packets.retain(|packet| packet.path.is_none_or(|path| is_barred(path) == [false; 2]));
        let mut hello = None;
        for packet in &packets {
            let Body::Notice(notice) = packet.body else { continue };
            if let Notice::Hello { birth, greeting } = notice {
                hello = Some((birth, greeting));
            }
            if self.guard.as_mut().is_some_and(|guard| guard.handle_notice(notice, turn)) {
                self.greet(self.exit_at(node, address), Greeting::Anyone, turn);
            }
        }
        if self.is_muted(turn) {
            return None;
        }
        self.contacts.handle_frame(node, address, hello, turn);
        self.send_greetings(turn);
        self.save(false, turn);
        Some((node, packets))
    }

    fn admit(
        &mut self,
        address: Neighbour,
        frame: Bytes,
        turn: &mut Turn,
    ) -> Result<Option<(NodeId, Vec<Packet>)>, Rejection> {
        let Some(guard) = &mut self.guard else {
            let Neighbour::Node(node) = address else { return Err(Rejection::Format) };
            let body = (frame.first() == Some(&PLAIN)).then(|| frame.slice(1..));
            let packets = body.and_then(|body| Packet::decode_all(body).ok());
            return Ok(Some((node, packets.ok_or(Rejection::Format)?)).filter(|_| node != turn.me));
        };
        guard.follow_roster(turn);
        if frame.first() == Some(&OPEN) {
            let packets = Packet::decode_all(frame.slice(1..)).unwrap_or_default();
            let grant = packets.first().and_then(Packet::grant).ok_or(Rejection::Format)?;
            if guard.handle_grant(grant, turn) {
                turn.count("link_keys_received");
                self.save(false, turn);
            }
            return Ok(None);
        }
        let inspection = guard.inspect(address, &frame, turn)?;
        for (node, address, notice) in inspection.notices {
            self.notify(node, address, notice, turn);
        }
        Ok(inspection.admitted)
    }

    /// Answers a frame, as its other hearers may.
    fn notify(&mut self, node: NodeId, address: Neighbour, notice: Parcel, turn: &mut Turn) {
        if self.link.broadcast {
            self.broadcast_after_jitter(notice, turn);
        } else {
            _ = self.push(self.exit_at(node, address), notice, turn);
        }
    }

    fn reject(&mut self, address: Neighbour, why: Rejection, turn: &mut Turn) {
        let (counter, code, fault) = match why {
            Rejection::Revoked(node) | Rejection::Key(Envelope { sender: node, .. })
                if turn.roster.is_revoked(node) =>
            {
                let fault = format!("come from {}, which is revoked", turn.roster.name(node));
                ("frames_from_revoked", "revoked-node", fault)
            }
            Rejection::Key(from) => {
                if let Some(answer) = self.guard.as_mut().and_then(|it| it.answer(from, turn)) {
                    self.notify(from.sender, address, answer, turn);
                }
                if self.guard.as_ref().is_some_and(|guard| guard.is_other_epoch(from)) {
                    let fault = "are under another key: one side has yet to hear of a revocation, \
                                 or is of another deployment";
                    ("frames_under_other_keys", "other-key", fault.into())
                } else {
                    let fault = if turn.roster.revoked().is_empty() {
                        "are from another deployment, or altered"
                    } else {
                        "are from another deployment, or altered, or from nodes that were told of \
                         another revocation than this one was; if so, revoke that node here too"
                    };
                    ("frames_from_strangers", "stranger", fault.into())
                }
            }
            Rejection::Format | Rejection::Revoked(_) => {
                let fault = "are damaged, or from other software";
                ("frames_malformed", "unreadable-frames", fault.into())
            }
        };
        turn.count(counter);
        let message =
            format!("transport {} ignores frames from {address}: they {fault}", self.name);
        turn.health.warn_for(code, &self.name, message, WARNING_LIFETIME.max(self.timing.hello));
    }

    /// Runs four times in each interval between hellos.
    fn tick(&mut self, turn: &mut Turn) {
        if turn.since(self.tick_at) > self.timing.hello {
            self.contacts.excuse_silence(turn.now);
        }
        self.tick_at = turn.after(self.timing.hello / 4);
        let calling = self.ticks.is_multiple_of(4);
        self.ticks += 1;
        // A refused clone keeps calling, to learn when the other has gone.
        if calling && (self.is_muted(turn) || !(self.announces || self.link.broadcast)) {
            self.greet(Exit::ALL, Greeting::Anyone, turn);
        }
        self.contacts.tick(calling && !self.announces, turn);
        self.send_greetings(turn);
        let contacts = &self.contacts;
        self.outlets.retain(|Exit(to, node), outlet| {
            let current = node.and_then(|node| contacts.address(node));
            *to == current.map_or(Destination::All, Destination::One) || !outlet.is_idle()
        });
    }

    fn send_greetings(&mut self, turn: &Turn) {
        for (node, greeting) in std::mem::take(&mut self.contacts.outbox) {
            if let Some(exit) = self.exit(node).filter(|_| !self.is_muted(turn)) {
                self.greet(exit, greeting, turn);
            }
        }
    }

    fn greet(&mut self, exit: Exit, greeting: Greeting, turn: &Turn) {
        _ = self.enqueue(exit, Packet::from(Notice::Hello { birth: turn.birth, greeting }).into());
    }

    fn push(&mut self, exit: Exit, parcel: Parcel, turn: &Turn) -> Result<(), NetError> {
        if self.is_muted(turn) { Err(NetError::Unreachable) } else { self.enqueue(exit, parcel) }
    }

    fn enqueue(&mut self, exit: Exit, parcel: Parcel) -> Result<(), NetError> {
        self.ready.insert(exit);
        self.outlets.entry(exit).or_insert_with(|| Outlet::new(self.link)).push(parcel)
    }

    fn is_muted(&self, turn: &Turn) -> bool {
        self.guard.as_ref().is_some_and(|guard| guard.is_muted(turn.now))
    }

    fn exit(&self, node: NodeId) -> Option<Exit> {
        let anywhere = self.link.broadcast.then_some(Exit::ALL);
        anywhere.or_else(|| Some(self.exit_at(node, self.contacts.address(node)?)))
    }

    fn exit_at(&self, node: NodeId, address: Neighbour) -> Exit {
        if self.link.broadcast { Exit::ALL } else { Exit(Destination::One(address), Some(node)) }
    }
}
