//! What every part of the protocol core reads and writes besides its own state.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use tokio::time::Instant;

use super::{ChannelId, LinkId, NetError};
use crate::identity::{Birth, Roster};
use crate::runtime::{Health, Rng};
use crate::{Context, Lane, NodeId};

/// The core's inputs (identity, time, randomness) and outputs (a deadline, events, warnings).
pub(super) struct Turn {
    pub me: NodeId,
    pub birth: Birth,
    pub roster: Roster,
    pub health: Health,
    pub now: Instant,
    pub rng: Rng,
    /// When the core next wants `handle_timeout`, at which every part asks anew.
    pub alarm: Option<Instant>,
    pub events: VecDeque<Event>,
    /// Whether a neighbour came or went since the driver last looked.
    pub neighbours_changed: bool,
}

/// Work for the driver.
pub(super) enum Event {
    Message {
        from: NodeId,
        link: LinkId,
        channel: ChannelId,
        bytes: Bytes,
        asked: Option<Asked>,
    },
    Finished {
        request: u64,
        outcome: Result<Bytes, NetError>,
    },
    /// A sealed link's counters should go to the store.
    Save {
        link: LinkId,
        state: Vec<u8>,
        durable: bool,
    },
}

/// Names a request that awaits this node's reply.
#[derive(Debug, Clone, Copy)]
pub(super) struct Asked {
    pub by: NodeId,
    pub id: u64,
    pub lane: Lane,
}

impl Turn {
    pub(super) fn new(context: &Context, now: Instant) -> Self {
        Self {
            me: context.id(),
            birth: Birth::of(context),
            roster: context.roster().clone(),
            health: context.health().clone(),
            now,
            rng: context.rng(),
            alarm: None,
            events: VecDeque::new(),
            neighbours_changed: false,
        }
    }

    pub(super) fn wake_at(&mut self, at: Instant) {
        self.alarm = Some(self.alarm.map_or(at, |alarm| alarm.min(at)));
    }

    /// Whether `at` has come. If not, the core is woken when it does.
    pub(super) fn due(&mut self, at: Instant) -> bool {
        if self.now < at {
            self.wake_at(at);
        }
        self.now >= at
    }

    /// The instant `wait` from now, at which the core is woken.
    pub(super) fn after(&mut self, wait: Duration) -> Instant {
        self.wake_at(self.now + wait);
        self.now + wait
    }

    pub(super) fn since(&self, then: Instant) -> Duration {
        self.now.saturating_duration_since(then)
    }

    /// A random duration of at most `limit`.
    pub(super) fn jitter(&mut self, limit: Duration) -> Duration {
        limit.mul_f64(self.rng.random())
    }

    pub(super) fn count(&self, counter: &'static str) {
        self.health.counter(counter).add(1);
    }
}
