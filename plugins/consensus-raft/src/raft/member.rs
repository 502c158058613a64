//! What a node keeps of one group from session to session.

use std::collections::{BTreeMap, BTreeSet};

use muster::identity::Role;
use muster::net::{Channel, Messenger};
use muster::plugin::{
    Batch, BuildError, ConsensusError, ConsensusSetup, Leadership, MemberState, Members, Scan,
};
use muster::runtime::Counter;
use muster::{Context, NodeId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Duration, Instant, timeout_at};

use super::past::{Past, Sighting};
use super::seating::{self, Candidate, Health};
use super::storage::{Key, Log, Machine, Tables};
use super::timing::Timing;
use super::types::Life;
use super::wire::{decode_row, encode};
use super::{RaftConfig, recovery};
use crate::journal::Journal;

pub(super) struct Member {
    pub(super) context: Context,
    pub(super) config: RaftConfig,
    pub(super) timing: Timing,
    pub(super) group: u8,
    pub(super) nodes: Mutex<BTreeSet<NodeId>>,
    pub(super) messenger: Messenger,
    pub(super) channel: Channel,
    pub(super) tables: Tables,
    pub(super) journal: Journal,
    pub(super) log: Log,
    pub(super) machine: Machine,
    pub(super) view: View,
    pub(super) past: Mutex<Past>,
    members: watch::Receiver<Members>,
    sightings: Mutex<BTreeMap<NodeId, Sighting>>,
}

impl Member {
    pub(super) async fn open(
        setup: ConsensusSetup,
        config: RaftConfig,
        timing: Timing,
        channel: Channel,
    ) -> Result<Self, BuildError> {
        let ConsensusSetup { context, group, store, messenger, members, machine, .. } = setup;
        let tables = Tables::of(group.id);
        let journal = Journal::start(&context, store.clone());
        recovery::obey(&context, &group, &journal, &machine).await?;

        let mut past = tables.get(&*store, Key::Past).await?.unwrap_or_else(|| {
            let ready = |node: &NodeId| candidate(&context, Life::first(*node), Health::Ready);
            let everyone: Vec<_> = group.nodes.iter().map(ready).collect();
            Past::blank(context.id(), seating::choose(&BTreeSet::new(), &everyone, config.voters))
        });
        if past.life.node != context.id() {
            let owner = context.roster().name(past.life.node);
            return Err(format!("the data folder is {owner}'s; move it away to start empty").into());
        }
        past.start(context.incarnation());

        let mut sightings = BTreeMap::new();
        for (_, row) in store.scan(&tables.peers, Scan::after(None, usize::MAX)).await? {
            let sighting: Sighting = decode_row(&tables.peers, &row)?;
            sightings.insert(sighting.life.node, sighting);
        }
        Ok(Self {
            log: Log::open(tables.clone(), journal.clone(), timing.message_bytes).await?,
            machine: Machine::open(tables.clone(), journal.clone(), machine).await?,
            view: View::new(timing.patience(), context.health().counter("raft_terms")),
            group: group.id,
            nodes: Mutex::new(group.nodes),
            past: Mutex::new(past),
            sightings: Mutex::new(sightings),
            context,
            config,
            timing,
            messenger,
            channel,
            tables,
            journal,
            members,
        })
    }

    /// What the failure detector says. Without its word, a node counts as alive.
    pub(super) fn state_of(&self, node: NodeId) -> MemberState {
        self.members.borrow().get(&node).copied().unwrap_or(MemberState::Alive)
    }

    pub(super) fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.sightings.lock().get(&node).copied()
    }

    pub(super) fn remember(&self, sighting: Sighting) {
        let node = sighting.life.node;
        if self.sightings.lock().insert(node, sighting) != Some(sighting) {
            let mut batch = Batch::new();
            batch.append(&self.tables.peers, node.0.into(), encode(&sighting));
            self.journal.write_then(batch, || {});
        }
    }

    /// What tells this group's warnings from another's.
    pub(super) fn subject(&self) -> String {
        format!("group {}", self.group)
    }
}

/// Adds what the roster says about a node to the `health` that it shows.
pub(super) fn candidate(context: &Context, life: Life, health: Health) -> Candidate {
    let certificate = context.roster().get(life.node);
    let subject = certificate.as_ref().map(|certificate| certificate.subject());
    let resident = subject.is_some_and(|subject| subject.role == Role::Resident);
    let region = subject.map(|subject| subject.region.clone()).unwrap_or_default();
    Candidate { life, region, health: if resident { health } else { Health::Passing } }
}

/// The leadership that this node shows.
pub(super) struct View {
    leadership: watch::Sender<Leadership>,
    patience: Duration,
    /// Counts the terms that this node has seen begin, so that elections show in the metrics.
    terms: Counter,
    /// Until when an election can be expected to end the present lack of a leader.
    hope: Mutex<Instant>,
}

impl View {
    fn new(patience: Duration, terms: Counter) -> Self {
        let hope = Mutex::new(Instant::now() + patience);
        Self { leadership: watch::Sender::default(), patience, terms, hope }
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Leadership> {
        self.leadership.subscribe()
    }

    /// The leader and its term.
    pub(super) fn leader(&self) -> Option<(NodeId, u64)> {
        let leadership = self.leadership.borrow();
        leadership.leader.map(|leader| (leader, leadership.term))
    }

    pub(super) fn show(&self, leader: Option<NodeId>, term: u64, voters: BTreeSet<NodeId>) {
        self.leadership.send_if_modified(|shown| {
            if shown.leader.is_some() && leader.is_none() {
                *self.hope.lock() = Instant::now() + self.patience;
            }
            self.terms.add(u64::from(term > shown.term));
            let changed = (shown.leader, shown.term, &shown.voters) != (leader, term, &voters);
            (shown.leader, shown.quorum) = (leader, leader.is_some());
            (shown.term, shown.voters) = (term, voters);
            changed
        });
    }

    pub(super) fn withdraw(&self) {
        let Leadership { term, voters, .. } = self.leadership.borrow().clone();
        self.show(None, term, voters);
    }

    /// Whether there has been no leader for longer than an election takes.
    pub(super) fn lacks_quorum(&self) -> bool {
        self.leader().is_none() && *self.hope.lock() <= Instant::now()
    }

    /// Waits out an election, but not a lasting lack of quorum.
    pub(super) async fn await_leader(&self, deadline: Instant) -> Result<NodeId, ConsensusError> {
        let mut leadership = self.subscribe();
        loop {
            if let Some(leader) = leadership.borrow_and_update().leader {
                return Ok(leader);
            }
            let until = deadline.min(*self.hope.lock());
            if timeout_at(until, leadership.changed()).await.is_err() {
                return Err(ConsensusError::NoQuorum);
            }
        }
    }
}
