use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::driver::Driver;
use super::endpoint::Audience;
use super::exchange::Request;
use super::turn::Asked;
use super::{ChannelId, Inbox, LinkId, NetError};
use crate::{Lane, NodeId};

/// The sending half of a channel. Clones share it.
#[derive(Clone)]
pub struct Channel {
    driver: Arc<Driver>,
    id: ChannelId,
    wired: bool,
}

impl Channel {
    /// The same channel, for messages that must never take a broadcast link, on any hop.
    #[must_use]
    pub fn without_broadcast(&self) -> Self {
        Self { wired: true, ..self.clone() }
    }

    /// Queues a message for `to`, over as many hops as it takes. It may be lost or repeated.
    pub fn send(&self, to: NodeId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        self.post(Audience::Node(to), lane, bytes)
    }

    /// Like [`Channel::send`], but never relayed. It also tries a node that is no longer a
    /// neighbour, where a link allows.
    pub fn send_direct(&self, to: NodeId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        self.post(Audience::Neighbour(to), lane, bytes)
    }

    /// Queues a message for everyone one hop away on `link`. It may be lost or repeated.
    pub fn broadcast(&self, link: LinkId, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        self.post(Audience::Link(link), lane, bytes)
    }

    /// Sends a message that `to` receives at most once, and retries until its reply arrives or
    /// `timeout` passes. The message is queued before this returns, so requests leave in the
    /// order of the calls, though they may arrive in another. Dropping the future ends retries.
    ///
    /// It never falls back to a much slower link whose round trip is over `timeout`.
    pub fn request(
        &self,
        to: NodeId,
        lane: Lane,
        bytes: Bytes,
        timeout: Duration,
    ) -> impl Future<Output = Result<Bytes, NetError>> + Send + 'static + use<> {
        let (caller, outcome) = oneshot::channel();
        let started = self.driver.update(|state| {
            let request = Request { to, channel: self.id, lane, bytes, timeout, wired: self.wired };
            let id = state.endpoint.request(request)?;
            state.callers.insert(id, caller);
            Ok(Pending { driver: self.driver.clone(), id, outcome })
        });
        async move { (&mut started?.outcome).await.unwrap_or(Err(NetError::TimedOut)) }
    }

    pub(super) fn open(driver: Arc<Driver>, id: ChannelId) -> Result<(Self, Inbox), NetError> {
        let (letterbox, inbox) = Inbox::new();
        driver.update(|state| {
            let Some(open) = &mut state.letterboxes else { return Ok(()) };
            if open.get(&id).is_some_and(|letterbox| !letterbox.is_closed()) {
                return Err(NetError::ChannelTaken);
            }
            open.insert(id, letterbox);
            Ok(())
        })?;
        Ok((Self { driver, id, wired: false }, inbox))
    }

    fn post(&self, audience: Audience, lane: Lane, bytes: Bytes) -> Result<(), NetError> {
        self.driver
            .update(|state| state.endpoint.send(audience, self.id, (lane, self.wired), bytes))
    }
}

/// A message from a member of the deployment.
#[non_exhaustive]
pub struct Message {
    /// The node that wrote it.
    pub from: NodeId,
    /// The link on which it arrived. It means nothing in a node's message to itself.
    pub link: LinkId,
    /// Its content.
    pub bytes: Bytes,
    /// The way to answer, if it is a request.
    pub reply: Option<Reply>,
}

/// The way to answer one request, in the request's lane.
pub struct Reply {
    driver: Weak<Driver>,
    asked: Asked,
}

impl Reply {
    /// Sends the answer, unless it is over [`MESSAGE_BYTES_MAX`](super::MESSAGE_BYTES_MAX).
    pub fn send(self, bytes: Bytes) {
        if let Some(driver) = self.driver.upgrade() {
            driver.update(|state| state.endpoint.reply(self.asked, bytes));
        }
    }

    pub(super) fn new(driver: Weak<Driver>, asked: Asked) -> Self {
        Self { driver, asked }
    }
}

/// Withdraws a request whose caller has lost interest.
struct Pending {
    driver: Arc<Driver>,
    id: u64,
    outcome: oneshot::Receiver<Result<Bytes, NetError>>,
}

impl Drop for Pending {
    fn drop(&mut self) {
        if !self.outcome.is_terminated() {
            self.driver.update(|state| {
                state.callers.remove(&self.id);
                state.endpoint.outgoing.cancel(self.id);
            });
        }
    }
}
