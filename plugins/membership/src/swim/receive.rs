//! What a packet sets off: signs of life, claims, answers and the repair of tables.

use std::time::Duration;

use muster::NodeId;
use muster::plugin::MemberState::{Alive, Dead, Left, Suspect};
use tokio::time::Instant;

use super::{Cause, Swim};
use crate::phi::Accrual;
use crate::wire::{Claim, Kind, Packet, Route};

/// Tables that stayed different after an exchange, as when rosters differ, wait so many beats.
const BEATS_BETWEEN_FUTILE_REPAIRS: u32 = 16;

impl Swim {
    pub(crate) fn handle_packet(&mut self, from: NodeId, packet: Packet, now: Instant) {
        let author = match packet.route {
            Route::Direct => from,
            Route::From(author) => author,
            Route::For(target) => {
                return self
                    .outbox
                    .push_back((target, Packet { route: Route::From(from), ..packet }));
            }
        };
        let Some(before) = self.table.belief(author).filter(|_| author != self.id) else { return };
        self.learn(Claim { node: author, incarnation: packet.incarnation, state: Alive }, now);
        self.note_sign_of_life(author, &packet, now);
        for claim in &packet.claims {
            self.learn(*claim, now);
        }
        let answer = match packet.kind {
            Kind::Beat => Kind::BeatAck,
            Kind::Ping => Kind::Ack,
            Kind::News => return,
            Kind::Table => return self.send_table(author, Kind::News, packet.digest, now),
            Kind::Ack | Kind::BeatAck => {
                let returned = before.state != Alive && self.neighbours.contains(&author);
                return self.repair(author, packet.digest, returned, now);
            }
        };
        let answer = self.send(author, answer, now);
        if packet.incarnation < before.incarnation {
            answer.claims.push(before);
        }
        if author != from {
            let (to, answer) = self.outbox.back_mut().expect("the answer was just queued");
            (*to, answer.route) = (from, Route::For(author));
        }
    }

    /// A packet proves life only as of the stamp that it echoes, so a late one revives nobody.
    fn note_sign_of_life(&mut self, node: NodeId, packet: &Packet, now: Instant) {
        let stamp = self.stamp(now);
        let Some(member) = self.table.member(node) else { return };
        member.stamp = Some(packet.stamp);
        let Some(echo) = packet.echo else { return };
        let age = Duration::from_millis(stamp.0.wrapping_sub(echo.0).into());
        // Stamps are cut to whole milliseconds.
        let since_doubt = age <= now - member.doubted_at + Duration::from_millis(1);
        if age > self.pace.grace() || !since_doubt || self.table.is(node, Left) {
            return;
        }
        self.judge(node, Alive);
        if self.doubts.remove(&node).is_some() && packet.kind == Kind::Ack {
            self.pace.observe_round_trip(age);
        }
        if age > self.pace.interval + self.pace.probe_timeout() {
            return;
        }
        self.answered_since_beat = true;
        // Two nodes that are each other's partner must not mix two rhythms.
        let heartbeat = if self.partner == Some(node) { Kind::BeatAck } else { Kind::Beat };
        if packet.kind == heartbeat
            && self.table.member(node).is_some_and(|member| member.echo.replace(echo) != Some(echo))
        {
            if heartbeat == Kind::BeatAck {
                self.pace.observe_round_trip(age);
            }
            (self.watched.entry(node).and_modify(|accrual| accrual.heartbeat(now)))
                .or_insert_with(|| Accrual::new(self.pace.model, now));
        }
    }

    fn learn(&mut self, claim: Claim, now: Instant) {
        let Some(belief) = self.table.belief(claim.node) else { return };
        let newer = claim.incarnation > belief.incarnation;
        if !newer && (claim.incarnation < belief.incarnation || belief.state == Left) {
            return;
        }
        match claim.state {
            Alive if !newer => {}
            // A claim from before a restart. Adopting it lets two clones settle, too.
            Alive if claim.node == self.id => self.table.believe(claim),
            _ if claim.node == self.id => {
                let incarnation = claim.incarnation.saturating_add(1);
                self.announce(Claim { node: self.id, incarnation, state: Alive }, now);
            }
            Alive | Left => {
                self.doubts.remove(&claim.node);
                self.table.renew(claim.node, now);
                if claim.state == Left {
                    self.watched.remove(&claim.node);
                }
                self.announce(claim, now);
            }
            Suspect | Dead => {
                let state = if belief.state == Left { Dead } else { belief.state };
                self.table.believe(Claim { state, ..claim });
                self.doubt(claim.node, Cause::Hearsay, now);
                // A verdict may be old, as after a split. A neighbour can be asked about it first.
                let asked = claim.state == Dead && self.neighbours.contains(&claim.node);
                if state.is_present() && !asked {
                    self.denounce(claim.node, now);
                }
            }
        }
    }

    /// Makes up for lost news by trading tables with a node whose digest differs.
    fn repair(&mut self, node: NodeId, digest: u32, urgent: bool, now: Instant) {
        let digests = [self.table.digest(), digest];
        let rested = self.compared.is_none_or(|(at, before)| {
            let beats = if before == digests { BEATS_BETWEEN_FUTILE_REPAIRS } else { 1 };
            at + self.pace.interval * beats <= now
        });
        if digests[0] != digests[1] && (urgent || rested) {
            self.compared = Some((now, digests));
            self.send_table(node, Kind::Table, digest, now);
        }
    }

    fn send_table(&mut self, to: NodeId, kind: Kind, their_digest: u32, now: Instant) {
        if their_digest != self.table.digest() {
            let known = self.table.beliefs().filter(|belief| belief.incarnation > 0).collect();
            self.send(to, kind, now).claims = known;
        }
    }
}
