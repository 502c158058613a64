//! openraft's calls to its peers.

use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use openraft::errors::{NetworkError, RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendError,
    StreamAppendResult, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use tokio::time::{Duration, Instant, timeout_at};

use super::peers::{CallError, Peers};
use super::storage::SnapshotData;
use super::transfer;
use super::types::{Life, SnapshotMeta, Types, Vote};
use super::wire::{Append, Appended, Call};

/// The most appends on their way to one peer.
const PIPELINE_DEPTH: usize = 8;
/// How long news of a commit waits for entries to travel with.
const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(2);
/// How many of its heartbeats a learner may miss before it doubts the leader.
const LEARNER_HEARTBEATS_TRUSTED: u32 = 3;

type Rpc<T> = Result<T, RPCError<Types>>;

pub(super) struct Network(pub(super) Arc<Peers>);

pub(super) struct Client {
    peers: Arc<Peers>,
    to: Life,
    for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, to: Life, _: &EmptyNode) -> Client {
        Client { peers: self.0.clone(), to, for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, to: Life, _: &EmptyNode) -> Client {
        Client { peers: self.0.clone(), to, for_heartbeats: true }
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Rpc<AppendEntriesResponse<Types>> {
        Ok(self.append(request).await?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Rpc<BoxStream<'s, Rpc<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let client = &*self;
        let requests = futures::stream::unfold(requests.fuse(), async |mut requests| {
            Some((client.next_worth_sending(&mut requests).await?, requests))
        });
        let calls = requests.enumerate().map(|(sent, request)| client.pipe(request, sent > 0));
        let results = match client.for_heartbeats && !client.is_owed_heartbeat() {
            true => futures::stream::empty().boxed(),
            false => calls.buffered(PIPELINE_DEPTH).boxed(),
        };
        Box::pin(ready(Ok(results)))
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        Ok(self.peers.call(self.to, Call::Vote(request), None).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        Ok(self.peers.call(self.to, Call::PreVote(request), None).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Rpc<TransferLeaderResponse<Types>> {
        Ok(self.peers.call(self.to, Call::TransferLeader(request), None).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: alias::SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = transfer::send(&self.peers, self.to, vote, snapshot) => {
                sent.map_err(|error| Unreachable::new(&error).into())
            }
        }
    }
}

impl Client {
    /// An append with no entries only tells of a commit, as the next with entries will too. On a
    /// busy log, waiting a moment for that one halves the messages.
    async fn next_worth_sending(
        &self,
        requests: &mut (impl Stream<Item = AppendEntriesRequest<Types>> + Unpin),
    ) -> Option<AppendEntriesRequest<Types>> {
        let mut request = requests.next().await?;
        let deadline = Instant::now() + COMMIT_NOTICE_DELAY;
        while request.entries.is_empty()
            && !self.awaits_commits()
            && let Ok(Some(later)) = timeout_at(deadline, requests.next()).await
        {
            request = later;
        }
        Some(request)
    }

    /// A proposer learns of its command's fate from its own log.
    fn awaits_commits(&self) -> bool {
        let proposed = self.peers.contacts().get(&self.to).and_then(|contact| contact.proposed);
        proposed.is_some_and(|at| at.elapsed() < self.peers.member.timing.lease())
    }

    async fn pipe(
        &self,
        request: AppendEntriesRequest<Types>,
        follows_another: bool,
    ) -> Rpc<StreamAppendResult<Types>> {
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        match (self.append(request).await?, previous) {
            (AppendEntriesResponse::Success, _) => Ok(Ok(last)),
            (AppendEntriesResponse::HigherVote(vote), _) => {
                Ok(Err(StreamAppendError::HigherVote(vote)))
            }
            (AppendEntriesResponse::Conflict, Some(previous)) if !follows_another => {
                Ok(Err(StreamAppendError::Conflict(previous)))
            }
            // The append before this one succeeded, so this one overtook it on the way.
            _ => Err(NetworkError::new(&CallError::Unanswered).into()),
        }
    }

    async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<Types>, CallError> {
        let member = &self.peers.member;
        let interval = self.learner_interval();
        if interval.is_some() && !member.state_of(self.to.node).is_present() {
            return Err(CallError::NotSent);
        }
        let leading = member.view.leader().is_some_and(|(node, _)| node == member.context.id());
        let trust = interval.map_or(member.timing.lease(), |i| i * LEARNER_HEARTBEATS_TRUSTED);
        let trust_millis = if leading { trust.as_millis() as u32 } else { 0 };
        let (vote, append) = (request.vote, Append { request, trust_millis });
        let call = if self.for_heartbeats { Call::Heartbeat(append) } else { Call::Append(append) };
        let Appended::Answered(response) = self.peers.call(self.to, call, None).await? else {
            if !self.for_heartbeats {
                // openraft sends a snapshot only for entries that it has purged.
                let snapshot = member.machine.deferred(SnapshotMeta::default());
                let _ = transfer::send(&self.peers, self.to, vote, snapshot).await;
            }
            return Err(CallError::Unanswered);
        };
        if let Some(interval) = interval.filter(|_| leading) {
            let due = Instant::now() + interval;
            self.peers.contacts().entry(self.to).or_default().heartbeat_due = Some(due);
        }
        Ok(response)
    }

    /// Learners get few heartbeats, so that the leader's idle traffic does not grow with them.
    fn is_owed_heartbeat(&self) -> bool {
        if self.learner_interval().is_none() {
            return true;
        }
        let (member, now) = (&self.peers.member, Instant::now());
        let present = member.state_of(self.to.node).is_present();
        let mut contacts = self.peers.contacts();
        let due = &mut contacts.entry(self.to).or_default().heartbeat_due;
        let owed = present && due.is_none_or(|due| due <= now);
        if owed || !present {
            // An answer puts the next one off further.
            *due = owed.then(|| now + member.timing.lease());
        }
        owed
    }

    /// The time between heartbeats, if the peer is a learner.
    fn learner_interval(&self) -> Option<Duration> {
        let membership = self.peers.membership();
        if membership.get_joint_config().iter().any(|voters| voters.contains(&self.to)) {
            return None;
        }
        let voters = membership.get_joint_config().first().map_or(0, |voters| voters.len());
        let learners = membership.nodes().size_hint().0.saturating_sub(voters);
        Some(self.peers.member.timing.learner_heartbeat(learners))
    }
}

impl From<CallError> for RPCError<Types> {
    fn from(error: CallError) -> Self {
        Unreachable::new(&error).into()
    }
}
