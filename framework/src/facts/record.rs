use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::causality::{self, Write};
use super::{Dot, Entry};
use crate::NodeId;
use crate::clock::{Corrections, Timestamp};
use crate::identity::Lines;
use crate::trust::{Reputation, Reputations};

/// The entries of one record at one moment. Clones are cheap.
///
/// All that it says is a pure function of the set of entries, so nodes that hold the same entries
/// agree. It drops what was causally replaced; a merge rule settles the concurrent rest.
#[derive(Debug, Clone)]
pub struct Record {
    entries: Arc<Vec<Entry>>,
    lens: Lens,
}

/// What replicated evidence says about writers and their clocks.
#[derive(Debug, Clone, Default)]
pub(super) struct Lens {
    pub(super) corrections: Arc<Corrections>,
    pub(super) reputations: Arc<Reputations>,
    pub(super) lines: Arc<Lines>,
}

impl Record {
    pub(super) fn new(entries: Arc<Vec<Entry>>, lens: Lens) -> Self {
        assert!(!entries.is_empty(), "a record has an entry");
        Self { entries, lens }
    }

    /// The record's key.
    pub fn key(&self) -> &str {
        self.entries[0].key()
    }

    /// The entries that make it up.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The values of a slot that nothing has replaced. There are several when their writers had
    /// not seen each other. Those of distrusted writers and quarantined clocks come first, and
    /// the rest oldest first.
    pub fn versions(&self, slot: &str) -> Vec<Version<'_>> {
        self.sorted(causality::live(causality::writes(&self.entries, slot)))
    }

    /// The last of [`Record::versions`]: the last-writer rule.
    pub fn latest(&self, slot: &str) -> Option<Version<'_>> {
        self.versions(slot).pop()
    }

    /// [`Record::versions`] of each slot that has any, and whose name starts with `prefix`.
    pub fn slots(&self, prefix: &str) -> BTreeMap<&str, Vec<Version<'_>>> {
        let slots = causality::by_slot(&self.entries).into_iter();
        (slots.filter(|(name, _)| name.starts_with(prefix)))
            .map(|(name, writes)| (name, self.sorted(causality::live(writes))))
            .filter(|(_, versions)| !versions.is_empty())
            .collect()
    }

    /// Whether every slot has been cleared, as in a deleted record.
    pub fn is_empty(&self) -> bool {
        causality::is_blank(&self.entries)
    }

    /// Every value that a slot has had, in a collection [with history](super::Collection::with_history).
    /// A value comes after those that it replaced, whatever the clocks said.
    pub fn history(&self, slot: &str) -> Vec<Version<'_>> {
        let mut waiting = self.sorted(causality::writes(&self.entries, slot));
        waiting.sort_by_key(|version| version.timestamp);
        let mut waiting = VecDeque::from(waiting);
        let mut counters = BTreeMap::<_, BTreeSet<_>>::new();
        for Dot { writer, counter } in waiting.iter().map(Version::dot) {
            counters.entry(writer).or_default().insert(counter);
        }
        let mut history = Vec::with_capacity(waiting.len());
        loop {
            // What follows any waiting write of a writer follows its first.
            let ready = |version: &Version<'_>| {
                let mut firsts = counters
                    .iter()
                    .filter_map(|(&writer, all)| Some(Dot { writer, counter: *all.first()? }));
                !firsts.any(|first| version.write.covers(first))
            };
            let next = waiting.iter().position(ready).unwrap_or(0);
            let Some(next) = waiting.remove(next) else { return history };
            counters.entry(next.dot().writer).or_default().remove(&next.dot().counter);
            history.push(next);
        }
    }

    fn sorted<'a>(&self, writes: Vec<Write<'a>>) -> Vec<Version<'a>> {
        let Lens { corrections, reputations, lines } = &self.lens;
        let version = |write: Write<'a>| {
            let (dot, stamped) = (write.entry.dot(), write.entry.timestamp());
            Some(Version {
                write,
                value: write.value()?,
                timestamp: corrections.apply(dot, stamped),
                quarantined: corrections.is_quarantined(dot, stamped),
                reputation: reputations.of(dot.writer.node),
                revoked: lines.contains_key(&dot.writer.node),
            })
        };
        let mut versions: Vec<_> = writes.into_iter().filter_map(version).collect();
        versions.sort_by_key(|version| {
            let standing = (!version.reputation.is_distrusted(), !version.quarantined);
            (standing, version.timestamp, version.dot(), version.value)
        });
        versions
    }
}

/// A value of one slot, and who wrote it when.
#[derive(Debug, Clone, Copy)]
pub struct Version<'a> {
    write: Write<'a>,
    value: &'a [u8],
    timestamp: Timestamp,
    quarantined: bool,
    reputation: Reputation,
    revoked: bool,
}

impl<'a> Version<'a> {
    /// The value.
    pub fn value(&self) -> &'a [u8] {
        self.value
    }

    /// The node that wrote it.
    pub fn node(&self) -> NodeId {
        self.dot().writer.node
    }

    /// Which write it came from. Slots that were set together share it.
    pub fn dot(&self) -> Dot {
        self.write.entry.dot()
    }

    /// When it was written, corrected where its writer's clock is known to have been wrong.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// How far its writer is believed.
    pub fn reputation(&self) -> Reputation {
        self.reputation
    }

    /// Whether its writer has been revoked since, and may have been in other hands by then.
    pub fn is_revoked(&self) -> bool {
        self.revoked
    }

    /// Whether its writer signed it. A node holds no entry whose signature is wrong.
    pub fn is_signed(&self) -> bool {
        self.write.entry.signature().is_some()
    }

    /// Whether its writer had seen `other`, a version of the same slot.
    pub fn follows(&self, other: &Self) -> bool {
        self.write.covers(other.dot())
    }
}
