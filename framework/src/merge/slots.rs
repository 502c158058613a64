//! A field's share of a record: the slot `FIELD`, and any number of parts `FIELD/PART`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Datum, Refusal};
use crate::NodeId;
use crate::clock::Timestamp;
use crate::facts::{Change, Record, Version, Writer};
use crate::identity::Tier;
use crate::trust::Reputation;

/// What a rule reads: the writes to one field that nothing has replaced.
///
/// Values that do not decode as the type asked for are left out. They come from a node that
/// declares the field differently.
#[derive(Debug, Clone, Copy)]
pub struct Slots<'a> {
    pub(super) record: Option<&'a Record>,
    pub(super) field: &'a str,
    pub(super) now: Duration,
}

/// One value of a slot.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Written<T> {
    /// The value.
    pub value: T,
    /// The node that wrote it.
    pub node: NodeId,
    /// When, corrected where that node's clock is known to have been wrong.
    pub timestamp: Timestamp,
    /// How far that node is believed.
    pub reputation: Reputation,
}

impl<'a> Slots<'a> {
    /// The concurrent values of the field's own slot, oldest first.
    pub fn values<T: Datum>(&self) -> Vec<Written<T>> {
        decode(self.record.map(|record| record.versions(self.field)).unwrap_or_default())
    }

    /// Like [`Slots::values`], but a distrusted node's count only where there are no others.
    pub fn believed<T: Datum>(&self) -> Vec<Written<T>> {
        let mut values = self.values::<T>();
        if values.iter().any(|written| !written.reputation.is_distrusted()) {
            values.retain(|written| !written.reputation.is_distrusted());
        }
        values
    }

    /// The concurrent values of one part, oldest first.
    pub fn part<T: Datum>(&self, part: &str) -> Vec<Written<T>> {
        decode(self.record.map(|record| record.versions(&self.slot(part))).unwrap_or_default())
    }

    /// The concurrent values of each part that has any.
    pub fn parts<T: Datum>(&self) -> BTreeMap<&'a str, Vec<Written<T>>> {
        let prefix = self.slot("");
        let slots = self.record.into_iter().flat_map(|record| record.slots(&prefix));
        (slots.map(|(name, versions)| (&name[prefix.len()..], decode(versions))))
            .filter(|(_, values)| !values.is_empty())
            .collect()
    }

    /// Mesh time, for a rule whose value changes as time passes.
    pub fn now(&self) -> Duration {
        self.now
    }

    fn slot(&self, part: &str) -> String {
        format!("{}/{part}", self.field)
    }
}

/// Who makes an update, and when.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Author {
    /// This start of the node.
    pub writer: Writer,
    /// The node's name.
    pub name: String,
    /// Its authority.
    pub tier: Tier,
    /// Its mesh time.
    pub now: Duration,
    /// The names of the deployment's nodes.
    pub nodes: Vec<String>,
    /// Tells apart the times that its store was restored from a backup, if it ever was.
    pub restored: Option<u64>,
}

impl Author {
    /// An author of the lowest tier that knows of no other node.
    pub fn new(writer: Writer, name: impl Into<String>, now: Duration) -> Self {
        Self { writer, name: name.into(), tier: Tier::Node, now, nodes: Vec::new(), restored: None }
    }

    /// The name of a part that nobody else writes: not a clone of the node, nor the node after a
    /// restore. So what is counted there is never overwritten by a lower count.
    pub fn own_part(&self) -> String {
        format!("{:x}{:08x}", self.writer.node.0, self.writer.incarnation)
    }
}

/// What a rule writes through. Each write replaces what this node has seen in that slot.
#[derive(Debug)]
pub struct Edit<'a> {
    seen: Slots<'a>,
    author: &'a Author,
    writes: BTreeMap<String, Option<String>>,
}

impl<'a> Edit<'a> {
    /// The field as it was before this edit.
    pub fn seen(&self) -> Slots<'a> {
        self.seen
    }

    /// Who is writing.
    pub fn author(&self) -> &'a Author {
        self.author
    }

    /// Sets the field's own slot.
    pub fn set<T: Datum>(&mut self, value: &T) -> Result<(), Refusal> {
        self.writes.insert(self.seen.field.into(), Some(encode(value)?));
        Ok(())
    }

    /// Sets one part.
    pub fn set_part<T: Datum>(&mut self, part: &str, value: &T) -> Result<(), Refusal> {
        self.writes.insert(self.seen.slot(part), Some(encode(value)?));
        Ok(())
    }

    /// Empties one part.
    pub fn clear_part(&mut self, part: &str) {
        self.writes.insert(self.seen.slot(part), None);
    }

    /// Empties every slot of the field that has a value.
    pub fn clear_all(&mut self) {
        let (field, prefix) = (self.seen.field, self.seen.slot(""));
        let slots = self.seen.record.into_iter().flat_map(|record| record.slots(field).into_keys());
        let slots = slots.filter(|slot| *slot == field || slot.starts_with(&prefix));
        self.writes.extend(slots.map(|slot| (slot.to_owned(), None)));
    }

    pub(super) fn new(record: Option<&'a Record>, field: &'a str, author: &'a Author) -> Self {
        Self { seen: Slots { record, field, now: author.now }, author, writes: BTreeMap::new() }
    }

    pub(super) fn add_to(self, change: Change) -> Change {
        self.writes.into_iter().fold(change, |change, (slot, value)| match value {
            Some(value) => change.set(slot, value),
            None => change.clear(slot),
        })
    }
}

/// A value's JSON, spelt the same way whatever the order of its keys.
pub(super) fn canonical(value: &impl Serialize) -> Result<String, Refusal> {
    let mut json = serde_json::to_value(value).map_err(unstorable)?;
    json.sort_all_objects();
    Ok(json.to_string())
}

/// What could not be read back, such as an infinite number, must not be acknowledged.
fn encode<T: Datum>(value: &T) -> Result<String, Refusal> {
    let text = canonical(value)?;
    serde_json::from_str::<T>(&text).map_err(unstorable)?;
    Ok(text)
}

fn unstorable(error: serde_json::Error) -> Refusal {
    Refusal::Invalid(format!("the value cannot be stored as JSON: {error}"))
}

fn decode<T: Datum>(versions: Vec<Version<'_>>) -> Vec<Written<T>> {
    let written = |version: Version<'_>| {
        let value = serde_json::from_slice(version.value()).ok()?;
        let (node, timestamp) = (version.node(), version.timestamp());
        Some(Written { value, node, timestamp, reputation: version.reputation() })
    };
    versions.into_iter().filter_map(written).collect()
}
