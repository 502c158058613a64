//! The open connections: who is at the other end of each, and which one a node's frames take.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use libp2p::PeerId;
use libp2p::swarm::ConnectionId;
use muster::NodeId;
use muster::identity::{Birth, Roster};
use tokio::time::Instant;

use crate::pipe::Pipe;
use crate::record::Control;
use crate::swarm::HANDSHAKE_TIME_MAX;

/// After this silence the peer is pinged, and after that one the connection is dead. TCP alone
/// would take minutes to notice, and would retry ever more rarely meanwhile.
const PING_AFTER: Duration = Duration::from_secs(1);
const SILENCE_MAX: Duration = Duration::from_secs(3);
/// How long a node's last start has to show that it still runs, when a new one calls.
const CHALLENGE_TIME: Duration = Duration::from_secs(1);
/// How long a connection stays open after a goodbye, for what is still on its way.
const LINGER: Duration = Duration::from_secs(1);
/// A connection that is not needed is kept this long, in case it soon is.
const SURPLUS_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Roll(pub BTreeMap<ConnectionId, Connection>);

pub(crate) struct Connection {
    pub peer: PeerId,
    /// Where the peer listens, or until its hello says so, where it called from.
    pub address: SocketAddr,
    pub dialled: bool,
    pub pipe: Arc<Pipe>,
    pub member: Option<(NodeId, Birth)>,
    /// Whether the peer has admitted this node.
    pub welcomes: bool,
    stage: Stage,
    since: Instant,
    /// The ping whose answer shows that the peer outlived a rival's arrival.
    challenge: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Greeting,
    /// Another start of the same node is connected. It has restarted, or it is cloned.
    Contesting,
    Admitted,
    Retired,
}

/// Two starts of one node were both running.
pub(crate) struct Clash {
    pub node: NodeId,
    pub kept: SocketAddr,
    pub refused: SocketAddr,
}

impl Connection {
    pub(crate) fn new(peer: PeerId, address: SocketAddr, dialled: bool) -> Self {
        Self {
            peer,
            address,
            dialled,
            pipe: Arc::new(Pipe::new()),
            member: None,
            welcomes: false,
            stage: Stage::Greeting,
            since: Instant::now(),
            challenge: 0,
        }
    }

    /// Sends no more frames on the connection, and closes it soon.
    pub(crate) fn retire(&mut self) {
        if self.stage != Stage::Retired {
            self.enter(Stage::Retired);
            self.pipe.control(Control::Goodbye);
        }
    }

    /// Tells a revoked peer why it is turned away.
    pub(crate) fn expel(&mut self) {
        if self.stage != Stage::Retired {
            self.pipe.control(Control::Revoked);
            self.retire();
        }
    }

    /// The node whose frames may take this connection.
    pub(crate) fn serves(&self) -> Option<NodeId> {
        let usable = self.stage == Stage::Admitted && self.welcomes && !self.pipe.is_closed();
        self.member.filter(|_| usable).map(|(node, _)| node)
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, Instant::now());
    }

    fn has_answered(&self) -> bool {
        self.pipe.has_answered(self.challenge)
    }
}

impl Roll {
    /// Takes a peer whose certificate is good.
    pub(crate) fn enrol(&mut self, id: ConnectionId, node: NodeId, birth: Birth) {
        let Some(connection) = self.0.get_mut(&id).filter(|new| new.stage == Stage::Greeting)
        else {
            return;
        };
        connection.member = Some((node, birth));
        connection.enter(Stage::Contesting);
        let rivals = self.rivals(id);
        for id in rivals.iter().chain(rivals.first().map(|_| &id)) {
            self.0
                .entry(*id)
                .and_modify(|connection| connection.challenge = connection.pipe.ping());
        }
    }

    /// Admits those who have no rival left, and settles the contests that can be settled.
    ///
    /// Two starts that both answer pings sent at one moment were both running at that moment,
    /// which no restart, however quick, can bring about.
    pub(crate) fn judge(&mut self) -> Vec<Clash> {
        let contesting = self.0.iter().filter(|(_, known)| known.stage == Stage::Contesting);
        let mut clashes = Vec::new();
        for id in contesting.map(|(id, _)| *id).collect::<Vec<_>>() {
            let (rivals, newcomer) = (self.rivals(id), &self.0[&id]);
            let living = rivals.iter().find(|rival| self.0[rival].has_answered());
            if let Some(rival) = living.filter(|_| newcomer.has_answered()) {
                clashes.extend(self.settle(id, *rival));
            } else if living.is_none() && newcomer.since.elapsed() > CHALLENGE_TIME {
                rivals.iter().for_each(|rival| self.0[rival].pipe.close());
            }
            if self.rivals(id).is_empty()
                && let Some(winner) = self.0.get_mut(&id).filter(|c| c.stage == Stage::Contesting)
            {
                winner.enter(Stage::Admitted);
                winner.pipe.control(Control::Welcome);
            }
        }
        clashes
    }

    /// Turns away the peers that have been revoked since they connected.
    pub(crate) fn expel(&mut self, roster: &Roster) {
        let is_revoked =
            |it: &&mut Connection| it.member.is_some_and(|(node, _)| roster.is_revoked(node));
        self.0.values_mut().filter(is_revoked).for_each(Connection::expel);
    }

    /// Pings the quiet, and returns the connections that should be closed.
    pub(crate) fn sweep(&mut self) -> Vec<ConnectionId> {
        let ended = self.0.iter().filter(|(_, connection)| {
            let (age, silence) = (connection.since.elapsed(), connection.pipe.silence());
            let ended = match connection.stage {
                Stage::Greeting => age > HANDSHAKE_TIME_MAX,
                Stage::Retired => age > LINGER,
                Stage::Contesting | Stage::Admitted => {
                    if silence > PING_AFTER {
                        connection.pipe.ping();
                    }
                    silence > SILENCE_MAX
                }
            };
            ended || connection.pipe.is_closed()
        });
        ended.map(|(id, _)| *id).collect()
    }

    /// Retires second connections to one node, and those that this node opened and does not want.
    pub(crate) fn prune(&mut self, me: NodeId, wanted: &BTreeSet<NodeId>) {
        let chosen = self.chosen();
        for (id, connection) in &mut self.0 {
            let Some(node) = connection.serves() else { continue };
            let age = connection.since.elapsed();
            // Only one side may choose between two, or they might close one each.
            let second = me < node && chosen[&node] != *id && age > LINGER;
            if second || (connection.dialled && !wanted.contains(&node) && age > SURPLUS_AFTER) {
                connection.retire();
            }
        }
    }

    /// Each node's latest connection, since an earlier one may be dead without its knowing.
    pub(crate) fn chosen(&self) -> BTreeMap<NodeId, ConnectionId> {
        let mut serving: Vec<_> =
            self.0.iter().filter_map(|(id, c)| Some((c.since, c.serves()?, *id))).collect();
        serving.sort_unstable();
        serving.into_iter().map(|(_, node, id)| (node, id)).collect()
    }

    /// The nodes that are connected or about to be.
    pub(crate) fn present(&self) -> BTreeSet<NodeId> {
        let live = self.0.values().filter(|connection| connection.stage != Stage::Retired);
        live.filter_map(|connection| Some(connection.member?.0)).collect()
    }

    /// The admitted connections to another start of the same node.
    fn rivals(&self, id: ConnectionId) -> Vec<ConnectionId> {
        let Some((node, birth)) = self.0[&id].member else { return Vec::new() };
        let rivals = self.0.iter().filter(|(_, other)| {
            let clashes = other.member.is_some_and(|other| other.0 == node && other.1 != birth);
            clashes && other.stage == Stage::Admitted && !other.pipe.is_closed()
        });
        rivals.map(|(id, _)| *id).collect()
    }

    /// Keeps the elder of two running starts, as every other node will.
    fn settle(&mut self, one: ConnectionId, other: ConnectionId) -> Option<Clash> {
        let mut pair = [one, other].map(|id| (self.0[&id].member, self.0[&id].address));
        pair.sort_unstable();
        let [(elder, kept), (younger, refused)] = pair;
        for connection in self.0.values_mut().filter(|c| [elder, younger].contains(&c.member)) {
            let you_are_refused = connection.member == younger;
            connection.pipe.control(Control::Cloned { kept, refused, you_are_refused });
            if you_are_refused {
                connection.retire();
            }
        }
        Some(Clash { node: elder?.0, kept, refused })
    }
}
