//! The messenger alone, on simulated links.

mod detours;
mod limits;
mod priorities;
mod requests;
mod routing;
mod sealing;

use std::sync::Arc;
use std::time::Duration;

use muster::net::{
    Attachment, Channel, ChannelId, Inbox, LinkId, Messenger, NetError, NetworkConfig,
};
use muster::plugin::Link;
use muster::{Bytes, Context, Lane, NodeId, Priority};
use muster_testkit::{Conditions, Host};
use parking_lot::Mutex;

use crate::support::*;

const SAFETY: Lane = Lane::Data(Priority::Safety);

/// A sealed point-to-point link, such as UDP.
const DATAGRAMS: Link = Link::new(1200, 10_000_000);

/// A link like LoRa's at SF8, without its collisions.
const RADIO: Link = {
    let mut link = Link::new(254, 3125);
    (link.latency, link.broadcast, link.duty_cycle) = (millis(70), true, 0.1);
    link
};

/// A node that echoes every request and keeps all that it is sent.
#[derive(Clone)]
struct Echo {
    context: Context,
    messenger: Messenger,
    channel: Channel,
    received: Arc<Mutex<Vec<Bytes>>>,
}

impl Echo {
    fn new(context: Context, messenger: Messenger) -> Self {
        let (channel, inbox) = messenger.open(ChannelId::application(0)).unwrap();
        let echo = Self { context, messenger, channel, received: Arc::default() };
        echo.context.spawn(serve(inbox, echo.received.clone()));
        echo
    }

    async fn start(host: &Host, link: Link) -> Self {
        let (context, _, messenger) = host.connect(link).await;
        Self::new(context, messenger)
    }

    /// Starts a node on the transports that `attach` makes once the host has booted.
    async fn with(
        host: &Host,
        config: NetworkConfig,
        attach: impl FnOnce() -> Vec<Attachment>,
    ) -> Self {
        let context = host.boot();
        let messenger = Messenger::start(context.clone(), config, host.disk().open(), attach());
        Self::new(context, messenger.await.unwrap())
    }

    async fn start_all(hosts: &[Host], link: Link) -> Vec<Self> {
        let mut nodes = Vec::new();
        for host in hosts {
            nodes.push(Self::start(host, link).await);
        }
        nodes
    }

    fn count(&self) -> usize {
        self.received.lock().len()
    }

    fn has_neighbour(&self, node: u16) -> bool {
        self.messenger.neighbours().borrow().contains_key(&NodeId(node))
    }

    fn warning(&self, code: &str) -> Option<String> {
        let mut warnings = self.context.health().warnings().into_iter();
        warnings.find(|warning| warning.code == code).map(|warning| warning.message)
    }

    fn ask(
        &self,
        to: u16,
        bytes: Bytes,
        timeout: Duration,
    ) -> impl Future<Output = Result<(), NetError>> + use<> {
        let reply = self.channel.request(NodeId(to), SAFETY, bytes.clone(), timeout);
        async move { reply.await.map(|reply| assert_eq!(reply, bytes)) }
    }
}

async fn serve(mut inbox: Inbox, received: Arc<Mutex<Vec<Bytes>>>) {
    while let Some(message) = inbox.recv().await {
        received.lock().push(message.bytes.clone());
        if let Some(reply) = message.reply {
            reply.send(message.bytes);
        }
    }
}

/// `length` bytes that differ for each `number`, and in which a misplaced run shows.
fn message(number: usize, length: usize) -> Bytes {
    (0..length).map(|index| (number >> (8 * (index % 2))) as u8 ^ (index % 251) as u8).collect()
}
