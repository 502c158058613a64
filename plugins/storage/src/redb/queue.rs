//! Group commit: the batches that arrive during one sync share the next.

use std::future::ready;
use std::mem::take;
use std::sync::Arc;
use std::time::{Duration, Instant};

use muster::plugin::{Batch, Commit, StoreError, Write};
use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use super::tables::io_error;
use super::writer::Writer;

/// With this much waiting, further batches are refused as busy.
const QUEUED_BYTES_MAX: usize = 64 << 20;
/// How long unhurried batches wait for one that is in a hurry.
const LINGER: Duration = Duration::from_millis(3);
/// What a batch or a write weighs besides its keys and values.
const OVERHEAD_BYTES: usize = 128;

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
    /// Each is dropped once the tables hold all that was acknowledged.
    readers: Vec<oneshot::Sender<()>>,
    closed: bool,
}

/// Batches joined into one.
struct Group {
    batch: Batch,
    bytes: usize,
    callers: Vec<oneshot::Sender<Result<(), StoreError>>>,
}

impl Queue {
    pub(super) fn start(writer: Writer) -> Result<Self, StoreError> {
        let shared = Arc::<Shared>::default();
        let (alive, running) = watch::channel(());
        let queue = Self { shared: shared.clone(), running };
        let run = move || {
            shared.serve(writer);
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
        let is_news = waiting.group.callers.is_empty() || !batch.is_unhurried();
        waiting.group.batch.extend(batch);
        waiting.group.bytes += bytes;
        waiting.group.callers.push(caller);
        drop(waiting);
        if is_news {
            self.shared.arrived.notify_one();
        }
        Box::pin(async { outcome.await.unwrap_or(Err(StoreError::Closed)) })
    }

    /// Waits until a read of the tables would show every batch that has been acknowledged.
    pub(super) async fn settle(&self) {
        let (reader, settled) = oneshot::channel();
        match &mut *self.shared.waiting.lock() {
            Waiting { closed: true, .. } => drop(reader),
            Waiting { readers, .. } => readers.push(reader),
        }
        self.shared.arrived.notify_one();
        let _ = settled.await;
        if self.shared.waiting.lock().closed {
            self.close().await;
        }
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
    fn serve(&self, mut writer: Writer) {
        loop {
            let Waiting { group, readers, closed } = self.next(writer.due());
            let Group { batch, mut callers, .. } = group;
            let settle = closed || !readers.is_empty();
            let outcome = writer.commit(&batch, settle);
            if outcome.is_err() {
                callers.append(&mut take(&mut self.waiting.lock().group).callers);
            }
            callers.into_iter().for_each(|caller| _ = caller.send(outcome.clone()));
            drop(readers);
            if closed {
                return writer.close();
            }
        }
    }

    /// Takes what is waiting once there is anything, or at `deadline`.
    fn next(&self, deadline: Option<Instant>) -> Waiting {
        let mut waiting = self.waiting.lock();
        let calm = |waiting: &Waiting| waiting.readers.is_empty() && !waiting.closed;
        let idle = |waiting: &mut Waiting| calm(waiting) && waiting.group.callers.is_empty();
        match deadline {
            Some(deadline) => _ = self.arrived.wait_while_until(&mut waiting, idle, deadline),
            None => self.arrived.wait_while(&mut waiting, idle),
        }
        let patient = |waiting: &mut Waiting| calm(waiting) && waiting.group.batch.is_unhurried();
        self.arrived.wait_while_for(&mut waiting, patient, LINGER);
        let Waiting { group, readers, closed } = &mut *waiting;
        Waiting { group: take(group), readers: take(readers), closed: *closed }
    }
}

impl Default for Group {
    fn default() -> Self {
        Self { batch: Batch::relaxed(), bytes: 0, callers: Vec::new() }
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
