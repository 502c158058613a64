use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use data_encoding::HEXLOWER;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{broadcast, mpsc, watch};

use super::admission::{self, Signing};
use super::index::{Shard, Span};
use super::intake::{ENTRIES_WAITING_MAX, Intake};
use super::journal::{Arrival, Journal, Source};
use super::locks::{Locks, RecordLock};
use super::record::Lens;
use super::replica::{Entries, Replica};
use super::scratch::make_entry;
use super::{Change, Collection, DecodeError, Dot, Entry, Record, Writer};
use crate::plugin::{StateStore, StoreError};
use crate::trust::Reputations;
use crate::{Context, Priority};

/// How far a subscriber may fall behind before it must read again.
const CHANGES_BEHIND_MAX: usize = 4096;
/// Entries signed or verified before other tasks get a turn: a few milliseconds' work.
const ENTRIES_PER_TURN: usize = 128;

/// A node's facts. Clones share them. Reads come from memory, and show only what is on disk.
#[derive(Clone)]
pub struct Facts {
    shared: Arc<Shared>,
}

pub(super) struct Shared {
    pub(super) context: Context,
    pub(super) replica: Mutex<Replica>,
    pub(super) intake: Intake,
    changes: broadcast::Sender<Changed>,
    reputations: Mutex<Arc<Reputations>>,
    signing: Signing,
    writes: AtomicU64,
    locks: Locks,
    /// Ticks when entries are found to have left this node.
    departures: watch::Sender<()>,
}

impl Facts {
    /// The most changes in one atomic write.
    pub const CHANGES_MAX: usize = 500_000;

    /// Stores a change on this node's disk, and starts to spread it.
    pub async fn write(&self, change: Change) -> Result<Receipt, WriteError> {
        self.write_all(vec![change]).await
    }

    /// Stores all of the changes or none. Empty ones are skipped.
    pub async fn write_all(&self, changes: Vec<Change>) -> Result<Receipt, WriteError> {
        let (receipt, stored) = self.begin_write(changes, Source::Local).await?;
        stored.await?;
        Ok(receipt)
    }

    /// Queues a write. The receipt proves nothing until the future beside it has succeeded.
    pub(crate) async fn begin_write(
        &self,
        mut changes: Vec<Change>,
        source: Source,
    ) -> Result<(Receipt, impl Future<Output = Result<(), StoreError>> + use<>), WriteError> {
        changes.retain(|change| !change.is_empty());
        if changes.len() > Self::CHANGES_MAX {
            return Err(WriteError::TooMany(changes.len()));
        }
        let mut entries = Vec::with_capacity(changes.len());
        for change in changes {
            entries.push(self.make_entry(&change)?);
            if entries.len() % ENTRIES_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        let stored = self.queue(entries.clone(), source).await;
        Ok((Receipt { entries }, stored))
    }

    /// Whether the disk failed the last write.
    pub(crate) fn is_failing(&self) -> bool {
        self.shared.intake.is_failing()
    }

    /// Keeps other holders of this lock, on this node, from a record between a read and a write.
    /// Hold one at a time.
    pub async fn lock(&self, collection: &Collection, key: &str) -> RecordLock {
        self.shared.locks.lock(collection.name(), key).await
    }

    /// The record under `key`, which may be [empty](Record::is_empty).
    pub fn record(&self, collection: &Collection, key: &str) -> Option<Record> {
        let entries = self.entries_of(collection, key)?;
        Some(Record::new(entries, self.lens()))
    }

    /// Up to `limit` records that are not empty, in order of key, from just after `after`.
    pub fn list(&self, collection: &Collection, after: Option<&str>, limit: usize) -> Vec<Record> {
        let lens = self.lens();
        let replica = self.replica();
        let records = replica.list(collection.name(), after).take(limit);
        records.map(|entries| Record::new(entries.clone(), lens.clone())).collect()
    }

    /// How many records are not empty.
    pub fn count(&self, collection: &Collection) -> usize {
        self.replica().count(collection.name())
    }

    /// Follows the records that change, here or elsewhere. A receiver that lags must read again.
    pub fn subscribe(&self) -> broadcast::Receiver<Changed> {
        self.shared.changes.subscribe()
    }

    /// Whether another node is known to hold all that this node wrote to a record.
    pub fn has_left(&self, record: &Record) -> bool {
        let replica = self.replica();
        record.entries().iter().all(|entry| replica.has_left(entry))
    }

    /// Ticks whenever [`Facts::has_left`] may have turned true for some record.
    pub fn departures(&self) -> watch::Receiver<()> {
        self.shared.departures.subscribe()
    }

    /// A receipt for what a record holds now, to wait again for a repeated write.
    pub fn receipt(&self, record: &Record) -> Receipt {
        Receipt { entries: record.entries().to_vec() }
    }

    /// This start of this node, as its writes name it.
    pub fn writer(&self) -> Writer {
        Writer { node: self.shared.context.id(), incarnation: self.shared.context.incarnation() }
    }

    /// Each priority's digest. Two nodes whose digests are equal hold the same entries.
    pub fn digests(&self) -> Digests {
        let mut replica = self.replica();
        let mut digest =
            |priority| replica.digest(Shard::all().filter(|shard| shard.priority == priority));
        Priority::ALL
            .into_iter()
            .map(|priority| (priority, HEXLOWER.encode(&digest(priority))))
            .collect()
    }

    /// Loads the store's entries. The receiver hears of every new one from then on.
    pub(crate) async fn open(
        context: Context,
        signing: Signing,
        store: Arc<dyn StateStore>,
    ) -> Result<(Self, mpsc::Receiver<Arrival>), StoreError> {
        let (journal, intake, replica) = Journal::open(store, &context).await?;
        let held = Shard::all().flat_map(|shard| replica.index(shard).within(Span::WHOLE));
        held.for_each(|held| context.clock().observe(held.entry.timestamp()));
        let shared = Arc::new(Shared {
            context: context.clone(),
            replica: Mutex::new(replica),
            intake,
            changes: broadcast::Sender::new(CHANGES_BEHIND_MAX),
            signing,
            reputations: Mutex::default(),
            writes: AtomicU64::new(0),
            locks: Locks::new(),
            departures: watch::Sender::new(()),
        });
        let (announce, arrivals) = mpsc::channel(ENTRIES_WAITING_MAX);
        context.spawn(journal.run(shared.clone(), announce));
        let facts = Self { shared };
        context.spawn(facts.clone().announce_corrections());
        context.spawn(facts.clone().follow_lines(context.clone()));
        context.spawn(facts.clone().publish_decrees(context.clone()));
        Ok((facts, arrivals))
    }

    /// Verifies and stores entries that came through the consensus log or a snapshot.
    pub(crate) async fn absorb(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        self.receive(entries, Source::Consensus).await.map(drop)
    }

    /// Verifies and stores another node's entries. Returns whether all of them were believed.
    pub(crate) async fn receive(
        &self,
        mut entries: Vec<Entry>,
        source: Source,
    ) -> Result<bool, StoreError> {
        admission::screen(&self.shared.context, &self.replica(), &mut entries);
        if entries.is_empty() {
            return Ok(true);
        }
        let lacking = entries.len();
        let mut admitted = self.shared.intake.take_waiting(&mut entries);
        for turn in entries.chunks(ENTRIES_PER_TURN) {
            admitted.extend(admission::admit(&self.shared.context, self.shared.signing, turn));
            if turn.len() == ENTRIES_PER_TURN {
                tokio::task::yield_now().await;
            }
        }
        let all_admitted = admitted.len() == lacking;
        self.queue(admitted, source).await.await?;
        Ok(all_admitted)
    }

    /// Notes that another node has these entries on its disk.
    pub(crate) fn confirm(&self, entries: &[Entry]) {
        let mut replica = self.replica();
        let news = entries.iter().fold(false, |news, entry| replica.confirm(entry) | news);
        self.shared.departures.send_if_modified(|()| news);
    }

    /// Every entry but bulk, for a snapshot.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.select(|entry| !entry.handling().bulk)
    }

    /// Every entry that is `wanted`. It looks at all of them.
    pub(crate) fn select(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let replica = self.replica();
        let held = Shard::all().flat_map(|shard| replica.index(shard).within(Span::WHOLE));
        held.map(|held| &held.entry).filter(|entry| wanted(entry)).cloned().collect()
    }

    /// One entry as a record of its own.
    pub(crate) fn alone(&self, entry: &Entry) -> Record {
        Record::new(vec![entry.clone()].into(), self.lens())
    }

    pub(crate) fn reputations(&self) -> Arc<Reputations> {
        self.shared.reputations.lock().clone()
    }

    pub(crate) fn set_reputations(&self, reputations: Reputations) {
        let new = Arc::new(reputations);
        let old = std::mem::replace(&mut *self.shared.reputations.lock(), new.clone());
        let flipped = |node| old.of(node).is_distrusted() != new.of(node).is_distrusted();
        if self.shared.context.roster().ids().into_iter().any(flipped) {
            self.shared.announce(self.select(|entry| flipped(entry.dot().writer.node)), false);
        }
    }

    /// Tells subscribers of the records whose times, and perhaps values, a correction changes.
    async fn announce_corrections(self) {
        let mut corrections = self.shared.context.clock().watch_corrections();
        let mut old = corrections.borrow_and_update().clone();
        while corrections.changed().await.is_ok() {
            let new = corrections.borrow_and_update().clone();
            let moved = self.select(|entry| {
                let (dot, stamped) = (entry.dot(), entry.timestamp());
                let [old, new] = [&old, &new]
                    .map(|by| (by.apply(dot, stamped), by.is_quarantined(dot, stamped)));
                old != new
            });
            self.shared.announce(moved, false);
            old = new;
        }
    }

    /// Tells subscribers that the records of these entries have changed, with no new entry.
    pub(super) fn announce(&self, entries: Vec<Entry>) {
        self.shared.announce(entries, false);
    }

    fn lens(&self) -> Lens {
        Lens {
            corrections: self.shared.context.clock().corrections(),
            reputations: self.reputations(),
            lines: self.shared.context.roster().lines(),
        }
    }

    pub(crate) fn replica(&self) -> MutexGuard<'_, Replica> {
        self.shared.replica.lock()
    }

    fn entries_of(&self, collection: &Collection, key: &str) -> Option<Entries> {
        self.replica().record(collection.name(), key).cloned()
    }

    fn make_entry(&self, change: &Change) -> Result<Entry, DecodeError> {
        let Shared { context, signing, writes, .. } = &*self.shared;
        let seen = self.entries_of(&change.collection, &change.key).unwrap_or_default();
        let dot =
            Dot { writer: self.writer(), counter: writes.fetch_add(1, Ordering::Relaxed) + 1 };
        let signer = signing.applies_to(change.collection.handling).then(|| context.credentials());
        make_entry(change, &seen, dot, context.clock().stamp(dot), signer)
    }

    async fn queue(
        &self,
        entries: Vec<Entry>,
        source: Source,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        self.shared.intake.queue(&self.shared.replica, Arrival { entries, source }).await
    }
}

impl Shared {
    pub(super) fn announce(&self, entries: impl IntoIterator<Item = Entry>, arrived: bool) {
        for entry in entries {
            let _ = self.changes.send(Changed { entry, arrived });
        }
    }
}

/// Each priority's digest, in hexadecimal.
pub type Digests = BTreeMap<Priority, String>;

/// Names a record that changed.
#[derive(Debug, Clone)]
pub struct Changed {
    entry: Entry,
    arrived: bool,
}

impl Changed {
    /// The name of the record's collection.
    pub fn collection(&self) -> &str {
        self.entry.collection()
    }

    /// The record's key.
    pub fn key(&self) -> &str {
        self.entry.key()
    }

    /// The new entry, unless the record changed by pruning or by new evidence about a writer.
    pub(crate) fn arrival(&self) -> Option<&Entry> {
        self.arrived.then_some(&self.entry)
    }
}

/// Proof of a write on this node's disk, with which to [wait](crate::Node::acknowledge) for it to
/// get further.
#[derive(Debug, Clone, Default)]
pub struct Receipt {
    pub(crate) entries: Vec<Entry>,
}

impl Receipt {
    /// The entries that the write made.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }
}

/// Why a write was not acknowledged. After a store error it may yet be found on the disk.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum WriteError {
    #[error("the write is not valid: {0}")]
    Invalid(#[from] DecodeError),
    #[error("{0} changes at once are more than the limit of {max}", max = Facts::CHANGES_MAX)]
    TooMany(usize),
    #[error(transparent)]
    Store(#[from] StoreError),
}
