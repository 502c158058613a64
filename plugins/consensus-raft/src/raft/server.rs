//! Answers other members.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use muster::NodeId;
use muster::net::{Inbox, Message, Reply};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use openraft::{LogIdOptionExt, ReadPolicy, Snapshot};
use serde::Serialize;
use tokio::time::{Duration, Instant, timeout};

use super::past::Reach;
use super::peers::Ending;
use super::session::Session;
use super::storage::{Image, SnapshotData};
use super::transfer::Assembly;
use super::types::{Life, LogId, Types};
use super::wire::{Append, Appended, Call, Request, encode};

/// With this many requests in hand, the rest wait in the inbox.
const REQUESTS_IN_HAND_MAX: usize = 1024;

impl Session {
    /// Requests reach openraft in the order of their arrival, which pipelined appends need.
    pub(super) async fn serve(&self, inbox: &mut Inbox) -> Infallible {
        let mut in_hand = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = in_hand.next() => {}
                Some(message) = inbox.recv(), if in_hand.len() < REQUESTS_IN_HAND_MAX => {
                    in_hand.push(self.handle(message));
                }
                else => return std::future::pending().await,
            }
        }
    }

    /// The index that a read must wait for, from this node as leader or else from `leader`.
    pub(super) async fn read_index(&self, leader: NodeId) -> Option<u64> {
        if leader != self.peers.life().node {
            let limit = Some(self.member.timing.lease());
            return self.peers.call(self.peers.life_of(leader), Call::ReadIndex, limit).await.ok();
        }
        let confirmed = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        confirmed.ok().map(|read| read.read_log_id().index())
    }

    async fn handle(&self, message: Message) {
        let from = message.from;
        if !self.member.nodes.lock().contains(&from) {
            return;
        }
        match self.peers.read(from, &message.bytes) {
            Some(Request::Greet(greeting)) if greeting.past.life.node == from => {
                let welcome = self.peers.welcome(&greeting, self.reach_of(greeting.past.life));
                message.reply.into_iter().for_each(|reply| reply.send(encode(&welcome)));
            }
            Some(Request::Call(to, call)) => {
                let mut owed = Owed(message.reply);
                self.notice_successor(to);
                // Even a call to a former life is owed a greeting, which names the present one.
                if self.peers.introduce(from).await.is_ok() && to == self.peers.life() {
                    owed.settle(self.answer(from, call).await);
                }
            }
            Some(Request::Resign(term)) => self.distrust(from, term),
            Some(Request::Greet(_)) | None => {}
        }
    }

    async fn answer(&self, from: NodeId, call: Call) -> Option<Bytes> {
        let Self { raft, member, .. } = self;
        match call {
            Call::Propose(proposal) => {
                let proposer = self.peers.life_of(from);
                self.peers.contacts().entry(proposer).or_default().proposed = Some(Instant::now());
                // Whoever still waits after this learns the outcome from the log.
                let taken = timeout(member.timing.lease(), self.append_proposal(proposal)).await;
                accept(taken.unwrap_or(true))
            }
            Call::ReadIndex => accept(self.read_index(self.peers.life().node).await?),
            _ if member.journal.fault().is_some() => None,
            Call::Ping => accept(()),
            Call::Heartbeat(_) | Call::Append(_) if member.machine.needs_snapshot() => {
                accept(Appended::NeedsSnapshot)
            }
            Call::Heartbeat(append) => {
                let response = self.follow(from, append).await?;
                if matches!(response, AppendEntriesResponse::Conflict) {
                    // A heartbeat names only an entry that this life has acknowledged.
                    self.peers.end(Ending::PastLost { generation: 0 });
                    return None;
                }
                accept(Appended::Answered(response))
            }
            Call::Append(append) => {
                let response = self.follow(from, append).await?;
                if response.is_success() {
                    *self.assembly.lock() = Assembly::default();
                }
                accept(Appended::Answered(response))
            }
            Call::PreVote(request) => accept(raft.pre_vote(request).await.ok()?),
            Call::Vote(request) => accept(raft.vote(request).await.ok()?),
            Call::TransferLeader(request) => {
                self.distrust(from, request.from_leader().leader_id.term);
                accept(raft.handle_transfer_leader(request).await.ok()?)
            }
            Call::Chunk { transfer, offset, bytes } => {
                self.assembly.lock().add(transfer, offset, &bytes).and_then(accept)
            }
            Call::Install { transfer, len, vote, meta, commands } => {
                let bytes = self.assembly.lock().finish(transfer, len)?;
                let image = Arc::new(Image { meta: meta.clone(), commands, bytes });
                let snapshot = Snapshot { meta, snapshot: SnapshotData::Built(image) };
                accept(raft.install_full_snapshot(vote, snapshot).await.ok()?)
            }
        }
    }

    async fn follow(&self, from: NodeId, append: Append) -> Option<AppendEntriesResponse<Types>> {
        let Append { request, trust_millis } = append;
        let term = request.vote.leader_id.term;
        is_well_formed(from, &request).then_some(())?;
        if self.metrics(|metrics| {
            term >= metrics.current_term && forks(&request, metrics.local_committed)
        }) {
            self.peers.abandon_fork(from);
            return None;
        }
        let response = self.raft.append_entries(request).await.ok()?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            self.trust(from, term, Duration::from_millis(trust_millis.into()));
        }
        Some(response)
    }

    /// A copy of this node may have taken its place in the group, and then have been switched off.
    fn notice_successor(&self, called: Life) {
        if called.generation > self.peers.life().generation && self.member.view.lacks_quorum() {
            self.peers.end(Ending::PastLost { generation: called.generation });
        }
    }

    /// How far `life` has certainly got: the term that it leads, or what it has acknowledged.
    fn reach_of(&self, life: Life) -> Reach {
        let last_term = self.member.log.last_term();
        self.metrics(|metrics| {
            // A vote can be hearsay, and newer than the greeting. An entry of its term cannot.
            let leader = metrics.vote.leader_id;
            let leads =
                metrics.vote.committed && (leader.voted_for, leader.term) == (life, last_term);
            let matched = metrics.replication.as_ref().and_then(|all| *all.get(&life)?);
            Reach {
                term: if leads { leader.term } else { 0 },
                // A later leader may rightly have removed what was not committed.
                log_len: matched.next_index().min(metrics.local_committed.next_index()),
            }
        })
    }
}

/// Declines a call that ends unanswered, as when the session does. Its caller might wait minutes.
struct Owed(Option<Reply>);

impl Owed {
    fn settle(&mut self, answer: Option<Bytes>) {
        if let Some(reply) = self.0.take() {
            reply.send(answer.unwrap_or_else(|| encode(&None::<()>)));
        }
    }
}

impl Drop for Owed {
    fn drop(&mut self) {
        self.settle(None);
    }
}

fn accept(answer: impl Serialize) -> Option<Bytes> {
    Some(encode(&Some(answer)))
}

/// Whether a leader's log cannot contain the entry `committed`, since terms only grow along a log.
fn forks(request: &AppendEntriesRequest<Types>, committed: Option<LogId>) -> bool {
    let Some(committed) = committed else { return false };
    let mut ids = request.prev_log_id.iter().chain(request.entries.iter().map(|it| &it.log_id));
    ids.any(|id| {
        let by_term = id.leader_id.term.cmp(&committed.leader_id.term);
        by_term.is_ne() && by_term != id.index.cmp(&committed.index)
    })
}

/// Whether openraft's assumptions about an append hold.
fn is_well_formed(from: NodeId, request: &AppendEntriesRequest<Types>) -> bool {
    let AppendEntriesRequest { vote, prev_log_id, entries, .. } = request;
    let ids = prev_log_id.iter().chain(entries.iter().map(|entry| &entry.log_id));
    let first = prev_log_id.map_or(0, |previous| previous.index);
    vote.committed
        && vote.leader_id.voted_for.node == from
        && first < u64::MAX / 2
        && ids.clone().is_sorted()
        && ids
            .zip(first..)
            .all(|(id, at)| id.index == at && id.leader_id.term <= vote.leader_id.term)
}
