//! Calls to other members, each of which must first vouch for this node's past.

use std::collections::BTreeMap;
use std::sync::Arc;

use muster::net::NetError;
use muster::{Lane, NodeId};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use tokio::sync::{OnceCell, watch};
use tokio::time::{Duration, Instant, timeout};

use super::member::Member;
use super::past::{Greeting, Kinship, Origin, Past, Reach, Welcome};
use super::types::{Life, StoredMembership};
use super::wire::{Call, Request, decode, encode};

/// How long a warning about a peer outlasts its cause.
const WARNING_LIFETIME: Duration = Duration::from_secs(60);

/// One session's dealings with the other members.
pub(super) struct Peers {
    pub(super) member: Arc<Member>,
    past: Past,
    reach: Reach,
    /// The latest membership, which the steward copies from openraft.
    membership: Mutex<Arc<StoredMembership>>,
    introductions: Mutex<BTreeMap<NodeId, Arc<OnceCell<()>>>>,
    contacts: Mutex<BTreeMap<Life, Contact>>,
    ending: watch::Sender<Option<Ending>>,
}

/// What a leader knows of one member.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Contact {
    /// When the first call was made since the last that it answered.
    pub(super) silent_since: Option<Instant>,
    /// When a learner is owed its next heartbeat, unless that is now.
    pub(super) heartbeat_due: Option<Instant>,
    /// When it last sent a proposal.
    pub(super) proposed: Option<Instant>,
}

/// Why a session cannot go on.
#[derive(Debug, Clone)]
pub(super) enum Ending {
    /// The disk lacks something that this life once had. The node has got as far as `generation`.
    PastLost {
        generation: u32,
    },
    Adopted(Origin),
    Failed(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum CallError {
    #[error("the call was not sent")]
    NotSent,
    #[error("the call was declined or not answered")]
    Unanswered,
}

impl Peers {
    pub(super) fn new(member: Arc<Member>, past: Past) -> Self {
        let (membership, introductions, contacts, ending) = Default::default();
        let reach = member.log.reach();
        Self { member, past, reach, membership, introductions, contacts, ending }
    }

    /// This node's life.
    pub(super) fn life(&self) -> Life {
        self.past.life
    }

    /// The latest life that `node` is known to have had.
    pub(super) fn life_of(&self, node: NodeId) -> Life {
        if node == self.life().node {
            return self.life();
        }
        let membership = self.membership();
        let listed = membership.nodes().map(|(life, _)| *life).filter(|life| life.node == node);
        let known = listed.chain(self.member.sighting(node).map(|sighting| sighting.life));
        known.max_by_key(|life| life.generation).unwrap_or(Life::first(node))
    }

    pub(super) fn membership(&self) -> Arc<StoredMembership> {
        self.membership.lock().clone()
    }

    pub(super) fn set_membership(&self, membership: Arc<StoredMembership>) {
        *self.membership.lock() = membership;
    }

    pub(super) fn contacts(&self) -> MutexGuard<'_, BTreeMap<Life, Contact>> {
        self.contacts.lock()
    }

    pub(super) fn end(&self, ending: Ending) {
        self.ending.send_modify(|first| _ = first.get_or_insert(ending));
    }

    /// Gives way to a leader whose log lacks what was committed here.
    pub(super) fn abandon_fork(&self, leader: NodeId) {
        let context = &self.member.context;
        let message = format!(
            "{} leads a history that differs from this node's, so final decisions made here are \
             void; a voter's folder was copied, or put back without `muster restore`",
            context.roster().name(leader)
        );
        context.health().warn("raft-forked", &self.member.subject(), message);
        self.end(Ending::PastLost { generation: 0 });
    }

    pub(super) async fn ending(&self) -> Ending {
        let mut ending = self.ending.subscribe();
        let ending = ending.wait_for(Option::is_some).await;
        ending.ok().and_then(|ending| ending.clone()).expect("the sender is alive, and has sent")
    }

    /// Makes a call, for which it allows `limit` or else as long as its size takes.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        to: Life,
        call: Call,
        limit: Option<Duration>,
    ) -> Result<T, CallError> {
        self.contacts().entry(to).or_default().silent_since.get_or_insert_with(Instant::now);
        self.introduce(to.node).await?;
        let (lane, bytes) = (call.lane(), encode(&Request::Call(to, call)));
        let limit = limit.unwrap_or_else(|| self.member.timing.delivery(bytes.len()));
        let answer = match self.member.channel.request(to.node, lane, bytes, limit).await {
            Ok(reply) => self.read::<Option<T>>(to.node, &reply).flatten(),
            Err(NetError::TimedOut) => None,
            Err(_) => return Err(CallError::NotSent),
        };
        let answer = answer.ok_or(CallError::Unanswered)?;
        self.contacts().entry(to).or_default().silent_since = None;
        Ok(answer)
    }

    /// Decodes what `from` sent, or warns about it.
    pub(super) fn read<T: DeserializeOwned>(&self, from: NodeId, bytes: &[u8]) -> Option<T> {
        let warn = |why| self.warn("raft-bad-message", from, format!("sent a bad message: {why}"));
        decode(bytes).map_err(warn).ok()
    }

    /// Has `node` vouch for this node's past, once in a session.
    pub(super) async fn introduce(&self, node: NodeId) -> Result<(), CallError> {
        let introduction = self.introductions.lock().entry(node).or_default().clone();
        if !introduction.initialized() {
            let greeted = introduction.get_or_try_init(|| self.greet(node));
            timeout(self.member.timing.lease(), greeted)
                .await
                .unwrap_or(Err(CallError::NotSent))?;
        }
        if self.ending.borrow().is_some() { Err(CallError::NotSent) } else { Ok(()) }
    }

    /// Judges a peer's greeting. `known` is how far its life is known to have got.
    pub(super) fn welcome(&self, peer: &Greeting, known: Reach) -> Welcome {
        let life = peer.past.life;
        let intact = peer.reach.covers(known) && self.recognise(&peer.past);
        // It has just started, and knows no leader.
        self.contacts().entry(life).or_default().heartbeat_due = None;
        self.is_kin(peer);
        let lost = (!intact).then(|| self.life_of(life.node).generation);
        Welcome { greeting: self.greeting(), lost }
    }

    async fn greet(&self, node: NodeId) -> Result<(), CallError> {
        let request = encode(&Request::Greet(self.greeting()));
        let limit = self.member.timing.lease();
        let reply = self.member.channel.request(node, Lane::Control, request, limit).await;
        let welcome = reply.ok().and_then(|reply| self.read::<Welcome>(node, &reply));
        let Welcome { greeting, lost } = welcome.ok_or(CallError::NotSent)?;
        if greeting.past.life.node == node {
            self.recognise(&greeting.past);
        }
        if let Some(generation) = lost {
            self.end(Ending::PastLost { generation });
        }
        if self.is_kin(&greeting) && lost.is_none() { Ok(()) } else { Err(CallError::NotSent) }
    }

    fn greeting(&self) -> Greeting {
        let established = self.member.log.is_established();
        Greeting { past: self.past.clone(), reach: self.reach, established }
    }

    /// Remembers a peer's latest start, unless its history is broken.
    fn recognise(&self, past: &Past) -> bool {
        let node = past.life.node;
        let intact = past.continues(self.life_of(node), self.member.sighting(node));
        if intact {
            self.member.remember(past.sighting());
        }
        intact
    }

    /// Whether a peer has this node's origin. If it has a better one, the session ends.
    fn is_kin(&self, peer: &Greeting) -> bool {
        match self.greeting().kinship(peer) {
            Kinship::Same => return true,
            Kinship::Adopt => self.end(Ending::Adopted(peer.past.origin.clone())),
            Kinship::Prevail => {}
            Kinship::Divided => {
                let what = "belongs to a raft group that was founded apart from this one; run \
                            `muster recover` on one node of the side whose decisions should stand";
                self.warn("raft-divided", peer.past.life.node, what.into());
            }
        }
        false
    }

    fn warn(&self, code: &'static str, about: NodeId, what: String) {
        let context = &self.member.context;
        let name = context.roster().name(about);
        context.health().warn_for(code, &name, format!("{name} {what}"), WARNING_LIFETIME);
    }
}
