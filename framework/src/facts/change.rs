use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Priority;

/// A named set of records, and how writes to it travel and are kept.
///
/// The name is part of every entry, so a single character saves airtime. Profiles name their
/// collections in lower case, applications use capitals, and the kernel uses punctuation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Collection {
    pub(super) name: Cow<'static, str>,
    pub(super) handling: Handling,
}

/// What each entry carries of its collection, so that a node can relay it without knowing that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Handling {
    pub(crate) priority: Priority,
    pub(crate) history: bool,
    pub(crate) permanent: bool,
    pub(crate) bulk: bool,
    pub(crate) authority: bool,
}

impl Collection {
    /// A collection whose replaced entries are dropped.
    pub const fn new(name: &'static str, priority: Priority) -> Self {
        let handling =
            Handling { priority, history: false, permanent: false, bulk: false, authority: false };
        Self { name: Cow::Borrowed(name), handling }
    }

    /// Like [`Collection::new`], for a name that is known only at run time.
    pub fn named(name: impl Into<String>, priority: Priority) -> Self {
        Self { name: Cow::Owned(name.into()), ..Self::new("", priority) }
    }

    /// Keeps replaced entries, as [`Record::history`](super::Record::history), and prunes nothing.
    #[must_use]
    pub const fn with_history(mut self) -> Self {
        self.handling.history = true;
        self.permanent()
    }

    /// Exempts records from pruning under the storage budget.
    #[must_use]
    pub const fn permanent(mut self) -> Self {
        self.handling.permanent = true;
        self
    }

    /// Keeps entries off broadcast links, unless the profile allows bulk there.
    #[must_use]
    pub const fn bulk(mut self) -> Self {
        self.handling.bulk = true;
        self
    }

    /// Signs entries under `trust.sign = "authority"` too. Unsigned ones are then not believed:
    /// readers check [`Version::is_signed`](super::Version::is_signed).
    #[must_use]
    pub const fn authority(mut self) -> Self {
        self.handling.authority = true;
        self
    }

    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The priority of its entries.
    pub fn priority(&self) -> Priority {
        self.handling.priority
    }

    /// Starts a write to the record under `key`.
    pub fn change(&self, key: impl Into<String>) -> Change {
        Change { collection: self.clone(), key: key.into(), slots: BTreeMap::new() }
    }
}

/// One write to one record. In each slot that it names, it replaces what this node has seen.
#[derive(Debug, Clone)]
#[must_use = "a change does nothing until it is written"]
pub struct Change {
    pub(super) collection: Collection,
    pub(super) key: String,
    pub(super) slots: BTreeMap<String, Option<Bytes>>,
}

impl Change {
    /// Sets a slot. A name of one ASCII character takes one byte.
    pub fn set(mut self, slot: impl Into<String>, value: impl Into<Bytes>) -> Self {
        self.slots.insert(slot.into(), Some(value.into()));
        self
    }

    /// Empties a slot. A concurrent write to it survives.
    pub fn clear(mut self, slot: impl Into<String>) -> Self {
        self.slots.insert(slot.into(), None);
        self
    }

    /// Whether the change names no slot, so that writing it would do nothing.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }
}
