use std::time::Duration;

use muster::plugin::MemberState::{self, Alive, Dead, Left, Suspect};
use tokio::time::Instant;

use crate::phi::{Accrual, Model};

/// What beacons and other frames say about one node.
#[derive(Debug)]
pub(super) struct Peer {
    pub(super) standing: Standing,
    /// The time of its last sign of life, first-hand or not.
    pub(super) seen_at: Option<Instant>,
    /// Only a sign of life after this is news. An earlier one is an old one retold.
    pub(super) news_after: Option<Instant>,
    /// Whether its own beacon has been heard on a broadcast link.
    pub(super) in_range: bool,
}

#[derive(Debug)]
pub(super) enum Standing {
    /// `swim` reaches it.
    Probed,
    Heard(Accrual),
    /// It is dead at this time.
    Overdue(Instant),
    Silent,
    Gone,
}

impl Peer {
    pub(super) fn new(standing: Standing) -> Self {
        Self { standing, seen_at: None, news_after: None, in_range: false }
    }

    pub(super) fn state(&self) -> MemberState {
        match self.standing {
            Standing::Probed | Standing::Heard(_) => Alive,
            Standing::Overdue(_) => Suspect,
            Standing::Silent => Dead,
            Standing::Gone => Left,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.standing {
            Standing::Heard(accrual) => Some(accrual.overdue_at()),
            Standing::Overdue(deadline) => Some(*deadline),
            _ => None,
        }
    }

    /// Notes that the node was alive `at` some time, of which this node learns `now`.
    pub(super) fn see(&mut self, at: Instant, model: Model, interval: Duration, now: Instant) {
        self.seen_at = self.seen_at.max(Some(at));
        if Some(at) > self.news_after {
            // Counting every frame of a busy node would teach phi a rhythm that will not last.
            self.news_after = Some(at + interval / 4);
            match &mut self.standing {
                Standing::Probed => {}
                Standing::Heard(accrual) => accrual.heartbeat(now),
                standing => *standing = Standing::Heard(Accrual::new(model, now)),
            }
        }
    }

    /// Notes a goodbye. Retelling ages one, so it may seem older than the frames before it.
    pub(super) fn see_leave(&mut self, at: Instant, interval: Duration) {
        let latest = match self.standing {
            Standing::Probed | Standing::Gone => return,
            Standing::Heard(_) => at,
            Standing::Overdue(_) | Standing::Silent => at + interval * 2,
        };
        if Some(latest) >= self.seen_at {
            self.seen_at = self.seen_at.max(Some(at));
            (self.standing, self.news_after) = (Standing::Gone, self.seen_at);
        }
    }
}
