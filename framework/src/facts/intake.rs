//! Hands entries to the store as they come, so that they share a sync with whatever else is waiting.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::Entry;
use super::index::Place;
use super::journal::{Arrival, ENTRIES, Source, sweep};
use super::replica::Replica;
use crate::plugin::{Batch, Commit, StateStore, StoreError};

/// The most entries that wait for the disk, unless they are one write. More wait in their callers.
pub(super) const ENTRIES_WAITING_MAX: usize = 2048;

pub(super) struct Intake {
    store: Arc<dyn StateStore>,
    room: Arc<Semaphore>,
    state: Mutex<State>,
    /// To the journal, in the store's order. `room` bounds it.
    jobs: mpsc::UnboundedSender<Job>,
}

struct State {
    /// Ahead of the replica's while entries wait, and after a failed write, which may have reached
    /// the disk all the same.
    next_sequence: u64,
    waiting: BTreeMap<Place, Entry>,
    is_failing: bool,
}

/// Entries that the store has been given.
pub(super) struct Job {
    pub(super) arrival: Arrival,
    pub(super) first_sequence: u64,
    /// The dropped entries that the same batch removes.
    pub(super) garbage: Vec<u64>,
    /// `None` where earlier jobs bring all of the entries.
    pub(super) commit: Option<Commit>,
    pub(super) done: oneshot::Sender<Result<(), StoreError>>,
    _room: OwnedSemaphorePermit,
}

impl Intake {
    pub(super) fn new(
        store: Arc<dyn StateStore>,
        next_sequence: u64,
    ) -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (jobs, receiver) = mpsc::unbounded_channel();
        let state =
            Mutex::new(State { next_sequence, waiting: BTreeMap::new(), is_failing: false });
        (Self { store, room: Arc::new(Semaphore::new(ENTRIES_WAITING_MAX)), state, jobs }, receiver)
    }

    /// Queues the entries that are new. The result ends when all are on disk and in `replica`.
    pub(super) async fn queue(
        &self,
        replica: &Mutex<Replica>,
        mut arrival: Arrival,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let places = arrival.entries.len().clamp(1, ENTRIES_WAITING_MAX) as u32;
        let room = self.room.clone().acquire_many_owned(places).await.expect("it is never closed");
        let (done, outcome) = oneshot::channel();
        if arrival.entries.is_empty() {
            let _ = done.send(Ok(()));
        } else if !self.jobs.is_closed() {
            let state = &mut *self.state.lock();
            let first_sequence = state.next_sequence;
            let (batch, garbage) = state.admit(&mut arrival, &mut replica.lock());
            let commit = (!arrival.entries.is_empty()).then(|| self.store.commit(batch));
            let job = Job { arrival, first_sequence, garbage, commit, done, _room: room };
            let _ = self.jobs.send(job);
        }
        async { outcome.await.unwrap_or(Err(StoreError::Closed)) }
    }

    /// Takes out of `entries` those that are on their way to the disk, and so have been verified.
    pub(super) fn take_waiting(&self, entries: &mut Vec<Entry>) -> Vec<Entry> {
        let waiting = &self.state.lock().waiting;
        entries.extract_if(.., |entry| waiting.get(&entry.place()) == Some(entry)).collect()
    }

    /// Notes that the replica has `entries`.
    pub(super) fn finish(&self, entries: &[Entry]) {
        let mut state = self.state.lock();
        state.is_failing = false;
        entries.iter().for_each(|entry| _ = state.waiting.remove(&entry.place()));
    }

    /// Whether the store failed the last job.
    pub(super) fn is_failing(&self) -> bool {
        self.state.lock().is_failing
    }

    /// Takes back every job, since any of them may count on the entries of one that failed.
    pub(super) fn abandon(&self, jobs: &mut mpsc::UnboundedReceiver<Job>) -> Vec<Job> {
        let mut state = self.state.lock();
        state.waiting.clear();
        state.is_failing = true;
        std::iter::from_fn(|| jobs.try_recv().ok()).collect()
    }
}

impl State {
    /// Keeps the entries that are neither held nor waiting. Returns the batch that stores them,
    /// and the garbage that it removes.
    fn admit(&mut self, arrival: &mut Arrival, replica: &mut Replica) -> (Batch, Vec<u64>) {
        let mut batch = match arrival.source {
            // The log's next sync is close: that of this very write, or of the one after it.
            Source::Proposed | Source::Consensus => Batch::unhurried(),
            _ => Batch::new(),
        };
        arrival.entries.retain(|entry| {
            replica.lacks(entry) && self.waiting.insert(entry.place(), entry.clone()).is_none()
        });
        for entry in &arrival.entries {
            batch.append(ENTRIES, self.next_sequence, entry.bytes().to_vec());
            self.next_sequence += 1;
        }
        let garbage = if arrival.entries.is_empty() { vec![] } else { sweep(replica, &mut batch) };
        (batch, garbage)
    }
}
