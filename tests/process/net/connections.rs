//! Messengers in this process, which can be restarted faster than processes can.

use std::net::SocketAddr;
use std::time::Duration;

use muster::identity::{Credentials, Issuer, Subject};
use muster::net::{Attachment, Channel, ChannelId, Messenger, NetworkConfig};
use muster::plugin::{BuildError, StorePlugin, TransportPlugin, TransportSetup};
use muster::runtime::Environment;
use muster::{Bytes, Context, Lane, NodeId};
use muster_storage::MemoryConfig;
use tokio::time::{sleep, timeout};

use super::*;
use crate::harness::DEADLINE;

/// A node that echoes every request. Dropping it is a crash.
struct Echo {
    context: Context,
    messenger: Messenger,
    channel: Channel,
}

impl Echo {
    async fn start(credentials: &Credentials, config: &Libp2pConfig) -> Result<Self, BuildError> {
        let context = Context::new(credentials.clone(), Environment::system()?)?;
        let store = MemoryConfig::default().build(context.clone()).await?;
        let transport = config.build(TransportSetup::new(context.clone(), store.clone())).await?;
        let links = vec![Attachment::new("libp2p", context.clone(), config.link(), transport)];
        let messenger =
            Messenger::start(context.clone(), NetworkConfig::default(), store, links).await?;
        let (channel, mut inbox) = messenger.open(ChannelId::application(0))?;
        context.spawn(async move {
            while let Some(message) = inbox.recv().await {
                message.reply.unwrap().send(message.bytes);
            }
        });
        Ok(Self { context, messenger, channel })
    }

    /// Starts on an address that its last start, or a passing connection, may still hold.
    async fn restart(credentials: &Credentials, config: &Libp2pConfig) -> Self {
        let started = async {
            loop {
                match Self::start(credentials, config).await {
                    Ok(node) => return node,
                    Err(_) => sleep(Duration::from_millis(1)).await,
                }
            }
        };
        timeout(DEADLINE, started).await.expect("the address comes free")
    }

    fn address(&self) -> SocketAddr {
        self.messenger.status()[0].details["listen"].as_str().unwrap().parse().unwrap()
    }

    async fn await_neighbours(&self, enough: impl Fn(usize) -> bool) {
        let mut neighbours = self.messenger.neighbours();
        let settled = timeout(DEADLINE, neighbours.wait_for(|nodes| enough(nodes.len()))).await;
        assert!(settled.is_ok(), "{:?}", self.messenger.status());
    }

    async fn ask(&self, to: u16, bytes: Bytes) {
        let reply = self.channel.request(NodeId(to), Lane::Control, bytes.clone(), DEADLINE).await;
        assert!(reply.unwrap() == bytes);
    }
}

impl Drop for Echo {
    fn drop(&mut self) {
        self.context.tasks().stop();
    }
}

/// Each has an issuer of its own, so that no test takes another's node for one of its own.
fn deployment(nodes: u8) -> Vec<Credentials> {
    let node = |n: u8| (Subject::new(NodeId(n.into()), format!("n{n}")), [n; 32]);
    Issuer::from_secret(Environment::system().unwrap().seed).found((1..=nodes).map(node))
}

/// Starts nodes that know only the first one's address.
async fn with_one_seed(nodes: u8, connections: usize) -> Vec<Echo> {
    let mut started: Vec<Echo> = Vec::new();
    for credentials in deployment(nodes) {
        let mut config = config("127.0.0.1:0", started.first().map(Echo::address).as_slice());
        config.connections = connections;
        started.push(Echo::start(&credentials, &config).await.unwrap());
    }
    started
}

#[tokio::test]
async fn mutually_seeded_nodes_always_connect_and_a_quick_restart_is_no_clone() {
    let keys = deployment(2);
    let reserved = Cluster::init("single-room", 2, &[]);
    let addresses: Vec<_> = reserved.nodes.iter().map(|node| node.address).collect();
    let configs = [config(addresses[0], &addresses), config(addresses[1], &addresses)];
    let start = async |index: usize| Echo::restart(&keys[index], &configs[index]).await;
    let mut nodes = Vec::new();
    for round in 0..150 {
        if round % 3 == 2 {
            nodes.truncate(1);
        } else {
            nodes.clear();
            nodes.push(start(0).await);
        }
        nodes.push(start(1).await);
        nodes[1].await_neighbours(|count| count == 1).await;
        nodes[1].ask(1, "there?".into()).await;
        assert!(nodes.iter().all(|node| node.context.health().warnings().is_empty()));
    }
}

#[tokio::test]
async fn the_largest_message_and_a_thousand_requests_at_once_are_all_answered() {
    let nodes = with_one_seed(2, 16).await;
    nodes[0].ask(2, vec![7; muster::net::MESSAGE_BYTES_MAX].into()).await;
    let asked = (0..1000u32).map(|number| nodes[0].ask(2, number.to_be_bytes().repeat(50).into()));
    futures::future::join_all(asked).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_seed_is_enough_and_a_large_fleet_keeps_few_connections() {
    for node in &with_one_seed(5, 16).await {
        node.await_neighbours(|count| count == 4).await;
    }
    let nodes = with_one_seed(24, 8).await;
    for node in nodes.iter().rev().chain(&nodes) {
        node.await_neighbours(|count| (2..=8).contains(&count)).await;
    }
    for to in 1..24 {
        nodes[23].ask(to, "there?".into()).await;
    }
}

#[tokio::test]
async fn a_port_that_another_node_holds_is_refused() {
    let first = with_one_seed(1, 16).await.remove(0);
    let second = Echo::start(&deployment(2)[1], &config(first.address(), &[""; 0])).await;
    assert!(
        second
            .err()
            .unwrap()
            .to_string()
            .contains(&format!("cannot listen on {}", first.address()))
    );
}
