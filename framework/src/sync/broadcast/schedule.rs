//! What to say on a broadcast link, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::repeat::{Origin, Repeat};
use crate::facts::Entry;
use crate::facts::index::{Place, Shard};
use crate::plugin::Link;
use crate::runtime::Rng;
use crate::sync::message::Mark;
use crate::sync::pace;
use crate::sync::trickle::Trickle;
use crate::{Lane, NodeId, Priority};

/// A small frame, framing included. Every timer is a multiple of its time on air.
const SLOT_BYTES: usize = 40;
const SLOT_MIN: Duration = Duration::from_millis(10);
/// The shortest time between announcements, for each priority.
const ANNOUNCE_SLOTS_MIN: [u32; 4] = [32, 96, 192, 256];
const ANNOUNCE_SLOTS_MAX: u32 = 4096;
/// The most entries of one priority that wait to be repeated. More are left to repair.
const REPEATING_MAX: usize = 32;
/// Beyond a burst, repeats of `safety` entries get one part in so many of the duty budget. The
/// rest of a stream is left to repair, which fills its frames and sends nothing twice.
const ECHO_PARTS: u32 = 3;
const ECHO_BURST: u32 = 64;
/// So many repaired entries are repeated, after a lull of so many slots.
const REPAIRED_REPEATS_MAX: u64 = 4;
const LULL_SLOTS: u32 = 256;
/// How often one unchanged difference restarts the announcements. A peer that cannot hear this
/// node, or cannot store, must not keep the channel busy for ever.
const RESTARTS_MAX: [u32; 4] = [16, 4, 4, 4];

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
    /// When the airtime of all repeats of `safety` entries will have been earned.
    echoes_paid_at: Instant,
}

struct Announcer {
    trickle: Trickle,
    /// Whether an announcement waits for its lane.
    due: bool,
    /// For each differing peer, both sides' marks and how often they were seen so.
    differences: BTreeMap<NodeId, ([Mark; 2], u32)>,
    /// How many entries repairs have brought since the last lull, and when the last came.
    fed: Option<(u64, Instant)>,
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
            (shard, Announcer { trickle, due: false, differences: BTreeMap::new(), fed: None })
        };
        let shards = shards.map(announcer).collect();
        Self {
            link,
            rng,
            shards,
            repeating: BTreeMap::new(),
            resting_until: now,
            echoes_paid_at: now,
        }
    }

    /// Takes an entry that is new to this node, to be repeated until `hearers` seem to have it.
    pub(super) fn handle_entry(
        &mut self,
        entry: &Entry,
        origin: Origin,
        hearers: usize,
        now: Instant,
    ) {
        let priority = entry.priority();
        if !self.shards.contains_key(&Shard::of(entry)) {
            return;
        }
        let repeat =
            Repeat::new(entry.clone(), origin, hearers, slot(&self.link), now, &mut self.rng);
        let mut waiting = self.repeating.iter().filter(|((other, _), _)| *other == priority);
        if waiting.clone().count() >= REPEATING_MAX {
            // An entry that nobody has heard yet takes the place of one that some have.
            let echo = waiting.find(|(_, other)| other.is_echo() && !repeat.is_echo());
            let Some((&key, _)) = echo else { return };
            self.repeating.remove(&key);
        }
        self.repeating.insert((priority, entry.place()), repeat);
    }

    pub(super) fn handle_overheard(&mut self, from: NodeId, entry: &Entry) {
        if let Some(repeat) = self.repeating.get_mut(&(entry.priority(), entry.place())) {
            repeat.handle_overheard(from);
        }
    }

    /// Notes that some repair on this channel brought this node a new entry. Returns whether it is
    /// among the first of a repair of `safety`: most likely a lone report whose push was lost, which
    /// the next hop should not have to repair too.
    pub(super) fn handle_fed(&mut self, shard: Shard, now: Instant) -> bool {
        let Some(announcer) = self.shards.get_mut(&shard) else { return false };
        let lull = slot(&self.link) * LULL_SLOTS;
        let before = announcer.fed.filter(|(_, at)| now < *at + lull);
        let count = before.map_or(1, |(count, _)| count + 1);
        announcer.fed = Some((count, now));
        shard.priority == Priority::Safety && count <= REPAIRED_REPEATS_MAX
    }

    pub(super) fn last_fed(&self, shard: Shard) -> Option<Instant> {
        self.shards.get(&shard)?.fed.map(|(_, at)| at)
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
        if *seen <= RESTARTS_MAX[ours.shard.priority as usize] {
            announcer.trickle.handle_inconsistent(now, &mut self.rng);
        }
    }

    /// When [`Schedule::poll`] next has something to do, unless a `busy` lane drains first.
    pub(super) fn deadline(&self, busy: &[Lane]) -> Option<Instant> {
        let repeats = (self.repeating.iter())
            .filter(|((priority, _), _)| !busy.contains(&(*priority).into()))
            .map(|(_, repeat)| due(repeat, self.resting_until));
        self.shards.values().map(|announcer| announcer.trickle.deadline()).chain(repeats).min()
    }

    /// What to send now, most urgent first. Entries that are no longer `held` are given up.
    ///
    /// Nothing joins a `busy` lane. What waits here can still be dropped or brought up to date, so
    /// a radio that is unplugged or out of airtime has no pile of stale words to get through.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        busy: &[Lane],
        held: impl Fn(&Entry) -> bool,
    ) -> Vec<Transmit> {
        let mut transmits = Vec::new();
        self.repeating.retain(|&(priority, _), repeat| {
            if !held(&repeat.entry) || repeat.is_over() {
                return false;
            }
            if due(repeat, self.resting_until) <= now && !busy.contains(&priority.into()) {
                if priority == Priority::Safety && repeat.is_echo() {
                    let price = ECHO_PARTS
                        * pace::rest_after(&self.link, SLOT_BYTES + repeat.entry.bytes().len());
                    let paid_at = self.echoes_paid_at.max(now) + price;
                    if paid_at > now + ECHO_BURST * price {
                        return false;
                    }
                    self.echoes_paid_at = paid_at;
                }
                repeat.handle_sent(now, &mut self.rng);
                transmits.push(Transmit::Entry(repeat.entry.clone()));
                if priority != Priority::Safety {
                    // A burst of a few frames is fine. A stream must fit the duty cycle.
                    let burst = pace::rest_after(&self.link, 4 * self.link.frame_bytes_max);
                    let rested = now
                        .checked_sub(burst)
                        .map_or(self.resting_until, |floor| floor.max(self.resting_until));
                    self.resting_until = rested
                        + pace::rest_after(&self.link, SLOT_BYTES + repeat.entry.bytes().len());
                }
            }
            !repeat.is_over()
        });
        for (shard, announcer) in &mut self.shards {
            announcer.due |= announcer.trickle.poll(now, &mut self.rng) == Some(true);
            if !busy.contains(&shard.lane()) && std::mem::take(&mut announcer.due) {
                transmits.push(Transmit::Announce(*shard));
            }
        }
        transmits
    }
}

fn due(repeat: &Repeat, resting_until: Instant) -> Instant {
    match repeat.entry.priority() {
        Priority::Safety => repeat.due,
        _ => repeat.due.max(resting_until),
    }
}

/// The unit of time on a broadcast link.
pub(super) fn slot(link: &Link) -> Duration {
    link.transit(SLOT_BYTES).max(SLOT_MIN)
}
