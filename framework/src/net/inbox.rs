//! The messages that wait for a channel's reader. One noisy sender cannot crowd out the others.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{MESSAGE_BYTES_MAX, Message};
use crate::NodeId;

/// What an inbox holds. A sender may add to its share only while that is less than the room that
/// is left, so one alone takes half. Beyond that, datagrams are dropped and requests refused.
const WEIGHT_MAX: usize = 8 * MESSAGE_BYTES_MAX;
/// What a message counts for besides its bytes, which bounds the number of small ones.
const MESSAGE_WEIGHT: usize = 4 << 10;

/// The receiving half of a channel. It serves the senders in turn.
pub struct Inbox(Arc<Shared>);

/// The driver's end of an [`Inbox`].
pub(super) struct Letterbox(Arc<Shared>);

pub(super) enum Undelivered {
    Full,
    Closed,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    posted: Notify,
}

#[derive(Default)]
struct State {
    shares: BTreeMap<NodeId, Share>,
    /// The senders that have a share, the next to be served first.
    turns: VecDeque<NodeId>,
    weight: usize,
    closed: bool,
}

#[derive(Default)]
struct Share {
    messages: VecDeque<Message>,
    weight: usize,
}

impl Inbox {
    pub(super) fn new() -> (Letterbox, Self) {
        let shared = Arc::<Shared>::default();
        (Letterbox(shared.clone()), Self(shared))
    }

    /// The next message, or `None` after shutdown. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Option<Message> {
        tokio::task::coop::consume_budget().await;
        loop {
            match &mut *self.0.state.lock() {
                State { turns, closed: false, .. } if turns.is_empty() => {}
                state => return state.pop(),
            }
            self.0.posted.notified().await;
        }
    }
}

impl Letterbox {
    pub(super) fn post(&self, message: Message) -> Result<(), Undelivered> {
        self.0.state.lock().push(message).inspect(|()| self.0.posted.notify_one())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.0.state.lock().closed
    }
}

impl State {
    fn push(&mut self, message: Message) -> Result<(), Undelivered> {
        let held = self.shares.get(&message.from).map_or(0, |share| share.weight);
        if self.closed {
            return Err(Undelivered::Closed);
        } else if held + self.weight >= WEIGHT_MAX {
            return Err(Undelivered::Full);
        } else if held == 0 {
            self.turns.push_back(message.from);
        }
        let share = self.shares.entry(message.from).or_default();
        share.weight += weight(&message);
        self.weight += weight(&message);
        share.messages.push_back(message);
        Ok(())
    }

    fn pop(&mut self) -> Option<Message> {
        let sender = self.turns.pop_front()?;
        let share = self.shares.get_mut(&sender)?;
        let message = share.messages.pop_front()?;
        share.weight -= weight(&message);
        self.weight -= weight(&message);
        if share.messages.is_empty() {
            self.shares.remove(&sender);
        } else {
            self.turns.push_back(sender);
        }
        Some(message)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        *self.0.state.lock() = State { closed: true, ..State::default() };
    }
}

impl Drop for Letterbox {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.posted.notify_one();
    }
}

fn weight(message: &Message) -> usize {
    message.bytes.len() + MESSAGE_WEIGHT
}
