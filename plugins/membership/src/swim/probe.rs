//! What the clock sets off: heartbeats, probes and verdicts.

use muster::NodeId;
use muster::plugin::MemberState::{self, Alive, Dead, Suspect};
use rand::RngExt;
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::Swim;
use crate::phi::Accrual;
use crate::wire::{Claim, Kind, Route};

const PROBES_TO_SUSPECT: u32 = 2;
const HELPERS: usize = 3;
/// A split puts many nodes in doubt at once. Only about so many get indirect probes in a round.
const HELPED_DOUBTS_MAX: u32 = 4;
const BEATS_PER_AUDIT: u64 = 16;

/// A run of probes. It counts probes and not time, so a pause of this node convicts nobody.
#[derive(Debug)]
pub(super) struct Doubt {
    cause: Cause,
    /// A node that is no neighbour is dear to probe, so it is only given time to refute.
    far: bool,
    probes: u32,
    probe_at: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// Heartbeats stopped, a connection closed, or the node's turn came.
    Silence,
    /// Another node failed, and a split would have taken this one too.
    Sweep,
    /// Another node suspects it.
    Hearsay,
}

impl Doubt {
    /// Whether the node should refute, for the sake of whoever suspects it.
    pub(super) fn accuses(&self) -> bool {
        self.cause == Cause::Hearsay
    }
}

impl Swim {
    pub(crate) fn poll_timeout(&self) -> Instant {
        let overdue = self.watched.values().map(Accrual::overdue_at);
        let probes = self.doubts.values().map(|doubt| doubt.probe_at);
        overdue.chain(probes).chain(self.news_at).fold(self.beat_at, Instant::min)
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if now > self.poll_timeout() + self.pace.probe_timeout() {
            self.handle_own_pause(now);
        }
        if self.beat_at <= now {
            self.beat(now);
        }
        let overdue = self.watched.extract_if(.., |_, accrual| accrual.overdue_at() <= now);
        for (node, _) in overdue.collect::<Vec<_>>() {
            self.doubt(node, Cause::Silence, now);
        }
        let due = self.doubts.iter().filter(|(_, doubt)| doubt.probe_at <= now);
        for node in due.map(|(node, _)| *node).collect::<Vec<_>>() {
            self.probe(node, now);
        }
        if self.news_at.is_some_and(|at| at <= now) {
            self.flush_news(now);
        }
    }

    /// Starts to probe a node that is thought alive.
    pub(super) fn doubt(&mut self, node: NodeId, cause: Cause, now: Instant) {
        if let Some(doubt) = self.doubts.get_mut(&node) {
            if cause == Cause::Hearsay && doubt.cause == Cause::Sweep {
                doubt.cause = cause;
            }
        } else if node != self.id
            && self.table.is(node, Alive)
            && let Some(member) = self.table.member(node)
        {
            member.doubted_at = now;
            let far = cause != Cause::Silence && !self.neighbours.contains(&node);
            self.doubts.insert(node, Doubt { cause, far, probes: 0, probe_at: now });
        }
    }

    /// Silence while this node was not listening is no evidence.
    fn handle_own_pause(&mut self, now: Instant) {
        self.pace.falter();
        self.answered_since_beat = false;
        self.watched.values_mut().for_each(|accrual| accrual.forgive(now));
        self.doubts.values_mut().for_each(|doubt| doubt.probes = 0);
    }

    fn beat(&mut self, now: Instant) {
        self.beat_at = now + self.pace.interval;
        self.beats += 1;
        self.judge_own_health();
        self.choose_partner(now);
        if let Some(partner) = self.partner {
            self.watched.entry(partner).or_insert_with(|| Accrual::new(self.pace.model, now));
            self.send(partner, Kind::Beat, now);
        }
        self.give_up_on_the_unheard(now);
        // Trying the dead is how a split heals on links that announce no connections.
        let absent = self.table.nodes(Dead).chain(self.table.nodes(Suspect));
        if let Some(node) = absent.choose(&mut self.rng) {
            self.send(node, Kind::Ping, now);
        }
        // Two nodes that watch only each other can fail together.
        if self.beats.is_multiple_of(BEATS_PER_AUDIT)
            && let Some(&node) = self.neighbours.iter().choose(&mut self.rng)
        {
            self.doubt(node, Cause::Silence, now);
        }
    }

    /// When several nodes all fail to answer, this one is the likelier culprit.
    fn judge_own_health(&mut self) {
        let answered = std::mem::take(&mut self.answered_since_beat);
        let expected = |belief: &Claim| belief.state.is_present() && belief.incarnation > 0;
        if answered || self.table.beliefs().filter(expected).count() <= 2 {
            self.pace.recover();
        } else {
            self.pace.falter();
        }
    }

    /// The next live neighbour by id, which spreads the watching evenly.
    fn choose_partner(&mut self, now: Instant) {
        let ring = self.neighbours.range(self.id..).chain(self.neighbours.range(..self.id));
        let partner = ring.copied().find(|node| self.table.is(*node, Alive));
        if let Some(former) = std::mem::replace(&mut self.partner, partner)
            && Some(former) != partner
            && self.watched.remove(&former).is_some()
        {
            self.doubt(former, Cause::Silence, now);
        }
    }

    /// Suspects that no doubt covers have not been heard from since this node started.
    fn give_up_on_the_unheard(&mut self, now: Instant) {
        let expired = |node: &NodeId| {
            let since = self.table.doubted_at(*node);
            !self.doubts.contains_key(node) && since.is_some_and(|at| at + self.pace.grace() <= now)
        };
        for node in self.table.nodes(Suspect).filter(expired).collect::<Vec<_>>() {
            self.judge(node, Dead);
        }
    }

    fn probe(&mut self, node: NodeId, now: Instant) {
        let Some(doubt) = self.doubts.get_mut(&node) else { return };
        let Doubt { cause, far, probes: missed, .. } = *doubt;
        doubt.probes += 1;
        doubt.probe_at = now + self.pace.probe_timeout() * if far { 2 } else { 1 };
        if missed >= self.pace.probes_to_convict() {
            self.doubts.remove(&node);
            self.judge(node, Dead);
            if cause == Cause::Silence {
                self.call_the_roll(node, now);
            }
            return;
        }
        if missed == PROBES_TO_SUSPECT {
            self.judge(node, Suspect);
            self.denounce(node, now);
            if cause == Cause::Silence {
                for other in self.neighbours.clone() {
                    self.doubt(other, Cause::Sweep, now);
                }
            }
        }
        if !far {
            self.ping(node, missed > 0, now);
        }
    }

    fn ping(&mut self, node: NodeId, indirectly_too: bool, now: Instant) {
        let ping = self.send(node, Kind::Ping, now).clone();
        if indirectly_too && self.rng.random_range(0..self.doubts.len() as u32) < HELPED_DOUBTS_MAX
        {
            let others = self.neighbours.iter().copied().filter(|other| *other != node);
            let helpers = others.filter(|other| self.table.is(*other, Alive));
            for helper in helpers.sample(&mut self.rng, HELPERS) {
                self.outbox.push_back_mut((helper, ping.clone())).1.route = Route::For(node);
                // A helper that answers for itself shows that this node can still hear.
                self.send(helper, Kind::Ping, now);
            }
        }
    }

    /// The way to far nodes may have led through `dead`. Those that can still hear will refute.
    fn call_the_roll(&mut self, dead: NodeId, now: Instant) {
        let since = self.table.doubted_at(dead);
        for node in self.table.nodes(Alive).collect::<Vec<_>>() {
            let unproven = self.table.member(node).is_some_and(|it| Some(it.renewed_at) < since);
            if unproven && node != self.id && !self.neighbours.contains(&node) {
                self.doubt(node, Cause::Sweep, now);
                self.denounce(node, now);
            }
        }
    }

    /// Spreads a suspicion, once for each incarnation.
    pub(super) fn denounce(&mut self, node: NodeId, now: Instant) {
        if let Some(belief) = self.table.belief(node)
            && let Some(member) = self.table.member(node)
            && std::mem::replace(&mut member.denounced, belief.incarnation) < belief.incarnation
        {
            self.spread(Claim { state: Suspect, ..belief }, now);
        }
    }

    pub(super) fn judge(&mut self, node: NodeId, state: MemberState) {
        if let Some(belief) = self.table.belief(node) {
            self.table.believe(Claim { state, ..belief });
        }
    }
}
