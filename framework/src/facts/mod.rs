//! Facts: state that any node can write at any time, and that merges the same way everywhere.
#![allow(unused, clippy::todo)]

mod causality;
mod change;
mod codec;
mod entry;
mod record;
mod scratch;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub use change::{Change, Collection};
pub use codec::{DecodeError, generate_key, key_from_bytes};
pub use entry::{Dot, ENTRY_BYTES_MAX, Entry, NAME_BYTES_MAX, Writer};
pub use record::{Record, Version};
pub use scratch::Scratch;
use tokio::sync::broadcast;

use crate::plugin::StoreError;

/// A node's facts. Clones share them. Reads come from memory, and show only what is on disk.
#[derive(Clone)]
pub struct Facts {}

impl Facts {
    /// Stores a change on this node's disk, and starts to spread it.
    pub async fn write(&self, change: Change) -> Result<Receipt, WriteError> {
        todo!()
    }
    /// Stores all of the changes or none. Empty ones are skipped.
    pub async fn write_all(&self, changes: Vec<Change>) -> Result<Receipt, WriteError> {
        todo!()
    }
    /// Keeps other holders of this lock, on this node, from a record between a read and a write.
    /// Hold one at a time.
    pub async fn lock(&self, collection: &Collection, key: &str) -> RecordLock {
        todo!()
    }
    /// The record under `key`, which may be [empty](Record::is_empty).
    pub fn record(&self, collection: &Collection, key: &str) -> Option<Record> {
        todo!()
    }
    /// Up to `limit` records that are not empty, in order of key, from just after `after`.
    pub fn list(&self, collection: &Collection, after: Option<&str>, limit: usize) -> Vec<Record> {
        todo!()
    }
    /// How many records are not empty.
    pub fn count(&self, collection: &Collection) -> usize {
        todo!()
    }
    /// Follows the records that change, here or elsewhere. A receiver that lags must read again.
    pub fn subscribe(&self) -> broadcast::Receiver<Changed> {
        todo!()
    }
    /// Whether another node is known to hold all that this node wrote to a record.
    pub fn has_left(&self, record: &Record) -> bool {
        todo!()
    }
    /// A receipt for what a record holds now, to wait again for a repeated write.
    pub fn receipt(&self, record: &Record) -> Receipt {
        todo!()
    }
    /// This start of this node, as its writes name it.
    pub fn writer(&self) -> Writer {
        todo!()
    }
    /// Each priority's digest. Two nodes whose digests are equal hold the same entries.
    pub fn digests(&self) -> Digests {
        todo!()
    }
    /// Verifies and stores entries that came through the consensus log or a snapshot.
    pub(crate) async fn absorb(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        todo!()
    }
    /// Every entry but bulk, for a snapshot.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        todo!()
    }
}

/// Held between a read and the write that depends on it.
pub struct RecordLock {}

/// Each priority's digest, in hexadecimal.
pub type Digests = std::collections::BTreeMap<crate::Priority, String>;

/// Names a record that changed.
#[derive(Debug, Clone)]
pub struct Changed(Entry);

impl Changed {
    /// The name of the record's collection.
    pub fn collection(&self) -> &str {
        self.0.collection()
    }
    /// The record's key.
    pub fn key(&self) -> &str {
        self.0.key()
    }
}

/// Proof of a write on this node's disk, with which to wait for it to get further.
#[derive(Debug, Clone, Default)]
pub struct Receipt {
    pub(crate) entries: Vec<Entry>,
}

/// Why a write was refused. Nothing of it was acknowledged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum WriteError {
    #[error("the write is not valid: {0}")]
    Invalid(#[from] DecodeError),
    #[error(transparent)]
    Store(#[from] StoreError),
}
