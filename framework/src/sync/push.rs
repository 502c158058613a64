//! Passes new entries on at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::message::{self, Answer, Message};
use super::{Replicator, pace};
use crate::NodeId;
use crate::facts::index::Shard;
use crate::facts::{Arrival, Entry, Source};
use crate::net::LinkId;

/// The most arrivals whose entries share one message.
const ARRIVALS_PER_PUSH_MAX: usize = 256;
/// How long a writer that waits for a second copy leaves it to the push, beyond a round trip.
const SECOND_COPY_GRACE: Duration = Duration::from_millis(200);

impl Replicator {
    pub(super) async fn push(self: Arc<Self>, mut arrivals: mpsc::Receiver<Arrival>) {
        let mut batch = Vec::new();
        while arrivals.recv_many(&mut batch, ARRIVALS_PER_PUSH_MAX).await > 0 {
            self.pass_on(batch.drain(..));
        }
    }

    /// Pushes this node's own entries, which the consensus log was to carry but has not.
    pub(crate) fn push_proposed(self: &Arc<Self>, entries: &[Entry]) {
        self.pass_on([Arrival { entries: entries.to_vec(), source: Source::Local }].into_iter());
    }

    fn pass_on(self: &Arc<Self>, arrivals: impl Iterator<Item = Arrival>) {
        let neighbours = self.wired_neighbours();
        let mut parcels = BTreeMap::<_, Vec<Entry>>::new();
        for Arrival { entries, source } in arrivals {
            self.offer_to_broadcasters(&entries, source);
            self.credit_source(&entries, source);
            let tree = self.tree.lock();
            for entry in &entries {
                let wanted = |peer: NodeId| match source {
                    Source::Local => true,
                    Source::Pushed(from, _) => {
                        peer != from && tree.feeds(peer, entry.dot().writer.node)
                    }
                    Source::Proposed | Source::Repaired(..) | Source::Consensus => false,
                };
                for &(peer, link) in neighbours.iter().filter(|(peer, _)| wanted(*peer)) {
                    let key = (Shard::of(entry), peer, link, source == Source::Local);
                    parcels.entry(key).or_default().push(entry.clone());
                }
            }
            drop(tree);
            if let Source::Repaired(from, link) = source {
                self.follow_repair(&entries, from, link, &neighbours);
            }
        }
        for ((shard, peer, link, own), entries) in parcels {
            self.send_parcel(shard, peer, link, own, entries);
        }
    }

    /// Returns once another node has `entries` on its disk.
    pub(crate) async fn replicate(&self, entries: &[Entry]) {
        let mut departures = self.facts.departures();
        let departed = async {
            let mut waiting = entries;
            loop {
                let left = {
                    let replica = self.facts.replica();
                    waiting.iter().take_while(|entry| replica.has_left(entry)).count()
                };
                waiting = &waiting[left..];
                if waiting.is_empty() {
                    return;
                }
                departures.changed().await.expect("the facts outlive their borrower");
            }
        };
        tokio::select! {
            biased;
            () = departed => {}
            () = self.hand_over(entries) => self.facts.confirm(entries),
        }
    }

    /// The neighbours that a point-to-point link leads to.
    pub(super) fn wired_neighbours(&self) -> Vec<(NodeId, LinkId)> {
        let neighbours = self.neighbours.borrow();
        neighbours
            .iter()
            .map(|(peer, link)| (*peer, *link))
            .filter(|(_, link)| !self.link(*link).broadcast)
            .collect()
    }

    /// Asks one neighbour after another to store `entries`, until one does. A broadcast is never
    /// acknowledged, and a push may be lost.
    async fn hand_over(&self, entries: &[Entry]) {
        let bytes: usize = entries.iter().map(|entry| entry.bytes().len()).sum();
        let Some(shard) = entries.iter().map(Shard::of).max_by_key(|shard| shard.bulk) else {
            return;
        };
        for attempt in 0.. {
            let mut neighbours: Vec<_> =
                self.neighbours.borrow().iter().map(|(peer, link)| (*peer, *link)).collect();
            neighbours.retain(|(_, link)| {
                self.carries(*link, shard) && bytes <= pace::push_bytes_max(self.link(*link))
            });
            neighbours.sort_by_key(|(peer, _)| self.messenger.round_trip(*peer));
            let Some(&(peer, link)) = neighbours.get(attempt % neighbours.len().max(1)) else {
                tokio::time::sleep(SECOND_COPY_GRACE).await;
                continue;
            };
            tokio::time::sleep(SECOND_COPY_GRACE + self.messenger.round_trip(peer)).await;
            let give = Message::Give(Entry::encode_all(entries));
            if self.ask(peer, shard.lane(), &give, self.patience(peer, link, bytes)).await
                == Some(Answer::Stored)
            {
                return;
            }
        }
    }

    /// Sends entries of one shard. A writer asks for an acknowledgement, and a relay does not.
    fn send_parcel(
        self: &Arc<Self>,
        shard: Shard,
        peer: NodeId,
        link: LinkId,
        own: bool,
        entries: Vec<Entry>,
    ) {
        let size: usize = entries.iter().map(|entry| entry.bytes().len()).sum();
        if size > pace::push_bytes_max(self.link(link)) {
            return self.hurry([peer]);
        }
        let bytes = Entry::encode_all(&entries);
        if !own {
            let _ = self.entries.send(peer, shard.lane(), bytes);
            return;
        }
        let reply =
            self.entries.request(peer, shard.lane(), bytes, self.patience(peer, link, size));
        let this = self.clone();
        self.context.spawn(async move {
            if reply.await.is_ok_and(|reply| reply == message::encode(&Answer::Stored)) {
                this.facts.confirm(&entries);
                this.with_gap(peer, shard, |gap| gap.arrivals_held += entries.len() as u64);
            } else {
                this.hurry([peer]);
            }
        });
    }

    /// The node that brought entries holds them, and has that many fewer for this one.
    fn credit_source(&self, entries: &[Entry], source: Source) {
        let (Source::Pushed(from, _) | Source::Repaired(from, _)) = source else { return };
        for entry in entries {
            self.with_gap(from, Shard::of(entry), |gap| {
                gap.arrivals_held += 1;
                gap.to_receive = gap.to_receive.saturating_sub(1);
            });
        }
    }

    /// Repaired entries are not pushed on: after a split the neighbours are fetching them too.
    /// They are asked instead, and the tree that failed to bring the entries is mended.
    fn follow_repair(
        &self,
        entries: &[Entry],
        from: NodeId,
        link: LinkId,
        neighbours: &[(NodeId, LinkId)],
    ) {
        let Some(first) = entries.first() else { return };
        self.hurry(neighbours.iter().map(|(peer, _)| *peer).filter(|peer| *peer != from));
        let mut writers: BTreeSet<_> =
            entries.iter().map(|entry| entry.dot().writer.node).collect();
        writers.retain(|writer| neighbours.iter().all(|(peer, _)| peer != writer));
        if !writers.is_empty() && !self.link(link).broadcast {
            self.tell(
                from,
                first.priority().into(),
                &Message::Graft(writers.into_iter().collect()),
            );
        }
    }
}
