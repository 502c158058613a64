//! This node's place in one consensus group. Every call into the plugin is guarded here.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, timeout};

use super::Setup;
use super::claim::{Outcome, Refusal, Resource};
use super::format::{decode, encode};
use super::ledger::Order;
use super::machine::{Applied, Machine, Proposal};
use crate::Context;
use crate::facts::Entry;
use crate::plugin::{
    BuildError, Command, Consensus, ConsensusError, ConsensusSetup, Group, Guarantee, Leadership,
};

/// Long enough to replay a log from a slow disk.
const BUILD_TIME_MAX: Duration = Duration::from_secs(120);
const SHUTDOWN_TIME_MAX: Duration = Duration::from_secs(5);
/// How far a plugin may overrun the time that it was given before it counts as hung.
const OVERRUN_MAX: Duration = Duration::from_secs(1);
/// How long an answer is held back so that this node's own view shows it.
const CATCH_UP_MAX: Duration = Duration::from_secs(1);
/// Leaves room in a command for its header.
const ENTRIES_BYTES_MAX: usize = Command::BYTES_MAX - 16;

pub(super) struct Council {
    pub(super) machine: Arc<Machine>,
    pub(super) guarantee: Guarantee,
    pub(super) leadership: watch::Receiver<Leadership>,
    plugin: Arc<dyn Consensus>,
    context: Context,
}

impl Council {
    pub(super) async fn join(
        setup: &Setup,
        group: Group,
        changes: broadcast::Sender<Resource>,
    ) -> Result<Self, BuildError> {
        let context = setup.context.child(format!("consensus plugin {}", setup.plugin_name));
        let (facts, health) = (setup.facts.clone(), context.health().clone());
        let machine = Machine::load(group.id, &*setup.store, facts, changes, health).await?;
        let machine = Arc::new(machine);
        let parts = ConsensusSetup::new(
            context.clone(),
            group,
            setup.store.clone(),
            setup.messenger.clone(),
            setup.members.clone(),
            machine.clone(),
        );
        let build = async {
            let plugin = setup.plugin.build(parts).await?;
            Ok::<_, BuildError>((plugin.guarantee(), plugin.leadership(), plugin))
        };
        let (guarantee, leadership, plugin) =
            context.tasks().guard("starting", BUILD_TIME_MAX, build).await??;
        if guarantee != Guarantee::Linearizable {
            machine.keep_snapshots_within(bytes_per_second(setup).min(Command::BYTES_MAX));
        }
        Ok(Self { machine, guarantee, leadership, plugin, context })
    }

    pub(super) fn leads(&self) -> bool {
        self.leadership.borrow().leader == Some(self.context.id())
    }

    pub(super) fn has_quorum(&self) -> bool {
        self.leadership.borrow().quorum
    }

    pub(super) async fn order(&self, order: Order, deadline: Instant) -> Outcome {
        let applied = self.propose(&Proposal::Order(order), deadline).await?;
        _ = timeout(CATCH_UP_MAX, self.machine.reached(applied.version)).await;
        applied.outcome
    }

    /// Puts entries in the log, in as many commands as they need.
    pub(super) async fn commit(
        &self,
        mut entries: &[Entry],
        deadline: Instant,
    ) -> Result<(), ConsensusError> {
        while !entries.is_empty() {
            let mut bytes = 0;
            let fitting = entries.iter().take_while(|entry| {
                bytes += entry.bytes().len();
                bytes <= ENTRIES_BYTES_MAX
            });
            let (some, rest) = entries.split_at(fitting.count());
            let proposal = Proposal::Entries(Entry::encode_all(some));
            if let Err(Refusal::Refused(why)) = self.propose(&proposal, deadline).await?.outcome {
                return Err(ConsensusError::Refused(why));
            }
            entries = rest;
        }
        Ok(())
    }

    pub(super) async fn commit_nothing(&self, deadline: Instant) {
        _ = self.propose(&Proposal::Entries(Bytes::new()), deadline).await;
    }

    pub(super) async fn barrier(&self, deadline: Instant) -> Result<(), ConsensusError> {
        let limit = deadline.saturating_duration_since(Instant::now());
        let call = async { self.plugin.read_barrier(limit).await };
        let guarded = self.context.tasks().guard("a read", limit + OVERRUN_MAX, call);
        guarded.await.unwrap_or(Err(ConsensusError::NoQuorum))
    }

    pub(super) async fn regroup(&self, group: Group) {
        let call = async { self.plugin.regroup(group.nodes) };
        _ = self.context.tasks().guard("regrouping", OVERRUN_MAX, call).await;
    }

    pub(super) async fn shutdown(&self) {
        let call = async { self.plugin.shutdown().await };
        _ = self.context.tasks().guard("shutting down", SHUTDOWN_TIME_MAX, call).await;
        self.context.tasks().stop();
    }

    async fn propose(
        &self,
        proposal: &Proposal,
        deadline: Instant,
    ) -> Result<Applied, ConsensusError> {
        let limit = deadline.saturating_duration_since(Instant::now());
        let call = async { self.plugin.propose(encode(proposal), limit).await };
        let guarded = self.context.tasks().guard("a proposal", limit + OVERRUN_MAX, call);
        let answer = guarded.await.unwrap_or(Err(ConsensusError::OutcomeUnknown))?;
        decode(&answer).map_err(|_| ConsensusError::OutcomeUnknown)
    }
}

/// What the node's slowest link carries in a second, within its duty cycle.
fn bytes_per_second(setup: &Setup) -> usize {
    let links = setup.messenger.links().iter();
    let rates = links.map(|link| (link.bits_per_second as f64 * link.duty_cycle / 8.0) as usize);
    rates.min().unwrap_or(usize::MAX)
}
