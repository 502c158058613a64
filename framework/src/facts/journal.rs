//! Puts entries on disk, and only then into the replica.
//!
//! The log `entries` holds each entry's bytes in order of arrival, so that writes append.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Entry;
use super::codec::Reader;
use super::decrees;
use super::handle::Shared;
use super::index::{Held, Shard};
use super::intake::{Intake, Job};
use super::replica::Replica;
use crate::net::LinkId;
use crate::plugin::{Batch, Scan, StateStore, StoreError};
use crate::{Context, NodeId};

pub(super) const ENTRIES: &str = "entries";
const META: &str = "entries-meta";
const META_KEY: &[u8] = b"meta";
const FORMAT: u8 = 1;

const ROWS_PER_READ: usize = 4096;
/// How long dropped entries, and news of what has left the node, wait for a write to ride with.
const TIDY_DELAY: Duration = Duration::from_secs(5);

/// Where entries came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Local,
    /// This node, which is putting them in a consensus log that takes them to every other.
    Proposed,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Meta {
    format: u8,
    /// For each shard, the sequence below which all of this node's entries have left it.
    sent_below: [u64; Shard::COUNT],
}

pub(super) struct Journal {
    store: Arc<dyn StateStore>,
    stored_meta: Option<Meta>,
    jobs: mpsc::UnboundedReceiver<Job>,
}

impl Journal {
    /// Reads every entry back.
    pub(super) async fn open(
        store: Arc<dyn StateStore>,
        context: &Context,
    ) -> Result<(Self, Intake, Replica), StoreError> {
        let stored_meta =
            store.get(META, META_KEY).await?.map(|bytes| Meta::decode(&bytes)).transpose()?;
        let sent_below = stored_meta.map_or([0; Shard::COUNT], |meta| meta.sent_below);
        let (mut replica, roster) = (Replica::default(), context.roster());
        replica.set_lines(&roster.lines());
        loop {
            let rows =
                store.scan(ENTRIES, Scan::log(replica.next_sequence().., ROWS_PER_READ)).await?;
            if rows.is_empty() {
                break;
            }
            for (key, value) in rows {
                let held = decode_row(&key, &value)?;
                let entry = held.entry.clone();
                let unsent = entry.dot().writer.node == context.id()
                    && held.sequence >= sent_below[Shard::of(&entry).number()];
                replica.insert(held, unsent);
                replica.prune_after(&entry);
                // A late entry must not stand, and displace others, for longer than it once did.
                if decrees::obey(roster, &entry) == Ok(true) {
                    replica.set_lines(&roster.lines());
                }
            }
        }
        let next_sequence = sent_below.into_iter().fold(replica.next_sequence(), u64::max);
        let (intake, jobs) = Intake::new(store.clone(), next_sequence);
        Ok((Self { store, stored_meta, jobs }, intake, replica))
    }

    pub(super) async fn run(mut self, shared: Arc<Shared>, arrivals: mpsc::Sender<Arrival>) {
        let mut tidy = tokio::time::interval(TIDY_DELAY);
        tidy.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = tidy.tick() => self.tidy(&shared).await,
                Some(job) = self.jobs.recv() => self.finish(&shared, job, &arrivals).await,
            }
        }
    }

    async fn finish(&mut self, shared: &Shared, mut job: Job, arrivals: &mpsc::Sender<Arrival>) {
        if let Some(commit) = job.commit.take()
            && let Err(error) = report(shared, commit.await)
        {
            for job in [job].into_iter().chain(shared.intake.abandon(&mut self.jobs)) {
                shared.replica.lock().garbage.extend(job.garbage);
                let _ = job.done.send(Err(error.clone()));
            }
            return;
        }
        let stored = job.arrival.entries.clone();
        apply(shared, &mut job.arrival, &mut job.first_sequence);
        shared.intake.finish(&stored);
        // Repair makes up for whatever an overloaded node does not push.
        let _ = arrivals.try_send(job.arrival);
        let _ = job.done.send(Ok(()));
    }

    async fn tidy(&mut self, shared: &Shared) {
        let mut batch = Batch::new();
        let (meta, garbage) = {
            let mut replica = shared.replica.lock();
            (Meta::of(&replica), sweep(&mut replica, &mut batch))
        };
        if garbage.is_empty() && self.stored_meta == Some(meta) {
            return;
        }
        batch.put(META, META_KEY, postcard::to_stdvec(&meta).expect("plain data serialises"));
        match report(shared, self.store.commit(batch).await) {
            Ok(()) => self.stored_meta = Some(meta),
            Err(_) => shared.replica.lock().garbage.extend(garbage),
        }
    }
}

/// Adds the removal of dropped entries to `batch`, and returns their sequences.
pub(super) fn sweep(replica: &mut Replica, batch: &mut Batch) -> Vec<u64> {
    let garbage = std::mem::take(&mut replica.garbage);
    for sequence in &garbage {
        batch.delete(ENTRIES, sequence.to_be_bytes().to_vec());
    }
    garbage
}

/// Keeps a warning up while commits fail.
fn report(shared: &Shared, outcome: Result<(), StoreError>) -> Result<(), StoreError> {
    let health = shared.context.health();
    match &outcome {
        Ok(()) => health.clear("writes-refused", ""),
        Err(error) => health.warn("writes-refused", "", format!("writes are refused: {error}")),
    }
    outcome
}

/// Adds stored entries to the replica, keeps those that were new, and tells subscribers.
fn apply(shared: &Shared, arrival: &mut Arrival, sequence: &mut u64) {
    let mut replica = shared.replica.lock();
    let mut pruned = Vec::new();
    arrival.entries.retain(|entry| {
        let held = Held { entry: entry.clone(), sequence: *sequence };
        *sequence += 1;
        let new = replica.insert(held, matches!(arrival.source, Source::Local | Source::Proposed));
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
