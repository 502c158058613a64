//! libp2p's part: secure connections, each of which yields one stream.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::task::{self, Poll};
use std::time::Duration;

use futures::StreamExt;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{ReadyUpgrade, Version};
use libp2p::core::{Endpoint, Transport};
use libp2p::identity::{Keypair, PublicKey, ed25519};
use libp2p::multiaddr::Protocol;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, SubstreamProtocol, SwarmEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol, Swarm, mdns, noise, tcp, yamux};
use muster::Context;
use muster::identity::Certificate;
use muster::plugin::BuildError;

/// How long connecting, securing the connection and opening its stream may each take.
pub(crate) const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(5);
const PROTOCOL: StreamProtocol = StreamProtocol::new("/muster/1");
/// Enough for a hundred nodes that all start at once and know one seed.
const CONNECTIONS_MAX: u32 = 512;
const HANDSHAKES_MAX: u32 = 256;
/// A dead connection, crossed dials and a clone may all be there at once.
const CONNECTIONS_PER_PEER_MAX: u32 = 8;
/// libp2p's five minutes would leave two groups that meet apart for as long.
const MDNS_QUERY_INTERVAL_MIN: Duration = Duration::from_secs(5);
/// Every node answers every query, to all, so the fleet as a whole asks only this often.
const MDNS_FLEET_INTERVAL: Duration = Duration::from_secs(1);
/// A large fleet asks at least this often, since libp2p forgets an answer after six minutes.
const MDNS_QUERY_INTERVAL_MAX: Duration = Duration::from_secs(300);

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    limits: connection_limits::Behaviour,
    mdns: Toggle<mdns::tokio::Behaviour>,
    streams: Streams,
}

/// Hands out each connection's stream.
#[derive(Default)]
pub(crate) struct Streams(VecDeque<(ConnectionId, Stream)>);

/// Opens a connection's stream, or accepts it, and keeps the connection from idling out.
pub(crate) struct Handler {
    must_open: bool,
    had_stream: bool,
    stream: Option<Stream>,
}

/// A swarm that listens, and the address at which it does.
pub(crate) async fn listen(
    context: &Context,
    address: SocketAddr,
    with_mdns: bool,
) -> Result<(Swarm<Behaviour>, SocketAddr), BuildError> {
    let refusal = |cause: &dyn std::fmt::Display| format!("cannot listen on {address}: {cause}");
    // libp2p listens with SO_REUSEPORT, so it would silently share another node's port.
    drop(std::net::TcpListener::bind(address).map_err(|error| refusal(&error))?);
    let mut swarm = build(context, with_mdns)?;
    swarm.listen_on(multiaddr(address)).map_err(|error| refusal(&format_args!("{error:?}")))?;
    let mut bound = address;
    while bound.port() == 0 {
        if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
            bound.set_port(socket_address(&address).map_or(0, |address| address.port()));
        }
    }
    Ok((swarm, bound))
}

/// The id that a connection to the certificate's holder has.
pub(crate) fn peer_id(certificate: &Certificate) -> Option<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(&certificate.public_key()).ok()?;
    Some(PublicKey::from(key).to_peer_id())
}

pub(crate) fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

pub(crate) fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    let Protocol::Tcp(port) = parts.next()? else { return None };
    parts.all(|part| matches!(part, Protocol::P2p(_))).then_some(SocketAddr::new(ip, port))
}

fn build(context: &Context, with_mdns: bool) -> Result<Swarm<Behaviour>, BuildError> {
    let key = Keypair::ed25519_from_bytes(context.credentials().secret_key())?;
    let me = key.public().to_peer_id();
    let mut muxer = yamux::Config::default();
    muxer.set_max_num_streams(2);
    let transport =
        tcp::tokio::Transport::new(tcp::Config::new().nodelay(true).listen_backlog(256))
            .upgrade(Version::V1Lazy)
            .authenticate(noise::Config::new(&key)?)
            .multiplex(muxer)
            .timeout(HANDSHAKE_TIME_MAX);
    let limits = ConnectionLimits::default()
        .with_max_pending_incoming(Some(HANDSHAKES_MAX))
        .with_max_pending_outgoing(Some(HANDSHAKES_MAX))
        .with_max_established(Some(CONNECTIONS_MAX))
        .with_max_established_per_peer(Some(CONNECTIONS_PER_PEER_MAX));
    let query_interval = (MDNS_FLEET_INTERVAL * context.roster().ids().len() as u32)
        .clamp(MDNS_QUERY_INTERVAL_MIN, MDNS_QUERY_INTERVAL_MAX);
    let mdns = mdns::Config { query_interval, ..mdns::Config::default() };
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        mdns: with_mdns.then(|| mdns::tokio::Behaviour::new(mdns, me)).transpose()?.into(),
        streams: Streams::default(),
    };
    let context = context.clone();
    // The handler never lets a connection idle, and sends the swarm one event in its life.
    let config = libp2p::swarm::Config::with_executor(move |task| context.spawn(task))
        .with_idle_connection_timeout(HANDSHAKE_TIME_MAX)
        .with_max_negotiating_inbound_streams(1)
        .with_per_connection_event_buffer_size(1)
        .with_notify_handler_buffer_size(NonZero::<usize>::MIN)
        .with_dial_concurrency_factor(NonZero::<u8>::MIN);
    Ok(Swarm::new(transport.boxed(), behaviour, me, config))
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (ConnectionId, Stream);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler { must_open: false, had_stream: false, stream: None })
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler { must_open: true, had_stream: false, stream: None })
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, connection: ConnectionId, stream: Stream) {
        self.0.push_back((connection, stream));
    }

    fn poll(&mut self, _: &mut task::Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Infallible>> {
        self.0
            .pop_front()
            .map_or(Poll::Pending, |opened| Poll::Ready(ToSwarm::GenerateEvent(opened)))
    }
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Stream;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ()).with_timeout(HANDSHAKE_TIME_MAX)
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(
        &mut self,
        _: &mut task::Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, (), Stream>> {
        if std::mem::take(&mut self.must_open) {
            let protocol = self.listen_protocol();
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        self.stream
            .take()
            .map(ConnectionHandlerEvent::NotifyBehaviour)
            .map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade>) {
        let stream = match event {
            ConnectionEvent::FullyNegotiatedInbound(negotiated) => negotiated.protocol,
            ConnectionEvent::FullyNegotiatedOutbound(negotiated) => negotiated.protocol,
            _ => return,
        };
        if !std::mem::replace(&mut self.had_stream, true) {
            self.stream = Some(stream);
        }
    }
}
