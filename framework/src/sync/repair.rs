//! The side of a repair that leads: it sends cells until the peer has found the difference, then
//! takes what it lacks and gives what the peer lacks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::time::Instant;

use super::Replicator;
use super::message::{Answer, Mark, Message, Opening, Session};
use super::pace::{self, Pace};
use super::responder::next_chunk;
use crate::facts::Source;
use crate::facts::index::{Shard, Span};
use crate::facts::sketch::{CELL_BYTES, EntryId};
use crate::net::LinkId;
use crate::plugin::Link;
use crate::{NodeId, Priority};

/// Enough for the usual difference of one or two entries.
const CELLS_FIRST: usize = 6;
/// A span is cut into at most 2 to this many parts at once.
const SPLIT_BITS_MAX: u32 = 4;
/// Chunks under way in each direction on a point-to-point link, to hide round trips and disks.
const STREAMS: usize = 3;
/// How long a repair gives way to more urgent ones before it takes its share of the link.
const GIVE_WAY_MAX: Duration = Duration::from_secs(5);
/// Fewer bytes than this say more about latency than about bandwidth.
const BANDWIDTH_SAMPLE_BYTES_MIN: usize = 2048;

/// One repair of one shard against one peer. Each step returns `None` if the peer failed it.
struct Repair {
    replicator: Arc<Replicator>,
    peer: NodeId,
    link_id: LinkId,
    link: Link,
    shard: Shard,
    /// Until when this repair waits for more urgent ones.
    gives_way_until: Instant,
    pace: Mutex<Pace>,
    bytes_moved: AtomicUsize,
}

enum Search {
    Found {
        session: Session,
        offered: u64,
        wanted: VecDeque<EntryId>,
    },
    /// The difference is too large, so the span must be cut into 2 to this many parts.
    Split(u8),
}

impl Replicator {
    /// Repairs a shard against a peer that holds `theirs`, unless a repair of it is running.
    pub(super) fn begin_repair(self: &Arc<Self>, peer: NodeId, link: LinkId, theirs: Mark) {
        let shard = theirs.shard;
        let best_link = self.neighbours.borrow().get(&peer).copied();
        if best_link.is_some_and(|best| best != link)
            || !self.repairs.send_if_modified(|running| running.insert((link, shard)))
        {
            return;
        }
        let repair = Repair {
            replicator: self.clone(),
            peer,
            link_id: link,
            link: *self.link(link),
            shard,
            gives_way_until: Instant::now() + GIVE_WAY_MAX,
            pace: Mutex::new(Pace::new(self.link(link))),
            bytes_moved: AtomicUsize::new(0),
        };
        let mut neighbours = self.neighbours.clone();
        let this = self.clone();
        self.context.spawn(async move {
            let is_gone =
                |now: &BTreeMap<_, _>| best_link.is_some() && now.get(&peer) != Some(&link);
            // Dropping the repair calls the messenger, so the borrow must have ended by then.
            let gone = async { _ = neighbours.wait_for(is_gone).await };
            let finished = tokio::select! {
                biased;
                () = gone => None,
                finished = repair.run(theirs) => finished,
            };
            this.repairs.send_if_modified(|running| running.remove(&(link, shard)));
            let bytes = repair.bytes_moved.into_inner();
            tracing::debug!(%peer, ?shard, bytes, finished = finished.is_some(), "repair ended");
            this.context.health().counter("repairs").add(1);
            match this.broadcasters.get(&link) {
                Some(broadcaster) => broadcaster.handle_repair_end(shard),
                // The others' turn, and proof that these two now agree.
                None => this.hurry(this.wired_neighbours().into_iter().map(|(peer, _)| peer)),
            }
        });
    }
}

impl Repair {
    async fn run(&self, theirs: Mark) -> Option<()> {
        let Self { replicator, peer, shard, .. } = self;
        if let Some(broadcaster) = replicator.broadcasters.get(&self.link_id) {
            broadcaster.await_turn(*shard).await;
            if Mark::of(&mut replicator.facts.replica(), *shard) == theirs {
                return Some(());
            }
        }
        let thorough = replicator.with_gap(*peer, *shard, |gap| {
            if gap.spans.is_empty() {
                gap.spans.push(Span::WHOLE);
            }
            std::mem::replace(&mut gap.repaired, true)
        });
        while let Some(span) = replicator.with_gap(*peer, *shard, |gap| gap.spans.last().copied()) {
            let parts = match self.search(span, thorough).await? {
                Search::Found { session, offered, wanted } => {
                    self.exchange(session, offered, wanted).await?;
                    None
                }
                Search::Split(bits) => span.split(bits),
            };
            replicator.with_gap(*peer, *shard, |gap| {
                // An agreement seen meanwhile has emptied the list.
                if gap.spans.pop().is_some() {
                    gap.spans.extend(parts.into_iter().flatten().rev());
                }
            });
        }
        Some(())
    }

    async fn search(&self, span: Span, thorough: bool) -> Option<Search> {
        let session = Session { shard: self.shard, nonce: self.replicator.context.rng().random() };
        let ((count, sketch), before, arrivals) = {
            let replica = self.replicator.facts.replica();
            let index = replica.index(self.shard);
            (index.sketch(span), replica.next_sequence(), index.arrivals())
        };
        let cells_max = pace::cells_max(&self.link);
        let mut sent = if count == 0 { 0 } else { CELLS_FIRST };
        let mut message = Message::Open(Opening {
            session,
            span,
            thorough,
            cells: sketch.cells()[..sent].to_vec(),
        });
        loop {
            // The answer may list an id for nearly every cell.
            let at_least = match self.ask(&message, 2 * sent * CELL_BYTES).await? {
                Answer::More { count: theirs } => usize::try_from(theirs).ok()?.abs_diff(count),
                Answer::Difference { offered, lacking, put_off } => {
                    let missing: BTreeSet<_> = lacking.iter().collect();
                    self.replicator.confirm_span(self.shard, span, before, |entry| {
                        missing.contains(&entry.place().id())
                    });
                    if span == Span::WHOLE {
                        let lacking = lacking.len() as u64;
                        self.replicator.with_gap(self.peer, self.shard, |gap| {
                            gap.measure(arrivals, lacking, offered)
                        });
                    }
                    let wanted = lacking.into_iter().skip(put_off as usize).collect();
                    return Some(Search::Found { session, offered, wanted });
                }
                _ => return None,
            };
            let needed = at_least.saturating_add(at_least / 3);
            if count == 0 || needed > cells_max {
                let parts = needed.div_ceil(cells_max / 2).clamp(2, 1 << SPLIT_BITS_MAX);
                return Some(Search::Split(parts.next_power_of_two().ilog2() as u8));
            }
            if sent == cells_max {
                return Some(Search::Split(2));
            }
            // Small steps waste few cells, and large ones few round trips.
            let step = if sent < 64 { sent } else { sent / 5 };
            let next = needed.max(sent + step).min(cells_max);
            self.rest((next - sent) * CELL_BYTES).await;
            message = Message::Cells {
                session,
                from: sent as u16,
                cells: sketch.cells()[sent..next].to_vec(),
            };
            sent = next;
        }
    }

    async fn exchange(
        &self,
        session: Session,
        offered: u64,
        wanted: VecDeque<EntryId>,
    ) -> Option<()> {
        if offered == 0 && wanted.is_empty() {
            return Some(());
        }
        let more_urgent = |running: &BTreeSet<(LinkId, Shard)>| {
            running
                .iter()
                .any(|(link, shard)| *link == self.link_id && shard.priority < self.shard.priority)
        };
        let mut repairs = self.replicator.repairs.subscribe();
        let _ = tokio::time::timeout_at(self.gives_way_until, async {
            repairs.wait_for(|running| !more_urgent(running)).await.is_ok()
        })
        .await;

        let (started, bytes_before) = (Instant::now(), self.bytes_moved.load(Ordering::Relaxed));
        let streams =
            |entries: u64| 0..entries.min(if self.link.broadcast { 1 } else { STREAMS as u64 });
        let (giving, remaining, wanted) =
            (streams(wanted.len() as u64), AtomicU64::new(offered), Mutex::new(wanted));
        // Neither direction ends the other: a node whose disk is full still gives what it has.
        let (taken, given) = futures::future::join(
            join_all(streams(offered).map(|_| self.take(session, &remaining))),
            join_all(giving.map(|_| self.give(&wanted))),
        )
        .await;
        let bytes = self.bytes_moved.load(Ordering::Relaxed) - bytes_before;
        if bytes >= BANDWIDTH_SAMPLE_BYTES_MIN {
            self.replicator
                .peers
                .lock()
                .entry(self.peer)
                .or_default()
                .record_transfer(bytes, started.elapsed());
        }
        // A stream that asks once the others have taken everything finds the session gone.
        let took_all = remaining.into_inner() == 0 && taken.iter().all(|stored| *stored);
        (took_all && given.iter().all(Option::is_some)).then_some(())
    }

    /// Takes chunks while the peer has any. Returns whether those that came were stored.
    async fn take(&self, session: Session, remaining: &AtomicU64) -> bool {
        while remaining.load(Ordering::Relaxed) > 0 {
            let bytes_max = self.pace.lock().chunk_bytes();
            let take = Message::Take { session, bytes_max: bytes_max as u32 };
            let started = Instant::now();
            let Some(Answer::Entries { bytes, remaining: left }) =
                self.ask(&take, STREAMS * bytes_max).await
            else {
                break;
            };
            let took = started.elapsed();
            remaining.fetch_min(left, Ordering::Relaxed);
            let Some(entries) = self.replicator.decode_entries(self.peer, self.link_id, &bytes)
            else {
                return false;
            };
            if self
                .replicator
                .facts
                .receive(entries, Source::Repaired(self.peer, self.link_id))
                .await
                .is_err()
            {
                return false;
            }
            self.after_chunk(
                if self.link.broadcast { bytes_max } else { bytes.len() },
                took,
                left > 0,
            )
            .await;
        }
        true
    }

    async fn give(&self, wanted: &Mutex<VecDeque<EntryId>>) -> Option<()> {
        loop {
            let bytes_max = self.pace.lock().chunk_bytes();
            let entries = next_chunk(
                &mut wanted.lock(),
                self.replicator.facts.replica().index(self.shard),
                bytes_max,
            );
            if entries.is_empty() {
                return Some(());
            }
            let bytes: usize = entries.iter().map(|entry| entry.bytes().len()).sum();
            let started = Instant::now();
            let answer = self
                .ask(
                    &Message::Give(self.replicator.enclose(self.link_id, &entries)),
                    STREAMS * bytes,
                )
                .await?;
            // On a broadcast link the answer is only to the empty message behind the entries.
            if answer == Answer::Stored && !self.link.broadcast {
                self.replicator.facts.confirm(&entries);
            }
            self.replicator
                .with_gap(self.peer, self.shard, |gap| gap.arrivals_held += entries.len() as u64);
            let more = !wanted.lock().is_empty();
            self.after_chunk(bytes, started.elapsed(), more).await;
        }
    }

    async fn after_chunk(&self, bytes: usize, took: Duration, more: bool) {
        self.bytes_moved.fetch_add(bytes, Ordering::Relaxed);
        if more {
            let backoff =
                self.pace.lock().record(took, self.replicator.messenger.round_trip(self.peer));
            if !backoff.is_zero() {
                tokio::time::sleep(backoff).await;
            }
            self.rest(bytes).await;
        }
    }

    /// Spreads a backlog over the link's airtime budget. The extra half is for framing, and for all
    /// else that the sender has to say.
    async fn rest(&self, bytes: usize) {
        if self.shard.priority != Priority::Safety && self.link.duty_cycle < 1.0 {
            tokio::time::sleep(pace::rest_after(&self.link, bytes + bytes / 2)).await;
        }
    }

    async fn ask(&self, message: &Message, bytes: usize) -> Option<Answer> {
        let patience = self.replicator.patience(self.peer, self.link_id, bytes);
        self.replicator.ask(self.peer, self.shard.lane(), message, patience).await
    }
}
