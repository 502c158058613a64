//! Finds out which neighbours differ from this node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Replicator;
use super::message::{Answer, Mark, Message};
use super::peers::Gap;
use crate::facts::index::{Digest, Shard, Span};
use crate::net::LinkId;
use crate::{Lane, NodeId, Priority};

/// A comparison and its answer when the two agree, framing included.
const COMPARISON_BYTES: usize = 100;
/// Comparisons take at most one part in this many of a link's time.
const IDLE_SHARE: u32 = 50;
/// Whatever differs, a comparison must not wait behind it.
const LANE: Lane = Lane::Data(Priority::Safety);

/// A moment in this node's journal.
pub(super) struct Moment {
    sequence: u64,
    arrivals: Vec<u64>,
}

impl Replicator {
    /// Compares with each neighbour as it appears, and then with one at a time, so that idle
    /// traffic does not grow with their number.
    pub(super) async fn compare(self: Arc<Self>) {
        let mut neighbours = self.neighbours.clone();
        let mut known = BTreeMap::new();
        let mut turn = Instant::now() + self.config.compare_interval;
        loop {
            let now = Instant::now();
            let current = neighbours.borrow_and_update().clone();
            self.handle_neighbours(&known, &current, now);
            known = current;
            let wake = self.begin_comparisons(&known, &mut turn, now);
            tokio::select! {
                biased;
                changed = neighbours.changed() => if changed.is_err() { return },
                () = self.hurry.notified() => {}
                () = tokio::time::sleep_until(wake), if known.values().any(|link| !self.link(*link).broadcast) => {}
            }
        }
    }

    /// Has `peers` compared with out of turn.
    pub(super) fn hurry(&self, peers: impl IntoIterator<Item = NodeId>) {
        let mut known = self.peers.lock();
        peers.into_iter().for_each(|peer| known.entry(peer).or_default().hurry(Instant::now()));
        self.hurry.notify_one();
    }

    /// Answers a peer's [`Message::Compare`].
    pub(super) fn handle_compare(
        &self,
        peer: NodeId,
        link: LinkId,
        digest: Digest,
        apart: Duration,
    ) -> Answer {
        let mut peers = self.peers.lock();
        let known = &mut peers.entry(peer).or_default().apart;
        // A node that restarted has forgotten how long the two were apart.
        if known.is_zero() {
            *known = apart;
        }
        drop(peers);
        let (ours, moment) = self.snapshot();
        if ours != digest {
            return Answer::Marks(self.marks(link));
        }
        Shard::all().for_each(|shard| self.handle_agreement(peer, shard, &moment));
        Answer::Same
    }

    /// Sets a peer's marks against this node's, and repairs the shards in which this node is
    /// behind. Returns whether the peer is behind in any.
    pub(super) fn handle_marks(
        self: &Arc<Self>,
        peer: NodeId,
        link: LinkId,
        marks: &[Mark],
    ) -> bool {
        let mut ahead = false;
        for theirs in marks.iter().take(Shard::COUNT).filter(|mark| self.carries(link, mark.shard))
        {
            let shard = theirs.shard;
            let (ours, moment) = {
                let mut replica = self.facts.replica();
                (Mark::of(&mut replica, shard), Moment::of(&replica))
            };
            if let Some(broadcaster) = self.broadcasters.get(&link) {
                broadcaster.handle_mark(peer, ours, *theirs);
            }
            if ours == *theirs {
                self.handle_agreement(peer, shard, &moment);
                continue;
            }
            self.with_gap(peer, shard, |gap| {
                let (surplus, lack) = (
                    ours.count.saturating_sub(theirs.count),
                    theirs.count.saturating_sub(ours.count),
                );
                gap.measure(moment.arrivals[shard.number()], surplus, lack);
            });
            // The side that holds less leads, so one search serves both directions.
            if (ours.count, self.context.id()) < (theirs.count, peer) {
                self.begin_repair(peer, link, *theirs);
            } else {
                ahead = true;
            }
        }
        ahead
    }

    pub(super) fn with_gap<T>(
        &self,
        peer: NodeId,
        shard: Shard,
        edit: impl FnOnce(&mut Gap) -> T,
    ) -> T {
        edit(&mut self.peers.lock().entry(peer).or_default().shards[shard.number()])
    }

    fn handle_neighbours(
        &self,
        old: &BTreeMap<NodeId, LinkId>,
        new: &BTreeMap<NodeId, LinkId>,
        now: Instant,
    ) {
        for (&peer, link) in new.iter().filter(|(peer, link)| old.get(peer) != Some(link)) {
            self.peers.lock().entry(peer).or_default().handle_contact(now);
            if let Some(broadcaster) = self.broadcasters.get(link) {
                broadcaster.handle_newcomer();
            }
        }
        for &peer in old.keys().filter(|peer| !new.contains_key(peer)) {
            self.peers.lock().entry(peer).or_default().handle_loss(now);
            self.responder.lock().forget(peer);
            let orphans = self.tree.lock().handle_loss(peer);
            if !orphans.is_empty() {
                let graft = Message::Graft(orphans);
                self.wired_neighbours()
                    .into_iter()
                    .for_each(|(peer, _)| self.tell(peer, LANE, &graft));
            }
        }
    }

    /// Starts the comparisons that are due, and returns when the next will be.
    fn begin_comparisons(
        self: &Arc<Self>,
        neighbours: &BTreeMap<NodeId, LinkId>,
        turn: &mut Instant,
        now: Instant,
    ) -> Instant {
        let mut peers = self.peers.lock();
        let mut wired: Vec<_> = (peers.iter_mut())
            .filter_map(|(id, peer)| Some((*id, *neighbours.get(id)?, peer)))
            .filter(|(_, link, _)| !self.link(*link).broadcast)
            .collect();
        if *turn <= now
            && let Some((_, link, peer)) = wired.iter_mut().min_by_key(|(.., peer)| peer.compared)
        {
            let link = self.link(*link);
            let affordable =
                link.transit(COMPARISON_BYTES) + super::pace::rest_after(link, COMPARISON_BYTES);
            *turn = now
                + self
                    .config
                    .compare_interval
                    .max(IDLE_SHARE * affordable.saturating_sub(link.latency));
            peer.due = Some(now);
        }
        let mut wake = *turn;
        for (id, link, peer) in wired {
            match peer.due {
                Some(due) if due <= now => {
                    peer.begin_comparison(now);
                    self.context.spawn(self.clone().compare_with(id, link, peer.apart));
                }
                Some(due) => wake = wake.min(due),
                None => {}
            }
        }
        wake
    }

    async fn compare_with(self: Arc<Self>, peer: NodeId, link: LinkId, apart: Duration) {
        let (digest, moment) = self.snapshot();
        let compare = Message::Compare { digest, apart_seconds: apart.as_secs() };
        match self.ask(peer, LANE, &compare, self.patience(peer, link, COMPARISON_BYTES)).await {
            Some(Answer::Same) => {
                Shard::all().for_each(|shard| self.handle_agreement(peer, shard, &moment))
            }
            Some(Answer::Marks(marks)) if self.handle_marks(peer, link, &marks) => {
                self.tell(peer, LANE, &Message::Announce(self.marks(link)));
            }
            _ => {}
        }
    }

    /// Notes that `peer` held what this node held in `shard` at `moment`.
    fn handle_agreement(&self, peer: NodeId, shard: Shard, moment: &Moment) {
        let mut peers = self.peers.lock();
        let peer = peers.entry(peer).or_default();
        peer.shards[shard.number()] =
            Gap { arrivals_held: moment.arrivals[shard.number()], ..Gap::default() };
        let mut gaps = peer.shards.iter().zip(&moment.arrivals);
        if gaps.all(|(gap, arrivals)| {
            gap.arrivals_held >= *arrivals && gap.to_receive == 0 && !gap.repaired
        }) {
            peer.handle_agreement(Instant::now());
        }
        drop(peers);
        self.confirm_span(shard, Span::WHOLE, moment.sequence, |_| false);
    }

    fn snapshot(&self) -> (Digest, Moment) {
        let mut replica = self.facts.replica();
        (replica.digest(Shard::all()), Moment::of(&replica))
    }

    fn marks(&self, link: LinkId) -> Vec<Mark> {
        let mut replica = self.facts.replica();
        Shard::all()
            .filter(|shard| self.carries(link, *shard))
            .map(|shard| Mark::of(&mut replica, shard))
            .collect()
    }
}

impl Moment {
    fn of(replica: &crate::facts::replica::Replica) -> Self {
        let arrivals = Shard::all().map(|shard| replica.index(shard).arrivals()).collect();
        Self { sequence: replica.next_sequence(), arrivals }
    }
}
