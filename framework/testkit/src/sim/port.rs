//! The simulated transport: one host's end of one link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::identity::{Certificate, Roster};
use muster::plugin::{
    BuildError, Destination, Frame, Link, Neighbour, SendError, Transport, TransportEvent,
    TransportPlugin, TransportSetup,
};
use muster::runtime::Rng;
use muster::{Context, NodeId};
use rand::RngExt;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::network::{Medium, State};
use super::wiring::Wiring;
use super::{Conditions, Network};

/// Beyond this many frames on their way to one host, new ones are lost.
const ARRIVALS_MAX: usize = 16_384;
/// How long an authenticating link takes to connect, once it can.
const CONNECT_TIME: Duration = Duration::from_millis(20);
/// How long it takes to notice that a connection is dead.
const DISCONNECT_TIME: Duration = Duration::from_secs(1);
/// Tokio's timers round up to this, so a shorter wait would slow a fast link down.
const TIMER_STEP: Duration = Duration::from_millis(1);

/// The config of a simulated transport.
pub(super) struct Socket {
    pub(super) network: Network,
    pub(super) name: Arc<str>,
    pub(super) host: usize,
    pub(super) link: Link,
}

impl Socket {
    pub(super) fn plug_in(&self, context: &Context) -> Arc<dyn Transport> {
        let state = &mut *self.network.state.lock();
        let medium = state.media.entry(self.name.clone()).or_default();
        let wake = Arc::new(Notify::new());
        let serial = medium.ports.next_serial();
        let port = Port {
            serial,
            link: self.link,
            certificate: Arc::new(context.credentials().certificate().clone()),
            roster: context.roster().clone(),
            arrivals: BTreeMap::new(),
            wake: wake.clone(),
            busy_until: BTreeMap::new(),
            connections: BTreeMap::new(),
        };
        medium.ports.by_host.insert(self.host, port);
        medium.review_connections(&state.wiring);
        let (network, name) = (self.network.clone(), self.name.clone());
        Arc::new(Plug { network, name, host: self.host, serial, wake })
    }
}

#[async_trait]
impl TransportPlugin for Socket {
    fn link(&self) -> Link {
        self.link
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        Ok(self.plug_in(&setup.context))
    }
}

/// A running simulated transport. It is dead once its port has gone or been replaced.
struct Plug {
    network: Network,
    name: Arc<str>,
    host: usize,
    serial: u64,
    wake: Arc<Notify>,
}

impl Plug {
    fn with<T>(&self, act: impl FnOnce(&mut Medium, &Wiring, &mut Rng) -> T) -> Option<T> {
        let State { media, wiring, rng, .. } = &mut *self.network.state.lock();
        let medium = media.get_mut(&self.name)?;
        (medium.ports.by_host.get(&self.host)?.serial == self.serial)
            .then(|| act(medium, wiring, rng))
    }
}

#[async_trait]
impl Transport for Plug {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        self.network.state.lock().trace.record("send", self.host, &frame.bytes);
        let sent = self.with(|medium, shared, rng| medium.send(shared, rng, self.host, &frame));
        let left =
            sent.ok_or_else(|| SendError::Failed("the transport has shut down".into()))??;
        if left > Instant::now() + TIMER_STEP {
            tokio::time::sleep_until(left - TIMER_STEP).await;
        }
        Ok(())
    }

    async fn recv(&self) -> Option<TransportEvent> {
        loop {
            match self.with(|medium, shared, _| medium.receive(shared, self.host))? {
                Ok(event) => return Some(event),
                Err(Some(due)) => drop(tokio::time::timeout_at(due, self.wake.notified()).await),
                Err(None) => self.wake.notified().await,
            }
        }
    }

    async fn shutdown(&self) {
        self.with(|medium, shared, _| medium.unplug(shared, self.host));
    }
}

#[derive(Default)]
pub(super) struct Ports {
    by_host: BTreeMap<usize, Port>,
    serials: u64,
}

struct Port {
    serial: u64,
    link: Link,
    certificate: Arc<Certificate>,
    roster: Roster,
    arrivals: BTreeMap<(Instant, u64), Arrival>,
    wake: Arc<Notify>,
    /// By receiver. Broadcasts all wait for the one transmitter.
    busy_until: BTreeMap<Option<usize>, Instant>,
    /// The connections that this port has announced, by host.
    connections: BTreeMap<usize, Connection>,
}

#[derive(Clone, Copy, PartialEq)]
struct Connection {
    serial: u64,
    node: NodeId,
}

enum Arrival {
    Frame {
        from: usize,
        sender: Arc<Certificate>,
        bytes: Bytes,
    },
    /// It is time to see whether the connection to a host has opened or closed.
    Review(usize),
}

impl Ports {
    fn next_serial(&mut self) -> u64 {
        self.serials += 1;
        self.serials
    }

    fn get(&mut self, host: usize) -> &mut Port {
        self.by_host.get_mut(&host).expect("callers name hosts that are plugged in")
    }

    fn schedule(&mut self, host: usize, due: Instant, arrival: Arrival) {
        let key = (due, self.next_serial());
        let port = self.get(host);
        if port.arrivals.first_key_value().is_none_or(|(first, _)| key < *first) {
            port.wake.notify_one();
        }
        if port.arrivals.len() < ARRIVALS_MAX || matches!(arrival, Arrival::Review(_)) {
            port.arrivals.insert(key, arrival);
        }
    }
}

impl Port {
    /// Books the transmitter, and says when the frame will have left.
    fn transmit(&mut self, to: Option<usize>, bytes: usize, conditions: Conditions) -> Instant {
        let rate = conditions.bits_per_second.unwrap_or(self.link.bits_per_second).max(1);
        let preamble = if self.link.broadcast { self.link.latency } else { Duration::ZERO };
        let now = Instant::now();
        let busy_until = self.busy_until.entry(to).or_insert(now);
        *busy_until = now.max(*busy_until)
            + preamble
            + Duration::from_nanos(bytes as u64 * 8_000_000_000 / rate);
        *busy_until
    }
}

impl Medium {
    pub(super) fn unplug(&mut self, shared: &Wiring, host: usize) {
        if let Some(port) = self.ports.by_host.remove(&host) {
            port.wake.notify_one();
            self.review_connections(shared);
        }
    }

    /// Has each port look again, in a while, at the connections that are not as it announced.
    pub(super) fn review_connections(&mut self, shared: &Wiring) {
        let mut reviews = Vec::new();
        for (&host, port) in self.ports.by_host.iter().filter(|(_, port)| port.link.authenticates) {
            let gone = port.connections.keys().filter(|p| !self.ports.by_host.contains_key(p));
            for &peer in self.ports.by_host.keys().chain(gone) {
                let connection = self.connection(shared, host, peer);
                if connection != port.connections.get(&peer).copied() {
                    reviews.push((
                        host,
                        peer,
                        connection.map_or(DISCONNECT_TIME, |_| CONNECT_TIME),
                    ));
                }
            }
        }
        for (host, peer, delay) in reviews {
            self.ports.schedule(host, Instant::now() + delay, Arrival::Review(peer));
        }
    }

    fn connection(&self, shared: &Wiring, host: usize, peer: usize) -> Option<Connection> {
        let port = self.ports.by_host.get(&peer)?;
        (self.reaches(shared, (host, peer)) && self.reaches(shared, (peer, host)))
            .then(|| Connection { serial: port.serial, node: port.certificate.id() })
    }

    /// Puts a frame on its way, and says when it will have left.
    fn send(
        &mut self,
        shared: &Wiring,
        rng: &mut Rng,
        from: usize,
        frame: &Frame,
    ) -> Result<Instant, SendError> {
        let Port { link, ref certificate, .. } = *self.ports.get(from);
        let (sender, size) = (certificate.clone(), frame.bytes.len());
        if size > link.frame_bytes_max {
            return Err(SendError::Failed(format!("a frame of {size} bytes is too large")));
        }
        let mut left = Instant::now();
        if link.broadcast {
            let conditions = self.conditions(shared, (from, from));
            left = self.ports.get(from).transmit(None, size, conditions);
            self.traffic.entry((from, None)).or_default().count(&frame.bytes);
        }
        let mut all_left = left;
        for to in
            self.receivers(shared, from, if link.broadcast { Destination::All } else { frame.to })
        {
            let conditions = self.conditions(shared, (from, to));
            if !link.broadcast {
                left = self.ports.get(from).transmit(Some(to), size, conditions);
                all_left = all_left.max(left);
                self.traffic.entry((from, Some(to))).or_default().count(&frame.bytes);
            }
            let mut happens = |chance: f64| chance > 0.0 && rng.random::<f64>() < chance;
            if !self.reaches(shared, (from, to)) || happens(conditions.loss) {
                continue;
            }
            let usual = if link.broadcast { Duration::ZERO } else { link.latency };
            for _ in 0..1 + usize::from(happens(conditions.repeats)) {
                let flight =
                    conditions.delay.unwrap_or(usual) + conditions.jitter.mul_f64(rng.random());
                // Rounding down keeps a frame's few microseconds from costing a timer step.
                let due = (left + flight - TIMER_STEP / 2).max(Instant::now() + TIMER_STEP / 2);
                let (sender, bytes) = (sender.clone(), frame.bytes.clone());
                self.ports.schedule(to, due, Arrival::Frame { from, sender, bytes });
            }
        }
        Ok(all_left)
    }

    fn receivers(&self, shared: &Wiring, from: usize, to: Destination) -> Vec<usize> {
        let addressed = |host: usize, port: &Port| match to {
            Destination::All => self.reaches(shared, (from, host)),
            Destination::One(Neighbour::Node(node)) => port.certificate.id() == node,
            Destination::One(Neighbour::Address(address)) => address == host as u64,
        };
        let others = self.ports.by_host.iter().filter(|(host, _)| **host != from);
        others.filter(|(host, port)| addressed(**host, port)).map(|(host, _)| *host).collect()
    }

    /// The next event that is due at `host`, or else when to look again.
    fn receive(&mut self, shared: &Wiring, host: usize) -> Result<TransportEvent, Option<Instant>> {
        loop {
            let next = self.ports.get(host).arrivals.first_entry().ok_or(None)?;
            if next.key().0 > Instant::now() {
                return Err(Some(next.key().0));
            }
            let event = match next.remove() {
                Arrival::Review(peer) => self.review(shared, host, peer),
                Arrival::Frame { from, .. } if !self.reaches(shared, (from, host)) => None,
                Arrival::Frame { from, sender, bytes } => {
                    let port = self.ports.get(host);
                    let neighbour = match port.link.authenticates {
                        true => {
                            port.roster.admit(&sender).ok().map(|()| Neighbour::Node(sender.id()))
                        }
                        false => Some(Neighbour::Address(from as u64)),
                    };
                    neighbour.map(|neighbour| TransportEvent::Frame(neighbour, bytes))
                }
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    fn review(&mut self, shared: &Wiring, host: usize, peer: usize) -> Option<TransportEvent> {
        let actual = self.connection(shared, host, peer);
        let announced = self.ports.get(host).connections.get(&peer).copied();
        if actual == announced {
            return None;
        }
        if let Some(closed) = announced {
            self.ports.get(host).connections.remove(&peer);
            // The peer may have restarted, in which case a new connection follows.
            self.ports.schedule(host, Instant::now(), Arrival::Review(peer));
            return Some(TransportEvent::Down(Neighbour::Node(closed.node)));
        }
        let (opened, certificate) = (actual?, self.ports.get(peer).certificate.clone());
        let port = self.ports.get(host);
        port.roster.admit(&certificate).ok()?;
        port.connections.insert(peer, opened);
        Some(TransportEvent::Up(Neighbour::Node(opened.node)))
    }
}

impl Network {
    /// Takes a host off every link.
    pub(super) fn unplug(&self, host: usize) {
        let State { media, wiring, .. } = &mut *self.state.lock();
        media.values_mut().for_each(|medium| medium.unplug(wiring, host));
    }
}
