//! Retries hop by hop on broadcast links, where few packets would survive a long way otherwise.
//!
//! A node keeps a relayed packet until it hears the next hop pass it on. A hop that does not pass
//! it on by air, such as the last, broadcasts a receipt: the packet's header, addressed to itself.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::Router;
use crate::NodeId;
use crate::net::link::Parcel;
use crate::net::turn::Turn;
use crate::net::wire::{Body, Kind, Millis, Packet, Piece};
use crate::net::{LinkId, NetError};

/// The most packets that are kept, or remembered. Further ones rely on their origin's retries.
const PACKETS_MAX: usize = 64;
const PIECES_MAX: usize = 16;
const RETRIES_MAX: u32 = 3;
/// Room for a piece's header and a frame's seal, so that no relay has to cut a piece again.
const HEADROOM_BYTES: usize = 60;
/// Times, in small frames: for the next hop to pass a packet on, and after which it is given up.
const WAIT_FRAMES: u32 = 5;
const LIFETIME_FRAMES: u32 = 64;
/// A copy that comes within so many small frames is a retry of the last hop's.
const MEMORY_FRAMES: u32 = 32;

#[derive(Default)]
pub(super) struct Custody {
    kept: Vec<Kept>,
    /// What this node has lately taken from others, and until when a copy counts as a retry.
    taken: VecDeque<(Name, Instant)>,
}

struct Kept {
    link: LinkId,
    via: NodeId,
    parcel: Parcel,
    /// Whether it has left, so that `due` is the time to retry and not to look again.
    left: bool,
    due: Instant,
    lapses: Instant,
    retries: u32,
}

/// What a packet keeps from hop to hop.
#[derive(PartialEq)]
struct Name(Option<(NodeId, NodeId)>, Body);

impl Name {
    fn of(packet: &Packet) -> Self {
        Self(packet.path.map(|path| (path.origin, path.target)), packet.body.clone())
    }

    /// A request's age grows while it waits at its origin.
    fn ageless(packet: &Packet) -> Self {
        let mut name = Self::of(packet);
        if let Body::Piece(Piece { kind: Kind::Request { age, .. }, .. }) = &mut name.1 {
            *age = Millis(0);
        }
        name
    }
}

impl Router {
    /// Queues a parcel for the neighbour `via`, and keeps it if it has more hops to go by air.
    pub(super) fn hand_over(
        &mut self,
        link: LinkId,
        via: NodeId,
        parcel: Parcel,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        let port = &mut self.ports[link.0];
        let frame = port.link.frame_bytes_max;
        let piece = frame.saturating_sub(HEADROOM_BYTES).max(frame.div_ceil(2));
        let pieces = parcel.packet.data.len().div_ceil(piece).max(1);
        let fits = pieces <= PIECES_MAX && self.custody.kept.len() + pieces <= PACKETS_MAX;
        if !port.link.broadcast || parcel.packet.path.is_none() || !fits {
            return port.send(via, parcel, turn);
        }
        let (due, lapses) =
            (turn.after(port.timing.cost), turn.now + LIFETIME_FRAMES * port.timing.cost);
        for start in (0..pieces).map(|index| index * piece) {
            let mut parcel = parcel.clone();
            parcel.packet = parcel.packet.slice(start..start + piece);
            port.send(via, parcel.clone(), turn)?;
            self.custody.kept.push(Kept {
                link,
                via,
                parcel,
                left: false,
                due,
                lapses,
                retries: 0,
            });
        }
        Ok(())
    }

    /// Takes a relayed packet that was heard on a broadcast link, whoever it is for.
    pub(super) fn handle_relayed(
        &mut self,
        link: LinkId,
        sender: NodeId,
        packet: Packet,
        turn: &mut Turn,
    ) {
        let name = Name::ageless(&packet);
        let is_it = |kept: &Kept| kept.link == link && Name::ageless(&kept.parcel.packet) == name;
        self.custody.kept.retain(|kept| kept.via != sender || !is_it(kept));
        if packet.hop != Some(turn.me) {
            return self.handle_packet(link, sender, packet, turn);
        }
        let (receipt, copy) = (packet.slice(0..1), Name::of(&packet));
        let taken = &mut self.custody.taken;
        taken.retain(|(_, until)| turn.now < *until);
        let answered = if taken.iter().any(|(name, _)| *name == copy) {
            self.ports[link.0].backlog(packet.lane) > 0
        } else {
            taken.push_front((copy, turn.now + MEMORY_FRAMES * self.ports[link.0].timing.cost));
            taken.truncate(PACKETS_MAX);
            self.handle_packet(link, sender, packet, turn);
            self.custody.kept.iter().any(is_it)
        };
        if !answered {
            _ = self.ports[link.0].broadcast(receipt.into(), turn);
        }
    }

    /// Retries nothing behind a backlog, so that a full channel gets no fuller.
    pub(super) fn retry_hops(&mut self, turn: &mut Turn) {
        self.custody.kept.retain_mut(|kept| {
            if !turn.due(kept.due) {
                return true;
            }
            let port = &mut self.ports[kept.link.0];
            let mut wait = port.timing.cost;
            if port.backlog(kept.parcel.packet.lane) > 0 {
                kept.left = false;
            } else if !std::mem::replace(&mut kept.left, true) {
                let least = WAIT_FRAMES * wait + port.link.transit(kept.parcel.packet.data.len());
                wait = least + turn.jitter(least);
            } else {
                (kept.left, kept.retries) = (false, kept.retries + 1);
                turn.count("hops_retried");
                _ = port.send(kept.via, kept.parcel.clone(), turn);
            }
            kept.due = turn.after(wait);
            kept.retries < RETRIES_MAX && turn.now < kept.lapses
        });
    }
}
