//! The entries of one shard in the order in which two nodes compare them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::Entry;
use super::entry::EntryHash;
use super::sketch::{EntryId, Sketch};
use crate::clock::Timestamp;
use crate::{Lane, Priority};

/// A Merkle node has 2 to this many children.
const FAN_OUT_BITS: u8 = 4;
/// A span with no more entries than this is a leaf.
const LEAF_ENTRIES_MAX: usize = 32;

/// A collision-resistant hash of a set of entries.
pub(crate) type Digest = [u8; 32];

/// The entries that are compared and repaired together. Bulk is apart, so a radio can skip it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Shard {
    pub(crate) priority: Priority,
    pub(crate) bulk: bool,
}

impl Shard {
    pub(crate) const COUNT: usize = 2 * Priority::ALL.len();

    /// Every shard, most urgent first.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Priority::ALL
            .into_iter()
            .flat_map(|priority| [false, true].map(|bulk| Self { priority, bulk }))
    }

    pub(crate) fn of(entry: &Entry) -> Self {
        Self { priority: entry.priority(), bulk: entry.handling().bulk }
    }

    /// The shard's position in [`Shard::all`].
    pub(crate) fn number(self) -> usize {
        2 * self.priority as usize + usize::from(self.bulk)
    }

    pub(crate) fn lane(self) -> Lane {
        self.priority.into()
    }
}

/// Where an entry sorts: 20 bits of its record's hash, 20 of its time, then 88 of its own hash.
///
/// The first two parts let repair guess, from ids alone, that one entry has replaced another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(u128);

impl Place {
    const RECORD_BITS: u32 = 20;
    const TIME_BITS: u32 = 20;

    pub(super) fn new(collection: &str, key: &str, timestamp: Timestamp, hash: &EntryHash) -> Self {
        let leading =
            |hash: &[u8; 32]| u128::from_be_bytes(*hash.first_chunk().expect("16 of 32 bytes"));
        let record = blake3::Hasher::new()
            .update(collection.as_bytes())
            .update(&[0])
            .update(key.as_bytes())
            .finalize();
        let quarter_seconds = (timestamp.to_unix().as_millis() / 250) % (1 << Self::TIME_BITS);
        let prefix = leading(record.as_bytes()) >> (128 - Self::RECORD_BITS) << Self::TIME_BITS
            | quarter_seconds;
        let prefix_bits = Self::RECORD_BITS + Self::TIME_BITS;
        Self(prefix << (128 - prefix_bits) | leading(hash) >> prefix_bits)
    }

    pub(crate) fn id(self) -> EntryId {
        EntryId::from_bits(self.0)
    }
}

impl EntryId {
    /// Equal for the entries of one record, and rarely for others.
    pub(crate) fn record(self) -> u32 {
        (self.bits() >> (128 - Place::RECORD_BITS)) as u32
    }
}

/// The places that start with the same `depth` bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Span {
    depth: u8,
    prefix: u64,
}

impl Span {
    pub(crate) const WHOLE: Self = Self { depth: 0, prefix: 0 };
    const DEPTH_MAX: u8 = 64;

    /// The span cut into 2 to the `bits` parts, in order, unless they would be too narrow.
    pub(crate) fn split(self, bits: u8) -> Option<impl DoubleEndedIterator<Item = Self>> {
        let depth = self.depth.checked_add(bits).filter(|depth| *depth <= Self::DEPTH_MAX)?;
        Some((0..1 << bits).map(move |part| Self { depth, prefix: self.prefix << bits | part }))
    }

    fn around(place: Place, depth: u8) -> Self {
        Self { depth, prefix: place.0.unbounded_shr(128 - u32::from(depth)) as u64 }
    }

    /// Any depth and prefix give some range, so a peer's span needs no check.
    fn places(self) -> RangeInclusive<Place> {
        let depth = u32::from(self.depth.min(Self::DEPTH_MAX));
        let first = u128::from(self.prefix).unbounded_shl(128 - depth);
        Place(first)..=Place(first | u128::MAX >> depth)
    }
}

/// An entry, and its position in the journal.
#[derive(Debug, Clone)]
pub(crate) struct Held {
    pub(crate) entry: Entry,
    pub(crate) sequence: u64,
}

/// One shard's entries, with their digest and sketch kept up to date.
#[derive(Debug, Default)]
pub(crate) struct Index {
    entries: BTreeMap<Place, Held>,
    sketch: Option<Sketch>,
    /// The Merkle nodes that are still right. A change removes those above it.
    digests: BTreeMap<Span, Digest>,
    /// No span in `digests` is deeper.
    depth: u8,
    /// This node's own entries that no other node is known to hold, with their sequences.
    unsent: BTreeMap<Place, u64>,
    arrivals: u64,
}

impl Index {
    pub(super) fn insert(&mut self, held: Held, unsent: bool) {
        let place = held.entry.place();
        if unsent {
            self.unsent.insert(place, held.sequence);
        }
        self.entries.insert(place, held);
        self.arrivals += 1;
        self.touch(place);
    }

    /// Removes an entry and returns its sequence.
    pub(super) fn remove(&mut self, place: Place) -> Option<u64> {
        let held = self.entries.remove(&place)?;
        self.unsent.remove(&place);
        self.touch(place);
        Some(held.sequence)
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many entries have been added since the node started, dropped ones included.
    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub(crate) fn contains(&self, place: Place) -> bool {
        self.entries.contains_key(&place)
    }

    pub(crate) fn get(&self, id: EntryId) -> Option<&Entry> {
        let (place, held) = self.entries.range(Place(id.bits())..).next()?;
        (place.id() == id).then_some(&held.entry)
    }

    pub(crate) fn within(&self, span: Span) -> impl Iterator<Item = &Held> {
        self.entries.range(span.places()).map(|(_, held)| held)
    }

    /// How many entries a span has, and their sketch. For the whole shard that costs nothing.
    pub(crate) fn sketch(&self, span: Span) -> (usize, Sketch) {
        if span == Span::WHOLE {
            return (self.len(), self.sketch.clone().unwrap_or_default());
        }
        let mut sketch = Sketch::default();
        let count =
            self.within(span).inspect(|held| sketch.toggle(held.entry.place().id())).count();
        (count, sketch)
    }

    pub(crate) fn digest(&mut self) -> Digest {
        self.digest_of(Span::WHOLE)
    }

    pub(crate) fn unsent(&self) -> usize {
        self.unsent.len()
    }

    pub(super) fn is_unsent(&self, place: Place) -> bool {
        self.unsent.contains_key(&place)
    }

    pub(super) fn oldest_unsent(&self) -> Option<u64> {
        self.unsent.values().min().copied()
    }

    /// Notes that another node holds an entry. Returns whether that is news.
    pub(super) fn confirm(&mut self, place: Place) -> bool {
        self.unsent.remove(&place).is_some()
    }

    /// The unsent entries of a span that arrived before sequence `before`.
    pub(crate) fn unsent_within(&self, span: Span, before: u64) -> impl Iterator<Item = &Entry> {
        let early =
            self.unsent.range(span.places()).filter(move |(_, sequence)| **sequence < before);
        early.map(|(place, _)| &self.entries[place].entry)
    }

    fn touch(&mut self, place: Place) {
        self.sketch.get_or_insert_default().toggle(place.id());
        for depth in (0..=self.depth).step_by(FAN_OUT_BITS.into()) {
            self.digests.remove(&Span::around(place, depth));
        }
    }

    fn digest_of(&mut self, span: Span) -> Digest {
        if let Some(digest) = self.digests.get(&span) {
            return *digest;
        }
        let crowded = self.within(span).nth(LEAF_ENTRIES_MAX).is_some();
        let children = span.split(FAN_OUT_BITS).filter(|_| crowded);
        let mut hashed = vec![u8::from(children.is_some())];
        match children {
            Some(children) => children.for_each(|child| hashed.extend(self.digest_of(child))),
            None => self.within(span).for_each(|held| hashed.extend(held.entry.hash())),
        }
        let digest = blake3::hash(&hashed).into();
        // An empty span is never touched again, so its digest would stay for ever.
        if hashed.len() > 1 || span == Span::WHOLE {
            self.digests.insert(span, digest);
            self.depth = self.depth.max(span.depth);
        }
        digest
    }
}
