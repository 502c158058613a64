use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A running hash of what happened when. Clones share it.
#[derive(Clone)]
pub(super) struct Trace {
    start: Instant,
    hasher: Arc<Mutex<blake3::Hasher>>,
}

impl Trace {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), hasher: Arc::default() }
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn record(&self, event: &str, host: usize, bytes: &[u8]) {
        let mut hasher = self.hasher.lock();
        for number in [self.elapsed().as_micros() as u64, host as u64, bytes.len() as u64] {
            hasher.update(&number.to_le_bytes());
        }
        hasher.update(event.as_bytes()).update(bytes);
    }

    pub(super) fn digest(&self) -> String {
        self.hasher.lock().finalize().to_hex()[..32].to_owned()
    }
}
