//! Puts entries on disk, and only then into the replica.
//!
//! The log `entries` holds each entry's bytes in order of arrival, so that writes append.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::Entry;
use super::codec::Reader;
use super::handle::Shared;
use super::index::{Held, Shard};
use super::replica::Replica;
use crate::NodeId;
use crate::net::LinkId;
use crate::plugin::{Batch, Scan, StateStore, StoreError};

const ENTRIES: &str = "entries";
const META: &str = "entries-meta";
const META_KEY: &[u8] = b"meta";
const FORMAT: u8 = 1;

/// The most jobs that wait for the disk, and that share one sync. More wait in their callers.
pub(super) const JOBS_MAX: usize = 1024;
const ROWS_PER_READ: usize = 4096;
/// How long dropped entries, and news of what has left the node, wait for a write to ride with.
const TIDY_DELAY: Duration = Duration::from_secs(5);

/// Where entries came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Local,
    Pushed(NodeId, LinkId),
    Repaired(NodeId, LinkId),
    /// The consensus log or a snapshot.
    Consensus,
}

/// Entries that were new here, and are now on disk.
#[derive(Debug, Clone)]
pub(crate) struct Arrival {
    pub(crate) entries: Vec<Entry>,
    pub(crate) source: Source,
}

pub(super) struct Job {
    pub(super) arrival: Arrival,
    pub(super) done: oneshot::Sender<Result<(), StoreError>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Meta {
    format: u8,
    /// For each shard, the sequence below which all of this node's entries have left it.
    sent_below: [u64; Shard::COUNT],
}

pub(super) struct Journal {
    store: Arc<dyn StateStore>,
    stored_meta: Option<Meta>,
    /// Ahead of the replica's after a failed write, which may have reached the disk all the same.
    next_sequence: u64,
}

impl Journal {
    /// Reads every entry back.
    pub(super) async fn open(
        store: Arc<dyn StateStore>,
        node: NodeId,
    ) -> Result<(Self, Replica), StoreError> {
        let stored_meta =
            store.get(META, META_KEY).await?.map(|bytes| Meta::decode(&bytes)).transpose()?;
        let sent_below = stored_meta.map_or([0; Shard::COUNT], |meta| meta.sent_below);
        let mut replica = Replica::default();
        loop {
            let rows =
                store.scan(ENTRIES, Scan::log(replica.next_sequence().., ROWS_PER_READ)).await?;
            if rows.is_empty() {
                break;
            }
            for (key, value) in rows {
                let held = decode_row(&key, &value)?;
                let entry = held.entry.clone();
                let unsent = entry.dot().writer.node == node
                    && held.sequence >= sent_below[Shard::of(&entry).number()];
                replica.insert(held, unsent);
                replica.prune_after(&entry);
            }
        }
        let next_sequence = sent_below.into_iter().fold(replica.next_sequence(), u64::max);
        Ok((Self { store, stored_meta, next_sequence }, replica))
    }

    pub(super) async fn run(
        mut self,
        shared: Arc<Shared>,
        mut jobs: mpsc::Receiver<Job>,
        arrivals: mpsc::Sender<Arrival>,
    ) {
        let mut tidy = tokio::time::interval(TIDY_DELAY);
        tidy.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut group = Vec::new();
        loop {
            tokio::select! {
                biased;
                _ = tidy.tick() => self.tidy(&shared).await,
                received = jobs.recv_many(&mut group, JOBS_MAX) => match received {
                    0 => return,
                    _ => self.write(&shared, std::mem::take(&mut group), &arrivals).await,
                },
            }
        }
    }

    async fn write(
        &mut self,
        shared: &Shared,
        mut jobs: Vec<Job>,
        arrivals: &mpsc::Sender<Arrival>,
    ) {
        let mut batch = Batch::new();
        let mut sequence = self.next_sequence;
        let mut seen = BTreeSet::new();
        for job in &mut jobs {
            let replica = shared.replica.lock();
            job.arrival.entries.retain(|entry| replica.lacks(entry) && seen.insert(entry.place()));
            for entry in &job.arrival.entries {
                batch.append(ENTRIES, self.next_sequence, entry.bytes().to_vec());
                self.next_sequence += 1;
            }
        }
        let outcome = if seen.is_empty() { Ok(()) } else { self.commit(shared, batch).await };
        for Job { mut arrival, done } in jobs {
            if outcome.is_ok() {
                apply(shared, &mut arrival, &mut sequence);
                // Repair makes up for whatever an overloaded node does not push.
                let _ = arrivals.try_send(arrival);
            }
            let _ = done.send(outcome.clone());
        }
    }

    async fn tidy(&mut self, shared: &Shared) {
        let (meta, has_garbage) = {
            let replica = shared.replica.lock();
            (Meta::of(&replica), !replica.garbage.is_empty())
        };
        if has_garbage || self.stored_meta != Some(meta) {
            let mut batch = Batch::new();
            batch.put(META, META_KEY, postcard::to_stdvec(&meta).expect("plain data serialises"));
            if self.commit(shared, batch).await.is_ok() {
                self.stored_meta = Some(meta);
            }
        }
    }

    /// Commits `batch` together with the removal of dropped entries.
    async fn commit(&self, shared: &Shared, mut batch: Batch) -> Result<(), StoreError> {
        let garbage = std::mem::take(&mut shared.replica.lock().garbage);
        for sequence in &garbage {
            batch.delete(ENTRIES, sequence.to_be_bytes().to_vec());
        }
        let outcome = self.store.commit(batch).await;
        match &outcome {
            Ok(()) => shared.context.health().clear("writes-refused", ""),
            Err(error) => {
                shared.replica.lock().garbage.extend(garbage);
                shared.context.health().warn(
                    "writes-refused",
                    "",
                    format!("writes are refused: {error}"),
                );
            }
        }
        outcome
    }
}

/// Adds stored entries to the replica, keeps those that were new, and tells subscribers.
fn apply(shared: &Shared, arrival: &mut Arrival, sequence: &mut u64) {
    let mut replica = shared.replica.lock();
    let mut pruned = Vec::new();
    arrival.entries.retain(|entry| {
        let held = Held { entry: entry.clone(), sequence: *sequence };
        *sequence += 1;
        let new = replica.insert(held, arrival.source == Source::Local);
        pruned.extend(replica.prune_after(entry));
        new
    });
    drop(replica);
    for entry in &arrival.entries {
        shared.context.clock().observe(entry.timestamp());
    }
    shared.announce(arrival.entries.iter().cloned(), true);
    shared.announce(pruned, false);
}

impl Meta {
    fn of(replica: &Replica) -> Self {
        let mut sent_below = [0; Shard::COUNT];
        for shard in Shard::all() {
            sent_below[shard.number()] =
                replica.index(shard).oldest_unsent().unwrap_or(replica.next_sequence());
        }
        Self { format: FORMAT, sent_below }
    }

    fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        match bytes.first() {
            Some(&format) if format > FORMAT => Err(StoreError::Damaged(format!(
                "its entries are in format {format}, which needs a later release than this one"
            ))),
            _ => postcard::from_bytes(bytes).map_err(|error| {
                StoreError::Damaged(format!("the entries' header is unreadable: {error}"))
            }),
        }
    }
}

fn decode_row(key: &[u8], value: &[u8]) -> Result<Held, StoreError> {
    let sequence =
        key.try_into().map(u64::from_be_bytes).ok().filter(|sequence| *sequence < u64::MAX);
    let sequence =
        sequence.ok_or_else(|| StoreError::Damaged("an entry's key is not a number".into()))?;
    let entry = Entry::read(&mut Reader::new(value));
    let entry = entry
        .map_err(|error| StoreError::Damaged(format!("entry {sequence} is unreadable: {error}")))?;
    Ok(Held { entry, sequence })
}
