//! Which writes replace which. Everything here is a pure function of a record's entries.

use std::collections::{BTreeMap, BTreeSet};

use super::entry::SlotWrite;
use super::{Dot, Entry, Writer};

/// The most writers whose long-replaced writes a version vector repeats. Past it, a write names
/// only what is live, and the entries that it replaces stay behind to vouch for the rest.
const VECTOR_WRITERS_MAX: usize = 128;

/// One entry's write to one slot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Write<'a> {
    pub(super) entry: &'a Entry,
    slot: &'a SlotWrite,
}

impl<'a> Write<'a> {
    pub(super) fn value(&self) -> Option<&'a [u8]> {
        self.entry.value(self.slot)
    }

    /// Whether this write replaces the write to its slot at `dot`.
    pub(super) fn covers(&self, dot: Dot) -> bool {
        let own = self.entry.dot();
        if own.writer == dot.writer {
            return dot.counter < own.counter;
        }
        let found =
            self.slot.replaces.binary_search_by_key(&dot.writer, |replaced| replaced.writer);
        found.is_ok_and(|index| dot.counter <= self.slot.replaces[index].counter)
    }

    /// Whether this write replaces `other` and all that `other` does. The relation is transitive
    /// and has no cycles, so dropping what is subsumed gives the same set in any order.
    fn subsumes(&self, other: &Self) -> bool {
        self.covers(other.entry.dot()) && other.slot.replaces.iter().all(|dot| self.covers(*dot))
    }
}

pub(super) fn writes<'a>(entries: &'a [Entry], slot: &str) -> Vec<Write<'a>> {
    entries.iter().filter_map(|entry| Some(Write { entry, slot: entry.slot(slot)? })).collect()
}

pub(super) fn by_slot(entries: &[Entry]) -> BTreeMap<&str, Vec<Write<'_>>> {
    let mut slots = BTreeMap::<_, Vec<_>>::new();
    for entry in entries {
        for slot in entry.slots() {
            slots.entry(&*slot.name).or_default().push(Write { entry, slot });
        }
    }
    slots
}

/// Those of one slot's writes that none of the others replaces.
pub(super) fn live(mut writes: Vec<Write<'_>>) -> Vec<Write<'_>> {
    if writes.len() > 1 {
        let replaced = replaced_by(&writes);
        writes.retain(|write| {
            let dot = write.entry.dot();
            replaced.get(&dot.writer).is_none_or(|counter| *counter < dot.counter)
        });
    }
    writes
}

/// Whether no slot has a value.
pub(super) fn is_blank(entries: &[Entry]) -> bool {
    // Newest first: the search nearly always ends at the first value.
    !entries.iter().rev().any(|entry| {
        entry
            .slots()
            .iter()
            .filter(|slot| entry.value(slot).is_some())
            .any(|slot| !writes(entries, &slot.name).iter().any(|other| other.covers(entry.dot())))
    })
}

/// The version vector for a new write by `writer` that replaces all of `entries` in `slot`.
pub(super) fn vector(entries: &[Entry], slot: &str, writer: Writer) -> Vec<Dot> {
    let live = live(writes(entries, slot));
    let mut vector = replaced_by(&live);
    if vector.len() > VECTOR_WRITERS_MAX {
        vector.clear();
    }
    live.iter().for_each(|write| raise(&mut vector, write.entry.dot()));
    vector.remove(&writer);
    vector.into_iter().map(|(writer, counter)| Dot { writer, counter }).collect()
}

/// Whether `entry` says nothing, now or later, that `others` do not.
pub(super) fn is_redundant(entry: &Entry, others: &[Entry]) -> bool {
    let subsumed = |slot: &SlotWrite| {
        let write = Write { entry, slot };
        others.iter().rev().any(|other| {
            // A node that hears only some of the entries must still be able to drop this one.
            travels_as_far(other, entry)
                && other
                    .slot(&slot.name)
                    .is_some_and(|slot| Write { entry: other, slot }.subsumes(&write))
        })
    };
    !entry.handling().history && entry.slots().iter().all(subsumed)
}

/// Those of `entries` that `newcomer`, which is among them, has made redundant.
pub(super) fn displaced(entries: &[Entry], newcomer: &Entry) -> Vec<Entry> {
    let names: BTreeSet<_> = newcomer.slots().iter().map(|slot| &slot.name).collect();
    let touched = |entry: &Entry| entry.slots().iter().any(|slot| names.contains(&slot.name));
    let candidates = entries.iter().filter(|entry| !entry.handling().history && touched(entry));
    candidates.filter(|entry| is_redundant(entry, entries)).cloned().collect()
}

fn travels_as_far(entry: &Entry, other: &Entry) -> bool {
    !entry.handling().bulk || other.handling().bulk
}

/// For each writer, the highest counter that any of `writes` replaces.
fn replaced_by(writes: &[Write<'_>]) -> BTreeMap<Writer, u64> {
    let mut replaced = BTreeMap::new();
    for write in writes {
        let own = write.entry.dot();
        if let Some(counter) = own.counter.checked_sub(1) {
            raise(&mut replaced, Dot { counter, ..own });
        }
        write.slot.replaces.iter().for_each(|dot| raise(&mut replaced, *dot));
    }
    replaced
}

fn raise(vector: &mut BTreeMap<Writer, u64>, dot: Dot) {
    let counter = vector.entry(dot.writer).or_default();
    *counter = dot.counter.max(*counter);
}
