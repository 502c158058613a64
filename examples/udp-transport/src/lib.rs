//! A UDP transport for Muster. The kernel adds encryption, fragments, retries and relaying.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use muster::plugin::{
    BuildError, Destination, Frame, Link, Neighbour, Registration, SendError, Transport,
    TransportEvent, TransportPlugin, TransportSetup,
};
use muster::profile::Review;
use muster::{Bytes, async_trait};
use tokio::net::UdpSocket;

/// A datagram of this size crosses any common network whole.
const FRAME_BYTES_MAX: usize = 1200;

muster::register!(Registration::transport::<UdpConfig>("udp"));

/// Datagrams to a fixed list of IPv4 addresses.
#[derive(Debug, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UdpConfig {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// The other nodes' addresses.
    pub seeds: Vec<SocketAddr>,
}

impl Default for UdpConfig {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 7401).into(), seeds: Vec::new() }
    }
}

#[async_trait]
impl TransportPlugin for UdpConfig {
    fn link(&self) -> Link {
        Link::new(FRAME_BYTES_MAX, 10_000_000)
    }

    fn check(&self, review: &mut Review) {
        for (key, addresses) in [("listen", &[self.listen][..]), ("seeds", &self.seeds)] {
            if addresses.iter().any(SocketAddr::is_ipv6) {
                review.problem(key, "this transport has no IPv6", "use IPv4 addresses");
            }
        }
    }

    async fn build(&self, _setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        let socket = UdpSocket::bind(self.listen).await;
        let socket =
            socket.map_err(|error| format!("cannot listen on {}: {error}", self.listen))?;
        Ok(Arc::new(Udp { socket, seeds: self.seeds.clone() }))
    }
}

struct Udp {
    socket: UdpSocket,
    seeds: Vec<SocketAddr>,
}

#[async_trait]
impl Transport for Udp {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        match frame.to {
            Destination::One(Neighbour::Address(number)) => {
                self.socket.send_to(&frame.bytes, unpack(number)).await?;
            }
            _ => {
                for seed in &self.seeds {
                    // One unreachable seed must not silence the others.
                    self.socket.send_to(&frame.bytes, seed).await.ok();
                }
            }
        }
        Ok(())
    }

    async fn recv(&self) -> Option<TransportEvent> {
        // The extra byte shows a datagram that is too large, which the socket would cut short.
        let mut buffer = [0; FRAME_BYTES_MAX + 1];
        loop {
            match self.socket.recv_from(&mut buffer).await {
                Ok((size, SocketAddr::V4(from))) if size <= FRAME_BYTES_MAX => {
                    let bytes = Bytes::copy_from_slice(&buffer[..size]);
                    return Some(TransportEvent::Frame(Neighbour::Address(pack(from)), bytes));
                }
                // Windows reports here that an earlier datagram found nobody.
                Err(error) if error.kind() != ErrorKind::ConnectionReset => return None,
                _ => {}
            }
        }
    }
}

/// An address fits in the number by which the kernel knows a neighbour, so no table is needed.
fn pack(address: SocketAddrV4) -> u64 {
    u64::from(address.ip().to_bits()) << 16 | u64::from(address.port())
}

fn unpack(number: u64) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits((number >> 16) as u32), number as u16)
}
