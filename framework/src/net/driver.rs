//! Connects the protocol core to transports, timers, inboxes and the store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::endpoint::Endpoint;
use super::inbox::{Letterbox, Undelivered};
use super::link::Exit;
use super::turn::Event;
use super::{Attachment, ChannelId, LinkId, Message, NetError, Reply};
use crate::NodeId;
use crate::plugin::{Batch, Frame, SendError, StateStore};

/// The table of each sealed link's counters, by the transport's name.
pub(super) const TABLE: &str = "net.counters";
/// A transport counts as hung after this, and the time for many frames.
const SEND_TIME_MAX: Duration = Duration::from_secs(30);
/// The rest that a transport gets after a panic, so that it cannot spin.
const PANIC_PAUSE: Duration = Duration::from_millis(250);

/// What a node's messenger, channels and tasks share.
pub(super) struct Driver {
    pub attachments: Vec<Attachment>,
    pub neighbours: watch::Sender<BTreeMap<NodeId, LinkId>>,
    /// Signalled whenever a transport is done with a frame.
    pub sent: Notify,
    state: Mutex<State>,
    store: Arc<dyn StateStore>,
    transmit: Vec<Notify>,
    alarm_moved: Notify,
}

pub(super) struct State {
    pub endpoint: Endpoint,
    /// `None` after shutdown.
    pub letterboxes: Option<BTreeMap<ChannelId, Letterbox>>,
    pub callers: BTreeMap<u64, oneshot::Sender<Result<Bytes, NetError>>>,
}

impl Driver {
    pub(super) fn new(
        endpoint: Endpoint,
        attachments: Vec<Attachment>,
        store: Arc<dyn StateStore>,
    ) -> Arc<Self> {
        let state =
            State { endpoint, letterboxes: Some(BTreeMap::new()), callers: BTreeMap::new() };
        Arc::new(Self {
            neighbours: watch::Sender::default(),
            sent: Notify::new(),
            state: Mutex::new(state),
            store,
            transmit: attachments.iter().map(|_| Notify::new()).collect(),
            alarm_moved: Notify::new(),
            attachments,
        })
    }

    /// Looks at the core as of now.
    pub(super) fn read<T>(&self, look: impl FnOnce(&Endpoint) -> T) -> T {
        let mut state = self.state.lock();
        state.endpoint.turn.now = Instant::now();
        look(&state.endpoint)
    }

    /// Gives the core an input, and carries out all that follows from it.
    pub(super) fn update<T>(self: &Arc<Self>, input: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        state.endpoint.turn.now = Instant::now();
        let alarm = state.endpoint.turn.alarm;
        let output = input(state);
        loop {
            state.endpoint.advance();
            let Some(event) = state.endpoint.turn.events.pop_front() else { break };
            self.carry_out(event, state);
        }
        let Endpoint { turn, router, .. } = &mut state.endpoint;
        if std::mem::take(&mut turn.neighbours_changed) {
            let now = router.neighbours();
            self.neighbours.send_if_modified(|old| std::mem::replace(old, now) != *old);
        }
        for port in router.ports.iter().filter(|port| port.has_transmit()) {
            self.transmit[port.id.0].notify_one();
        }
        if turn.alarm != alarm {
            self.alarm_moved.notify_one();
        }
        output
    }

    pub(super) async fn run_timers(self: Arc<Self>) {
        loop {
            let Some(alarm) = self.read(|endpoint| endpoint.turn.alarm) else {
                self.alarm_moved.notified().await;
                continue;
            };
            tokio::select! {
                biased;
                () = sleep_until(alarm) => self.update(|state| state.endpoint.handle_timeout()),
                () = self.alarm_moved.notified() => {}
            }
        }
    }

    pub(super) async fn follow_roster(self: Arc<Self>) {
        let roster = self.read(|endpoint| endpoint.turn.roster.clone());
        let expel = |State { endpoint: Endpoint { router, turn, .. }, .. }: &mut State| {
            router.ports.iter_mut().for_each(|port| port.expel(turn));
        };
        roster.follow(|| self.update(expel)).await;
    }

    pub(super) async fn run_receiver(self: Arc<Self>, link: LinkId) {
        let Attachment { context, transport, .. } = &self.attachments[link.0];
        loop {
            match context.tasks().guard("receiving", Duration::MAX, transport.recv()).await {
                Ok(Some(event)) => self.update(|State { endpoint, .. }| {
                    endpoint.router.handle_event(link, event, &mut endpoint.turn);
                }),
                Ok(None) => return,
                Err(_) => sleep(PANIC_PAUSE).await,
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Keeps one frame under way to each neighbour, so that a slow one holds up no other.
    pub(super) async fn run_sender(self: Arc<Self>, link: LinkId) {
        let mut under_way = FuturesUnordered::new();
        let mut finished = None;
        loop {
            self.update(|State { endpoint: Endpoint { router, turn, .. }, .. }| {
                let port = &mut router.ports[link.0];
                if let Some((exit, outcome)) = finished.take() {
                    port.handle_sent(exit, outcome, turn);
                    self.sent.notify_waiters();
                }
                while let Some((exit, frame)) = port.poll_transmit(turn) {
                    under_way.push(self.send(link, exit, frame));
                }
            });
            tokio::select! {
                biased;
                Some(done) = under_way.next() => finished = Some(done),
                () = self.transmit[link.0].notified() => {}
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn send(
        &self,
        link: LinkId,
        exit: Exit,
        frame: Frame,
    ) -> (Exit, Result<usize, SendError>) {
        let Attachment { context, link, transport, .. } = &self.attachments[link.0];
        let (bytes, limit) =
            (frame.bytes.len(), SEND_TIME_MAX + 64 * link.transit(frame.bytes.len()));
        let sent = context.tasks().guard("sending", limit, async { transport.send(frame).await });
        let outcome = sent.await.unwrap_or_else(|fault| Err(SendError::Failed(fault.to_string())));
        (exit, outcome.map(|()| bytes))
    }

    fn carry_out(self: &Arc<Self>, event: Event, state: &mut State) {
        let Endpoint { turn, router, incoming, .. } = &mut state.endpoint;
        match event {
            Event::Message { from, link, channel, bytes, asked } => {
                let reply = asked.map(|asked| Reply::new(Arc::downgrade(self), asked));
                let letterbox = state.letterboxes.as_ref().and_then(|open| open.get(&channel));
                let posted = letterbox
                    .ok_or(Undelivered::Closed)
                    .and_then(|letterbox| letterbox.post(Message { from, link, bytes, reply }));
                match (posted, asked) {
                    (Ok(()), _) => {}
                    (Err(Undelivered::Full), Some(asked)) => incoming.refuse(asked, router, turn),
                    (Err(Undelivered::Closed), Some(asked)) => incoming.put_off(asked, turn),
                    (Err(_), None) => turn.count("messages_undelivered"),
                }
            }
            Event::Finished { request, outcome } => {
                if let Some(caller) = state.callers.remove(&request) {
                    _ = caller.send(outcome);
                }
            }
            Event::Save { link, state, durable } => {
                let mut batch = if durable { Batch::new() } else { Batch::relaxed() };
                batch.put(TABLE, self.attachments[link.0].name.clone(), state);
                // The batch is queued at once, and the link works whether or not it is written.
                drop(self.store.commit(batch));
            }
        }
    }
}
