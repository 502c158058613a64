//! The whole protocol as one synchronous value: time and frames in, frames and events out.

use bytes::Bytes;
use rand::RngExt;

use super::exchange::{Incoming, Outgoing, Request};
use super::link::Port;
use super::route::{Arrival, Router};
use super::turn::{Asked, Turn};
use super::wire::{Body, Kind, Packet};
use super::{ChannelId, LinkId, MESSAGE_BYTES_MAX, NetError};
use crate::{Lane, NodeId};

/// Where a datagram goes.
pub(super) enum Audience {
    Node(NodeId),
    Neighbour(NodeId),
    Link(LinkId),
}

pub(super) struct Endpoint {
    pub turn: Turn,
    pub router: Router,
    pub incoming: Incoming,
    pub outgoing: Outgoing,
    next_id: u64,
    closed: bool,
}

impl Endpoint {
    pub(super) fn new(ports: Vec<Port>, relay: bool, mut turn: Turn) -> Self {
        // Ids must differ from those of the last start. A radio uses few, and pays for each byte.
        let id_bits = if ports.iter().all(|port| port.link.broadcast) { 27 } else { 48 };
        Self {
            router: Router::new(ports, relay, &mut turn),
            incoming: Incoming::new(turn.now),
            outgoing: Outgoing::default(),
            next_id: turn.rng.random_range(0..1 << id_bits),
            closed: false,
            turn,
        }
    }

    pub(super) fn send(
        &mut self,
        audience: Audience,
        channel: ChannelId,
        (lane, wired): (Lane, bool),
        bytes: Bytes,
    ) -> Result<(), NetError> {
        if matches!(audience, Audience::Node(node) if self.turn.roster.is_revoked(node)) {
            return Err(NetError::Unreachable);
        }
        let kind = Kind::Datagram { channel: channel.0 };
        let packet = Packet { wired, ..Packet::message(lane, kind, self.admit(&bytes)?, bytes) };
        let Self { router, turn, .. } = self;
        match audience {
            Audience::Node(node) => router.send_or_park(node, packet, turn),
            Audience::Neighbour(node) => router.send_direct(node, packet.into(), turn),
            Audience::Link(link) => {
                let port =
                    router.ports.get_mut(link.0).filter(|port| !(wired && port.link.broadcast));
                port.ok_or(NetError::Unreachable)?.broadcast(packet.into(), turn)
            }
        }
    }

    /// Starts a request, which a `Finished` event with the returned id will end.
    pub(super) fn request(&mut self, request: Request) -> Result<u64, NetError> {
        if self.turn.roster.is_revoked(request.to) {
            return Err(NetError::Unreachable);
        }
        let id = self.admit(&request.bytes)?;
        self.outgoing.start(id, request, &mut self.router, &mut self.turn).map(|()| id)
    }

    pub(super) fn reply(&mut self, asked: Asked, bytes: Bytes) {
        match self.admit(&bytes) {
            Ok(_) => self.incoming.reply(asked, bytes, &mut self.router, &mut self.turn),
            Err(error) => tracing::debug!(%error, "a reply was not sent"),
        }
    }

    pub(super) fn handle_timeout(&mut self) {
        let Self { turn, router, incoming, outgoing, .. } = self;
        turn.alarm = None;
        router.handle_timeout(turn);
        outgoing.handle_timeout(router, turn);
        incoming.handle_timeout(router, turn);
    }

    /// Does what the last input has made possible. Call it after each.
    pub(super) fn advance(&mut self) {
        if std::mem::take(&mut self.router.opened) {
            self.router.release_parked(&mut self.turn);
            self.outgoing.handle_opening(&mut self.router, &mut self.turn);
        }
        while let Some(arrival) = self.router.arrivals.pop_front() {
            self.handle_arrival(arrival);
        }
    }

    /// Ends all requests and takes no more messages.
    pub(super) fn close(&mut self) {
        self.closed = true;
        self.outgoing.close(&mut self.turn);
        self.router.ports.iter_mut().for_each(|port| port.save(true, &mut self.turn));
    }

    fn handle_arrival(&mut self, arrival: Arrival) {
        let Self { turn, router, incoming, outgoing, .. } = self;
        let (from, lane) = (arrival.origin, arrival.packet.lane);
        let asked = |id| Asked { by: from, id, lane };
        match arrival.packet.body {
            Body::Piece(piece) => {
                let (channel, age) = match piece.kind {
                    Kind::Datagram { channel } => (channel, None),
                    Kind::Request { channel, age } => (channel, Some(age)),
                    Kind::Reply { .. } => {
                        return outgoing.handle_reply(
                            from,
                            piece,
                            arrival.packet.data,
                            router,
                            turn,
                        );
                    }
                };
                incoming.handle_piece(arrival, (piece, ChannelId(channel), age), router, turn);
            }
            Body::Poll { id, age } => incoming.handle_poll(asked(id), age, router, turn),
            Body::Fetch { id, gaps } => incoming.handle_fetch(asked(id), &gaps, router, turn),
            Body::Progress { id, age, stage } => {
                outgoing.handle_progress(from, (id, age, stage), router, turn);
            }
            Body::Seek(_) | Body::Found | Body::NoRoute(_) | Body::Notice(_) => {}
        }
    }

    /// Checks that a message may be sent, and gives it an id.
    fn admit(&mut self, bytes: &Bytes) -> Result<u64, NetError> {
        if bytes.len() > MESSAGE_BYTES_MAX {
            return Err(NetError::TooLarge(bytes.len()));
        }
        self.next_id += 1;
        if self.closed { Err(NetError::Unreachable) } else { Ok(self.next_id) }
    }
}
