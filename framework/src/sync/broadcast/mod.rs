//! Push and comparison on a link where one transmission serves all in range.

mod repeat;
mod schedule;

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::repeat::Origin;
use self::schedule::{Schedule, Transmit};
use super::message::{self, Mark, Message};
use super::{Replicator, SyncConfig, pace};
use crate::facts::index::Shard;
use crate::facts::{Entry, Source};
use crate::net::LinkId;
use crate::plugin::Link;
use crate::{Context, Lane, NodeId, Priority};

/// What framing and sealing add to a frame of entries.
const FRAMING_BYTES_MAX: usize = 32;
/// The time over which the nodes that heard one announcement spread their repairs.
const REPAIR_JITTER_SLOTS: u32 = 16;
/// How often a repair is put off because another's is bringing the same entries.
const REPAIR_DEFERRALS_MAX: usize = 32;

/// One broadcast link's [`Schedule`], shared with the task that follows it.
pub(super) struct Broadcaster {
    context: Context,
    link: Link,
    schedule: Mutex<Schedule>,
    changed: Notify,
}

impl Broadcaster {
    pub(super) fn new(context: &Context, config: &SyncConfig, link: Link) -> Self {
        let shards = Shard::all().filter(|shard| config.carries(&link, *shard));
        let schedule = Mutex::new(Schedule::new(link, shards, Instant::now(), context.rng()));
        Self { context: context.clone(), link, schedule, changed: Notify::new() }
    }

    pub(super) fn handle_mark(&self, peer: NodeId, ours: Mark, theirs: Mark) {
        self.edit(|schedule, now| schedule.handle_mark(peer, ours, theirs, now));
    }

    pub(super) fn handle_overheard(&self, from: NodeId, entries: &[Entry]) {
        self.edit(|schedule, _| {
            entries.iter().for_each(|entry| schedule.handle_overheard(from, entry))
        });
    }

    pub(super) fn handle_newcomer(&self) {
        self.edit(|schedule, now| schedule.handle_news(None, now));
    }

    pub(super) fn handle_repair_end(&self, shard: Shard) {
        self.edit(|schedule, now| schedule.handle_news(Some(shard), now));
    }

    /// Waits a random time, and longer while another node's repair is feeding this one.
    pub(super) async fn await_turn(&self, shard: Shard) {
        let mut rng = self.context.rng();
        let jitter = REPAIR_JITTER_SLOTS * schedule::slot(&self.link);
        let between_chunks = match shard.priority {
            Priority::Safety => jitter,
            _ => 2 * (jitter + pace::rest_after(&self.link, pace::push_bytes_max(&self.link))),
        };
        let mut start = Instant::now();
        for _ in 0..REPAIR_DEFERRALS_MAX {
            tokio::time::sleep_until(start + jitter.mul_f64(rng.random())).await;
            match self.schedule.lock().last_fed(shard) {
                Some(fed) if fed.elapsed() < between_chunks => start = fed + between_chunks,
                _ => return,
            }
        }
    }

    fn edit(&self, edit: impl FnOnce(&mut Schedule, Instant)) {
        edit(&mut self.schedule.lock(), Instant::now());
        self.changed.notify_one();
    }
}

impl Replicator {
    pub(super) async fn broadcast(self: Arc<Self>, link: LinkId) {
        let broadcaster = &self.broadcasters[&link];
        loop {
            let lanes = Priority::ALL.into_iter().map(Lane::from);
            let busy: Vec<_> = lanes.filter(|it| self.messenger.backlog(link, *it) > 0).collect();
            let Some(deadline) = self.transmit(link, broadcaster, &busy) else { return };
            let mut draining: FuturesUnordered<_> =
                busy.iter().map(|lane| self.messenger.drained(link, *lane)).collect();
            tokio::select! {
                biased;
                () = broadcaster.changed.notified() => {}
                Some(()) = draining.next() => {}
                () = tokio::time::sleep_until(deadline) => {}
            }
        }
    }

    /// Tells each broadcast link of entries that are new here.
    pub(super) fn offer_to_broadcasters(&self, entries: &[Entry], source: Source) {
        for (&link, broadcaster) in &self.broadcasters {
            let neighbours = self.neighbours.borrow();
            // Where faster links reach every neighbour, only what is urgent is worth the airtime.
            let hearers = neighbours.values().filter(|best| **best == link).count();
            let needed = neighbours.is_empty() || hearers > 0;
            drop(neighbours);
            broadcaster.edit(|schedule, now| {
                for entry in
                    entries.iter().filter(|entry| needed || entry.priority() == Priority::Safety)
                {
                    schedule.handle_news(Some(Shard::of(entry)), now);
                    match source {
                        Source::Repaired(from, on) if on == link => {
                            if schedule.handle_fed(Shard::of(entry), now) {
                                schedule.handle_entry(entry, Origin::Heard(from), hearers, now);
                            }
                        }
                        Source::Pushed(from, on) if on == link => {
                            schedule.handle_entry(entry, Origin::Heard(from), hearers, now)
                        }
                        Source::Local => schedule.handle_entry(entry, Origin::Here, hearers, now),
                        _ => schedule.handle_entry(entry, Origin::Elsewhere, hearers, now),
                    }
                }
            });
        }
    }

    /// Sends what is due, and returns when more will be.
    fn transmit(&self, link: LinkId, broadcaster: &Broadcaster, busy: &[Lane]) -> Option<Instant> {
        let now = Instant::now();
        let mut replica = self.facts.replica();
        let mut schedule = broadcaster.schedule.lock();
        let mut entries = Vec::new();
        let mut announcements = Vec::new();
        for transmit in schedule
            .poll(now, busy, |entry| replica.index(Shard::of(entry)).contains(entry.place()))
        {
            match transmit {
                Transmit::Entry(entry) => entries.push(entry),
                Transmit::Announce(shard) => announcements.push(Mark::of(&mut replica, shard)),
            }
        }
        let deadline = schedule.deadline(busy);
        drop((schedule, replica));
        for frame in by_frame(&broadcaster.link, &entries) {
            let _ =
                self.entries.broadcast(link, frame[0].priority().into(), Entry::encode_all(frame));
        }
        for mark in announcements {
            let _ = self.messages.broadcast(
                link,
                mark.shard.lane(),
                message::encode(&Message::Announce(vec![mark])),
            );
        }
        deadline
    }
}

/// Groups entries of one priority so that each group fits a frame: a lost fragment would lose all.
pub(super) fn by_frame<'a>(
    link: &Link,
    mut entries: &'a [Entry],
) -> impl Iterator<Item = &'a [Entry]> + use<'a> {
    let room = link.frame_bytes_max.saturating_sub(FRAMING_BYTES_MAX);
    std::iter::from_fn(move || {
        let priority = entries.first()?.priority();
        let mut bytes = 0;
        let fitting = entries.iter().take_while(|entry| {
            bytes += entry.bytes().len();
            bytes <= room && entry.priority() == priority
        });
        entries.split_off(..fitting.count().max(1))
    })
}
