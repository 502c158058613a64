//! Raft, on openraft.
//!
//! A [`Member`] is what one node keeps of one group while its process runs. A [`Session`] is one
//! run of openraft on it, under one [`Life`](types::Life); a node that finds that it has lost
//! its past ends the session and starts another. Three loops drive a session: `server` answers
//! peers, `proposer` sends commands to the leader, and `steward` keeps time and seats.

mod member;
mod network;
mod past;
mod peers;
mod proposer;
pub mod recovery;
mod runtime;
mod seating;
mod server;
mod session;
mod steward;
mod storage;
#[doc(hidden)]
pub mod suite;
mod timing;
mod transfer;
mod types;
mod wire;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::NodeId;
use muster::net::ChannelId;
use muster::plugin::{
    BuildError, Consensus, ConsensusError, ConsensusPlugin, ConsensusSetup, Guarantee, Leadership,
    Registration,
};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until, timeout_at};

use self::member::Member;
use self::proposer::{Outcome, Waiting};
use self::session::{Session, Supervisor};
use self::timing::Timing;
use crate::{WAITING_COMMANDS_MAX, admit, refusal};

/// One order of commands for good, while most voters can reach each other.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RaftConfig {
    /// How many nodes vote; the rest learn. More outlast more failures at once, and send more.
    #[schemars(range(min = 1, max = 9))]
    pub voters: usize,
    /// The time between heartbeats, derived from the links unless set. Fail-over takes about
    /// six. Raise it if round trips or disk syncs take more than two.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub heartbeat: Option<Duration>,
    /// How long a voter may be silent before a learner takes its vote. Shorter moves votes at
    /// every restart; longer leaves the quorum thin after a failure.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub replace_after: Duration,
    /// How many applied log entries to keep. A node that misses more is sent a whole snapshot.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub log_entries_kept: u64,
}

muster::register!(Registration::consensus::<RaftConfig>("raft"));

impl Default for RaftConfig {
    fn default() -> Self {
        Self {
            voters: 5,
            heartbeat: None,
            replace_after: Duration::from_secs(5),
            log_entries_kept: 4096,
        }
    }
}

#[async_trait]
impl ConsensusPlugin for RaftConfig {
    fn check(&self, review: &mut Review) {
        let several = review.nodes().map_or(!review.links().is_empty(), |nodes| nodes > 1);
        if several && !review.store_is_durable() {
            review.problem(
                "plugin",
                "raft needs a store that outlives its process, or each restart costs a voter",
                "set store.plugin = \"redb\"",
            );
        }
        timing::check(self, several, review);
    }

    async fn build(&self, setup: ConsensusSetup) -> Result<Arc<dyn Consensus>, BuildError> {
        let (channel, inbox) = setup.messenger.open(ChannelId::consensus(setup.group.id))?;
        let voters = setup.group.voters.unwrap_or(self.voters).max(1);
        let config = Self { voters, ..self.clone() };
        let timing = Timing::new(&config, setup.group.nodes.len(), setup.messenger.links());
        let member = Arc::new(Member::open(setup, config, timing, channel).await?);

        let (queue, waiting) = mpsc::channel(WAITING_COMMANDS_MAX);
        let (sessions, session) = watch::channel(None);
        let (stop, stopping) = watch::channel(false);
        let supervisor = Supervisor { member: member.clone(), inbox, waiting, sessions };
        member.context.spawn(supervisor.run(stopping));
        Ok(Arc::new(Handle { member, queue, session, stop }))
    }
}

struct Handle {
    member: Arc<Member>,
    queue: mpsc::Sender<Waiting>,
    session: watch::Receiver<Option<Arc<Session>>>,
    stop: watch::Sender<bool>,
}

#[async_trait]
impl Consensus for Handle {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Linearizable
    }

    fn leadership(&self) -> watch::Receiver<Leadership> {
        self.member.view.subscribe()
    }

    async fn propose(&self, command: Bytes, timeout: Duration) -> Result<Bytes, ConsensusError> {
        let deadline = deadline(timeout);
        loop {
            admit(&command, &self.member.journal)?;
            self.member.view.await_leader(deadline).await?;
            let (waiting, receipt) = Waiting::new(command.clone(), deadline);
            self.queue.try_send(waiting).map_err(refusal)?;
            match receipt.outcome().await {
                Outcome::Applied(answer) => return Ok(answer),
                Outcome::Unknown => return Err(ConsensusError::OutcomeUnknown),
                Outcome::NotApplied => self.pause(deadline).await?,
            }
        }
    }

    async fn read_barrier(&self, timeout: Duration) -> Result<(), ConsensusError> {
        let deadline = deadline(timeout);
        let barrier = async {
            loop {
                let leader = self.member.view.await_leader(deadline).await?;
                if let Some(session) = self.session()
                    && let Some(index) = session.read_index(leader).await
                {
                    self.member.machine.reached(index).await;
                    return Ok(());
                }
                self.pause(deadline).await?;
            }
        };
        timeout_at(deadline, barrier).await.unwrap_or(Err(ConsensusError::NoQuorum))
    }

    fn regroup(&self, nodes: BTreeSet<NodeId>) {
        *self.member.nodes.lock() = nodes;
    }

    async fn shutdown(&self) {
        if let Some(session) = self.session() {
            session.hand_over().await;
        }
        self.stop.send_replace(true);
        self.stop.closed().await;
    }
}

impl Handle {
    fn session(&self) -> Option<Arc<Session>> {
        self.session.borrow().clone()
    }

    /// Waits before another try, if there is time for one.
    async fn pause(&self, deadline: Instant) -> Result<(), ConsensusError> {
        let retry_at = Instant::now() + self.member.timing.heartbeat / 8;
        if retry_at >= deadline {
            return Err(ConsensusError::NoQuorum);
        }
        sleep_until(retry_at).await;
        Ok(())
    }
}

fn deadline(timeout: Duration) -> Instant {
    const WAIT_MAX: Duration = Duration::from_secs(24 * 60 * 60);
    Instant::now() + timeout.min(WAIT_MAX)
}
