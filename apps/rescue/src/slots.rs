//! Typed values in a record's slots, and writes that say only what is new.
//!
//! A slot's name fixes its encoding for ever; a later format takes a new name.

use std::marker::PhantomData;
use std::time::SystemTime;

use muster::facts::{Change, Dot, Record, Version};
use serde::Serialize;

/// What a slot can hold.
pub(crate) trait Value: Sized {
    fn encode(&self) -> Vec<u8>;
    fn decode(bytes: &[u8]) -> Option<Self>;
}

impl Value for String {
    fn encode(&self) -> Vec<u8> {
        self.as_bytes().into()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self::from_utf8_lossy(bytes).into())
    }
}

impl<T: Serialize + serde::de::DeserializeOwned> Value for Vec<T> {
    fn encode(&self) -> Vec<u8> {
        pack(self)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

pub(crate) fn pack(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("numbers, text and lists of known length always encode")
}

/// A slot's name and the type of its values.
pub(crate) struct Slot<T>(pub(crate) &'static str, PhantomData<T>);

impl<T> Slot<T> {
    pub(crate) const fn new(name: &'static str) -> Self {
        Self(name, PhantomData)
    }
}

/// Reads a record in which the same first report, made on two nodes, counts once.
///
/// A file that is imported on both sides of a split would otherwise be concurrent with the edits
/// that followed it on one side, and could undo them.
pub(crate) struct Slots<'a> {
    pub(crate) record: &'a Record,
    /// Pairs of writes that each began the record, with the same anchor.
    twins: Vec<(Dot, Dot)>,
}

impl<'a> Slots<'a> {
    /// `anchor` is a slot that every first write sets.
    pub(crate) fn new<T>(record: &'a Record, anchor: &Slot<T>) -> Self {
        let mut twins = Vec::new();
        // It takes two first writes and an edit for twins to matter.
        if record.entries().len() > 2 {
            let history = record.history(anchor.0);
            let is_first = |version: &&Version<'_>| !history.iter().any(|v| version.follows(v));
            let firsts: Vec<_> = history.iter().filter(is_first).collect();
            for one in &firsts {
                let same =
                    firsts.iter().filter(|v| v.value() == one.value() && v.dot() != one.dot());
                twins.extend(same.map(|other| (one.dot(), other.dot())));
            }
        }
        Self { record, twins }
    }

    /// The versions that stand, oldest first.
    pub(crate) fn versions<T>(&self, slot: &Slot<T>) -> Vec<Version<'a>> {
        let mut live = self.record.versions(slot.0);
        if !self.twins.is_empty() {
            let mut replaced = self.record.history(slot.0);
            replaced.retain(|old| live.iter().all(|version| version.dot() != old.dot()));
            live.retain(|version| {
                let is_twin = |old: &Version<'_>| self.twins.contains(&(version.dot(), old.dot()));
                !replaced.iter().any(|old| is_twin(old) && old.value() == version.value())
            });
        }
        live
    }

    /// The values that stand, oldest first.
    pub(crate) fn values<T: Value>(&self, slot: &Slot<T>) -> impl Iterator<Item = T> + use<'a, T> {
        self.versions(slot).into_iter().filter_map(|version| T::decode(version.value()))
    }

    /// The last-writer rule.
    pub(crate) fn latest<T: Value>(&self, slot: &Slot<T>) -> Option<T> {
        self.values(slot).last()
    }

    /// Concurrent texts, one under the other, so that none is lost.
    pub(crate) fn text(&self, slot: &Slot<String>) -> String {
        join(self.values(slot))
    }
}

/// The distinct texts, one under the other.
pub(crate) fn join(texts: impl Iterator<Item = String>) -> String {
    let mut distinct = Vec::new();
    for text in texts {
        if !text.is_empty() && !distinct.contains(&text) {
            distinct.push(text);
        }
    }
    distinct.join("\n")
}

pub(crate) fn written_at(version: &Version<'_>) -> SystemTime {
    SystemTime::UNIX_EPOCH + version.timestamp().to_unix()
}

/// Builds a change to a record, which may not exist yet.
pub(crate) struct Edit<'a> {
    record: Option<&'a Record>,
    change: Change,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(change: Change, record: Option<&'a Record>) -> Self {
        Self { record, change }
    }

    /// Writes a value even if it stands already, so that it counts against concurrent ones.
    pub(crate) fn assert<T: Value>(mut self, slot: &Slot<T>, value: Option<&T>) -> Self {
        if let Some(value) = value {
            self.change = self.change.set(slot.0, value.encode());
        }
        self
    }

    /// Writes a value unless it is the only one that stands.
    pub(crate) fn update<T: Value>(self, slot: &Slot<T>, value: Option<&T>) -> Self {
        let live = self.record.map(|record| record.versions(slot.0)).unwrap_or_default();
        let stands = |bytes: &[u8]| match live.is_empty() {
            true => bytes.is_empty(),
            false => live.iter().all(|version| version.value() == bytes),
        };
        self.assert(slot, value.filter(|value| !stands(&value.encode())))
    }

    /// Writes a value unless the slot has ever had it, so that a repeat undoes no later edit.
    pub(crate) fn offer<T: Value>(self, slot: &Slot<T>, value: Option<&T>) -> Self {
        let history = self.record.map(|record| record.history(slot.0)).unwrap_or_default();
        let is_new = |bytes: &[u8]| !bytes.is_empty() && history.iter().all(|v| v.value() != bytes);
        self.assert(slot, value.filter(|value| is_new(&value.encode())))
    }

    /// Empties a slot that has a value.
    pub(crate) fn clear<T>(mut self, slot: &Slot<T>) -> Self {
        if self.record.is_some_and(|record| record.latest(slot.0).is_some()) {
            self.change = self.change.clear(slot.0);
        }
        self
    }

    pub(crate) fn finish(self) -> Change {
        self.change
    }
}
