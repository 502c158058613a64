//! A node's entries in memory. It does no I/O, and is given only what is already on disk.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::codec::Name;
use super::decrees::{Overwritten, Withheld, is_late};
use super::horizon::{HORIZONS, Horizon};
use super::index::{Digest, Held, Index, Shard, Span};
use super::{Entry, causality};
use crate::Priority;
use crate::identity::Lines;

/// The entries of one record. Readers share them, and a write copies them only while one does.
pub(super) type Entries = Arc<Vec<Entry>>;

#[derive(Debug, Default)]
pub(crate) struct Replica {
    collections: BTreeMap<Name, Table>,
    indexes: [Index; Shard::COUNT],
    horizons: [Horizon; Priority::ALL.len()],
    bytes: u64,
    next_sequence: u64,
    /// The sequences of dropped entries that are still on disk.
    pub(super) garbage: Vec<u64>,
    pub(super) withheld: Withheld,
    pub(super) overwritten: Overwritten,
}

/// Blank records are apart, so that listing and counting never wade through deletions.
#[derive(Debug, Default)]
struct Table {
    filled: BTreeMap<Name, Entries>,
    blank: BTreeMap<Name, Entries>,
}

impl Replica {
    /// Whether `entry` would add anything.
    pub(crate) fn lacks(&self, entry: &Entry) -> bool {
        let record = || self.record(entry.collection(), entry.key());
        !self.index(Shard::of(entry)).contains(entry.place())
            && !self.horizon(entry.priority()).covers(entry)
            && !record().is_some_and(|record| causality::is_redundant(entry, record))
    }

    /// Adds an entry and drops those that it makes redundant. Returns whether it added anything.
    pub(super) fn insert(&mut self, held: Held, unsent: bool) -> bool {
        self.next_sequence = self.next_sequence.max(held.sequence + 1);
        if !self.lacks(&held.entry) {
            self.garbage.push(held.sequence);
            return false;
        }
        if is_late(&self.withheld.lines, &held.entry) {
            self.withheld.entries.push(held);
            return false;
        }
        let entry = held.entry.clone();
        self.bytes += entry.bytes().len() as u64;
        self.indexes[Shard::of(&entry).number()].insert(held, unsent);
        let mut overwritten = std::mem::take(&mut self.overwritten);
        self.edit(&entry, |entries| {
            entries.push(entry.clone());
            let displaced = causality::displaced(entries, &entry);
            overwritten.note(&displaced, &entry);
            displaced
        });
        self.overwritten = overwritten;
        true
    }

    /// Follows the horizon that `entry` belongs to, if any, and returns the entries pruned.
    pub(super) fn prune_after(&mut self, entry: &Entry) -> Vec<Entry> {
        let priority = Priority::ALL.into_iter().find(|priority| priority.name() == entry.key());
        let Some(priority) = priority.filter(|_| entry.collection() == HORIZONS.name()) else {
            return Vec::new();
        };
        let horizon =
            Horizon::read(self.record(entry.collection(), entry.key()).map_or(&[], |r| r));
        let pruned: Vec<_> = self.below(priority, &horizon).cloned().collect();
        self.horizons[priority as usize] = horizon;
        pruned.iter().for_each(|entry| self.edit(entry, |_| vec![entry.clone()]));
        pruned
    }

    /// Withholds the entries beyond `lines`, and lets in those that no longer are. Returns both.
    pub(super) fn set_lines(&mut self, lines: &Arc<Lines>) -> Vec<Entry> {
        if self.withheld.lines == *lines {
            return Vec::new();
        }
        let standing = self.indexes.iter().flat_map(|index| index.within(Span::WHOLE));
        let late: Vec<_> = standing.filter(|held| is_late(lines, &held.entry)).cloned().collect();
        // They leave the records, but not the disk.
        let garbage = std::mem::take(&mut self.garbage);
        late.iter().for_each(|Held { entry, .. }| self.edit(entry, |_| vec![entry.clone()]));
        self.garbage = garbage;
        let mut moved: Vec<_> = late.iter().map(|held| held.entry.clone()).collect();
        let withheld = Withheld { lines: lines.clone(), entries: late };
        for held in std::mem::replace(&mut self.withheld, withheld).entries {
            let entry = held.entry.clone();
            moved.extend(self.insert(held, false).then_some(entry));
        }
        let pruned: Vec<_> = moved.iter().flat_map(|entry| self.prune_after(entry)).collect();
        [moved, pruned].concat()
    }

    pub(super) fn record(&self, collection: &str, key: &str) -> Option<&Entries> {
        let table = self.collections.get(collection)?;
        table.filled.get(key).or_else(|| table.blank.get(key))
    }

    pub(super) fn list(
        &self,
        collection: &str,
        after: Option<&str>,
    ) -> impl Iterator<Item = &Entries> {
        let keys = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let records =
            self.collections.get(collection).map(|table| table.filled.range::<str, _>(keys));
        records.into_iter().flatten().map(|(_, entries)| entries)
    }

    pub(super) fn count(&self, collection: &str) -> usize {
        self.collections.get(collection).map_or(0, |table| table.filled.len())
    }

    pub(crate) fn index(&self, shard: Shard) -> &Index {
        &self.indexes[shard.number()]
    }

    /// Notes that another node holds `entry`. Returns whether that is news.
    pub(super) fn confirm(&mut self, entry: &Entry) -> bool {
        self.indexes[Shard::of(entry).number()].confirm(entry.place())
    }

    /// Whether another node is known to hold `entry` or, if it is gone, what replaced it.
    pub(crate) fn has_left(&self, entry: &Entry) -> bool {
        let unsent = |entry: &Entry| self.index(Shard::of(entry)).is_unsent(entry.place());
        if self.index(Shard::of(entry)).contains(entry.place()) {
            return !unsent(entry);
        }
        self.record(entry.collection(), entry.key()).is_none_or(|record| !record.iter().any(unsent))
    }

    pub(crate) fn shard_digest(&mut self, shard: Shard) -> Digest {
        self.indexes[shard.number()].digest()
    }

    /// One digest for several shards.
    pub(crate) fn digest(&mut self, shards: impl IntoIterator<Item = Shard>) -> Digest {
        let digests: Vec<_> = shards.into_iter().map(|shard| self.shard_digest(shard)).collect();
        blake3::hash(digests.as_flattened()).into()
    }

    pub(crate) fn horizon(&self, priority: Priority) -> &Horizon {
        &self.horizons[priority as usize]
    }

    /// The entries that `horizon` would prune, in an order on which all nodes agree.
    pub(crate) fn below(
        &self,
        priority: Priority,
        horizon: &Horizon,
    ) -> impl Iterator<Item = &Entry> {
        let entries = self.index(Shard { priority, bulk: false }).within(Span::WHOLE);
        entries.map(|held| &held.entry).filter(|entry| horizon.covers(entry))
    }

    /// The size of all entries.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// A sequence above that of every entry here, and not above that of any to come.
    pub(crate) fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    /// Lets `edit` change the record that `entry` belongs to, and drops the entries it returns.
    fn edit(&mut self, entry: &Entry, edit: impl FnOnce(&mut Vec<Entry>) -> Vec<Entry>) {
        let table = self.collections.entry(entry.collection().into()).or_default();
        let found = table
            .filled
            .remove_entry(entry.key())
            .or_else(|| table.blank.remove_entry(entry.key()));
        let (key, mut shared) =
            found.unwrap_or_else(|| (entry.key().into(), Vec::with_capacity(1).into()));
        let entries = Arc::make_mut(&mut shared);
        for dropped in edit(entries) {
            entries.retain(|entry| *entry != dropped);
            self.bytes -= dropped.bytes().len() as u64;
            self.garbage.extend(self.indexes[Shard::of(&dropped).number()].remove(dropped.place()));
        }
        if !entries.is_empty() {
            let records =
                if causality::is_blank(entries) { &mut table.blank } else { &mut table.filled };
            records.insert(key, shared);
        }
    }
}
