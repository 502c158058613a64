//! Group commit: the batches that arrive during one sync share the next.

use std::future::ready;
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::{Duration, Instant};

use muster::plugin::{Batch, Commit, StoreError, Write};
use muster::runtime::Health;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use super::Current;
use super::backend::Disk;
use super::tables::{Tables, io_error};

/// With this much waiting, further batches are refused as busy.
const QUEUED_BYTES_MAX: usize = 64 << 20;
/// Relaxed writes are synced once they are this large or this old.
const UNSYNCED_BYTES_MAX: usize = 1 << 20;
const UNSYNCED_AGE_MAX: Duration = Duration::from_secs(1);
/// What a batch or a write weighs besides its keys and values.
const OVERHEAD_BYTES: usize = 128;
/// After a failure, writes are refused for this many times as long as recovering from it took.
const REST_FACTOR: u32 = 4;

/// The way to the writer thread, which ends when this is closed or dropped.
pub(super) struct Queue {
    shared: Arc<Shared>,
    /// Closes when the thread has released the file.
    running: watch::Receiver<()>,
}

#[derive(Default)]
struct Shared {
    waiting: Mutex<Waiting>,
    arrived: Condvar,
}

#[derive(Default)]
struct Waiting {
    group: Group,
    closed: bool,
}

/// Batches joined into one.
struct Group {
    batch: Batch,
    bytes: usize,
    callers: Vec<oneshot::Sender<Result<(), StoreError>>>,
}

impl Queue {
    pub(super) fn start(
        disk: Disk,
        current: Current,
        failure: Option<StoreError>,
        health: Health,
    ) -> Result<Self, StoreError> {
        let shared = Arc::<Shared>::default();
        let (alive, running) = watch::channel(());
        let transactions = current.read().as_ref().map_err(Clone::clone)?.transactions()?;
        let unsynced = Group::default();
        let mut writer =
            Writer { disk, current, health, transactions, unsynced, sync_by: None, failure: None };
        if let Some(error) = failure {
            writer.record(error, Duration::ZERO);
        }
        let queue = Self { shared: shared.clone(), running };
        let run = move || {
            writer.run(&shared);
            drop(alive);
        };
        std::thread::Builder::new().name("store".into()).spawn(run).map_err(io_error)?;
        Ok(queue)
    }

    pub(super) fn push(&self, batch: Batch) -> Commit {
        let bytes = weight(&batch);
        let mut waiting = self.shared.waiting.lock();
        if waiting.closed {
            return Box::pin(ready(Err(StoreError::Closed)));
        }
        if waiting.group.bytes >= QUEUED_BYTES_MAX {
            return Box::pin(ready(Err(StoreError::Busy)));
        }
        let (caller, outcome) = oneshot::channel();
        waiting.group.add(batch, bytes);
        waiting.group.callers.push(caller);
        drop(waiting);
        self.shared.arrived.notify_one();
        Box::pin(async { outcome.await.unwrap_or(Err(StoreError::Closed)) })
    }

    pub(super) async fn close(&self) {
        self.refuse_more();
        let _ = self.running.clone().changed().await;
    }

    fn refuse_more(&self) {
        self.shared.waiting.lock().closed = true;
        self.shared.arrived.notify_one();
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.refuse_more();
    }
}

impl Shared {
    /// Takes what is waiting once there is anything, or at `deadline`, and says if more can come.
    fn next(&self, deadline: Option<Instant>) -> (Group, bool) {
        let mut waiting = self.waiting.lock();
        let idle = |waiting: &mut Waiting| waiting.group.callers.is_empty() && !waiting.closed;
        match deadline {
            Some(deadline) => _ = self.arrived.wait_while_until(&mut waiting, idle, deadline),
            None => self.arrived.wait_while(&mut waiting, idle),
        }
        (take(&mut waiting.group), !waiting.closed)
    }
}

impl Default for Group {
    fn default() -> Self {
        Self { batch: Batch::relaxed(), bytes: 0, callers: Vec::new() }
    }
}

impl Group {
    fn add(&mut self, batch: Batch, bytes: usize) {
        self.batch.extend(batch);
        self.bytes += bytes;
    }
}

struct Writer {
    disk: Disk,
    current: Current,
    health: Health,
    /// The number of the last synced transaction.
    transactions: u64,
    /// What was acknowledged since then. Reopening the file undoes it, so it is written again.
    unsynced: Group,
    sync_by: Option<Instant>,
    /// Why writes are refused, and until when. Meanwhile reads come from a scratch view.
    failure: Option<(StoreError, Instant)>,
}

impl Writer {
    fn run(mut self, shared: &Shared) {
        loop {
            let (Group { mut batch, bytes, mut callers }, open) = shared.next(self.sync_by);
            let overdue = self.sync_by.is_some_and(|deadline| !open || deadline <= Instant::now());
            if overdue || !open || self.unsynced.bytes + bytes > UNSYNCED_BYTES_MAX {
                batch.extend(Batch::new());
            }
            if overdue || !callers.is_empty() {
                let outcome = self.commit(batch, bytes);
                if outcome.is_err() {
                    callers.append(&mut take(&mut shared.waiting.lock().group).callers);
                }
                callers.into_iter().for_each(|caller| _ = caller.send(outcome.clone()));
            }
            if !open {
                *self.current.write() = Err(StoreError::Closed);
                return;
            }
        }
    }

    fn commit(&mut self, mut batch: Batch, bytes: usize) -> Result<(), StoreError> {
        if let Some((error, retry_at)) = self.failure.clone() {
            if Instant::now() < retry_at {
                self.sync_by = self.sync_by.map(|deadline| deadline.max(retry_at));
                return Err(error);
            }
            // Only a sync shows that the disk works again.
            batch.extend(Batch::new());
        }
        let started = Instant::now();
        if let Err(error) = self.write(&batch) {
            // Failing that too, reads get its error.
            let _ = self.reopen(self.disk.scratch());
            self.record(error.clone(), started.elapsed() * REST_FACTOR);
            return Err(error);
        }
        if batch.is_relaxed() {
            self.unsynced.add(batch, bytes);
            self.sync_by.get_or_insert(started + UNSYNCED_AGE_MAX);
        } else {
            self.transactions += 1;
            (self.unsynced, self.sync_by) = (Group::default(), None);
        }
        if let Some((error, _)) = self.failure.take() {
            self.health.clear(warning_code(&error), "write");
        }
        Ok(())
    }

    fn write(&mut self, batch: &Batch) -> Result<(), StoreError> {
        if self.failure.is_some() {
            self.reopen(Ok(self.disk.clone()))?;
        }
        self.current.read().as_ref().map_err(Clone::clone)?.write(batch, self.transactions + 1)
    }

    fn reopen(&mut self, disk: Result<Disk, StoreError>) -> Result<(), StoreError> {
        let mut current = self.current.write();
        drop(replace(&mut *current, Err(StoreError::Closed)));
        let open = |disk: Disk| {
            let tables = Tables::open(&disk)?;
            // A transaction whose sync failed may have landed, and it holds the relaxed writes.
            if tables.transactions()? <= self.transactions {
                tables.write(&self.unsynced.batch, self.transactions)?;
            }
            Ok(tables)
        };
        *current = disk.and_then(open);
        current.as_ref().map(drop).map_err(Clone::clone)
    }

    fn record(&mut self, error: StoreError, rest: Duration) {
        if let Some((old, _)) = self.failure.take().filter(|(old, _)| *old != error) {
            self.health.clear(warning_code(&old), "write");
        }
        self.health.warn(warning_code(&error), "write", error.to_string());
        let retry_at = Instant::now() + rest;
        // Trying again unasked withdraws the warning from a node that writes nothing.
        self.sync_by = Some(retry_at + UNSYNCED_AGE_MAX);
        self.failure = Some((error, retry_at));
    }
}

fn warning_code(error: &StoreError) -> &'static str {
    match error {
        StoreError::Full => "disk-full",
        StoreError::Damaged(_) => "store-damaged",
        _ => "disk-failed",
    }
}

fn weight(batch: &Batch) -> usize {
    let content = |write: &Write| match write {
        Write::Put(key, value) => key.len() + value.len(),
        Write::Delete(key) => key.len(),
        Write::DeleteRange(_) => 0,
    };
    OVERHEAD_BYTES + batch.writes().map(|(_, write)| OVERHEAD_BYTES + content(write)).sum::<usize>()
}
