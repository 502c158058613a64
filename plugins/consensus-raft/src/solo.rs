//! Consensus with nobody.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::NodeId;
use muster::plugin::{
    Batch, BuildError, Command, Consensus, ConsensusError, ConsensusPlugin, ConsensusSetup,
    Guarantee, Leadership, MemberState, Members, Registration, Scan, StateMachine, StoreError,
};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot, watch};

use crate::journal::Journal;
use crate::{WAITING_COMMANDS_MAX, admit, apply, refusal};

/// The most commands that share one sync.
const BATCH_COMMANDS_MAX: usize = 256;

/// Each node orders its own commands. Decisions are final on a node that is alone in its group,
/// and provisional otherwise.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SoloConfig {}

muster::register!(Registration::consensus::<SoloConfig>("solo"));

#[async_trait]
impl ConsensusPlugin for SoloConfig {
    async fn build(&self, setup: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        let ConsensusSetup { context, group, store, members, machine, .. } = setup;
        let journal = Journal::start(&context, store);
        let table = format!("solo/{}/log.v1", group.id);
        let (log, unapplied) = Log::open(table, journal.clone(), machine).await?;
        let (proposals, waiting) = mpsc::channel(WAITING_COMMANDS_MAX);
        let (replayed_sender, replayed) = watch::channel(false);
        context.spawn(async move {
            log.apply(&unapplied).await;
            replayed_sender.send_replace(true);
            log.run(waiting).await;
        });

        let nodes = watch::Sender::new(group.nodes);
        let leadership = watch::Sender::default();
        let mut lead = Lead { me: context.id(), nodes: nodes.subscribe(), members, leadership };
        lead.update();
        let leadership = lead.leadership.subscribe();
        context.spawn(lead.follow());
        Ok(Arc::new(Solo { journal, proposals, replayed, nodes, leadership }))
    }
}

type Proposal = (Bytes, oneshot::Sender<Bytes>);

struct Solo {
    journal: Journal,
    proposals: mpsc::Sender<Proposal>,
    replayed: watch::Receiver<bool>,
    nodes: watch::Sender<BTreeSet<NodeId>>,
    leadership: watch::Receiver<Leadership>,
}

#[async_trait]
impl Consensus for Solo {
    fn guarantee(&self) -> Guarantee {
        if self.nodes.borrow().len() > 1 { Guarantee::Provisional } else { Guarantee::Linearizable }
    }

    fn leadership(&self) -> watch::Receiver<Leadership> {
        self.leadership.clone()
    }

    async fn propose(&self, command: Bytes, timeout: Duration) -> Result<Bytes, ConsensusError> {
        admit(&command, &self.journal)?;
        let (caller, answer) = oneshot::channel();
        self.proposals.try_send((command, caller)).map_err(refusal)?;
        let answer = tokio::time::timeout(timeout, answer).await;
        answer.ok().and_then(Result::ok).ok_or(ConsensusError::OutcomeUnknown)
    }

    async fn read_barrier(&self, timeout: Duration) -> Result<(), ConsensusError> {
        let mut replayed = self.replayed.clone();
        match tokio::time::timeout(timeout, replayed.wait_for(|replayed| *replayed)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(ConsensusError::NoQuorum),
        }
    }

    fn regroup(&self, nodes: BTreeSet<NodeId>) {
        self.nodes.send_replace(nodes);
    }

    async fn shutdown(&self) {
        self.journal.finish().await;
    }
}

/// Commands are synced before they are applied, so no reader sees what a power cut could undo.
///
/// The table's first row marks the last applied index, and the others are yet to be applied.
struct Log {
    table: String,
    journal: Journal,
    machine: Arc<dyn StateMachine>,
    last_index: u64,
}

impl Log {
    async fn open(
        table: String,
        journal: Journal,
        machine: Arc<dyn StateMachine>,
    ) -> Result<(Self, Vec<Command>), StoreError> {
        let mut rows = Vec::new();
        for (key, bytes) in journal.store().scan(&table, Scan::log(.., usize::MAX)).await? {
            let index = key[..].try_into().map(u64::from_be_bytes);
            let index = index.map_err(|_| StoreError::Damaged(format!("{table} has a bad key")))?;
            rows.push(Command::new(index, bytes));
        }
        if rows.is_empty() {
            let mut mark = Batch::relaxed();
            mark.append(&table, 0, Bytes::new());
            journal.write(mark);
        }
        let last_index = rows.last().map_or(0, |row| row.index);
        Ok((Self { table, journal, machine, last_index }, rows.into_iter().skip(1).collect()))
    }

    async fn run(mut self, mut waiting: mpsc::Receiver<Proposal>) {
        let mut proposals = Vec::new();
        while waiting.recv_many(&mut proposals, BATCH_COMMANDS_MAX).await > 0 {
            let (mut batch, mut commands) = (Batch::new(), Vec::new());
            for (bytes, _) in &proposals {
                self.last_index += 1;
                batch.append(&self.table, self.last_index, bytes.clone());
                commands.push(Command::new(self.last_index, bytes.clone()));
            }
            self.journal.commit(batch).await;
            for ((_, caller), answer) in proposals.drain(..).zip(self.apply(&commands).await) {
                let _ = caller.send(answer);
            }
        }
    }

    async fn apply(&self, commands: &[Command]) -> Vec<Bytes> {
        let Some(last) = commands.last() else { return Vec::new() };
        let (answers, mut batch) = apply(&*self.machine, commands).await;
        batch.truncate(&self.table, ..last.index).append(&self.table, last.index, Bytes::new());
        self.journal.write(batch);
        answers
    }
}

/// Names the lowest living id as leader, so that nodes in contact leave shared work to one.
struct Lead {
    me: NodeId,
    nodes: watch::Receiver<BTreeSet<NodeId>>,
    members: watch::Receiver<Members>,
    leadership: watch::Sender<Leadership>,
}

impl Lead {
    async fn follow(mut self) {
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.nodes.changed() => self.update(),
                Ok(()) = self.members.changed() => self.update(),
                else => return,
            }
        }
    }

    fn update(&mut self) {
        let (nodes, members) = (self.nodes.borrow(), self.members.borrow());
        let alive = |node: &NodeId| members.get(node) == Some(&MemberState::Alive);
        let leader = nodes.iter().copied().filter(alive).chain([self.me]).min();
        self.leadership.send_if_modified(|leadership| {
            let changed = leadership.leader != leader;
            leadership.term += u64::from(changed);
            leadership.leader = leader;
            leadership.quorum = true;
            leadership.voters = [self.me].into();
            changed
        });
    }
}
