//! The messages that other nodes are sending to this one, and the replies that they may need again.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::assembly::Assembly;
use super::{SMALL_BYTES_MAX, parts};
use crate::NodeId;
use crate::identity::Roster;
use crate::net::link::{Parcel, Ticket};
use crate::net::route::{Arrival, Router};
use crate::net::turn::{Asked, Event, Turn};
use crate::net::wire::{Body, Gaps, Kind, Millis, Packet, Piece, Stage};
use crate::net::{ChannelId, MESSAGE_BYTES_MAX};

/// What is kept for one sender. Beyond it, what that sender touched longest ago gives way.
const MESSAGES_MAX: usize = 4096;
const BYTES_MAX: usize = 4 * MESSAGE_BYTES_MAX;
/// What is kept for all together. Beyond it, the sender with the most gives up half.
const TOTAL_WEIGHT_MAX: usize = 16 * MESSAGE_BYTES_MAX;
/// What a message counts for besides its bytes.
const MESSAGE_WEIGHT: usize = 128;
/// A message is kept this long after its last packet, and for some retry timeouts more.
const RETENTION: Duration = Duration::from_secs(5);
const RETENTION_TIMEOUTS: u32 = 32;
/// Ids that are closer than this are taken to be from one start of their sender.
const SAME_START: u64 = 1 << 24;

pub(in crate::net) struct Incoming {
    senders: BTreeMap<NodeId, Sender>,
    started: Instant,
    sweep_at: Option<Instant>,
}

#[derive(Default)]
struct Sender {
    messages: BTreeMap<u64, Message>,
    bytes: usize,
    /// The highest id of a delivered request that is no longer kept, and when it went.
    forgotten: Option<(u64, Instant)>,
}

struct Message {
    state: State,
    touched: Instant,
    /// Whether any of it was sent twice, which makes it useless for timing.
    repeated: bool,
}

enum State {
    Arriving(Assembly),
    Delivered(Instant),
    Replied(Bytes, Ticket),
    Refused,
    /// The requester has the reply.
    Released,
}

impl Incoming {
    pub(in crate::net) fn new(now: Instant) -> Self {
        Self { senders: BTreeMap::new(), started: now, sweep_at: None }
    }

    /// Takes a piece of a datagram or, with its `age`, of a request.
    pub(in crate::net) fn handle_piece(
        &mut self,
        Arrival { origin, link, packet }: Arrival,
        (piece, channel, age): (Piece, ChannelId, Option<Millis>),
        router: &mut Router,
        turn: &mut Turn,
    ) {
        let asked = Asked { by: origin, id: piece.id, lane: packet.lane };
        let whole = packet.data.len() == piece.total as usize;
        let event = |bytes| Event::Message {
            from: origin,
            link,
            channel,
            bytes,
            asked: age.map(|_| asked),
        };
        if whole && age.is_none() {
            return turn.events.push_back(event(packet.data));
        }
        if self.senders.len() >= Roster::NODES_MAX && !self.senders.contains_key(&origin) {
            return;
        }
        let repeat = age.filter(|age| *age > Millis(0));
        if let Some(age) = repeat.filter(|age| self.may_have_forgotten(asked, *age, turn)) {
            return report(asked, age, Stage::Forgotten, router, turn);
        }
        self.sweep_at.get_or_insert_with(|| turn.after(RETENTION));
        let sender = self.senders.entry(origin).or_default();
        let message = sender.messages.entry(piece.id).or_insert_with(|| Message {
            state: State::Arriving(Assembly::default()),
            touched: turn.now,
            repeated: false,
        });
        let State::Arriving(assembly) = &mut message.state else {
            if let Some(age) = repeat.filter(|_| whole) {
                self.handle_poll(asked, age, router, turn);
            }
            return;
        };
        (message.touched, message.repeated) = (turn.now, message.repeated || repeat.is_some());
        sender.bytes -= assembly.weight();
        match assembly.add(&piece, packet.data) {
            Some(bytes) => {
                message.state = State::Delivered(turn.now);
                turn.events.push_back(event(bytes));
            }
            None => sender.bytes += assembly.weight(),
        }
        self.make_room(origin, turn);
    }

    pub(in crate::net) fn handle_poll(
        &mut self,
        asked: Asked,
        age: Millis,
        router: &mut Router,
        turn: &mut Turn,
    ) {
        if self.may_have_forgotten(asked, age, turn) {
            return report(asked, age, Stage::Forgotten, router, turn);
        }
        let everything = Assembly::default().gaps(1);
        let stage = match self.touch(asked, turn).map(|message| &message.state) {
            None => Stage::Missing(everything),
            Some(State::Arriving(parts)) => {
                Stage::Missing(parts.gaps(router.gaps_max(asked.by, turn)))
            }
            Some(State::Delivered(_)) => Stage::Working,
            Some(State::Refused) => Stage::Refused,
            Some(State::Released) => return,
            Some(State::Replied(_, ticket)) if ticket.is_queued() => return,
            Some(State::Replied(reply, _)) if reply.len() > SMALL_BYTES_MAX => Stage::Replied,
            Some(State::Replied(..)) => return self.handle_fetch(asked, &everything, router, turn),
        };
        report(asked, age, stage, router, turn);
    }

    pub(in crate::net) fn handle_fetch(
        &mut self,
        asked: Asked,
        gaps: &Gaps,
        router: &mut Router,
        turn: &mut Turn,
    ) {
        let Some(Message { state: State::Replied(reply, ticket), .. }) = self.touch(asked, turn)
        else {
            return;
        };
        if gaps.is_empty() {
            self.settle(asked, State::Released, turn);
        } else if !ticket.is_queued() {
            let whole = reply_packet(asked, None, reply.clone());
            parts(&whole, gaps, ticket)
                .into_iter()
                .for_each(|part| send(asked, part, router, turn));
        }
    }

    pub(in crate::net) fn reply(
        &mut self,
        asked: Asked,
        bytes: Bytes,
        router: &mut Router,
        turn: &mut Turn,
    ) {
        let (held, ticket) = match self.touch(asked, turn) {
            Some(Message { state: State::Delivered(at), repeated, .. }) => {
                ((!*repeated).then(|| turn.since(*at).into()), Ticket::default())
            }
            _ => return send(asked, reply_packet(asked, None, bytes).into(), router, turn),
        };
        send(asked, ticket.attach(reply_packet(asked, held, bytes.clone())), router, turn);
        self.settle(asked, State::Replied(bytes, ticket), turn);
    }

    /// Turns down a request for which its channel has no room.
    pub(in crate::net) fn refuse(&mut self, asked: Asked, router: &mut Router, turn: &mut Turn) {
        self.settle(asked, State::Refused, turn);
        report(asked, Millis(0), Stage::Refused, router, turn);
    }

    /// Treats a request as lost, so that a retry delivers it once its channel is open.
    pub(in crate::net) fn put_off(&mut self, asked: Asked, turn: &Turn) {
        self.settle(asked, State::Arriving(Assembly::default()), turn);
    }

    pub(in crate::net) fn handle_timeout(&mut self, router: &Router, turn: &mut Turn) {
        if !self.sweep_at.is_some_and(|at| turn.due(at)) {
            return;
        }
        for (node, sender) in &mut self.senders {
            let retention = RETENTION + RETENTION_TIMEOUTS * router.timeout(*node, turn);
            let lapsed = sender.messages.iter().filter(|(_, message)| {
                let sending = matches!(&message.state, State::Replied(_, t) if t.is_queued());
                !sending && turn.since(message.touched) > retention
            });
            let lapsed: Vec<_> = lapsed.map(|(id, _)| *id).collect();
            lapsed.into_iter().for_each(|id| sender.forget(id, turn));
        }
        let any_left = self.senders.values().any(|sender| !sender.messages.is_empty());
        self.sweep_at = any_left.then(|| turn.after(RETENTION));
    }

    /// Whether a request that is not on record may have been delivered all the same.
    fn may_have_forgotten(&self, asked: Asked, age: Millis, turn: &Turn) -> bool {
        let sender = self.senders.get(&asked.by);
        let sent_before = |then| Duration::from(age) > turn.since(then);
        let dropped = sender.and_then(|sender| sender.forgotten).is_some_and(|(highest, at)| {
            highest.checked_sub(asked.id).is_some_and(|gap| gap < SAME_START) && sent_before(at)
        });
        let on_record = sender.is_some_and(|sender| sender.messages.contains_key(&asked.id));
        !on_record && (dropped || sent_before(self.started))
    }

    fn touch(&mut self, asked: Asked, turn: &Turn) -> Option<&mut Message> {
        let message = self.senders.get_mut(&asked.by)?.messages.get_mut(&asked.id)?;
        message.touched = turn.now;
        Some(message)
    }

    fn settle(&mut self, asked: Asked, state: State, turn: &Turn) {
        let Some(sender) = self.senders.get_mut(&asked.by) else { return };
        let Some(message) = sender.messages.get_mut(&asked.id) else { return };
        sender.bytes = sender.bytes - message.state.weight() + state.weight();
        message.state = state;
        self.make_room(asked.by, turn);
    }

    /// Keeps to the limits after `node` has added something. It frees much at a time, so that
    /// sorting is rare.
    fn make_room(&mut self, node: NodeId, turn: &Turn) {
        let Some(sender) = self.senders.get_mut(&node) else { return };
        if sender.messages.len() > MESSAGES_MAX || sender.bytes > BYTES_MAX {
            sender.shed(turn, |it| {
                it.messages.len() <= MESSAGES_MAX / 4 * 3 && it.bytes <= BYTES_MAX / 4 * 3
            });
        }
        // Senders this light cannot together pass the limit again, which spares them the sum.
        let is_light = sender.weight() <= TOTAL_WEIGHT_MAX / Roster::NODES_MAX;
        while !is_light
            && self.weight() > TOTAL_WEIGHT_MAX
            && let Some(heaviest) = self.senders.values_mut().max_by_key(|it| it.weight())
        {
            let half = heaviest.weight() / 2;
            heaviest.shed(turn, |it| it.weight() <= half);
        }
    }

    pub(in crate::net) fn weight(&self) -> usize {
        self.senders.values().map(Sender::weight).sum()
    }
}

impl Sender {
    fn weight(&self) -> usize {
        self.bytes + self.messages.len() * MESSAGE_WEIGHT
    }

    /// Forgets what was touched longest ago, until that is `enough`.
    fn shed(&mut self, turn: &Turn, enough: impl Fn(&Self) -> bool) {
        let mut by_age: Vec<_> =
            self.messages.iter().map(|(id, kept)| (kept.touched, *id)).collect();
        by_age.sort_unstable();
        for (_, id) in by_age {
            if enough(self) {
                break;
            }
            turn.count("messages_shed");
            self.forget(id, turn);
        }
    }

    fn forget(&mut self, id: u64, turn: &Turn) {
        let Some(message) = self.messages.remove(&id) else { return };
        self.bytes -= message.state.weight();
        if !matches!(message.state, State::Arriving(_)) {
            let known = self.forgotten.map(|(highest, _)| highest);
            let highest = known.filter(|highest| highest.abs_diff(id) < SAME_START);
            self.forgotten = Some((id.max(highest.unwrap_or(0)), turn.now));
        }
    }
}

impl State {
    fn weight(&self) -> usize {
        match self {
            Self::Arriving(assembly) => assembly.weight(),
            Self::Replied(reply, _) => reply.len(),
            Self::Delivered(_) | Self::Refused | Self::Released => 0,
        }
    }
}

fn reply_packet(asked: Asked, held: Option<Millis>, bytes: Bytes) -> Packet {
    Packet::message(asked.lane, Kind::Reply { held }, asked.id, bytes)
}

fn report(asked: Asked, age: Millis, stage: Stage, router: &mut Router, turn: &mut Turn) {
    let packet = Packet::new(asked.lane, Body::Progress { id: asked.id, age, stage });
    send(asked, packet.into(), router, turn);
}

/// What cannot be sent now, the requester will ask for again.
fn send(asked: Asked, parcel: Parcel, router: &mut Router, turn: &mut Turn) {
    _ = router.send(asked.by, parcel, Duration::MAX, turn);
}
