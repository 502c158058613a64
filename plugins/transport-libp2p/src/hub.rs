//! The task that owns the swarm: it calls, admits, refuses and hangs up.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Swarm, mdns};
use muster::identity::Birth;
use muster::plugin::{Neighbour, TransportEvent};
use muster::{Context, NodeId};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::dialler::Dialler;
use crate::overlay::{self, Standing};
use crate::record::{Control, Hello};
use crate::roll::{Clash, Connection, Roll};
use crate::session::Session;
use crate::swarm::{Behaviour, BehaviourEvent, multiaddr, peer_id, socket_address};
use crate::transport::Shared;

const TICK: Duration = Duration::from_millis(200);
/// A tick that is this late means that this node was paused, and not that its peers are dead.
const PAUSE_MIN: Duration = Duration::from_millis(500);
/// Outlasts the wait between a refused node's calls.
const WARNING_LIFETIME: Duration = Duration::from_secs(30);
/// How long shutdown waits for peers to read what was last sent.
const FAREWELL_TIME: Duration = Duration::from_millis(300);
const REPORTS_MAX: usize = 64;

pub(crate) struct Hub {
    context: Context,
    swarm: Swarm<Behaviour>,
    shared: Arc<Shared>,
    hello: Hello,
    connections_max: usize,
    roll: Roll,
    dialler: Dialler,
    calls: BTreeMap<ConnectionId, SocketAddr>,
    /// Addresses that the neighbours have yet to be told.
    news: Vec<(NodeId, SocketAddr)>,
    /// The starts that the kernel has been told are up.
    announced: BTreeSet<(NodeId, Birth)>,
    events: mpsc::Sender<TransportEvent>,
}

type Reports = mpsc::Sender<(ConnectionId, Option<Control>)>;

impl Hub {
    pub(crate) fn new(
        context: Context,
        swarm: Swarm<Behaviour>,
        shared: Arc<Shared>,
        mut seeds: Vec<SocketAddr>,
        connections_max: usize,
        events: mpsc::Sender<TransportEvent>,
    ) -> Self {
        let mut dialler = Dialler::default();
        // Each node starts with the seed after itself, or a whole fleet would call the first.
        seeds.sort_by_key(|seed| (*seed < shared.listen, *seed));
        for seed in seeds.into_iter().filter(|seed| *seed != shared.listen) {
            dialler.add_lead(seed, true, Instant::now());
        }
        let certificate = context.credentials().certificate().clone();
        Self {
            hello: Hello { certificate, birth: Birth::of(&context), listen: shared.listen },
            context,
            swarm,
            shared,
            connections_max,
            roll: Roll::default(),
            dialler,
            calls: BTreeMap::new(),
            news: Vec::new(),
            announced: BTreeSet::new(),
            events,
        }
    }

    pub(crate) async fn run(mut self) {
        let (reports, mut inbox) = mpsc::channel(REPORTS_MAX);
        let mut tick_at = Instant::now();
        loop {
            tokio::select! {
                biased;
                () = self.shared.stop.notified() => break,
                () = sleep_until(tick_at) => {
                    self.tick(tick_at.elapsed() > PAUSE_MIN);
                    tick_at = Instant::now() + TICK;
                }
                Some((id, report)) = inbox.recv() => self.handle_report(id, report),
                event = self.swarm.select_next_some() => self.handle_swarm(event, &reports),
            }
            self.roll.judge().into_iter().for_each(|clash| self.handle_clash(&clash));
            self.publish().await;
        }
        drop(inbox);
        self.say_farewell().await;
    }

    fn tick(&mut self, after_pause: bool) {
        if after_pause {
            self.roll.0.values().for_each(|connection| connection.pipe.hear());
        }
        self.roll.expel(self.context.roster());
        self.roll.sweep().into_iter().for_each(|id| self.close(id));
        let news = std::mem::take(&mut self.news);
        self.roll.0.values().for_each(|connection| tell_addresses(connection, &news));

        let (me, present) = (self.context.id(), self.roll.present());
        let mut standings = self.dialler.standings();
        standings.extend(present.iter().map(|node| (*node, Standing::Connected)));
        let standing = |node| standings.get(&node).copied().unwrap_or(Standing::Failing);
        let roster = self.context.roster().certificates();
        let fleet: Vec<_> = roster.iter().map(|c| (c.id(), c.subject().region.as_str())).collect();
        let wanted = overlay::wanted(me, &fleet, self.connections_max, standing);
        self.roll.prune(me, &wanted);
        let missing = &wanted - &present;
        let (alone, mut rng) = (present.is_empty(), self.context.rng());
        for address in self.dialler.poll_calls(&missing, alone, Instant::now(), &mut rng) {
            // Calling from the listening port would break crossed calls and quick restarts.
            let call =
                DialOpts::unknown_peer_id().address(multiaddr(address)).allocate_new_port().build();
            let id = call.connection_id();
            match self.swarm.dial(call) {
                Ok(()) => _ = self.calls.insert(id, address),
                Err(_) => self.dialler.handle_failure(address, Instant::now()),
            }
        }
    }

    fn handle_swarm(&mut self, event: SwarmEvent<BehaviourEvent>, reports: &Reports) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id: id, endpoint, .. } => {
                self.calls.remove(&id);
                if let Some(address) = socket_address(endpoint.get_remote_address()) {
                    self.roll.0.insert(id, Connection::new(peer_id, address, endpoint.is_dialer()));
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Streams((connection, stream))) => {
                let Some(Connection { pipe, .. }) = self.roll.0.get(&connection) else { return };
                pipe.control(Control::Hello(Box::new(self.hello.clone())));
                let (pipe, reports, events) = (pipe.clone(), reports.clone(), self.events.clone());
                self.context.spawn(Session { connection, pipe, reports, events }.run(stream));
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.close(connection_id),
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                let Some(address) = self.calls.remove(&connection_id) else { return };
                tracing::trace!(%address, %error, "a call failed");
                if matches!(error, DialError::LocalPeerId { .. }) {
                    self.dialler.confirm(self.context.id(), address, Instant::now());
                }
                self.dialler.handle_failure(address, Instant::now());
            }
            SwarmEvent::Behaviour(BehaviourEvent::Mdns(event)) => self.handle_mdns(event),
            SwarmEvent::ListenerClosed { reason, .. } => {
                let message =
                    format!("libp2p no longer accepts connections ({reason:?}); restart the node");
                self.context.health().warn("not-listening", "libp2p", message);
            }
            _ => {}
        }
    }

    fn handle_mdns(&mut self, event: mdns::Event) {
        let (found, peers) = match event {
            mdns::Event::Discovered(peers) => (true, peers),
            mdns::Event::Expired(peers) => (false, peers),
        };
        for address in peers.iter().filter_map(|(_, address)| socket_address(address)) {
            if found {
                self.dialler.add_lead(address, false, Instant::now());
            } else {
                self.dialler.drop_lead(address);
            }
        }
    }

    fn handle_report(&mut self, id: ConnectionId, report: Option<Control>) {
        let Some(connection) = self.roll.0.get_mut(&id) else { return };
        match report {
            None => self.close(id),
            Some(Control::Hello(hello)) => self.handle_hello(id, &hello),
            Some(Control::Goodbye) => connection.retire(),
            Some(_) if connection.member.is_none() => {}
            Some(Control::Welcome) => connection.welcomes = true,
            Some(Control::Addresses(mut addresses)) => {
                addresses.retain(|(node, address)| {
                    self.dialler.hear_of(*node, *address, Instant::now())
                });
                self.news.extend(addresses);
            }
            Some(Control::Cloned { kept, refused, you_are_refused }) => {
                if you_are_refused {
                    self.dialler.handle_refusal(connection.address, Instant::now());
                }
                self.handle_clash(&Clash { node: self.context.id(), kept, refused });
            }
            Some(Control::Revoked) => {
                self.dialler.handle_refusal(connection.address, Instant::now());
                let message = "this node is revoked: nothing that it writes is taken";
                self.context.health().warn_for("revoked", "", message, WARNING_LIFETIME);
            }
            Some(Control::Ping(_) | Control::Pong(_)) => {}
        }
    }

    fn handle_hello(&mut self, id: ConnectionId, Hello { certificate, birth, listen }: &Hello) {
        let Some(connection) = self.roll.0.get_mut(&id) else { return };
        if !connection.dialled {
            let ip = Some(listen.ip()).filter(|ip| !ip.is_unspecified());
            connection.address =
                SocketAddr::new(ip.unwrap_or(connection.address.ip()), listen.port());
        }
        let (address, node) = (connection.address, certificate.id());
        let admitted = if peer_id(certificate) == Some(connection.peer) {
            self.context.roster().admit(certificate).map_err(|error| error.to_string())
        } else {
            Err("it shows a certificate whose key it does not hold".to_owned())
        };
        if let Err(cause) = admitted {
            if self.context.roster().is_revoked(node) {
                connection.expel();
            }
            connection.retire();
            self.dialler.handle_refusal(address, Instant::now());
            let (health, peer) = (self.context.health(), connection.peer.to_string());
            health.counter("connections_refused").add(1);
            let message = format!("refused a connection with {address}: {cause}");
            return health.warn_for("stranger", &peer, message, WARNING_LIFETIME);
        }
        if self.dialler.confirm(node, address, Instant::now()) {
            self.news.push((node, address));
        }
        self.roll.enrol(id, node, *birth);
        tell_addresses(&self.roll.0[&id], &self.dialler.addresses());
    }

    fn handle_clash(&mut self, Clash { node, kept, refused }: &Clash) {
        self.dialler.handle_refusal(*refused, Instant::now());
        let name = self.context.roster().name(*node);
        let message = format!(
            "node {name} runs twice, from copies of one folder: at {kept} and at {refused}, which \
             is refused. Stop that one, and give its machine a folder of its own"
        );
        self.context.health().warn_for("cloned-node", &name, message, WARNING_LIFETIME);
    }

    fn close(&mut self, id: ConnectionId) {
        self.swarm.close_connection(id);
        if let Some(connection) = self.roll.0.remove(&id) {
            connection.pipe.close();
        }
    }

    /// Tells senders which pipes to use, and the kernel who has come and gone.
    async fn publish(&mut self) {
        let chosen: Vec<_> = self.roll.chosen().values().map(|id| &self.roll.0[id]).collect();
        let peers = chosen.iter().filter_map(|c| Some((c.member?.0, (c.address, c.pipe.clone()))));
        *self.shared.peers.write() = peers.collect();
        let up: BTreeSet<_> = chosen.iter().filter_map(|connection| connection.member).collect();
        let gone = self.announced.difference(&up).map(|(node, _)| (*node, false));
        let come = up.difference(&self.announced).map(|(node, _)| (*node, true));
        for (node, is_up) in gone.chain(come).collect::<Vec<_>>() {
            tracing::debug!(peer = self.context.roster().name(node), is_up, "a connection changed");
            let event = if is_up { TransportEvent::Up } else { TransportEvent::Down };
            _ = self.events.send(event(Neighbour::Node(node))).await;
        }
        self.announced = up;
    }

    /// Gives the peers a moment to read the last frames.
    async fn say_farewell(mut self) {
        let serving = self.roll.0.values_mut().filter(|connection| connection.serves().is_some());
        let farewells = serving.map(|connection| {
            connection.retire();
            (connection.pipe.clone(), connection.pipe.ping())
        });
        let mut farewells: Vec<_> = farewells.collect();
        let deadline = Instant::now() + FAREWELL_TIME;
        while !farewells.is_empty() && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
            farewells.retain(|(pipe, mark)| !pipe.has_answered(*mark) && !pipe.is_closed());
        }
        self.roll.0.values().for_each(|connection| connection.pipe.close());
    }
}

fn tell_addresses(connection: &Connection, addresses: &[(NodeId, SocketAddr)]) {
    // A loopback address means another machine to a peer that is not on this one.
    let meaningful =
        |address: &SocketAddr| !address.ip().is_loopback() || connection.address.ip().is_loopback();
    let addresses: Vec<_> =
        addresses.iter().copied().filter(|(_, address)| meaningful(address)).collect();
    if connection.member.is_some() && !addresses.is_empty() {
        connection.pipe.control(Control::Addresses(addresses));
    }
}
