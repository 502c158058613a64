//! What becomes of a packet that arrives: it is learnt from, and then kept or passed on.

use std::time::Duration;

use super::{Arrival, HOPS_MAX, Router, Way};
use crate::net::LinkId;
use crate::net::turn::Turn;
use crate::net::wire::{Body, Kind, Millis, Packet, Path, Piece};
use crate::plugin::TransportEvent;
use crate::{Lane, NodeId};

/// No path is believed to cost more, which keeps sums of durations far from overflowing.
const COST_MAX: Millis = Millis(600_000);

impl Router {
    pub(in crate::net) fn handle_event(
        &mut self,
        link: LinkId,
        event: TransportEvent,
        turn: &mut Turn,
    ) {
        if let Some((sender, packets)) = self.ports[link.0].handle_event(event, turn) {
            self.hear(sender, turn);
            for packet in packets {
                if self.ports[link.0].link.broadcast && packet.path.is_some() {
                    self.handle_relayed(link, sender, packet, turn);
                } else {
                    self.handle_packet(link, sender, packet, turn);
                }
            }
        }
        self.opened |= turn.neighbours_changed;
    }

    /// Adopts `way` as the route to `origin`, unless a cheaper one has just proved itself.
    pub(super) fn learn(&mut self, origin: NodeId, way: Way, turn: &Turn) {
        let known = self.route(origin, turn);
        let proven = known.is_some_and(|(known, age)| {
            known.via != way.via && known.cost <= way.cost && age < 8 * way.cost
        });
        if proven {
            return;
        }
        self.opened |= way.via != origin && known.is_none_or(|(known, _)| way.cost < known.cost);
        let Some(peer) = self.peer(origin) else { return };
        if way.via == origin {
            // A neighbour that takes the dearer, direct way knows that the cheaper has failed.
            peer.route.take_if(|(route, _)| route.cost < way.cost);
        } else {
            peer.route = Some((way, turn.now));
        }
    }

    /// Takes note of a packet that `origin` meant for this node.
    pub(super) fn handle_contact(&mut self, origin: NodeId, way: Way, turn: &Turn) {
        // A neighbour that goes round through others has found that the direct way fails. Only an
        // answered hello shows that it works again, or where there are none, a direct packet.
        let port = &mut self.ports[way.link.0];
        if port.link.broadcast || (way.via != origin && !port.is_just_cleared(origin, turn)) {
            port.set_doubted(origin, way.via != origin);
        }
        if let Some(peer) = self.peer(origin) {
            peer.answered = Some(turn.now);
        }
    }

    fn hear(&mut self, node: NodeId, turn: &Turn) {
        if let Some(peer) = self.peer(node) {
            peer.heard = Some(turn.now);
        }
    }

    pub(super) fn handle_packet(
        &mut self,
        link: LinkId,
        sender: NodeId,
        packet: Packet,
        turn: &mut Turn,
    ) {
        let direct = Path { origin: sender, target: turn.me, hops: 0, cost: Millis(0) };
        let Path { origin, target, hops, cost } = packet.path.unwrap_or(direct);
        if origin == turn.me || hops >= HOPS_MAX || cost > COST_MAX {
            return;
        }
        let port = &self.ports[link.0];
        let for_anyone = port.link.broadcast && packet.hop.is_none();
        let cost = Duration::from(cost) + port.timing.cost;
        let back = Way { link, via: sender, hops: hops + 1, cost };
        let path = Path { origin, target, hops: back.hops, cost: cost.into() };
        self.hear(origin, turn);
        match packet.body {
            Body::Notice(_) => return,
            Body::Seek(seek) => return self.handle_seek(seek, path, back, turn),
            Body::Found => {
                self.handle_found(origin, packet.path.map(|_| target).or(packet.hop), turn)
            }
            _ => {}
        }
        if packet.hop.is_some_and(|hop| hop != turn.me) {
            return;
        }
        if let Body::NoRoute(lost) = packet.body
            && let Some(peer) = self.peers.get_mut(&lost)
        {
            peer.route.take_if(|(way, _)| way.via == sender);
        }
        if !for_anyone {
            self.learn(origin, back, turn);
        }
        if target != turn.me {
            return self.forward(Packet { path: Some(path), ..packet }, path, back, turn);
        }
        if !for_anyone {
            self.handle_contact(origin, back, turn);
        }
        self.arrivals.push_back(Arrival { origin, link, packet });
    }

    fn forward(&mut self, packet: Packet, path: Path, back: Way, turn: &mut Turn) {
        let source_cost = self.ports[back.link.0].timing.cost;
        let onward = self
            .way_for(&packet, path.target, Duration::MAX, turn)
            .filter(|way| self.relay && way.via != back.via);
        if let Some(way) = onward {
            let passed = self.pass(way, packet.into(), source_cost, turn);
            return turn.count(if passed.is_ok() { "packets_relayed" } else { "packets_dropped" });
        }
        turn.count("packets_dropped");
        // One complaint for each message is enough, and none for a complaint.
        let complain = match packet.body {
            Body::Piece(Piece { kind: Kind::Reply { .. }, .. }) => false,
            Body::Piece(piece) => piece.offset == 0,
            _ => matches!(packet.body, Body::Poll { .. }),
        };
        if complain {
            self.send_back(path.origin, back, Body::NoRoute(path.target), turn);
        }
    }

    /// Answers a packet from `origin` along the way by which it came.
    pub(super) fn send_back(&mut self, origin: NodeId, back: Way, body: Body, turn: &mut Turn) {
        let path = Path { origin: turn.me, target: origin, hops: 0, cost: Millis(0) };
        let path = (back.via != origin).then_some(path);
        let packet = Packet { path, ..Packet::new(Lane::Control, body) };
        _ = self.hand_over(back.link, back.via, packet.into(), turn);
    }
}
