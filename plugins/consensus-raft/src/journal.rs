//! One group's writes to the store, in order and without gaps.

use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

use muster::Context;
use muster::plugin::{Batch, StateStore, StoreError};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};

/// How long to wait before asking a failing store again.
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long writes that nobody waits for may wait to share a transaction.
const LINGER: Duration = Duration::from_millis(20);

/// Commits one batch at a time, repeating it until the store takes it, so a full disk delays
/// the group's writes and loses none. Callers stop adding work while there is a
/// [fault](Journal::fault), which is what bounds the backlog. Clones share the journal.
#[derive(Clone)]
pub(crate) struct Journal(Arc<Shared>);

struct Shared {
    store: Arc<dyn StateStore>,
    next: Mutex<Next>,
    written: Notify,
    awaited: Notify,
    fault: watch::Sender<Option<StoreError>>,
}

struct Next {
    batch: Batch,
    callbacks: Vec<Box<dyn FnOnce() + Send>>,
}

impl Journal {
    pub(crate) fn start(context: &Context, store: Arc<dyn StateStore>) -> Self {
        let shared = Arc::new(Shared {
            store,
            next: Mutex::new(Next::empty()),
            written: Notify::new(),
            awaited: Notify::new(),
            fault: watch::Sender::default(),
        });
        context.spawn(shared.clone().run());
        Self(shared)
    }

    /// The store, for reading. It lacks what is still queued here.
    pub(crate) fn store(&self) -> &dyn StateStore {
        &*self.0.store
    }

    /// Queues `batch`, in no hurry.
    pub(crate) fn write(&self, batch: Batch) {
        self.0.next.lock().batch.extend(batch);
        self.0.written.notify_one();
    }

    /// Queues `batch`, and calls `done` once the store has it and all before it.
    pub(crate) fn write_then(&self, batch: Batch, done: impl FnOnce() + Send + 'static) {
        let mut next = self.0.next.lock();
        next.batch.extend(batch);
        next.callbacks.push(Box::new(done));
        drop(next);
        self.0.awaited.notify_one();
    }

    /// Queues `batch` at once. The future ends when the store has it and all before it.
    pub(crate) fn commit(&self, batch: Batch) -> impl Future<Output = ()> + use<> {
        let (done, committed) = oneshot::channel();
        self.write_then(batch, || _ = done.send(()));
        async {
            if committed.await.is_err() {
                // The node is stopping, and the caller must not take the batch for written.
                std::future::pending().await
            }
        }
    }

    /// Why the store is refusing writes, if it is.
    pub(crate) fn fault(&self) -> Option<StoreError> {
        self.0.fault.borrow().clone()
    }

    /// Waits until the store refuses a write.
    pub(crate) async fn failing(&self) {
        let _ = self.0.fault.subscribe().wait_for(Option::is_some).await;
    }

    /// Syncs what is queued, unless the store refuses it.
    pub(crate) async fn finish(&self) {
        tokio::select! {
            biased;
            () = self.commit(Batch::new()) => {}
            () = self.failing() => {}
        }
    }
}

impl Shared {
    async fn run(self: Arc<Self>) {
        loop {
            tokio::select! {
                biased;
                () = self.awaited.notified() => {}
                () = self.written.notified() => {
                    let _ = timeout(LINGER, self.awaited.notified()).await;
                }
            }
            let Next { batch, callbacks } = replace(&mut *self.next.lock(), Next::empty());
            if batch.writes().len() > 0 || !batch.is_relaxed() {
                while let Err(error) = self.store.commit(batch.clone()).await {
                    self.fault.send_replace(Some(error));
                    sleep(RETRY_INTERVAL).await;
                }
                self.fault.send_if_modified(|fault| fault.take().is_some());
            }
            callbacks.into_iter().for_each(|done| done());
        }
    }
}

impl Next {
    fn empty() -> Self {
        Self { batch: Batch::relaxed(), callbacks: Vec::new() }
    }
}
