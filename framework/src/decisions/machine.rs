//! What a consensus plugin feeds: orders go to the ledger, and committed entries to the facts.

use std::collections::{BTreeSet, VecDeque};
use std::sync::OnceLock;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};

use super::claim::{Outcome, Refusal, Resource};
use super::format::{decode, encode};
use super::ledger::{Final, Ledger, Order};
use crate::facts::{DecodeError, Entry, Facts};
use crate::plugin::{Batch, Command, Scan, StateMachine, StateStore, StoreError};
use crate::runtime::Health;

const ROWS_PER_SCAN: usize = 4096;

/// A command in the log.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Proposal {
    /// Entries, back to back.
    Entries(Bytes),
    Order(Order),
}

/// The answer to a command.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Applied {
    pub(super) outcome: Outcome,
    /// A ledger of at least this version has applied the command.
    pub(super) version: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Snapshot {
    rows: Vec<(Resource, Final)>,
    entries: Bytes,
}

pub(super) struct Machine {
    table: String,
    ledger: Mutex<Ledger>,
    version: watch::Sender<u64>,
    facts: Facts,
    /// Where it is set, a snapshot carries these entries instead of all.
    recent: OnceLock<Mutex<Recent>>,
    changes: broadcast::Sender<Resource>,
    health: Health,
}

/// The last entries to be committed.
struct Recent {
    entries: VecDeque<Entry>,
    bytes: usize,
    bytes_max: usize,
}

impl Machine {
    pub(super) async fn load(
        group: u8,
        store: &dyn StateStore,
        facts: Facts,
        changes: broadcast::Sender<Resource>,
        health: Health,
    ) -> Result<Self, StoreError> {
        let table = format!("decisions/{group}");
        let (mut rows, mut after) = (Vec::new(), None);
        loop {
            let page = store.scan(&table, Scan::after(after, ROWS_PER_SCAN)).await?;
            let Some((last, _)) = page.last() else { break };
            after = Some(last.clone());
            for (_, row) in page {
                rows.push(decode(&row).map_err(|error| unreadable("a stored decision", &error))?);
            }
        }
        let ledger = Ledger::from_rows(rows);
        let version = watch::Sender::new(ledger.version());
        let recent = OnceLock::new();
        Ok(Self { table, ledger: Mutex::new(ledger), version, facts, recent, changes, health })
    }

    pub(super) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock()
    }

    /// Waits until the ledger has reached `version`.
    pub(super) async fn reached(&self, version: u64) {
        _ = self.version.subscribe().wait_for(|reached| *reached >= version).await;
    }

    /// Limits snapshots to the last `bytes_max` of committed entries. A provisional plugin takes a
    /// snapshot at every reunion, and repair brings the older entries for far less.
    pub(super) fn keep_snapshots_within(&self, bytes_max: usize) {
        _ = self.recent.set(Mutex::new(Recent { entries: VecDeque::new(), bytes: 0, bytes_max }));
    }

    async fn absorb(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        if entries.is_empty() {
            return Ok(());
        }
        if let Some(recent) = self.recent.get() {
            recent.lock().extend(&entries);
        }
        self.facts.absorb(entries).await
    }

    fn decide(&self, ledger: &mut Ledger, order: Order, batch: &mut Batch) -> Outcome {
        let resource = order.resource.clone();
        let (outcome, edit) = ledger.apply(order);
        if let Some(version) = edit.forgotten {
            batch.truncate(&self.table, version..=version);
        }
        if let Some(decision) = edit.added {
            batch.append(&self.table, decision.version, encode(&(&resource, &decision)));
            _ = self.changes.send(resource);
        }
        outcome
    }

    /// Failing would stop the group at this command for ever, so it is skipped.
    fn skip(&self, command: &Command, error: &DecodeError) -> Outcome {
        let message = format!("consensus command {} was skipped: {error}", command.index);
        self.health.warn("command-unreadable", &self.table, &message);
        Err(Refusal::Refused(message))
    }
}

#[async_trait]
impl StateMachine for Machine {
    async fn apply(
        &self,
        commands: &[Command],
        batch: &mut Batch,
    ) -> Result<Vec<Bytes>, StoreError> {
        let mut entries = Vec::new();
        let mut read = |command: &Command| match decode(&command.bytes)? {
            Proposal::Order(order) => Ok(Some(Order { epoch: command.epoch, ..order })),
            Proposal::Entries(bytes) => {
                entries.extend(Entry::decode_all(&bytes)?);
                Ok(None)
            }
        };
        let orders: Vec<Result<_, DecodeError>> = commands.iter().map(&mut read).collect();
        // This is the only step that can fail, so it comes before any change to the ledger.
        self.absorb(entries).await?;

        let mut ledger = self.ledger.lock();
        let answers = commands.iter().zip(orders).map(|(command, order)| {
            let outcome = match order {
                Ok(Some(order)) => self.decide(&mut ledger, order, batch),
                Ok(None) => Ok(None),
                Err(error) => self.skip(command, &error),
            };
            encode(&Applied { outcome, version: ledger.version() })
        });
        let answers = answers.collect();
        self.version.send_replace(ledger.version());
        Ok(answers)
    }

    async fn snapshot(&self) -> Result<Bytes, StoreError> {
        let rows = self.ledger().rows().map(|(key, row)| (key.clone(), row.clone())).collect();
        let entries = match self.recent.get() {
            Some(recent) => Entry::encode_all(&recent.lock().entries),
            None => Entry::encode_all(&self.facts.entries()),
        };
        Ok(encode(&Snapshot { rows, entries }))
    }

    async fn restore(&self, snapshot: Bytes, batch: &mut Batch) -> Result<(), StoreError> {
        let damaged = |error| unreadable("a snapshot", &error);
        let Snapshot { rows, entries } = decode(&snapshot).map_err(damaged)?;
        self.absorb(Entry::decode_all(&entries).map_err(damaged)?).await?;

        let (mut ledger, new) = (self.ledger(), Ledger::from_rows(rows));
        // Under a provisional plugin, final decisions date from an earlier one: none may be lost.
        if self.recent.get().is_some() && new.version() <= ledger.version() {
            return Ok(());
        }
        batch.clear(&self.table);
        for row in new.rows() {
            batch.append(&self.table, row.1.version, encode(&row));
        }
        let resources: BTreeSet<_> = ledger.resources().chain(new.resources()).collect();
        for resource in resources.into_iter().filter(|it| ledger.latest(it) != new.latest(it)) {
            _ = self.changes.send(resource.clone());
        }
        *ledger = new;
        self.version.send_replace(ledger.version());
        Ok(())
    }
}

impl Recent {
    fn extend(&mut self, entries: &[Entry]) {
        self.bytes += entries.iter().map(|entry| entry.bytes().len()).sum::<usize>();
        self.entries.extend(entries.iter().cloned());
        while self.bytes > self.bytes_max
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= oldest.bytes().len();
        }
    }
}

fn unreadable(what: &str, error: &DecodeError) -> StoreError {
    StoreError::Damaged(format!("{what} cannot be read: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decisions::format::assert_golden;
    use crate::decisions::ledger::tests::{claim, order};

    #[test]
    fn commands_answers_and_snapshots_keep_their_format() {
        let proposal = Proposal::Order(order(claim("a")));
        assert_golden(&proposal, "010105636c61696d056372616e65000161000000020900");
        assert_golden(&Proposal::Entries(Bytes::from_static(b"e")), "01000165");

        let (outcome, edit) = Ledger::default().apply(order(claim("a")));
        assert_golden(&Applied { outcome, version: 1 }, "0100010161c0843d0001");
        let rows = vec![(Resource::new("k", "n"), edit.added.unwrap())];
        let snapshot = Snapshot { rows, entries: Bytes::from_static(b"e") };
        assert_golden(&snapshot, "0101016b016e01000161c0843d000209000165");
    }
}
