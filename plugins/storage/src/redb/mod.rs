//! The `redb` store: one file, written by one thread.

mod backend;
mod folder;
mod log;
mod queue;
mod tables;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use muster::Context;
use muster::plugin::{
    Batch, BuildError, Commit, Registration, Scan, StateStore, StoreError, StorePlugin,
};
use muster::profile::Review;
use muster::runtime::Health;
use parking_lot::RwLock;
use schemars::JsonSchema;
use serde::Deserialize;

use self::backend::Disk;
use self::queue::Queue;
use self::tables::Tables;
use self::writer::Writer;

/// Keeps the node's state in one checksummed file in its data folder.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RedbConfig {
    /// The memory for cached pages. More speeds up a large store; the system caches the file too.
    pub cache_mebibytes: u16,
}

muster::register!(Registration::store::<RedbConfig>("redb"));

impl Default for RedbConfig {
    fn default() -> Self {
        Self { cache_mebibytes: 2 }
    }
}

#[async_trait]
impl StorePlugin for RedbConfig {
    fn check(&self, review: &mut Review) {
        if self.cache_mebibytes == 0 {
            review.problem("cache_mebibytes", "the store needs a cache", "set it to 1 or more");
        }
    }

    async fn build(&self, context: Context) -> Result<Arc<dyn StateStore>, BuildError> {
        let folder = context.data_dir().ok_or("the redb store needs a data folder")?.to_owned();
        let cache_bytes = usize::from(self.cache_mebibytes) << 20;
        let health = context.health().clone();
        let open = move || folder::open(&folder, cache_bytes, health);
        Ok(Arc::new(tokio::task::spawn_blocking(open).await??))
    }
}

/// The open tables, or why there are none. The writer replaces them after a failed write.
type Current = Arc<RwLock<Result<Tables, StoreError>>>;

struct RedbStore {
    current: Current,
    queue: Queue,
    health: Health,
}

impl RedbStore {
    fn open(disk: Disk, health: Health) -> Result<Self, StoreError> {
        let writer = Writer::open(disk, health.clone())?;
        let current = writer.current();
        let queue = Queue::start(writer)?;
        Ok(Self { current, queue, health })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Tables) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.queue.settle().await;
        let current = self.current.clone();
        let read = move || read(current.read().as_ref().map_err(Clone::clone)?);
        let outcome = tokio::task::spawn_blocking(read).await.unwrap_or(Err(StoreError::Closed));
        if let Err(error @ StoreError::Damaged(_)) = &outcome {
            self.health.warn("store-damaged", "read", error.to_string());
        }
        outcome
    }
}

#[async_trait]
impl StateStore for RedbStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let (table, key) = (table.to_owned(), key.to_owned());
        self.read(move |tables| tables.get(&table, &key)).await
    }

    async fn scan(&self, table: &str, scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let table = table.to_owned();
        self.read(move |tables| tables.scan(&table, &scan)).await
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        self.read(Tables::names).await
    }

    fn commit(&self, batch: Batch) -> Commit {
        self.queue.push(batch)
    }

    async fn dump(&self) -> Result<Batch, StoreError> {
        self.read(Tables::dump).await
    }

    async fn close(&self) {
        self.queue.close().await;
    }
}
