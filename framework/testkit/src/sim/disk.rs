use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::Context;
use muster::plugin::{Batch, BuildError, Commit, Scan, StateStore, StoreError, StorePlugin, Write};
use muster::runtime::Rng;
use parking_lot::{Mutex, MutexGuard};
use rand::RngExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{Image, Trace};

/// A host's disk, and the store plugin that keeps its data there. Clones share it.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

struct State {
    host: usize,
    trace: Trace,
    rng: Rng,
    /// What reads see: `synced` with `unsynced` applied.
    visible: Image,
    synced: Image,
    unsynced: Vec<Batch>,
    queue: VecDeque<Queued>,
    /// When the last sync in the queue begins. Batches that come before then share it.
    next_sync: Option<Instant>,
    /// Counts openings, so that the store of a dead process can change nothing.
    opening: u64,
    sync_time: Duration,
    capacity_bytes: usize,
    error_rate: f64,
}

struct Queued {
    due: Instant,
    batch: Batch,
    outcome: oneshot::Sender<Result<(), StoreError>>,
}

impl Disk {
    pub(super) fn new(host: usize, rng: Rng, trace: Trace) -> Self {
        Self(Arc::new(Mutex::new(State {
            host,
            trace,
            rng,
            visible: Image::default(),
            synced: Image::default(),
            unsynced: Vec::new(),
            queue: VecDeque::new(),
            next_sync: None,
            opening: 0,
            sync_time: Duration::from_millis(2),
            capacity_bytes: usize::MAX,
            error_rate: 0.0,
        })))
    }

    /// Opens the store, which closes any that was opened before.
    pub fn open(&self) -> Arc<dyn StateStore> {
        let mut state = self.state();
        state.abandon();
        state.sync();
        Arc::new(Store { disk: self.clone(), opening: state.opening })
    }

    /// Sets how long a sync takes. It starts at 2 ms.
    pub fn set_sync_time(&self, sync_time: Duration) {
        self.state().sync_time = sync_time;
    }

    /// Refuses, as [`StoreError::Full`], any batch that would take the content beyond `bytes`.
    pub fn set_capacity(&self, bytes: usize) {
        self.state().capacity_bytes = bytes;
    }

    /// Leaves no room at all, or all the room that is wanted.
    pub fn set_full(&self, full: bool) {
        self.set_capacity(if full { 0 } else { usize::MAX });
    }

    /// Fails this share of reads, writes and syncs, from 0 to 1, as [`StoreError::Io`].
    pub fn set_error_rate(&self, rate: f64) {
        self.state().error_rate = rate;
    }

    /// A copy of what reads would see now.
    pub fn image(&self) -> Image {
        self.state().visible.clone()
    }

    /// The size of all keys and values.
    pub fn bytes(&self) -> usize {
        self.state().visible.bytes()
    }

    /// Replaces the content, and closes the store.
    pub fn restore(&self, image: &Image) {
        let mut state = self.state();
        state.abandon();
        state.unsynced.clear();
        state.synced = image.clone();
        state.visible = image.clone();
    }

    /// Empties the disk, and closes the store.
    pub fn wipe(&self) {
        self.restore(&Image::default());
    }

    /// The process dies: some of the batches that it had queued still reach the disk.
    pub(super) fn crash(&self) {
        let state = &mut *self.state();
        let lucky = state.rng.random_range(0..=state.queue.len());
        state.finish(lucky);
        state.abandon();
    }

    /// Discards all that was not synced.
    pub(super) fn lose_power(&self) {
        let synced = self.state().synced.clone();
        self.restore(&synced);
    }

    /// The disk has no task of its own. It catches up whenever somebody looks.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock();
        let now = Instant::now();
        let due = state.queue.partition_point(|queued| queued.due <= now);
        state.finish(due);
        state
    }
}

#[async_trait]
impl StorePlugin for Disk {
    async fn build(&self, _context: Context) -> Result<Arc<dyn StateStore>, BuildError> {
        Ok(self.open())
    }
}

impl State {
    fn due(&mut self, batch: &Batch) -> Instant {
        let now = Instant::now();
        let idle = self.queue.back().map_or(now, |last| last.due);
        if batch.is_relaxed() || self.next_sync.is_some_and(|begins| begins >= now) {
            return idle;
        }
        self.next_sync = Some(idle);
        idle + self.sync_time
    }

    fn finish(&mut self, batches: usize) {
        for _ in 0..batches {
            let Some(Queued { batch, outcome, .. }) = self.queue.pop_front() else { return };
            let written = self.write(batch);
            if written.is_err() {
                self.next_sync = None;
                self.queue.drain(..).for_each(|behind| drop(behind.outcome.send(written.clone())));
            }
            outcome.send(written).ok();
        }
    }

    fn write(&mut self, batch: Batch) -> Result<(), StoreError> {
        self.try_hardware()?;
        let size = |(_, write): (&str, &Write)| match write {
            Write::Put(key, value) => key.len() + value.len(),
            _ => 0,
        };
        let bytes: usize = batch.writes().map(size).sum();
        if bytes > self.capacity_bytes.saturating_sub(self.visible.bytes()) {
            return Err(StoreError::Full);
        }
        self.trace.record("write", self.host, &(bytes as u64).to_le_bytes());
        self.visible.apply(&batch);
        let relaxed = batch.is_relaxed();
        self.unsynced.push(batch);
        if !relaxed {
            // When it is the sync that fails, the batch may turn up all the same.
            self.try_hardware()?;
            self.sync();
        }
        Ok(())
    }

    fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|batch| self.synced.apply(&batch));
    }

    fn abandon(&mut self) {
        self.queue.clear();
        self.next_sync = None;
        self.opening += 1;
    }

    fn try_hardware(&mut self) -> Result<(), StoreError> {
        match self.error_rate > 0.0 && self.rng.random::<f64>() < self.error_rate {
            true => Err(StoreError::Io("a simulated I/O error".into())),
            false => Ok(()),
        }
    }
}

/// One opening of a disk.
struct Store {
    disk: Disk,
    opening: u64,
}

impl Store {
    fn state(&self) -> Result<MutexGuard<'_, State>, StoreError> {
        Some(self.disk.state())
            .filter(|state| state.opening == self.opening)
            .ok_or(StoreError::Closed)
    }

    fn read<T>(&self, read: impl FnOnce(&Image) -> T) -> Result<T, StoreError> {
        let mut state = self.state()?;
        state.try_hardware()?;
        Ok(read(&state.visible))
    }
}

#[async_trait]
impl StateStore for Store {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.read(|image| image.get(table, key))
    }

    async fn scan(&self, table: &str, scan: Scan) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.read(|image| image.scan(table, &scan))
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        self.read(Image::tables)
    }

    fn commit(&self, batch: Batch) -> Commit {
        let (outcome, finished) = oneshot::channel();
        let queued = self.state().map(|mut state| {
            let due = state.due(&batch);
            state.queue.push_back(Queued { due, batch, outcome });
            due
        });
        let disk = self.disk.clone();
        Box::pin(async move {
            tokio::time::sleep_until(queued?).await;
            drop(disk.state());
            finished.await.unwrap_or(Err(StoreError::Closed))
        })
    }

    async fn close(&self) {
        // A failed last sync leaves relaxed batches at risk, as it would on a real disk.
        self.commit(Batch::new()).await.ok();
        if let Ok(mut state) = self.state() {
            state.abandon();
        }
    }
}
