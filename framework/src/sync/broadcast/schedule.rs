//! What to say on a broadcast link, and when.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::facts::Entry;
use crate::facts::index::{Place, Shard};
use crate::plugin::Link;
use crate::runtime::Rng;
use crate::sync::message::Mark;
use crate::sync::pace;
use crate::sync::trickle::Trickle;
use crate::{NodeId, Priority};

/// A small frame, framing included. Every timer is a multiple of its time on air.
const SLOT_BYTES: usize = 40;
const SLOT_MIN: Duration = Duration::from_millis(10);
/// The shortest time between announcements, for each priority.
const ANNOUNCE_SLOTS_MIN: [u32; 4] = [32, 96, 192, 256];
const ANNOUNCE_SLOTS_MAX: u32 = 4096;
/// The time within which an entry is first repeated.
const REPEAT_SLOTS: u32 = 12;
/// How many chances a node gets to repeat an entry, for each priority. Repair does the rest.
const REPEATS: [u32; 4] = [7, 1, 1, 1];
/// An entry that so many others have sent needs no word from this node.
const SENDERS_TO_KEEP_QUIET: usize = 3;
/// A node that has sent an entry stops once so many others have: on a chain, one on each side.
const SENDERS_TO_STOP: usize = 2;
/// The most entries of one priority that wait to be repeated. More are left to repair.
const REPEATING_MAX: usize = 32;
/// How often one unchanged difference restarts the announcements. A peer that cannot hear this
/// node, or cannot store, must not keep the channel busy for ever.
const RESTARTS_MAX: u32 = 4;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Transmit {
    Announce(Shard),
    Entry(Entry),
}

pub(super) struct Schedule {
    link: Link,
    rng: Rng,
    shards: BTreeMap<Shard, Announcer>,
    repeating: BTreeMap<(Priority, Place), Repeat>,
    /// Until when entries below `safety` have used up the airtime budget.
    resting_until: Instant,
}

struct Announcer {
    trickle: Trickle,
    /// For each differing peer, both sides' marks and how often they were seen so.
    differences: BTreeMap<NodeId, ([Mark; 2], u32)>,
    last_fed: Option<Instant>,
}

struct Repeat {
    entry: Entry,
    trickle: Trickle,
    chances: u32,
    /// The others that were heard to send it, which is also their acknowledgement.
    senders: BTreeSet<NodeId>,
    /// How many of those make another repeat needless.
    senders_wanted: usize,
    sent: bool,
}

impl Schedule {
    pub(super) fn new(
        link: Link,
        shards: impl Iterator<Item = Shard>,
        now: Instant,
        mut rng: Rng,
    ) -> Self {
        let slot = slot(&link);
        let announcer = |shard: Shard| {
            let shortest = slot * ANNOUNCE_SLOTS_MIN[shard.priority as usize];
            let trickle = Trickle::new(shortest, slot * ANNOUNCE_SLOTS_MAX, now, &mut rng);
            (shard, Announcer { trickle, differences: BTreeMap::new(), last_fed: None })
        };
        let shards = shards.map(announcer).collect();
        Self { link, rng, shards, repeating: BTreeMap::new(), resting_until: now }
    }

    /// Takes an entry that is new to this node, to be repeated until `hearers` seem to have it.
    /// One that was not heard `from` another on this channel is sent at once.
    pub(super) fn handle_entry(
        &mut self,
        entry: &Entry,
        from: Option<NodeId>,
        hearers: usize,
        now: Instant,
    ) {
        let priority = entry.priority();
        let waiting = self.repeating.keys().filter(|(other, _)| *other == priority).count();
        if waiting < REPEATING_MAX && self.shards.contains_key(&Shard::of(entry)) {
            let shortest = slot(&self.link) * REPEAT_SLOTS;
            let trickle = Trickle::new(shortest, 2 * shortest, now, &mut self.rng);
            let repeat = Repeat {
                entry: entry.clone(),
                trickle,
                chances: REPEATS[priority as usize],
                senders: from.into_iter().collect(),
                senders_wanted: hearers.min(SENDERS_TO_STOP),
                sent: false,
            };
            self.repeating.insert((priority, entry.place()), repeat);
        }
    }

    pub(super) fn handle_overheard(&mut self, from: NodeId, entry: &Entry) {
        if let Some(repeat) = self.repeating.get_mut(&(entry.priority(), entry.place())) {
            repeat.senders.insert(from);
        }
    }

    /// Notes that some repair on this channel brought this node a new entry.
    pub(super) fn handle_fed(&mut self, shard: Shard, now: Instant) {
        if let Some(announcer) = self.shards.get_mut(&shard) {
            announcer.last_fed = Some(now);
        }
    }

    pub(super) fn last_fed(&self, shard: Shard) -> Option<Instant> {
        self.shards.get(&shard)?.last_fed
    }

    /// Makes announcements frequent again, in one shard or in all.
    pub(super) fn handle_news(&mut self, only: Option<Shard>, now: Instant) {
        for (_, announcer) in
            self.shards.iter_mut().filter(|(shard, _)| only.is_none_or(|only| only == **shard))
        {
            announcer.trickle.handle_inconsistent(now, &mut self.rng);
        }
    }

    pub(super) fn handle_mark(&mut self, peer: NodeId, ours: Mark, theirs: Mark, now: Instant) {
        let Some(announcer) = self.shards.get_mut(&ours.shard) else { return };
        if ours == theirs {
            announcer.differences.remove(&peer);
            return announcer.trickle.handle_consistent();
        }
        let (marks, seen) = announcer.differences.entry(peer).or_insert(([ours, theirs], 0));
        *seen = if *marks == [ours, theirs] { seen.saturating_add(1) } else { 1 };
        *marks = [ours, theirs];
        if *seen <= RESTARTS_MAX {
            announcer.trickle.handle_inconsistent(now, &mut self.rng);
        }
    }

    /// When [`Schedule::poll`] next has something to do.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let repeats =
            self.repeating.values().map(|repeat| repeat.deadline(now, self.resting_until));
        self.shards.values().map(|announcer| announcer.trickle.deadline()).chain(repeats).min()
    }

    /// What to send now, most urgent first. Entries that are no longer `held` are given up.
    pub(super) fn poll(&mut self, now: Instant, held: impl Fn(&Entry) -> bool) -> Vec<Transmit> {
        let mut transmits = Vec::new();
        self.repeating.retain(|(priority, _), repeat| {
            if !held(&repeat.entry) || repeat.is_needless() {
                return false;
            }
            if (*priority == Priority::Safety || self.resting_until <= now)
                && repeat.poll(now, &mut self.rng)
            {
                transmits.push(Transmit::Entry(repeat.entry.clone()));
                if *priority != Priority::Safety {
                    // A burst of a few frames is fine. A stream must fit the duty cycle.
                    let burst = pace::rest_after(&self.link, 4 * self.link.frame_bytes_max);
                    let rested = now
                        .checked_sub(burst)
                        .map_or(self.resting_until, |floor| floor.max(self.resting_until));
                    self.resting_until = rested
                        + pace::rest_after(&self.link, SLOT_BYTES + repeat.entry.bytes().len());
                }
            }
            repeat.chances > 0
        });
        for (shard, announcer) in &mut self.shards {
            if announcer.trickle.poll(now, &mut self.rng) == Some(true) {
                transmits.push(Transmit::Announce(*shard));
            }
        }
        transmits
    }
}

impl Repeat {
    fn deadline(&self, now: Instant, resting_until: Instant) -> Instant {
        let due = if self.is_unheard() { now } else { self.trickle.deadline() };
        if self.entry.priority() == Priority::Safety { due } else { due.max(resting_until) }
    }

    fn poll(&mut self, now: Instant, rng: &mut Rng) -> bool {
        let due = self.is_unheard() || self.trickle.poll(now, rng).is_some();
        self.chances -= u32::from(due);
        self.sent |= due;
        due
    }

    /// Whether the entry has yet to be on this channel at all.
    fn is_unheard(&self) -> bool {
        !self.sent && self.senders.is_empty()
    }

    fn is_needless(&self) -> bool {
        self.senders.len() >= if self.sent { self.senders_wanted } else { SENDERS_TO_KEEP_QUIET }
    }
}

/// The unit of time on a broadcast link.
pub(super) fn slot(link: &Link) -> Duration {
    link.transit(SLOT_BYTES).max(SLOT_MIN)
}
