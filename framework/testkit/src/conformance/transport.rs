use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use muster::identity::{Issuer, Subject};
use muster::plugin::{
    Destination, Frame, Link, Neighbour, Transport, TransportEvent, TransportPlugin, TransportSetup,
};
use muster::{Lane, NodeId};
use parking_lot::Mutex;
use rand::RngExt;
use tokio::time::{Instant, sleep};

use super::{Failure, Outcome, in_real_time};
use crate::{Host, Sim};

const NODES: usize = 3;
/// Frames may be lost, so one is sent again and again for this long.
const DELIVERY_MAX: Duration = Duration::from_secs(40);
const RESEND_INTERVAL_MIN: Duration = Duration::from_millis(20);
/// The kernel's headers leave no room for data in a smaller frame.
const FRAME_BYTES_MIN: usize = 64;
const PORT_TRIES: usize = 100;

/// What one node's config is made from in the [`transport`] suite.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Seat {
    /// The node's number, from 1 to 3.
    pub number: usize,
    /// A loopback address that is free for TCP and UDP.
    pub listen: SocketAddr,
    /// The other nodes' addresses.
    pub seeds: Vec<SocketAddr>,
}

/// Holds a transport to its contract, with three nodes in real time. `config` gives each node's
/// config, and may ignore the addresses if it has another way to join the three.
pub fn transport(config: impl Fn(&Seat) -> Arc<dyn TransportPlugin>) -> Result<(), Failure> {
    let case = |name,
                body: for<'a> fn(
        &'a mut Trio<'_>,
    ) -> futures::future::LocalBoxFuture<'a, Outcome>| {
        in_real_time(name, async |sim| {
            let mut trio = Trio::new(&config, sim).await?;
            let outcome = body(&mut trio).await;
            for number in 1..=NODES {
                trio.stop(number).await;
            }
            outcome.and(trio.all_is_well())
        })
    };
    case("frames of every size arrive unchanged", |trio| Box::pin(sizes(trio)))?;
    case("a neighbour can be answered", |trio| Box::pin(answers(trio)))?;
    case("a burst or a bad frame does no lasting harm", |trio| Box::pin(abuse(trio)))?;
    case("a node that restarts is reached again", |trio| Box::pin(restart(trio)))?;
    case("a link that authenticates shuts strangers out", |trio| Box::pin(stranger(trio)))
}

struct Trio<'a> {
    config: &'a dyn Fn(&Seat) -> Arc<dyn TransportPlugin>,
    sim: Sim,
    seats: Vec<Seat>,
    hosts: Vec<Host>,
    link: Link,
    running: BTreeMap<usize, Arc<dyn Transport>>,
    air: Arc<Mutex<Air>>,
}

#[derive(Default)]
struct Air {
    /// Every frame that was sent, with who heard it from which neighbour.
    frames: BTreeMap<Bytes, BTreeMap<usize, Neighbour>>,
    fault: Option<String>,
}

impl<'a> Trio<'a> {
    async fn new(config: &'a dyn Fn(&Seat) -> Arc<dyn TransportPlugin>, sim: Sim) -> Outcome<Self> {
        let (seats, hosts) = (seats()?, sim.hosts(NODES));
        let (link, (running, air)) = (Link::new(0, 0), Default::default());
        let mut trio = Self { config, sim, seats, hosts, link, running, air };
        for number in 1..=NODES {
            trio.start(number).await?;
        }
        Ok(trio)
    }

    async fn start(&mut self, number: usize) -> Outcome {
        let host = &self.hosts[number - 1];
        let context = host.boot();
        let setup = TransportSetup::new(context.clone(), host.disk().open());
        let config = (self.config)(&self.seats[number - 1]);
        self.link = config.link();
        let Link { frame_bytes_max, bits_per_second, duty_cycle, .. } = self.link;
        let has_room = frame_bytes_max >= FRAME_BYTES_MIN && bits_per_second > 0;
        require!(has_room && duty_cycle > 0.0 && duty_cycle <= 1.0, "nothing fits {:?}", self.link);
        let transport = config.build(setup).await?;
        context.spawn(listen(number, transport.clone(), self.air.clone()));
        self.running.insert(number, transport);
        Ok(())
    }

    async fn stop(&mut self, number: usize) {
        if let Some(transport) = self.running.remove(&number) {
            transport.shutdown().await;
        }
        self.hosts[number - 1].crash();
        // Stopped tasks let go of their sockets when they are next polled.
        sleep(RESEND_INTERVAL_MIN).await;
    }

    fn all_is_well(&self) -> Outcome {
        self.air.lock().fault.clone().map_or(Ok(()), |fault| Err(fault.into()))
    }

    fn frame(&self, size: usize) -> Bytes {
        let mut bytes = vec![0; size];
        self.sim.rng().fill(&mut bytes[..]);
        let bytes = Bytes::from(bytes);
        self.air.lock().frames.insert(bytes.clone(), BTreeMap::new());
        bytes
    }

    /// A refusal is as good as a loss, which is allowed.
    async fn send(&self, from: usize, to: Destination, frame: &Bytes) {
        self.running[&from].send(Frame::new(to, Lane::Control, frame.clone())).await.ok();
    }

    fn hearers(&self, frame: &Bytes) -> BTreeMap<usize, Neighbour> {
        self.air.lock().frames[frame].clone()
    }

    /// Sends a frame until all of `hearers` have it.
    async fn deliver(
        &self,
        from: usize,
        to: Destination,
        size: usize,
        hearers: &[usize],
    ) -> Outcome<Bytes> {
        let (frame, deadline) = (self.frame(size), Instant::now() + DELIVERY_MAX);
        while let Some(deaf) = hearers.iter().find(|n| !self.hearers(&frame).contains_key(n)) {
            self.all_is_well()?;
            require!(Instant::now() < deadline, "n{deaf} never got {size} bytes from n{from}");
            self.send(from, to, &frame).await;
            sleep(RESEND_INTERVAL_MIN.max(2 * self.link.transit(size))).await;
        }
        Ok(frame)
    }
}

async fn sizes(trio: &mut Trio<'_>) -> Outcome {
    let largest = trio.link.frame_bytes_max;
    for size in [1, largest / 2, largest] {
        trio.deliver(1, Destination::All, size, &[2, 3]).await?;
    }
    Ok(())
}

async fn answers(trio: &mut Trio<'_>) -> Outcome {
    let mut names = Vec::new();
    for sender in [2, 3] {
        let call = trio.deliver(sender, Destination::All, 32, &[1]).await?;
        let name = trio.hearers(&call)[&1];
        let certified = Neighbour::Node(trio.hosts[sender - 1].id());
        require!(!trio.link.authenticates || name == certified, "n{sender} was named {name:?}");
        let answer = trio.deliver(1, Destination::One(name), 32, &[sender]).await?;
        require!(
            trio.link.broadcast || trio.hearers(&answer).len() == 1,
            "others heard the answer"
        );
        names.push(name);
    }
    require!(trio.link.broadcast || names[0] != names[1], "two neighbours have one name");
    Ok(())
}

async fn abuse(trio: &mut Trio<'_>) -> Outcome {
    trio.deliver(1, Destination::All, 32, &[2, 3]).await?;
    trio.send(1, Destination::All, &trio.frame(trio.link.frame_bytes_max + 1)).await;
    trio.send(1, Destination::One(Neighbour::Node(NodeId(999))), &trio.frame(32)).await;
    // As many as the link carries in a second.
    let burst = (trio.link.bits_per_second / 8 / 64).clamp(3, 2000) as usize;
    for _ in 0..if trio.link.broadcast { 3 } else { burst } {
        trio.send(1, Destination::All, &trio.frame(64)).await;
    }
    trio.deliver(1, Destination::All, 32, &[2, 3]).await.map(drop)
}

async fn restart(trio: &mut Trio<'_>) -> Outcome {
    trio.deliver(1, Destination::All, 32, &[2, 3]).await?;
    trio.stop(2).await;
    trio.deliver(1, Destination::All, 32, &[3]).await?;
    trio.start(2).await?;
    trio.deliver(1, Destination::All, 32, &[2, 3]).await?;
    trio.deliver(2, Destination::All, 32, &[1, 3]).await.map(drop)
}

async fn stranger(trio: &mut Trio<'_>) -> Outcome {
    if !trio.link.authenticates {
        return Ok(());
    }
    trio.stop(3).await;
    let mut rng = trio.sim.rng();
    let credentials =
        Issuer::from_secret(rng.random()).issue(Subject::new(NodeId(3), "n3"), rng.random());
    trio.hosts[2] = trio.sim.add_host(credentials);
    trio.start(3).await?;
    let intrusion = trio.frame(32);
    for _ in 0..25 {
        trio.send(3, Destination::All, &intrusion).await;
        let secret = trio.deliver(1, Destination::All, 32, &[2]).await?;
        require!(!trio.hearers(&secret).contains_key(&3), "a stranger was sent a frame");
        require!(trio.hearers(&intrusion).is_empty(), "a stranger's frame was let in");
    }
    Ok(())
}

async fn listen(number: usize, transport: Arc<dyn Transport>, air: Arc<Mutex<Air>>) {
    while let Some(event) = transport.recv().await {
        let TransportEvent::Frame(neighbour, bytes) = event else { continue };
        let air = &mut *air.lock();
        match air.frames.get_mut(&bytes) {
            Some(hearers) => drop(hearers.insert(number, neighbour)),
            None => {
                air.fault = Some(format!("n{number} got {} bytes that nobody sent", bytes.len()))
            }
        }
    }
}

fn seats() -> Outcome<Vec<Seat>> {
    let reserve = |_| {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
        let address = tcp.local_addr().ok()?;
        Some((address, tcp, UdpSocket::bind(address).ok()?))
    };
    // The sockets are held until all are found, so that the addresses differ.
    let reserved: Vec<_> = (0..PORT_TRIES).filter_map(reserve).take(NODES).collect();
    require!(reserved.len() == NODES, "no ports are free on loopback");
    let addresses = || reserved.iter().map(|(address, ..)| *address);
    let seat = |(number, listen)| Seat {
        number,
        listen,
        seeds: addresses().filter(|it| *it != listen).collect(),
    };
    Ok((1..).zip(addresses()).map(seat).collect())
}
