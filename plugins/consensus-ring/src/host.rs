//! The host's work: ordering commands, and bringing the other members up to date.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use muster::NodeId;
use muster::plugin::Command;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use crate::election::Roles;
use crate::log::Position;
use crate::member::Member;
use crate::verdict::Generation;
use crate::wire::{Request, Response};

/// Beyond this many waiting commands, more are turned away to try again.
const PROPOSALS_QUEUED_MAX: usize = 4096;
const PROPOSALS_PER_BATCH_MAX: usize = 256;
/// A member that is further away, unless over a direct wire, fetches commands only when it reads.
const PUSH_ROUND_TRIP_MAX: Duration = Duration::from_millis(200);

pub(crate) struct Hosting {
    proposals: mpsc::Sender<Proposal>,
    /// The last generation in which this node, as the host, has caught up.
    ready: watch::Sender<Option<Generation>>,
    /// The last position that the backup is known to hold.
    held: watch::Sender<Position>,
    /// The last generation in which a host has pushed to this node, and so had caught up.
    pushed: Mutex<Option<Generation>>,
}

pub(crate) struct Proposal {
    command: Bytes,
    /// Gets the answer and the position after the command. Dropped if that was not applied.
    applied: oneshot::Sender<(Bytes, Position)>,
}

impl Hosting {
    pub(crate) fn new() -> (Self, mpsc::Receiver<Proposal>) {
        let (proposals, receiver) = mpsc::channel(PROPOSALS_QUEUED_MAX);
        let (ready, held, pushed) = Default::default();
        (Self { proposals, ready, held, pushed }, receiver)
    }

    pub(crate) fn note_push(&self, generation: Generation) {
        *self.pushed.lock() = Some(generation);
    }
}

impl Member {
    pub(crate) fn is_hosting(&self) -> bool {
        let roles = self.roles.borrow();
        roles.host == Some(self.context.id()) && *self.hosting.ready.borrow() == roles.generation
    }

    pub(crate) async fn wait_until_hosting(&self) {
        let mut ready = self.hosting.ready.subscribe();
        while !self.is_hosting() {
            _ = ready.changed().await;
        }
    }

    /// Orders a command, and answers once the backup holds it.
    pub(crate) async fn order(&self, command: Bytes) -> Response {
        let ((applied, outcome), mut held) = (oneshot::channel(), self.hosting.held.subscribe());
        if !self.is_hosting()
            || command.len() > Command::BYTES_MAX
            || self.hosting.proposals.try_send(Proposal { command, applied }).is_err()
        {
            return self.disagree();
        }
        let Ok((answer, position)) = outcome.await else { return self.disagree() };

        let backed = async { _ = held.wait_for(|held| held.index >= position.index).await };
        let carries_on = |it: &Roles| it.host == Some(self.context.id()) && it.backup.is_some();
        let backed = self.during(carries_on, backed).await.is_some();
        let alone = self.roles.borrow().host == Some(self.context.id());
        if (backed || alone) && self.log.lock().await.contains(position) {
            Response::Answer(answer)
        } else {
            Response::OutcomeUnknown
        }
    }

    /// Applies waiting commands in batches, so that many share one sync of the disk.
    pub(crate) async fn order_all(self, mut proposals: mpsc::Receiver<Proposal>) {
        let mut batch = Vec::new();
        while proposals.recv_many(&mut batch, PROPOSALS_PER_BATCH_MAX).await > 0 {
            let batch = std::mem::take(&mut batch);
            let mut log = self.log.lock().await;
            if !self.is_hosting() {
                continue;
            }
            let last = log.head().index.max(self.roles.borrow().index_floor);
            let numbered = (last.saturating_add(1)..=u64::MAX).zip(&batch);
            let commands = numbered.map(|(index, it)| Command::new(index, it.command.clone()));
            let Ok(answers) = log.append(commands.collect()).await else { continue };
            self.head.send_replace(log.head());
            for (proposal, answer) in batch.into_iter().zip(answers) {
                _ = proposal.applied.send((answer, log.head()));
            }
        }
    }

    pub(crate) async fn host_when_chosen(self) {
        loop {
            let roles = self.roles.borrow().clone();
            let duty = async {
                if let Some(generation) = roles.generation
                    && roles.host == Some(self.context.id())
                {
                    self.host_with(&roles, generation).await;
                }
                std::future::pending::<()>().await;
            };
            self.during(|now| *now == roles, duty).await;
        }
    }

    async fn host_with(&self, roles: &Roles, generation: Generation) {
        self.hosting.held.send_replace(Position::default());
        let caught_up = self.is_hosting() || *self.hosting.pushed.lock() == Some(generation);
        if let Some(source) = roles.source.filter(|_| !caught_up) {
            self.catch_up(source, generation).await;
        }
        self.hosting.ready.send_replace(Some(generation));
        let others = roles.members.iter().filter(|node| **node != self.context.id());
        join_all(others.map(|node| self.push_to(*node, generation, roles.backup == Some(*node))))
            .await;
    }

    async fn push_to(&self, peer: NodeId, generation: Generation, is_backup: bool) {
        let mut head = self.head.subscribe();
        // A guess, which the first reply corrects.
        let (mut position, mut confirmed) = (*head.borrow(), false);
        while is_backup || self.is_near(peer) {
            if confirmed || position == Position::default() {
                _ = head.wait_for(|head| *head != position).await;
            }
            let log = self.log.lock().await;
            // A command that waits for the backup reaches it as itself, whatever a snapshot keeps.
            let skip = !is_backup || self.hosting.held.receiver_count() == 0;
            let update = log.update_for(position, skip).await;
            drop(log);
            let response = match update {
                Some(update) => self.call(peer, &Request::Push(generation, update)).await,
                None => None,
            };
            confirmed = false;
            match response {
                Some(Response::At(at)) => {
                    (position, confirmed) = (at, true);
                    if is_backup && self.log.lock().await.contains(at) {
                        self.hosting.held.send_replace(at);
                    }
                    continue;
                }
                Some(Response::Disagree(theirs)) => self.reconcile(peer, theirs).await,
                _ => {}
            }
            self.pause(peer).await;
        }
    }

    fn is_near(&self, peer: NodeId) -> bool {
        let link = self.messenger.neighbours().borrow().get(&peer).copied();
        match link {
            Some(link) => !self.messenger.links()[link.0].broadcast,
            None => {
                self.messenger.links().iter().any(|link| !link.broadcast)
                    && self.messenger.round_trip(peer) < PUSH_ROUND_TRIP_MAX
            }
        }
    }
}
