//! The kernel's state machine, and its position in the log.

use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use muster::plugin::{Batch, Command, StateMachine, StoreError};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias;
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard, watch};

use super::{Key, Tables};
use crate::journal::{Journal, RETRY_INTERVAL};
use crate::raft::proposer::Tickets;
use crate::raft::recovery::epoch_of;
use crate::raft::types::{Entry, LogId, SnapshotMeta, StoredMembership, Types};

type Snapshot = alias::SnapshotOf<Types, SnapshotData>;

/// Clones share the machine.
#[derive(Clone)]
pub(in crate::raft) struct Machine(Arc<Shared>);

struct Shared {
    tables: Tables,
    journal: Journal,
    inner: Arc<dyn StateMachine>,
    tickets: Tickets,
    /// Held during each call of `inner`.
    state: Mutex<State>,
    progress: watch::Sender<Applied>,
}

#[derive(Default)]
struct State {
    applied: Applied,
    membership: StoredMembership,
    /// The position that openraft was last told is safe to compact to.
    snapshot: Option<SnapshotMeta>,
    /// Shared by the transfers that are under way.
    image: Weak<Image>,
    /// Stays set if a call panics, since `inner` is then in no known state.
    changing: bool,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Applied {
    last: Option<LogId>,
    /// The index of the last command. An entry holds many.
    commands: u64,
}

/// The store holds the whole state at all times, so a snapshot is only a position until a
/// follower needs one.
pub(in crate::raft) enum SnapshotData {
    Deferred(Machine),
    Built(Arc<Image>),
}

/// The whole state at one position.
pub(in crate::raft) struct Image {
    pub(in crate::raft) meta: SnapshotMeta,
    pub(in crate::raft) commands: u64,
    pub(in crate::raft) bytes: Bytes,
}

impl Machine {
    pub(in crate::raft) async fn open(
        tables: Tables,
        journal: Journal,
        inner: Arc<dyn StateMachine>,
    ) -> Result<Self, StoreError> {
        let applied: Applied = tables.get(journal.store(), Key::Applied).await?.unwrap_or_default();
        let membership = tables.get(journal.store(), Key::Membership).await?.unwrap_or_default();
        let progress = watch::Sender::new(applied);
        let state = Mutex::new(State { applied, membership, ..State::default() });
        let tickets = Tickets::default();
        Ok(Self(Arc::new(Shared { tables, journal, inner, tickets, state, progress })))
    }

    /// Adds the writes that move a machine to `meta` without changing its state.
    pub(in crate::raft) fn reposition(
        tables: &Tables,
        batch: &mut Batch,
        meta: &SnapshotMeta,
        commands: u64,
    ) {
        tables.put(batch, Key::Applied, &Applied { last: meta.last_log_id, commands });
        tables.put(batch, Key::Membership, &meta.last_membership);
    }

    /// This node's proposals that await their entries.
    pub(in crate::raft) fn tickets(&self) -> &Tickets {
        &self.0.tickets
    }

    /// Waits until the entry at `index` is applied.
    pub(in crate::raft) async fn reached(&self, index: u64) {
        let _ = self.0.progress.subscribe().wait_for(|now| now.last.next_index() > index).await;
    }

    /// Forgets the position, between sessions. The state stays until a snapshot replaces it.
    pub(in crate::raft) async fn clear(&self, batch: &mut Batch) {
        let mut state = self.0.state.lock().await;
        let applied = Applied { last: None, ..state.applied };
        *state = State { applied, ..State::default() };
        Self::reposition(&self.0.tables, batch, &state.meta(), applied.commands);
        self.0.tickets.abandon();
        self.0.progress.send_replace(applied);
    }

    /// Whether the state comes from a log that is gone, so that no entry can be applied to it.
    pub(in crate::raft) fn needs_snapshot(&self) -> bool {
        let Applied { last, commands } = *self.0.progress.borrow();
        last.is_none() && commands > 0
    }

    pub(in crate::raft) fn has_panicked(&self) -> bool {
        self.0.state.try_lock().is_ok_and(|state| state.changing)
    }

    /// Calls `stop` between two calls of the machine, and says whether the machine is sound.
    pub(in crate::raft) async fn interrupt(&self, stop: impl FnOnce()) -> bool {
        let state = self.0.state.lock().await;
        stop();
        !state.changing
    }

    pub(in crate::raft) async fn apply_entries(&self, entries: &[Entry]) -> io::Result<()> {
        let Some(last) = entries.last().map(|entry| entry.log_id) else { return Ok(()) };
        let Shared { tables, journal, inner, tickets, progress, .. } = &*self.0;
        let mut state = self.sound_state().await?;
        let proposals = entries.iter().filter_map(|entry| match &entry.payload {
            EntryPayload::Normal(proposal) if proposal.term == entry.log_id.leader_id.term => {
                Some(proposal)
            }
            _ => None,
        });
        let mut commands = Vec::new();
        for proposal in proposals.clone() {
            for bytes in &proposal.commands {
                let index = state.applied.commands + commands.len() as u64 + 1;
                commands
                    .push(Command::new(index, bytes.clone()).with_epoch(epoch_of(proposal.term)));
            }
        }

        state.changing = true;
        let (answers, mut batch) = match commands.is_empty() {
            true => (Vec::new(), Batch::relaxed()),
            false => crate::apply(&**inner, &commands).await,
        };
        state.changing = false;

        state.applied.last = Some(last);
        state.applied.commands += commands.len() as u64;
        tables.put(&mut batch, Key::Applied, &state.applied);
        for entry in entries {
            if let EntryPayload::Membership(membership) = &entry.payload {
                state.membership = StoredMembership::new(Some(entry.log_id), membership.clone());
                tables.put(&mut batch, Key::Membership, &state.membership);
            }
        }
        journal.write(batch);
        tickets.settle(proposals, answers, last.leader_id.term);
        progress.send_replace(state.applied);
        Ok(())
    }

    async fn sound_state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.0.state.lock().await;
        if state.changing { Err(io::Error::other("the state machine panicked")) } else { Ok(state) }
    }

    pub(in crate::raft) fn deferred(&self, meta: SnapshotMeta) -> Snapshot {
        Snapshot { meta, snapshot: SnapshotData::Deferred(self.clone()) }
    }
}

impl SnapshotData {
    /// The state at `position` or later.
    pub(in crate::raft) async fn image(self, position: Option<LogId>) -> io::Result<Arc<Image>> {
        let machine = match self {
            Self::Built(image) => return Ok(image),
            Self::Deferred(machine) => machine,
        };
        let mut state = machine.sound_state().await?;
        if let Some(image) = state.image.upgrade().filter(|i| i.meta.last_log_id >= position) {
            return Ok(image);
        }
        machine.0.journal.commit(Batch::relaxed()).await;
        let bytes = machine.0.inner.snapshot().await.map_err(io::Error::other)?;
        let image = Arc::new(Image { meta: state.meta(), commands: state.applied.commands, bytes });
        state.image = Arc::downgrade(&image);
        Ok(image)
    }
}

impl State {
    fn meta(&self) -> SnapshotMeta {
        SnapshotMeta { last_log_id: self.applied.last, last_membership: self.membership.clone() }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let state = self.sound_state().await?;
        Ok((state.applied.last, state.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (entries, responders): (Vec<_>, Vec<_>) = entries.try_collect().await?;
        self.apply_entries(&entries).await?;
        responders.into_iter().flatten().for_each(|responder| responder.send(()));
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let image = data.image(meta.last_log_id).await?;
        let Shared { tables, journal, inner, tickets, progress, .. } = &*self.0;
        let mut state = self.sound_state().await?;
        journal.commit(Batch::relaxed()).await;

        state.changing = true;
        let mut batch = Batch::new();
        while let Err(error) = inner.restore(image.bytes.clone(), &mut batch).await {
            if matches!(error, StoreError::Damaged(_)) {
                state.changing = false;
                return Err(io::Error::other(error));
            }
            tracing::warn!(%error, "a snapshot must wait");
            batch = Batch::new();
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        state.changing = false;

        let Image { meta, commands, .. } = &*image;
        state.applied = Applied { last: meta.last_log_id, commands: *commands };
        state.membership = meta.last_membership.clone();
        state.snapshot = Some(meta.clone());
        Self::reposition(tables, &mut batch, meta, *commands);
        let committed = journal.commit(batch);
        tickets.abandon();
        progress.send_replace(state.applied);
        drop(state);
        committed.await;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.sound_state().await?.snapshot.clone().map(|meta| self.deferred(meta)))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    /// The journal writes in order, so the purge that follows cannot land before the state.
    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let mut state = self.sound_state().await?;
        let meta = state.meta();
        state.snapshot = Some(meta.clone());
        Ok(self.deferred(meta))
    }
}
