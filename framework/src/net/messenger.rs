use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::driver::{Driver, TABLE};
use super::endpoint::Endpoint;
use super::link::Port;
use super::turn::Turn;
use super::{Attachment, Channel, ChannelId, Inbox, LinkId, LinkStatus, NetError, NetworkConfig};
use crate::plugin::{Link, StateStore, StoreError};
use crate::{Context, Lane, NodeId};

/// How long shutdown waits for a link's control messages, besides the time for a few frames.
const FLUSH_TIME: Duration = Duration::from_millis(250);
const SHUTDOWN_TIME_MAX: Duration = Duration::from_secs(5);

/// A node's network. Clones share it.
#[derive(Clone)]
pub struct Messenger {
    driver: Arc<Driver>,
    links: Arc<[Link]>,
    /// The timers' and each link's.
    contexts: Arc<[Context]>,
}

impl Messenger {
    /// Starts messaging over `transports`, of which there may be none.
    pub async fn start(
        context: Context,
        config: NetworkConfig,
        store: Arc<dyn StateStore>,
        transports: Vec<Attachment>,
    ) -> Result<Self, StoreError> {
        let mut turn = Turn::new(&context, Instant::now());
        let mut ports = Vec::new();
        for (index, Attachment { name, link, .. }) in transports.iter().enumerate() {
            let saved = store.get(TABLE, name.as_bytes()).await?;
            let (id, secrets) = (LinkId(index), context.credentials().link_secrets());
            ports.push(Port::new(id, name.clone(), *link, secrets, saved.as_deref(), &mut turn));
        }
        let links = transports.iter().map(|attachment| attachment.link).collect();
        let driver = Driver::new(Endpoint::new(ports, config.relay, turn), transports, store);
        let mut contexts = vec![context.child("the messenger")];
        contexts[0].spawn(driver.clone().run_timers());
        contexts[0].spawn(driver.clone().follow_roster());
        for (index, Attachment { name, context, .. }) in driver.attachments.iter().enumerate() {
            let context = context.child(format!("transport {name}"));
            context.spawn(driver.clone().run_receiver(LinkId(index)));
            context.spawn(driver.clone().run_sender(LinkId(index)));
            contexts.push(context);
        }
        Ok(Self { driver, links, contexts: contexts.into() })
    }

    /// Opens a channel. It can be opened again once its inbox is dropped.
    pub fn open(&self, id: ChannelId) -> Result<(Channel, Inbox), NetError> {
        Channel::open(self.driver.clone(), id)
    }

    /// The node's links. A [`LinkId`] indexes them.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// Follows the nodes that are one hop away, each with the best link to it.
    ///
    /// Call no messenger or channel while the value is borrowed: that can deadlock.
    pub fn neighbours(&self) -> watch::Receiver<BTreeMap<NodeId, LinkId>> {
        self.driver.neighbours.subscribe()
    }

    /// When a fresh, authentic frame that `node` originated last arrived, by any path.
    pub fn last_heard(&self, node: NodeId) -> Option<Instant> {
        self.driver.read(|endpoint| endpoint.router.last_heard(node))
    }

    /// Whether a message to `node` stands a chance: a way to it is known, or else looking for
    /// one has not lately failed.
    pub fn is_reachable(&self, node: NodeId) -> bool {
        self.driver.read(|Endpoint { router, turn, .. }| router.is_reachable(node, turn))
    }

    /// The time for a small request and its reply: measured, or else derived from the links.
    pub fn round_trip(&self, node: NodeId) -> Duration {
        self.driver.read(|Endpoint { router, turn, .. }| router.round_trip(node, turn))
    }

    /// The speed of the first hop towards `node`, if a way is known: measured, or else declared.
    pub fn bits_per_second(&self, node: NodeId) -> Option<u64> {
        self.driver.read(|Endpoint { router, turn, .. }| router.bits_per_second(node, turn))
    }

    /// The bytes of `lane` that have yet to leave on `link`, for the neighbour with the most.
    pub fn backlog(&self, link: LinkId, lane: Lane) -> usize {
        let backlog = |port: &Port| port.backlog(lane);
        self.driver.read(|endpoint| endpoint.router.ports.get(link.0).map_or(0, backlog))
    }

    /// Waits until all of `lane` has left on `link`. A sender that waits here before it decides
    /// what to say next never queues anything that is out of date by the time it leaves.
    pub async fn drained(&self, link: LinkId, lane: Lane) {
        loop {
            let sent = self.driver.sent.notified();
            if self.backlog(link, lane) == 0 {
                return;
            }
            sent.await;
        }
    }

    /// Each link's state, for the node's status.
    pub fn status(&self) -> Vec<LinkStatus> {
        let status = |(index, attachment): (usize, &Attachment)| {
            let details = async { attachment.transport.details() };
            let details = attachment.context.tasks().guard("reporting", Duration::MAX, details);
            // The guard's timer needs a runtime, and a status can be asked for outside one.
            let details =
                tokio::runtime::Handle::try_current().ok().and_then(|_| details.now_or_never());
            self.driver.read(|Endpoint { router, turn, .. }| {
                let port = &router.ports[index];
                LinkStatus {
                    transport: port.name.clone(),
                    neighbours: port.neighbours().map(|node| turn.roster.name(node)).collect(),
                    bytes_sent: port.bytes_sent,
                    bytes_received: port.bytes_received,
                    details: details.and_then(Result::ok).unwrap_or_default(),
                }
            })
        };
        self.driver.attachments.iter().enumerate().map(status).collect()
    }

    /// Gives queued control messages a moment to leave, then shuts the transports down.
    pub async fn shutdown(&self) {
        for (index, link) in self.links.iter().enumerate() {
            let moment = FLUSH_TIME + 4 * link.transit(link.frame_bytes_max);
            let drained = self.drained(LinkId(index), Lane::Control);
            _ = timeout(moment.min(SHUTDOWN_TIME_MAX), drained).await;
        }
        self.driver.update(|state| {
            state.letterboxes = None;
            state.endpoint.close();
        });
        for Attachment { context, transport, .. } in &self.driver.attachments {
            _ = context
                .tasks()
                .guard("shutting down", SHUTDOWN_TIME_MAX, transport.shutdown())
                .await;
        }
        self.contexts.iter().for_each(|context| context.tasks().stop());
    }
}
