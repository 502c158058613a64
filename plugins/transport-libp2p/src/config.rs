use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use libp2p::Multiaddr;
use muster::plugin::{BuildError, Link, Transport, TransportPlugin, TransportSetup};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::record::RECORD_BYTES_MAX;
use crate::swarm::socket_address;
use crate::transport::Libp2p;

/// Carries traffic over IP networks, encrypted, among certificate holders only.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Libp2pConfig {
    /// Where to accept connections, as `IP:PORT` or a multiaddr.
    pub listen: String,
    /// Other nodes' addresses. One that is running is enough, because nodes tell each other the
    /// rest, but nodes that start while it is out of reach find nobody.
    pub seeds: Vec<String>,
    /// Whether to find nodes on the local network by multicast DNS.
    pub mdns: bool,
    /// The most connections to keep while all nodes are in reach. In a larger deployment the rest
    /// are reached through relays. More cost idle traffic, and fewer make paths longer.
    #[schemars(range(min = 8, max = 128))]
    pub connections: usize,
}

impl Default for Libp2pConfig {
    fn default() -> Self {
        Self { listen: "0.0.0.0:7401".into(), seeds: Vec::new(), mdns: false, connections: 16 }
    }
}

#[async_trait]
impl TransportPlugin for Libp2pConfig {
    fn link(&self) -> Link {
        let mut link = Link::new(RECORD_BYTES_MAX, 100_000_000);
        link.authenticates = true;
        link
    }

    fn check(&self, review: &mut Review) {
        const REMEDY: &str = "write an IP address and a port, such as \"10.0.0.2:7401\"";
        if let Err(fault) = parse_address(&self.listen) {
            review.problem("listen", fault, REMEDY);
        }
        for fault in self.seeds.iter().filter_map(|seed| parse_seed(seed).err()) {
            review.problem("seeds", fault, REMEDY);
        }
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        let seeds = self.seeds.iter().map(|seed| parse_seed(seed)).collect::<Result<_, _>>()?;
        let listen = parse_address(&self.listen)?;
        Ok(Arc::new(Libp2p::start(setup.context, self, listen, seeds).await?))
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let multiaddr = || socket_address(&text.trim().parse::<Multiaddr>().ok()?);
    let address = text.trim().parse().ok().or_else(multiaddr);
    address.ok_or_else(|| format!("{text:?} is neither IP:PORT nor /ip4/IP/tcp/PORT"))
}

fn parse_seed(text: &str) -> Result<SocketAddr, String> {
    let address = parse_address(text)?;
    let callable = address.port() != 0 && !address.ip().is_unspecified();
    callable.then_some(address).ok_or_else(|| format!("{text:?} is not an address to call"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_socket_addresses_or_tcp_multiaddrs() {
        for good in ["10.0.0.2:7401", " /ip4/10.0.0.2/tcp/7401", "[::1]:7401", "/ip6/::1/tcp/7401"]
        {
            assert_eq!(parse_seed(good).map(|address| address.port()), Ok(7401));
        }
        for bad in ["", "10.0.0.2", "base:7401", "/ip4/10.0.0.2/udp/1", "0.0.0.0:1", "10.0.0.2:0"] {
            assert!(parse_seed(bad).is_err(), "{bad}");
        }
    }
}
