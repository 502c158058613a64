//! Spreads entries: new ones by push, and whatever that misses by comparing digests.
//!
//! On point-to-point links, `push` follows a `tree` for each writer, and `compare` asks one
//! neighbour at a time for its digest. On broadcast links, `broadcast` does both on Trickle
//! timers. Either way, the node that is behind then runs a `repair` against the other's
//! `responder`.

mod broadcast;
mod compare;
mod config;
mod inbound;
mod message;
mod pace;
mod peers;
mod push;
mod repair;
mod responder;
mod retention;
mod status;
mod tree;
mod trickle;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use config::SyncConfig;
use parking_lot::Mutex;
pub use status::{Backlog, PeerSync, SyncStatus};
use tokio::sync::{Notify, mpsc, watch};

use self::message::{Answer, Message};
use crate::facts::index::{Shard, Span};
use crate::facts::{Arrival, Entry, Facts};
use crate::net::{Channel, ChannelId, LinkId, Messenger, NetError};
use crate::plugin::Link;
use crate::{Context, Lane, NodeId};

/// The running protocol. Its parts are the `impl` blocks of this module's files.
pub(crate) struct Replicator {
    context: Context,
    config: SyncConfig,
    facts: Facts,
    messenger: Messenger,
    neighbours: watch::Receiver<BTreeMap<NodeId, LinkId>>,
    /// Carries bare entries, so that a pushed one costs no byte more than its own.
    entries: Channel,
    messages: Channel,
    peers: Mutex<peers::Peers>,
    /// Wakes `compare` when a comparison falls due early.
    hurry: Notify,
    tree: Mutex<tree::Tree>,
    responder: Mutex<responder::Responder>,
    /// The repairs that this node runs: one at a time for each shard and link, so that nothing
    /// is fetched twice when many nodes return at once.
    repairs: watch::Sender<BTreeSet<(LinkId, Shard)>>,
    broadcasters: BTreeMap<LinkId, broadcast::Broadcaster>,
}

impl Replicator {
    pub(crate) fn start(
        context: Context,
        config: SyncConfig,
        facts: Facts,
        arrivals: mpsc::Receiver<Arrival>,
        messenger: Messenger,
    ) -> Result<Arc<Self>, NetError> {
        let (entries, entries_inbox) = messenger.open(ChannelId::ENTRIES)?;
        let (messages, messages_inbox) = messenger.open(ChannelId::REPAIR)?;
        let broadcasters = (messenger.links().iter().enumerate())
            .filter(|(_, link)| link.broadcast)
            .map(|(id, link)| (LinkId(id), broadcast::Broadcaster::new(&context, &config, *link)))
            .collect();
        let this = Arc::new(Self {
            context: context.clone(),
            config,
            facts,
            neighbours: messenger.neighbours(),
            messenger,
            entries,
            messages,
            peers: Mutex::default(),
            hurry: Notify::new(),
            tree: Mutex::default(),
            responder: Mutex::default(),
            repairs: watch::Sender::default(),
            broadcasters,
        });
        context.spawn(this.clone().serve_entries(entries_inbox));
        context.spawn(this.clone().serve_messages(messages_inbox));
        context.spawn(this.clone().push(arrivals));
        context.spawn(this.clone().compare());
        context.spawn(this.clone().retain());
        this.broadcasters.keys().for_each(|link| context.spawn(this.clone().broadcast(*link)));
        Ok(this)
    }

    fn link(&self, id: LinkId) -> &Link {
        &self.messenger.links()[id.0]
    }

    /// Whether `shard` may cross `link`.
    fn carries(&self, link: LinkId, shard: Shard) -> bool {
        self.config.carries(self.link(link), shard)
    }

    /// How long to wait for an answer, when it and its question come to `bytes`.
    fn patience(&self, peer: NodeId, link: LinkId, bytes: usize) -> Duration {
        pace::patience(self.link(link), self.messenger.round_trip(peer), bytes)
    }

    async fn ask(
        &self,
        peer: NodeId,
        lane: Lane,
        message: &Message,
        timeout: Duration,
    ) -> Option<Answer> {
        let reply = self.messages.request(peer, lane, message::encode(message), timeout).await;
        let reply = reply.inspect_err(|error| tracing::debug!(%peer, %error, "no answer")).ok()?;
        postcard::from_bytes(&reply).inspect_err(|error| self.report_garbled(peer, error)).ok()
    }

    /// Sends a message whose loss a later comparison makes good.
    fn tell(&self, peer: NodeId, lane: Lane, message: &Message) {
        let _ = self.messages.send(peer, lane, message::encode(message));
    }

    /// Notes that a peer holds this node's entries in `span` from before sequence `before`,
    /// apart from those that it `lacks`.
    fn confirm_span(&self, shard: Shard, span: Span, before: u64, lacks: impl Fn(&Entry) -> bool) {
        let replica = self.facts.replica();
        let held: Vec<_> = replica
            .index(shard)
            .unsent_within(span, before)
            .filter(|entry| !lacks(entry))
            .cloned()
            .collect();
        drop(replica);
        self.facts.confirm(&held);
    }

    fn report_garbled(&self, peer: NodeId, error: &dyn std::fmt::Display) {
        const LIFETIME: Duration = Duration::from_secs(600);
        let name = self.context.roster().name(peer);
        let message = format!("{name} sent a sync message that this node cannot read: {error}");
        self.context.health().counter("sync_messages_refused").add(1);
        self.context.health().warn_for("garbled-sync", &name, message, LIFETIME);
    }
}
