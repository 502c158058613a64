//! Starts openraft, and starts it again when the node's identity changes or its disk fails it.

use std::sync::Arc;

use muster::Context;
use muster::net::Inbox;
use muster::plugin::Batch;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, RaftMetrics};
use parking_lot::Mutex;
use rand::Rng as _;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};

use super::member::Member;
use super::network::Network;
use super::peers::{Ending, Peers};
use super::proposer::Waiting;
use super::runtime;
use super::steward::Trust;
use super::storage::Key;
use super::transfer::Assembly;
use super::types::{Entry, Membership, Raft, Types, log_id};

/// One run of openraft.
pub(super) struct Session {
    pub(super) member: Arc<Member>,
    pub(super) peers: Arc<Peers>,
    pub(super) raft: Raft,
    /// The last word from a leader.
    pub(super) trust: Mutex<Option<Trust>>,
    /// Tells the steward that the trust has changed.
    pub(super) news: Notify,
    pub(super) assembly: Mutex<Assembly>,
}

impl Session {
    pub(super) fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    /// Why openraft stopped, once it has.
    async fn failure(&self) -> Fatal<Types> {
        let mut metrics = self.raft.server_metrics();
        // openraft itself would not notice the machine's panic until the next command.
        while !self.member.machine.has_panicked()
            && !matches!(timeout(self.member.timing.lease(), metrics.changed()).await, Ok(Err(_)))
        {
        }
        self.metrics(|metrics| metrics.running_state.clone()).err().unwrap_or(Fatal::Panicked)
    }
}

pub(super) struct Supervisor {
    pub(super) member: Arc<Member>,
    pub(super) inbox: Inbox,
    pub(super) waiting: mpsc::Receiver<Waiting>,
    pub(super) sessions: watch::Sender<Option<Arc<Session>>>,
}

impl Supervisor {
    /// Runs sessions until `stop` is set, and drops it when all is on disk.
    pub(super) async fn run(mut self, mut stop: watch::Receiver<bool>) {
        let member = self.member.clone();
        let health = member.context.health();
        loop {
            let context = member.context.child(format!("raft {}", member.subject()));
            let ending = tokio::select! {
                biased;
                _ = stop.changed() => None,
                ending = self.run_session(&context) => Some(ending),
            };
            self.sessions.send_replace(None);
            member.view.withdraw();
            let sound = member.machine.interrupt(|| context.tasks().stop()).await;
            match ending {
                Some(Ending::Failed(why)) if sound => {
                    let (message, rest) =
                        (format!("raft must restart: {why}"), member.timing.lease());
                    health.warn_for("raft-failed", &member.subject(), message, rest * 20);
                    sleep(rest).await;
                }
                Some(ending) if sound => self.change_identity(ending).await,
                // After a panic, which the supervisor has reported, the machine takes no more.
                _ => break,
            }
        }
        member.journal.finish().await;
    }

    async fn run_session(&mut self, context: &Context) -> Ending {
        let session = match self.start(context).await {
            Ok(session) => Arc::new(session),
            Err(error) => return Ending::Failed(error.to_string()),
        };
        self.sessions.send_replace(Some(session.clone()));
        tokio::select! {
            biased;
            ending = session.peers.ending() => ending,
            error = session.failure() => Ending::Failed(error.to_string()),
            never = session.keep_time() => match never {},
            never = session.serve(&mut self.inbox) => match never {},
            never = session.dispatch(&mut self.waiting) => match never {},
            never = session.keep_seats() => match never {},
            never = session.meet_voters() => match never {},
        }
    }

    async fn start(&self, context: &Context) -> Result<Session, muster::plugin::BuildError> {
        let member = self.member.clone();
        let past = member.past.lock().clone();
        let (mut log, machine) = (member.log.clone(), member.machine.clone());
        let mut batch = Batch::new();
        member.tables.put(&mut batch, Key::Past, &past);
        member.journal.write(batch);
        // Every node writes the same first entry, so the group needs nobody to found it.
        if !log.is_established() && !past.origin.founders.is_empty() {
            let founders = Membership::new_with_defaults(vec![past.origin.founders.clone()], []);
            let entry = Entry { log_id: log_id(0, 0), payload: EntryPayload::Membership(founders) };
            log.truncate_after(None).await?;
            log.append([entry], IOFlushed::noop()).await?;
        }
        member.journal.commit(Batch::relaxed()).await;

        let config = Arc::new(member.timing.openraft(member.config.log_entries_kept).validate()?);
        let peers = Arc::new(Peers::new(member.clone(), past));
        let raft = Raft::new(peers.life(), config, Network(peers.clone()), log, machine);
        let raft = runtime::spawn(context, raft).await??;
        let (trust, news, assembly) = Default::default();
        Ok(Session { member, peers, raft, trust, news, assembly })
    }

    async fn change_identity(&self, ending: Ending) {
        let Member { context, log, machine, tables, journal, .. } = &*self.member;
        let (mut past, mut batch) = (self.member.past.lock().clone(), Batch::new());
        let nonce = context.rng().next_u32();
        match ending {
            // Before it was found out, it may have decided things with others like it.
            Ending::PastLost { generation } => {
                past.renounce(generation, nonce);
                log.clear(&mut batch);
                machine.clear(&mut batch).await;
            }
            Ending::Adopted(origin) if !log.is_established() => past.origin = origin,
            // The old voters must not be able to form their quorum again.
            Ending::Adopted(origin) if origin.epoch > past.origin.epoch => {
                past.origin = origin;
                past.renounce(0, nonce);
            }
            Ending::Adopted(_) | Ending::Failed(_) => {}
        }
        tables.put(&mut batch, Key::Past, &past);
        journal.write(batch);
        *self.member.past.lock() = past;
    }
}
