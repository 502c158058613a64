//! One member's order of commands: applied, on disk, and its recent part kept for others.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use muster::net::MESSAGE_BYTES_MAX;
use muster::plugin::{Batch, Command, ConsensusSetup, Link, StateMachine, StateStore, StoreError};
use muster::runtime::Health;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::wire::{decode, encode};

const POSITION_KEY: &[u8] = b"position";
/// A member that is further behind than this gets a snapshot.
const RECENT_COMMANDS_MAX: usize = 4096;
const RECENT_BYTES_MAX: usize = 4 * Command::BYTES_MAX;
const REPLAY_TIME_MAX: Duration = Duration::from_secs(20);
const SNAPSHOT_BYTES_MAX: usize = MESSAGE_BYTES_MAX - 1024;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// The end of an order of commands. Members at equal positions have applied the same ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) index: u64,
    /// A hash of all the commands so far.
    pub(crate) chain: [u8; 8],
}

/// Brings a member that is at `after` further. Any other ignores it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Update {
    pub(crate) after: Position,
    pub(crate) change: Change,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Change {
    Commands(Vec<(u64, Bytes)>),
    Snapshot(Position, Bytes),
}

pub(crate) struct Log {
    head: Position,
    /// Each command with the position before it.
    recent: VecDeque<(Position, Command)>,
    recent_bytes: usize,
    replay_bytes_max: usize,
    table: String,
    store: Arc<dyn StateStore>,
    machine: Arc<dyn StateMachine>,
    health: Health,
    /// When the disk last refused a write, unless it has taken one since.
    pub(crate) failed: watch::Sender<Option<Instant>>,
}

impl Log {
    pub(crate) async fn load(setup: &ConsensusSetup) -> Result<Self, StoreError> {
        let table = format!("ring/{}", setup.group.id);
        let unreadable = || StoreError::Damaged("the ring's position cannot be read".into());
        let links = setup.messenger.links().iter();
        let bytes_per_replay = |link: &Link| {
            (link.bits_per_second as f64 / 8.0 * link.duty_cycle * REPLAY_TIME_MAX.as_secs_f64())
                as usize
        };
        let stored = setup.store.get(&table, POSITION_KEY).await?;
        Ok(Self {
            head: stored
                .map_or(Ok(Position::default()), |it| decode(&it).ok_or_else(unreadable))?,
            recent: VecDeque::new(),
            recent_bytes: 0,
            replay_bytes_max: links.map(bytes_per_replay).min().unwrap_or(usize::MAX),
            table,
            store: setup.store.clone(),
            machine: setup.machine.clone(),
            health: setup.context.health().clone(),
            failed: watch::Sender::new(None),
        })
    }

    pub(crate) fn head(&self) -> Position {
        self.head
    }

    /// Whether this log is known to have passed through `position`.
    pub(crate) fn contains(&self, position: Position) -> bool {
        position == self.head || self.find(position).is_some()
    }

    /// Applies commands, and returns their answers once all is on disk.
    pub(crate) async fn append(
        &mut self,
        commands: Vec<Command>,
    ) -> Result<Vec<Bytes>, StoreError> {
        let mut batch = Batch::new();
        let answers =
            self.machine.apply(&commands, &mut batch).await.inspect_err(|_| self.fail())?;
        for command in commands {
            let mut chain = [0; 8];
            let mut hasher = blake3::Hasher::new();
            hasher.update(&encode(&(self.head, command.index))).update(&command.bytes);
            hasher.finalize_xof().fill(&mut chain);
            let before =
                std::mem::replace(&mut self.head, Position { index: command.index, chain });
            self.recent_bytes += command.bytes.len();
            self.recent.push_back((before, command));
        }
        while (self.recent.len() > RECENT_COMMANDS_MAX || self.recent_bytes > RECENT_BYTES_MAX)
            && let Some((_, oldest)) = self.recent.pop_front()
        {
            self.recent_bytes -= oldest.bytes.len();
        }
        self.commit(batch).await;
        Ok(answers)
    }

    /// The next step for a member that is at `after`. If it may `skip`, a snapshot replaces
    /// commands that would keep a slow link busy for long.
    pub(crate) async fn update_for(&self, after: Position, skip: bool) -> Option<Update> {
        let start = if after == self.head { Some(self.recent.len()) } else { self.find(after) };
        let missing =
            |start: &usize| self.recent.range(start..).map(|(_, it)| it.bytes.len()).sum::<usize>();
        if let Some(start) = start.filter(|start| !skip || missing(start) <= self.replay_bytes_max)
        {
            let mut bytes = 0;
            let commands = self.recent.range(start..).map_while(|(_, command)| {
                let fits = bytes < Command::BYTES_MAX;
                bytes += command.bytes.len();
                fits.then(|| (command.index, command.bytes.clone()))
            });
            return Some(Update { after, change: Change::Commands(commands.collect()) });
        }
        let snapshot = self.machine.snapshot().await.ok()?;
        if snapshot.len() > SNAPSHOT_BYTES_MAX {
            let message = format!(
                "a ring member cannot catch up: the state is over {SNAPSHOT_BYTES_MAX} bytes"
            );
            self.health.warn("ring-state-too-large", &self.table, message);
            return None;
        }
        Some(Update { after, change: Change::Snapshot(self.head, snapshot) })
    }

    pub(crate) async fn accept(&mut self, update: Update) -> Result<(), StoreError> {
        match update.change {
            _ if update.after != self.head => {}
            Change::Commands(commands) if commands.is_empty() => {}
            Change::Commands(commands) => {
                let commands =
                    commands.into_iter().map(|(index, bytes)| Command::new(index, bytes));
                self.append(commands.collect()).await?;
            }
            Change::Snapshot(position, snapshot) => {
                let mut batch = Batch::new();
                self.machine.restore(snapshot, &mut batch).await.inspect_err(|_| self.fail())?;
                (self.head, self.recent, self.recent_bytes) = (position, VecDeque::new(), 0);
                self.commit(batch).await;
            }
        }
        Ok(())
    }

    fn fail(&self) {
        self.failed.send_replace(Some(Instant::now()));
    }

    fn find(&self, position: Position) -> Option<usize> {
        self.recent.iter().rposition(|(before, _)| *before == position)
    }

    /// The machine has changed already, so there is no way on but to get the batch to disk.
    async fn commit(&self, mut batch: Batch) {
        batch.put(&self.table, POSITION_KEY, encode(&self.head));
        while self.store.commit(batch.clone()).await.is_err() {
            self.fail();
            sleep(RETRY_PAUSE).await;
        }
        self.failed.send_if_modified(|failed| failed.take().is_some());
    }
}
