use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::plugin::{Batch, Commit, Scan, StateStore, StoreError};
use crate::runtime::{Fault, Tasks};

/// After this long a call is reported as hung, and still awaited: SD cards do stall for seconds.
const SLOW: Duration = Duration::from_secs(5);
/// After this many such waits the caller gets an error.
const WAITS_MAX: usize = 12;

/// Turns a store's panics and hangs into errors and warnings, for all who use it.
pub(super) struct GuardedStore {
    pub(super) store: Arc<dyn StateStore>,
    pub(super) tasks: Tasks,
}

#[async_trait]
impl StateStore for GuardedStore {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        guard(&self.tasks, "a read", self.store.get(table, key)).await
    }

    async fn scan(&self, table: &str, scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        guard(&self.tasks, "a read", self.store.scan(table, scan)).await
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        guard(&self.tasks, "a read", self.store.tables()).await
    }

    fn commit(&self, batch: Batch) -> Commit {
        let (tasks, queued) = (self.tasks.clone(), self.tasks.catch(|| self.store.commit(batch)));
        Box::pin(async move { guard(&tasks, "a write", queued.map_err(as_store_error)?).await })
    }

    async fn dump(&self) -> Result<Batch, StoreError> {
        guard(&self.tasks, "a backup", self.store.dump()).await
    }

    async fn close(&self) {
        let _ = self.tasks.guard("closing", SLOW * WAITS_MAX as u32, self.store.close()).await;
    }
}

async fn guard<T>(
    tasks: &Tasks,
    operation: &'static str,
    mut call: impl Future<Output = Result<T, StoreError>> + Unpin,
) -> Result<T, StoreError> {
    let mut waits = 0;
    loop {
        waits += 1;
        match tasks.guard(operation, SLOW, &mut call).await {
            Err(Fault::Hung { .. }) if waits < WAITS_MAX => {}
            outcome => return outcome.map_err(as_store_error)?,
        }
    }
}

fn as_store_error(fault: Fault) -> StoreError {
    StoreError::Io(fault.to_string())
}
