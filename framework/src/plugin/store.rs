use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::BoxFuture;

use super::BuildError;
use crate::Context;
use crate::profile::Review;

/// Keeps keyed data and append logs, with atomic, durable batches.
///
/// Tables are named, ordered by key, and exist from their first write. A log is a table whose
/// keys are big-endian indices.
#[async_trait]
pub trait StateStore: Send + Sync + 'static {
    /// The value under `key`.
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// The keys and values that `scan` selects.
    async fn scan(&self, table: &str, scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError>;

    /// The names of the tables that hold anything, in order.
    async fn tables(&self) -> Result<Vec<String>, StoreError>;

    /// Queues `batch` at once, so that batches take effect in the order of the calls, awaited
    /// or not. When the result is `Ok`, reads see the batch and, unless it is
    /// [relaxed](Batch::relaxed), it and all before it survive a power cut.
    ///
    /// When the disk fails a batch, those queued behind it fail too. A batch whose sync failed
    /// may still turn up later, whole and in its place.
    fn commit(&self, batch: Batch) -> Commit;

    /// A batch that rebuilds the store from empty. The default reads table by table, so it
    /// shows one instant only while nothing is being written.
    async fn dump(&self) -> Result<Batch, StoreError> {
        let mut batch = Batch::new();
        for table in self.tables().await? {
            for (key, value) in self.scan(&table, Scan::after(None, usize::MAX)).await? {
                batch.put(&table, key, value);
            }
        }
        Ok(batch)
    }

    /// Finishes queued batches and releases the store's files.
    async fn close(&self) {}
}

/// The outcome of a queued batch.
pub type Commit = BoxFuture<'static, Result<(), StoreError>>;

/// A state store's config.
#[async_trait]
pub trait StorePlugin: Send + Sync + 'static {
    /// Whether the store outlives its process.
    fn durable(&self) -> bool {
        true
    }

    /// Reports settings that cannot work.
    fn check(&self, _review: &mut Review) {}

    /// Opens the store.
    async fn build(&self, context: Context) -> Result<Arc<dyn StateStore>, BuildError>;
}

/// Writes that take effect together or not at all, in order.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    writes: Vec<(Arc<str>, Write)>,
    urgency: Urgency,
}

/// How soon a batch must be synced, least first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Relaxed,
    Unhurried,
    #[default]
    Prompt,
}

/// One change to a table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Write {
    /// Sets a key to a value.
    Put(Bytes, Bytes),
    /// Removes a key.
    Delete(Bytes),
    /// Removes every key in a range.
    DeleteRange(KeyRange),
}

/// The lower and upper bound of some keys.
pub type KeyRange = (Bound<Bytes>, Bound<Bytes>);

impl Batch {
    /// An empty batch that is synced to disk before it is acknowledged.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty batch that a power cut may undo, whole, until a later one is synced.
    pub fn relaxed() -> Self {
        Self { writes: Vec::new(), urgency: Urgency::Relaxed }
    }

    /// Like [`Batch::new`], but a store may hold it back for a few milliseconds, to share a sync
    /// with a batch that is expected soon.
    pub fn unhurried() -> Self {
        Self { writes: Vec::new(), urgency: Urgency::Unhurried }
    }

    /// Sets `key` to `value`.
    pub fn put(
        &mut self,
        table: &str,
        key: impl Into<Bytes>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.push(table, Write::Put(key.into(), value.into()))
    }

    /// Removes `key`.
    pub fn delete(&mut self, table: &str, key: impl Into<Bytes>) -> &mut Self {
        self.push(table, Write::Delete(key.into()))
    }

    /// Removes every key.
    pub fn clear(&mut self, table: &str) -> &mut Self {
        self.push(table, Write::DeleteRange((Bound::Unbounded, Bound::Unbounded)))
    }

    /// Sets the item at `index` of a log.
    pub fn append(&mut self, log: &str, index: u64, item: impl Into<Bytes>) -> &mut Self {
        self.put(log, log_key(&index), item)
    }

    /// Removes a range of a log's items.
    pub fn truncate(&mut self, log: &str, indices: impl RangeBounds<u64>) -> &mut Self {
        self.push(log, Write::DeleteRange(log_keys(indices)))
    }

    /// Adds the writes of `later`. The result is synced as soon as either had to be.
    pub fn extend(&mut self, later: Self) -> &mut Self {
        self.writes.extend(later.writes);
        self.urgency = self.urgency.max(later.urgency);
        self
    }

    /// The writes in order, each with its table.
    pub fn writes(&self) -> impl ExactSizeIterator<Item = (&str, &Write)> {
        self.writes.iter().map(|(table, write)| (&**table, write))
    }

    /// Whether the batch may be acknowledged before it is synced.
    pub fn is_relaxed(&self) -> bool {
        self.urgency == Urgency::Relaxed
    }

    /// Whether the batch must be synced, but [may wait](Batch::unhurried) for another.
    pub fn is_unhurried(&self) -> bool {
        self.urgency == Urgency::Unhurried
    }

    fn push(&mut self, table: &str, write: Write) -> &mut Self {
        let table = match self.writes.last() {
            Some((last, _)) if **last == *table => last.clone(),
            _ => table.into(),
        };
        self.writes.push((table, write));
        self
    }
}

/// Selects part of a table.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Scan {
    /// The keys to look at. A range that ends before it starts is empty.
    pub keys: KeyRange,
    /// The most rows to return.
    pub limit: usize,
    /// Whether to start from the highest key.
    pub reverse: bool,
}

impl Scan {
    /// The first `limit` rows after `key`, or from the start.
    pub fn after(key: Option<Bytes>, limit: usize) -> Self {
        let start = key.map_or(Bound::Unbounded, Bound::Excluded);
        Self { keys: (start, Bound::Unbounded), limit, reverse: false }
    }

    /// The first `limit` items in a range of a log.
    pub fn log(indices: impl RangeBounds<u64>, limit: usize) -> Self {
        Self { keys: log_keys(indices), limit, reverse: false }
    }

    /// The last row.
    pub fn last() -> Self {
        Self { reverse: true, ..Self::after(None, 1) }
    }
}

/// Why a store could not read or write.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum StoreError {
    #[error("the disk is full; free some space and the node will carry on")]
    Full,
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("the disk failed: {0}")]
    Io(String),
    #[error("too many writes are waiting for the disk")]
    Busy,
    #[error("the store is closed")]
    Closed,
}

fn log_key(index: &u64) -> Bytes {
    Bytes::copy_from_slice(&index.to_be_bytes())
}

fn log_keys(indices: impl RangeBounds<u64>) -> KeyRange {
    (indices.start_bound().map(log_key), indices.end_bound().map(log_key))
}
