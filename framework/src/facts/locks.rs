use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

/// Records share this many locks. Two that share one merely wait for each other.
const STRIPES: usize = 256;

/// Held between a read and the write that depends on it.
#[derive(Debug)]
#[must_use = "the lock is released when this is dropped"]
pub struct RecordLock {
    _guard: OwnedMutexGuard<()>,
}

pub(super) struct Locks([Arc<Mutex<()>>; STRIPES]);

impl Locks {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Arc::default()))
    }

    pub(super) async fn lock(&self, collection: &str, key: &str) -> RecordLock {
        let hash =
            blake3::Hasher::new().update(collection.as_bytes()).update(key.as_bytes()).finalize();
        let stripe = &self.0[usize::from(hash.as_bytes()[0]) % STRIPES];
        RecordLock { _guard: stripe.clone().lock_owned().await }
    }
}
