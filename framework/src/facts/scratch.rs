use super::entry::Draft;
use super::record::Lens;
use super::{Change, DecodeError, Dot, Entry, Record, causality};
use crate::clock::Timestamp;
use crate::identity::Credentials;

/// One record on its own, with no node, disk or network: for testing merge rules.
///
/// It makes and compacts entries with the code that a node uses.
#[derive(Debug, Clone, Default)]
pub struct Scratch {
    entries: Vec<Entry>,
}

impl Scratch {
    /// Makes `change` on top of the entries here, and returns its entry.
    pub fn write(
        &mut self,
        change: &Change,
        dot: Dot,
        timestamp: Timestamp,
    ) -> Result<Entry, DecodeError> {
        let entry = make_entry(change, &self.entries, dot, timestamp, None)?;
        self.apply(&entry);
        Ok(entry)
    }

    /// Takes in an entry and drops whatever is now fully replaced.
    pub fn apply(&mut self, entry: &Entry) {
        if !causality::is_redundant(entry, &self.entries) {
            self.apply_without_compacting(entry);
            let displaced = causality::displaced(&self.entries, entry);
            self.entries.retain(|entry| !displaced.contains(entry));
        }
    }

    /// Takes in an entry and drops nothing.
    pub fn apply_without_compacting(&mut self, entry: &Entry) {
        if !self.entries.contains(entry) {
            self.entries.push(entry.clone());
        }
    }

    /// The record, once it has an entry.
    pub fn record(&self) -> Option<Record> {
        (!self.entries.is_empty())
            .then(|| Record::new(self.entries.clone().into(), Lens::default()))
    }
}

/// The entry that makes `change` to a record that holds `seen`.
pub(super) fn make_entry(
    change: &Change,
    seen: &[Entry],
    dot: Dot,
    timestamp: Timestamp,
    signer: Option<&Credentials>,
) -> Result<Entry, DecodeError> {
    let slots = change.slots.iter();
    let slots = slots
        .map(|(name, value)| (&**name, value.as_ref(), causality::vector(seen, name, dot.writer)));
    let (handling, collection) = (change.collection.handling, change.collection.name());
    Draft { handling, collection, key: &change.key, dot, timestamp, slots: slots.collect() }
        .seal(signer)
}
