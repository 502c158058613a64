//! The requests that this node has made.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::assembly::Assembly;
use super::{SMALL_BYTES_MAX, parts};
use crate::net::link::{Parcel, Ticket};
use crate::net::route::Router;
use crate::net::turn::{Event, Turn};
use crate::net::wire::{Body, Kind, Millis, Packet, Piece, Stage};
use crate::net::{ChannelId, MESSAGE_BYTES_MAX, NetError};
use crate::{Lane, NodeId};

/// The most requests under way, to one node and to all.
const REQUESTS_PER_NODE_MAX: usize = 2048;
const REQUESTS_MAX: usize = 16_384;
/// The wait between retries doubles up to this, or to twice its start if that is more.
const RETRY_WAIT_MAX: Duration = Duration::from_millis(400);
/// A request and its reply measure the round trip only up to this size each.
const SAMPLE_BYTES_MAX: usize = 1024;
/// The receiver is told when it can let go of a reply above this size.
const RELEASE_BYTES_MIN: usize = 8 << 10;
/// A longer timeout is cut to this.
const TIMEOUT_MAX: Duration = Duration::from_secs(7 * 24 * 3600);

pub(in crate::net) struct Request {
    pub to: NodeId,
    pub channel: ChannelId,
    pub lane: Lane,
    pub bytes: Bytes,
    pub timeout: Duration,
    pub wired: bool,
}

#[derive(Default)]
pub(in crate::net) struct Outgoing {
    calls: BTreeMap<u64, Call>,
    per_node: BTreeMap<NodeId, usize>,
}

struct Call {
    id: u64,
    request: Request,
    ticket: Ticket,
    reply: Assembly,
    deadline: Instant,
    check_at: Instant,
    /// When the call last moved on or tried to.
    stirred: Instant,
    /// When missing parts were last sent or asked for. Older reports of gaps are out of date.
    repaired: Option<Instant>,
    /// The offset up to which the receiver is known to have the request.
    confirmed: u32,
    /// Retries since the call last moved on.
    retries: u32,
}

impl Outgoing {
    pub(in crate::net) fn start(
        &mut self,
        id: u64,
        request: Request,
        router: &mut Router,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        let to = request.to;
        let under_way = self.per_node.get(&to).copied().unwrap_or(0);
        if under_way >= REQUESTS_PER_NODE_MAX || self.calls.len() >= REQUESTS_MAX {
            return Err(NetError::Overloaded);
        }
        let call = Call {
            id,
            ticket: Ticket::default(),
            reply: Assembly::default(),
            deadline: turn.after(request.timeout.min(TIMEOUT_MAX)),
            check_at: turn.after(router.timeout(to, turn)),
            stirred: turn.now,
            repaired: None,
            confirmed: 0,
            retries: 0,
            request,
        };
        match call.send_whole(router, turn) {
            // A way may yet be found in time.
            Err(NetError::Unreachable) if !router.ports.is_empty() => {}
            outcome => outcome?,
        }
        self.per_node.insert(to, under_way + 1);
        self.calls.insert(id, call);
        Ok(())
    }

    pub(in crate::net) fn cancel(&mut self, id: u64) {
        let Some(call) = self.calls.remove(&id) else { return };
        let to = call.request.to;
        match self.per_node.get_mut(&to) {
            Some(under_way @ 2..) => *under_way -= 1,
            _ => drop(self.per_node.remove(&to)),
        }
    }

    /// Sends, in order, the requests that have been waiting for a way.
    pub(in crate::net) fn handle_opening(&mut self, router: &mut Router, turn: &mut Turn) {
        for call in self.calls.values_mut().filter(|call| call.is_parked()) {
            _ = call.send_whole(router, turn);
        }
    }

    pub(in crate::net) fn handle_reply(
        &mut self,
        from: NodeId,
        piece: Piece,
        data: Bytes,
        router: &mut Router,
        turn: &mut Turn,
    ) {
        let Some(call) = self.call(from, piece.id) else { return };
        if let Kind::Reply { held: Some(held) } = piece.kind
            && let Some(first) = call.ticket.departures().first
            && call.request.bytes.len().max(piece.total as usize) <= SAMPLE_BYTES_MAX
            && !call.reply.has_begun()
        {
            router.record_round_trip(from, turn.since(first).saturating_sub(held.into()), turn);
        }
        (call.stirred, call.retries) = (turn.now, 0);
        let Some(reply) = call.reply.add(&piece, data) else {
            if call.reply.weight() > 2 * MESSAGE_BYTES_MAX {
                self.finish(piece.id, Err(NetError::TimedOut), turn);
            }
            return;
        };
        if reply.len() >= RELEASE_BYTES_MIN {
            let release = Body::Fetch { id: piece.id, gaps: Vec::new() };
            _ = call.send(Packet::new(call.request.lane, release).into(), router, turn);
        }
        self.finish(piece.id, Ok(reply), turn);
    }

    pub(in crate::net) fn handle_progress(
        &mut self,
        from: NodeId,
        (id, age, stage): (u64, Millis, Stage),
        router: &mut Router,
        turn: &mut Turn,
    ) {
        let Some(call) = self.call(from, id) else { return };
        let Some(first) = call.ticket.departures().first else { return };
        let current = !call.ticket.is_queued()
            && call.repaired.is_none_or(|at| Millis::from(at.duration_since(first)) < age);
        let repairs = match stage {
            Stage::Refused => return self.finish(id, Err(NetError::Overloaded), turn),
            Stage::Forgotten => return self.finish(id, Err(NetError::TimedOut), turn),
            Stage::Missing(gaps) if current => {
                if let Some(gap) = gaps.first().filter(|gap| gap.start > call.confirmed) {
                    (call.confirmed, call.retries) = (gap.start, 0);
                }
                parts(&call.packet(turn), &gaps, &call.ticket)
            }
            Stage::Replied if current => {
                let gaps = call.reply.gaps(router.gaps_max(from, turn));
                vec![call.ticket.attach(Packet::new(call.request.lane, Body::Fetch { id, gaps }))]
            }
            _ => return,
        };
        (call.stirred, call.repaired) = (turn.now, Some(turn.now));
        call.check_at = turn.after(call.wait(router, turn));
        repairs.into_iter().for_each(|parcel| drop(call.send(parcel, router, turn)));
    }

    pub(in crate::net) fn handle_timeout(&mut self, router: &mut Router, turn: &mut Turn) {
        let mut expired = Vec::new();
        for call in self.calls.values_mut() {
            if turn.due(call.deadline) {
                expired.push((call.id, call.failure()));
            } else if turn.due(call.check_at) {
                let wait = call.check(router, turn);
                call.check_at = turn.after(wait);
            }
        }
        expired.into_iter().for_each(|(id, error)| self.finish(id, Err(error), turn));
    }

    /// Ends every request.
    pub(in crate::net) fn close(&mut self, turn: &mut Turn) {
        let open: Vec<_> = self.calls.values().map(|call| (call.id, call.failure())).collect();
        open.into_iter().for_each(|(id, error)| self.finish(id, Err(error), turn));
    }

    fn call(&mut self, to: NodeId, id: u64) -> Option<&mut Call> {
        self.calls.get_mut(&id).filter(|call| call.request.to == to)
    }

    fn finish(&mut self, request: u64, outcome: Result<Bytes, NetError>, turn: &mut Turn) {
        self.cancel(request);
        turn.events.push_back(Event::Finished { request, outcome });
    }
}

impl Call {
    /// Retries if an answer is overdue, and says when to look again.
    fn check(&mut self, router: &mut Router, turn: &mut Turn) -> Duration {
        let (to, wait) = (self.request.to, self.wait(router, turn));
        if self.is_parked() {
            self.retries += 1;
            _ = self.send_whole(router, turn);
            return wait;
        }
        let since = self.ticket.departures().last.map_or(self.stirred, |at| at.max(self.stirred));
        if self.ticket.is_queued() {
            return wait;
        } else if turn.since(since) < wait {
            return wait - turn.since(since);
        }
        (self.stirred, self.retries) = (turn.now, self.retries + 1);
        turn.count("requests_retried");
        if router.last_answered(to).is_none_or(|answered| answered < since) {
            router.handle_silence(to, self.retries, self.request.timeout, turn);
        }
        if self.request.bytes.len() <= SMALL_BYTES_MAX && !self.reply.has_begun() {
            _ = self.send_whole(router, turn);
        } else {
            let poll = Body::Poll { id: self.id, age: self.age(turn) };
            _ = self.send(self.ticket.attach(Packet::new(self.request.lane, poll)), router, turn);
        }
        let wait = self.wait(router, turn);
        wait + turn.jitter(wait / 4)
    }

    fn wait(&self, router: &Router, turn: &Turn) -> Duration {
        let first = router.timeout(self.request.to, turn);
        (first * (1 << self.retries.min(8))).min(RETRY_WAIT_MAX.max(2 * first))
    }

    /// Whether nothing of the request has left or is about to.
    fn is_parked(&self) -> bool {
        self.ticket.departures().first.is_none() && !self.ticket.is_queued()
    }

    fn failure(&self) -> NetError {
        match self.ticket.departures().first {
            Some(_) => NetError::TimedOut,
            None if self.ticket.is_queued() => NetError::Overloaded,
            None => NetError::Unreachable,
        }
    }

    fn age(&self, turn: &Turn) -> Millis {
        let first = self.ticket.departures().first;
        first.map_or(Millis(0), |first| Millis(1).max(turn.since(first).into()))
    }

    fn packet(&self, turn: &Turn) -> Packet {
        let kind = Kind::Request { channel: self.request.channel.0, age: self.age(turn) };
        Packet::message(self.request.lane, kind, self.id, self.request.bytes.clone())
    }

    fn send_whole(&self, router: &mut Router, turn: &mut Turn) -> Result<(), NetError> {
        self.send(self.ticket.attach(self.packet(turn)), router, turn)
    }

    fn send(
        &self,
        mut parcel: Parcel,
        router: &mut Router,
        turn: &mut Turn,
    ) -> Result<(), NetError> {
        parcel.packet.wired = self.request.wired;
        router.send(self.request.to, parcel, self.request.timeout, turn)
    }
}
