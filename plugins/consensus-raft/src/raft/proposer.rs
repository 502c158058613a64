//! Takes this node's commands to the leader, in batches and at most once.
//!
//! A batch is sent once, fenced to one term. The proposer learns its fate from its own copy of
//! the log: either it applies the batch, or it applies an entry of a later term first, and then
//! the batch can never be applied and is safe to send again. No node keeps a table of replies.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use muster::NodeId;
use openraft::errors::{ClientWriteError, RaftError};
use parking_lot::Mutex;
use rand::Rng as _;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::peers::CallError;
use super::session::Session;
use super::types::Proposal;
use super::wire::Call;

/// With this many batches on their way, commands gather for the next.
const BATCHES_IN_FLIGHT_MAX: usize = 2;

#[derive(Debug)]
pub(super) enum Outcome {
    Applied(Bytes),
    /// Nor will it ever be.
    NotApplied,
    Unknown,
}

/// A command in the queue.
pub(super) struct Waiting {
    command: Bytes,
    deadline: Instant,
    /// Set by the dispatcher to send the command or by the caller to withdraw it, whoever is first.
    taken: Arc<AtomicBool>,
    caller: oneshot::Sender<Outcome>,
}

/// The caller's half of a [`Waiting`].
pub(super) struct Receipt {
    deadline: Instant,
    taken: Arc<AtomicBool>,
    outcome: oneshot::Receiver<Outcome>,
}

impl Waiting {
    pub(super) fn new(command: Bytes, deadline: Instant) -> (Self, Receipt) {
        let ((caller, outcome), taken) = (oneshot::channel(), Arc::<AtomicBool>::default());
        let waiting = Self { command, deadline, taken: taken.clone(), caller };
        (waiting, Receipt { deadline, taken, outcome })
    }
}

impl Receipt {
    pub(super) async fn outcome(self) -> Outcome {
        match timeout_at(self.deadline, self.outcome).await {
            Ok(Ok(outcome)) => outcome,
            _ if self.taken.swap(true, Ordering::SeqCst) => Outcome::Unknown,
            _ => Outcome::NotApplied,
        }
    }
}

/// The batches that were sent and not yet seen in the log, by ticket.
#[derive(Default)]
pub(super) struct Tickets(Mutex<BTreeMap<u64, Ticket>>);

struct Ticket {
    term: u64,
    callers: Vec<oneshot::Sender<Outcome>>,
    /// Dropped with the ticket, which frees the batch's place in flight.
    _open: oneshot::Sender<Infallible>,
}

impl Tickets {
    /// Hands out the `answers` to `applied`, after which the log has reached `term`.
    pub(super) fn settle<'a>(
        &self,
        applied: impl Iterator<Item = &'a Proposal>,
        answers: Vec<Bytes>,
        term: u64,
    ) {
        let (mut tickets, mut answers) = (self.0.lock(), answers.into_iter());
        for proposal in applied {
            let ticket = tickets.remove(&proposal.ticket);
            let mut callers = ticket.into_iter().flat_map(|ticket| ticket.callers);
            for answer in answers.by_ref().take(proposal.commands.len()) {
                if let Some(caller) = callers.next() {
                    let _ = caller.send(Outcome::Applied(answer));
                }
            }
        }
        tickets.extract_if(.., |_, ticket| ticket.term < term).for_each(|(_, old)| old.void());
    }

    /// Gives up on all, because a snapshot does not say which commands it holds.
    pub(super) fn abandon(&self) {
        self.0.lock().clear();
    }

    fn issue(&self, number: u64, ticket: Ticket) {
        let mut tickets = self.0.lock();
        tickets.retain(|_, ticket| ticket.callers.iter().any(|caller| !caller.is_closed()));
        tickets.insert(number, ticket);
    }

    fn void(&self, number: u64) {
        self.0.lock().remove(&number).into_iter().for_each(Ticket::void);
    }
}

impl Ticket {
    fn void(self) {
        self.callers.into_iter().for_each(|caller| _ = caller.send(Outcome::NotApplied));
    }
}

impl Session {
    pub(super) async fn dispatch(&self, queue: &mut mpsc::Receiver<Waiting>) -> Infallible {
        let mut tickets = self.member.context.rng();
        // A batch that is slow to settle gives up its place, while its delivery goes on.
        let (mut places, mut deliveries) = (FuturesUnordered::new(), FuturesUnordered::new());
        loop {
            let first = tokio::select! {
                biased;
                Some(()) = deliveries.next() => continue,
                Some(()) = places.next() => continue,
                Some(first) = queue.recv(), if places.len() < BATCHES_IN_FLIGHT_MAX => first,
                else => return std::future::pending().await,
            };
            let batch = self.gather(first, queue);
            let Some(deadline) = batch.iter().map(|waiting| waiting.deadline).max() else {
                continue;
            };
            let (commands, callers) = batch.into_iter().map(|w| (w.command, w.caller)).unzip();
            let (_open, settled) = oneshot::channel();
            let Some((leader, term)) = self.member.view.leader() else {
                Ticket { term: 0, callers, _open }.void();
                continue;
            };
            let ticket = tickets.next_u64();
            self.member.machine.tickets().issue(ticket, Ticket { term, callers, _open });
            deliveries.push(self.deliver(leader, Proposal { term, ticket, commands }, deadline));
            places.push(async {
                tokio::select! {
                    biased;
                    _ = settled => {}
                    () = sleep(self.member.timing.heartbeat) => {}
                }
            });
        }
    }

    /// Appends a proposal as leader, and says whether it may now be in the log.
    pub(super) async fn append_proposal(&self, proposal: Proposal) -> bool {
        // Anyone else may be a restarted leader, which cannot know what it has taken before.
        if !self.metrics(|now| now.state.is_leader() && now.current_term == proposal.term) {
            return true;
        }
        self.member.journal.fault().is_none()
            && !matches!(
                self.raft.client_write(proposal).await,
                Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))
            )
    }

    /// Takes as many waiting commands as fill a message.
    fn gather(&self, first: Waiting, queue: &mut mpsc::Receiver<Waiting>) -> Vec<Waiting> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for waiting in [first].into_iter().chain(std::iter::from_fn(|| queue.try_recv().ok())) {
            if !waiting.taken.swap(true, Ordering::SeqCst) {
                bytes += waiting.command.len();
                batch.push(waiting);
            }
            if bytes >= self.member.timing.message_bytes {
                break;
            }
        }
        batch
    }

    async fn deliver(&self, leader: NodeId, proposal: Proposal, deadline: Instant) {
        let (ticket, term) = (proposal.ticket, proposal.term);
        let maybe_appended = async {
            if leader == self.peers.life().node {
                return self.append_proposal(proposal).await;
            }
            if !self.member.messenger.is_reachable(leader) {
                return false;
            }
            // Ending early leaves time to tell the callers if no way to the leader was found.
            let limit = (deadline - Instant::now()) * 7 / 8;
            let leader = self.peers.life_of(leader);
            let answer = self.peers.call(leader, Call::Propose(proposal), Some(limit)).await;
            answer.unwrap_or_else(|error| error != CallError::NotSent)
        };
        let mut leadership = self.member.view.subscribe();
        let superseded = leadership.wait_for(|now| now.term > term && now.leader.is_some());
        tokio::select! {
            biased;
            answer = timeout_at(deadline, maybe_appended) => {
                if answer == Ok(false) {
                    self.member.machine.tickets().void(ticket);
                }
            }
            () = async { drop(superseded.await) } => {}
        }
    }
}
