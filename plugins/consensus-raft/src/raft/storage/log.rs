//! The log and the vote.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use muster::plugin::{Batch, Scan, StoreError};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;

use super::{Key, Tables};
use crate::journal::Journal;
use crate::raft::past::Reach;
use crate::raft::types::{Entry, LogId, Types, Vote};
use crate::raft::wire::{decode_row, encode};

/// How much of the log's end stays in memory once it is on disk, for followers and the machine.
const TAIL_BYTES_MAX: usize = 512 << 10;
/// What an entry weighs in memory besides its commands.
const ENTRY_OVERHEAD_BYTES: usize = 256;

/// Clones share the log.
#[derive(Clone)]
pub(in crate::raft) struct Log {
    tables: Arc<Tables>,
    journal: Journal,
    message_bytes: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// The last entries, among them all that the store does not yet have.
    tail: BTreeMap<u64, Entry>,
    tail_bytes: usize,
}

impl Log {
    pub(in crate::raft) async fn open(
        tables: Tables,
        journal: Journal,
        message_bytes: usize,
    ) -> Result<Self, StoreError> {
        let store = journal.store();
        let purged = tables.get(store, Key::Purged).await?;
        let last = match store.scan(&tables.log, Scan::last()).await?.pop() {
            Some((_, row)) => Some(decode_row::<Entry>(&tables.log, &row)?.log_id),
            None => purged,
        };
        let vote = tables.get(store, Key::Vote).await?;
        let state = Mutex::new(State { vote, purged, last, ..State::default() });
        Ok(Self { tables: tables.into(), journal, message_bytes, state: state.into() })
    }

    pub(in crate::raft) fn reach(&self) -> Reach {
        let state = self.state.lock();
        let term = state.vote.map_or(0, |vote| vote.leader_id.term);
        Reach { term, log_len: state.last.next_index() }
    }

    /// The term of the last entry, or 0.
    pub(in crate::raft) fn last_term(&self) -> u64 {
        self.state.lock().last.map_or(0, |last| last.leader_id.term)
    }

    /// Forgets the entries and the vote, between sessions.
    pub(in crate::raft) fn clear(&self, batch: &mut Batch) {
        *self.state.lock() = State::default();
        batch.clear(&self.tables.log);
        self.tables.delete(batch, Key::Vote);
        self.tables.delete(batch, Key::Purged);
    }

    /// Whether the log holds more than the founders' names.
    pub(in crate::raft) fn is_established(&self) -> bool {
        self.reach().log_len > 1
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let (stored, mut recent) = self.state.lock().split(range);
        if stored.is_empty() {
            return Ok(recent);
        }
        let table = &self.tables.log;
        let rows = self.journal.store().scan(table, Scan::log(stored, usize::MAX)).await;
        let entries = rows.and_then(|rows| rows.iter().map(|r| decode_row(table, &r.1)).collect());
        let mut entries: Vec<Entry> = entries.map_err(io::Error::other)?;
        entries.append(&mut recent);
        Ok(entries)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.try_get_log_entries(start..end).await?;
        let mut bytes = 0;
        entries.retain(|entry| {
            let has_room = bytes < self.message_bytes;
            bytes += weight(entry);
            has_room
        });
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.state.lock();
        Ok(LogState { last_purged_log_id: state.purged, last_log_id: state.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.state.lock().vote = Some(*vote);
        let mut batch = Batch::new();
        self.tables.put(&mut batch, Key::Vote, vote);
        self.journal.commit(batch).await;
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut batch = Batch::new();
        let mut state = self.state.lock();
        for entry in entries {
            batch.append(&self.tables.log, entry.log_id.index, encode(&entry));
            state.last = Some(entry.log_id);
            state.tail_bytes += weight(&entry);
            state.tail.insert(entry.log_id.index, entry);
        }
        let stored_end = state.last.next_index();
        drop(state);
        let state = self.state.clone();
        self.journal.write_then(batch, move || {
            flushed.io_completed(Ok(()));
            state.lock().shed(stored_end, TAIL_BYTES_MAX);
        });
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let start = last.next_index();
        {
            let mut state = self.state.lock();
            if start >= state.last.next_index() {
                return Ok(());
            }
            let dropped = state.tail.split_off(&start);
            state.tail_bytes -= dropped.values().map(weight).sum::<usize>();
            state.last = last.max(state.purged);
        }
        let mut batch = Batch::relaxed();
        batch.truncate(&self.tables.log, start..);
        // Waiting keeps an earlier append's callback from shedding the entries that follow.
        self.journal.commit(batch).await;
        Ok(())
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        let mut state = self.state.lock();
        state.purged = Some(upto);
        if state.last.next_index() <= upto.index + 1 {
            state.last = Some(upto);
        }
        state.shed(upto.index + 1, 0);
        let mut batch = Batch::relaxed();
        batch.truncate(&self.tables.log, ..=upto.index);
        self.tables.put(&mut batch, Key::Purged, &upto);
        self.journal.write(batch);
        Ok(())
    }
}

impl State {
    /// The part of `range` that only the store has, and the entries of the rest.
    fn split(&self, range: impl RangeBounds<u64>) -> (std::ops::Range<u64>, Vec<Entry>) {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        let start = start.max(self.purged.next_index());
        let end = end.min(self.last.next_index()).max(start);
        let tail_start = self.tail.keys().next().map_or(end, |first| end.min(*first));
        (start..tail_start, self.tail.range(start..end).map(|(_, entry)| entry.clone()).collect())
    }

    /// Drops entries before `end` from memory until at most `bytes` are left.
    fn shed(&mut self, end: u64, bytes: usize) {
        while self.tail_bytes > bytes
            && let Some(first) = self.tail.first_entry().filter(|first| *first.key() < end)
        {
            self.tail_bytes -= weight(&first.remove());
        }
    }
}

fn weight(entry: &Entry) -> usize {
    let commands = match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.commands.iter().map(|bytes| bytes.len()).sum(),
        _ => 0,
    };
    ENTRY_OVERHEAD_BYTES + commands
}
